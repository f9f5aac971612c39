//! A key's creation timestamp and write count, and the digest: what begins with the switch to protocol 2.

use neap_proto::v1::{
    Entry, RestoreRequest,
    restore_request::{Load, Step},
};

use super::*;

impl Bench {
    fn lineage(&self, key: &str, at: u64) -> (u64, u64) {
        let attributes = self.store.get(key.as_bytes(), at.into()).unwrap().attributes;
        (attributes.created, attributes.writes)
    }
}

#[test]
fn writes_count_from_the_last_version_before_the_switch_and_start_again_after_a_delete() {
    let bench = Bench::new(Timestamp::ZERO);
    let write = |mutations: &[Mutation]| {
        mutations
            .iter()
            .try_for_each(|mutation| bench.write(vec![mutation.clone()]).map(drop))
            .unwrap();
    };
    write(&[put("k", "1"), put("k", "2")]);
    bench.switch_protocol();
    write(&[
        put("k", "3"),
        Mutation::add("k".into(), 1),
        Mutation::delete("k".into()),
        put("k", "6"),
    ]);
    let expected = [(1, 1), (2, 1), (2, 2), (2, 3), (0, 0), (6, 1)];
    assert_eq!([1, 2, 3, 4, 5, 6].map(|at| bench.lineage("k", at)), expected);
    let copy = bench.copy(|| ());
    assert_eq!([1, 2, 3, 4, 5, 6].map(|at| copy.lineage("k", at)), expected);
}

#[test]
fn a_restore_keeps_them_unless_the_backup_has_none_or_they_cannot_be_true() {
    let bench = Bench::new(Timestamp::ZERO);
    bench.switch_protocol();
    let entry = |key: &'static str, created, writes| Entry {
        key: key.into(),
        created,
        writes,
        ..Entry::default()
    };
    let entries = vec![entry("kept", 40, 7), entry("none", 0, 0), entry("untrue", 9000, 7)];
    for step in
        [Step::Begin(100), Step::Load(Load { entries, leases: Vec::new() }), Step::Finish(3)]
    {
        let request_id = RequestId::new(bench.now).to_string();
        let request =
            RestoreRequest { backup_id: "id".into(), request_id, step: Some(step), revision: 0 };
        bench.run(command::Kind::Restore(request)).unwrap();
    }
    assert_eq!(
        ["kept", "none", "untrue"].map(|key| bench.lineage(key, 103)),
        [(40, 7), (102, 1), (102, 1)]
    );
}

#[test]
fn the_digest_tells_replicas_apart_by_a_value_or_a_verdict_and_for_good() {
    let digests = |value: &'static str, wanted_version| {
        let bench = Bench::new(Timestamp::ZERO);
        bench.switch_protocol();
        bench.advance_watermark(Timestamp::ZERO);
        bench.write(vec![put("k", value)]).unwrap();
        let conditions = vec![neap_proto::v1::Condition {
            key: "k".into(),
            version: wanted_version,
            created: 0,
        }];
        let request_id = RequestId::new(bench.now).to_bytes().to_vec().into();
        bench
            .run(command::Kind::Commit(pb::Commit { request_id, conditions, ..Default::default() }))
            .ok();
        for _ in 0..2 {
            bench.advance_watermark(Timestamp::ZERO);
            bench.write(vec![put("k", "same")]).unwrap();
        }
        bench.store.digests(9)
    };
    let usual = digests("a", 1);
    let same = |other: Vec<_>| usual.iter().zip(other).map(|(a, b)| *a == b).collect::<Vec<_>>();
    assert_eq!(same(digests("a", 1)), [true; 3]);
    assert_eq!(same(digests("b", 1)), [false, false, true]);
    assert_eq!(same(digests("a", 5)), [false, false, true]);
}
