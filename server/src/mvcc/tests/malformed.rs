//! No command stops a replica, whatever it holds.

use neap_proto::{
    ErrorKind,
    v1::{
        self,
        restore_request::{Load, Replay, Step},
    },
};
use proptest::prelude::*;
use prost::Message;

use super::*;
use crate::arbitrary::{damage, seeded};

const NOW: Timestamp = Timestamp::from_unix_ms(1 << 40);

fn id(number: u8) -> RequestId {
    let mut bytes = RequestId::new(NOW).to_bytes();
    bytes[6..].fill(number);
    RequestId::from_bytes(bytes)
}

fn restore(number: u8, step: Step) -> command::Kind {
    let (backup_id, request_id) = ("id".into(), id(number).to_string());
    command::Kind::Restore(v1::RestoreRequest {
        backup_id,
        request_id,
        step: Some(step),
        revision: 5,
    })
}

fn create_token(number: u8, name: String) -> command::Kind {
    let token = pb::StoredToken {
        token: Some(v1::Token { name, ..Default::default() }),
        hash: "hash".into(),
    };
    let (request_id, change) =
        (id(number).to_bytes().to_vec().into(), pb::change_tokens::Change::Create(token));
    command::Kind::ChangeTokens(pb::ChangeTokens { request_id, change: Some(change), token: 0 })
}

fn load(key: Bytes) -> Step {
    Step::Load(Load {
        leases: Vec::new(),
        entries: vec![v1::Entry { key, expires_at: 9, writes: u64::MAX, ..Default::default() }],
    })
}

#[test]
fn what_the_storage_cannot_hold_fails_and_the_replica_goes_on() {
    let (mut bench, long) = (Bench::new(NOW), Bytes::from(vec![b'k'; 70_000]));
    for command in [
        commit(id(1), vec![put(long.clone(), "v")], None),
        commit(id(2), vec![put("", "v")], None),
        commit(id(3), vec![put("k", "v"), Mutation::default()], None),
        commit(id(4), vec![Mutation::delete_range(KeyRange::new(&long, ""))], None),
        command::Kind::Commit(pb::Commit::default()),
        command::Kind::Resolve("short".into()),
        command::Kind::Restore(v1::RestoreRequest::default()),
        command::Kind::ChangeTokens(pb::ChangeTokens::default()),
        create_token(5, "n".repeat(70_000)),
        restore(6, Step::Begin(u64::MAX)),
        restore(7, load(long)),
        restore(8, Step::BeginImport(u64::MAX)),
    ] {
        let kind = bench.run(command).unwrap_err().kind();
        assert!(matches!(kind, ErrorKind::Invalid | ErrorKind::Limit), "{kind:?}");
    }
    bench.write(vec![put("k", "v")]).unwrap();
    bench.crash();
    assert_eq!(bench.store.keys(), 1);
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn a_batch_that_was_mangled_before_it_was_logged_is_applied_without_an_error(
        damages in prop::collection::vec(damage(), 1..4),
    ) {
        let range = KeyRange::new("a", "z");
        let reads = ReadSet { snapshot: NOW.get(), keys: vec!["a".into()], ranges: vec![range.clone()] };
        let ttl = Mutation::put_with_ttl("t".into(), "v".into(), std::time::Duration::from_secs(1));
        let commands = [
            command::Kind::SwitchProtocol(PROTOCOL_3),
            restore(7, Step::BeginImport(9)),
            restore(8, Step::Finish(0)),
            restore(9, Step::Replay(Replay { after: 9, revisions: vec![Default::default()], is_last: true, ..Default::default() })),
            command::Kind::Compact(u64::MAX),
            restore(1, Step::Begin(7)),
            restore(2, load("r".into())),
            restore(3, Step::Finish(1)),
            commit(id(4), vec![put("r", "1"), ttl, Mutation::add("r".into(), 1)], None),
            commit(id(5), vec![Mutation::delete_range(range), Mutation::delete("r".into())], Some(reads)),
            create_token(6, "name".into()),
            command::Kind::Expire(pb::Expire { keys: vec!["t".into()], now: u64::MAX, ..Default::default() }),
            command::Kind::SetHistoryMs(u64::MAX),
            command::Kind::AdvanceWatermark(u64::MAX),
        ];
        let commands = commands.into_iter().map(|kind| pb::Command { kind: Some(kind), idempotency_key: None }).collect();
        let mut bytes = pb::Batch { stamp: NOW.get(), commands }.encode_to_vec();
        for damage in damages {
            bytes = if bytes.is_empty() { bytes } else { damage.to(bytes) };
        }
        if let Ok(batch) = pb::Batch::decode(&bytes[..]) {
            let bench = Bench::new(NOW);
            bench.store.apply(&[batch], &Bytes::new())?;
            bench.collect();
        }
    }
}
