//! A restore shows nothing until it is whole.

use neap_proto::{
    ErrorKind,
    v1::{
        Entry, RestoreRequest,
        restore_request::{Load, Step},
    },
};

use super::*;

impl Bench {
    pub(super) fn step(&self, backup: &'static str, step: Step) -> Result<Timestamp, ErrorKind> {
        let request_id = RequestId::new(self.now.max(self.store.applied())).to_string();
        let request = RestoreRequest {
            backup_id: backup.into(),
            request_id,
            step: Some(step),
            revision: 700,
        };
        self.run(command::Kind::Restore(request)).map_err(|error| error.kind())
    }
}

fn load(key: &'static str) -> Step {
    Step::Load(Load {
        entries: vec![Entry { key: key.into(), ..Entry::default() }],
        leases: Vec::new(),
    })
}

#[test]
fn an_interrupted_restore_serves_nothing_and_can_be_run_again() {
    let mut bench = Bench::new(Timestamp::ZERO);
    bench.step("monday", Step::Begin(500)).unwrap();
    let halfway = bench.step("monday", load("a")).unwrap();
    bench.reopen();
    assert_eq!(bench.store.get(b"a", halfway).unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(bench.write(vec![put("c", "")]).unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(bench.step("monday", Step::Finish(2)), Err(ErrorKind::Invalid));
    assert_eq!(bench.step("friday", Step::Begin(900)), Err(ErrorKind::Invalid));

    for step in [Step::Begin(500), load("a"), load("b")] {
        bench.step("monday", step).unwrap();
    }
    let whole = bench.step("monday", Step::Finish(2)).unwrap();
    assert!(bench.store.get(b"a", whole).unwrap().timestamp > 500.into());
    assert_eq!(bench.store.get(b"b", halfway).unwrap_err().kind(), ErrorKind::Expired);
    for late in [Step::Begin(500), load("c"), Step::Abort(true)] {
        assert_eq!(bench.step("monday", late), Err(ErrorKind::Invalid));
    }
    assert_eq!(bench.store.keys(), 2);
}

#[test]
fn an_aborted_restore_leaves_an_empty_store_that_serves() {
    let bench = Bench::new(Timestamp::ZERO);
    for step in [Step::Begin(5), load("a"), Step::Abort(true)] {
        bench.step("monday", step).unwrap();
    }
    assert_eq!(bench.store.keys(), 0);
    bench.write(vec![put("c", "")]).unwrap();
}

#[test]
fn after_a_restore_revisions_are_above_any_that_the_lost_cluster_can_have_reached() {
    let (taken_at, now) = (Timestamp::from_unix_ms(5000), Timestamp::from_unix_ms(6000));
    let bench = Bench::new(now);
    bench.count_revisions();
    let entry = Entry {
        key: "a".into(),
        created: 9,
        writes: 2,
        create_revision: 5,
        mod_revision: 8,
        ..Entry::default()
    };
    let load = Step::Load(Load { entries: vec![entry], leases: Vec::new() });
    for step in [Step::Begin(taken_at.get()), load, Step::Finish(1)] {
        bench.step("monday", step).unwrap();
    }
    let (restored, revision) = bench.store.newest();
    assert!(revision > 700 + 1000 * 4096, "{revision}");
    let kept = bench.store.get(b"a", restored).unwrap().attributes;
    assert_eq!((kept.create_revision, kept.mod_revision, kept.writes), (5, 8, 2));
    assert_eq!(
        bench.store.snapshot_of(revision - 1, Access::Disk).unwrap_err().kind(),
        ErrorKind::Expired
    );
    bench.write(vec![put("b", "")]).unwrap();
    assert_eq!(bench.store.newest().1, revision + 1);
}
