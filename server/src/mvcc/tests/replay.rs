//! An import from etcd keeps its revisions, and has the store to itself meanwhile.

use std::time::Duration;

use neap_proto::{
    ErrorKind,
    v1::{
        Entry,
        restore_request::{Load, Replay, Step, replay::Revision},
    },
};

use super::*;

fn entry(key: &'static str, create_revision: u64, mod_revision: u64, writes: u64) -> Entry {
    Entry {
        key: key.into(),
        created: create_revision,
        create_revision,
        mod_revision,
        writes,
        ..Entry::default()
    }
}

fn replay(after: u64, revisions: Vec<Revision>) -> Step {
    Step::Replay(Replay { after, revisions, ..Replay::default() })
}

/// Has loaded one key at etcd's revision 40.
fn loaded() -> Bench {
    let bench = Bench::new(Timestamp::from_unix_ms(1_800_000_000_000));
    bench.count_revisions();
    let load = Step::Load(Load { entries: vec![entry("a", 7, 30, 4)], leases: Vec::new() });
    for step in [Step::BeginImport(40), load, Step::Finish(1)] {
        bench.step("etcd", step).unwrap();
    }
    bench
}

#[test]
fn each_revision_can_be_read_as_it_was_in_etcd() {
    let mut bench = loaded();
    let update = Revision { puts: vec![entry("a", 7, 41, 5)], deletes: Vec::new() };
    let delete = Revision { puts: Vec::new(), deletes: vec!["a".into()] };
    bench.step("etcd", replay(40, vec![update, Revision::default(), delete])).unwrap();
    bench.crash();
    let at = |revision| {
        let snapshot =
            bench.store.snapshot_of(revision, Access::Disk).map_err(|error| error.kind())?.unwrap();
        let version = bench.store.get(b"a", snapshot).unwrap().into_entry("a".into());
        Ok(version.map(|entry| (entry.create_revision, entry.mod_revision, entry.writes)))
    };
    let (first, second) = (Ok(Some((7, 30, 4))), Ok(Some((7, 41, 5))));
    assert_eq!(
        [39, 40, 41, 42, 43].map(at),
        [Err(ErrorKind::Expired), first, second, second, Ok(None)]
    );
    assert_eq!(bench.step("etcd", replay(42, Vec::new())), Err(ErrorKind::Invalid), "a repeat");
    assert_eq!(bench.step("another", replay(43, Vec::new())), Err(ErrorKind::Invalid));
}

#[test]
fn other_writes_wait_for_its_end_or_its_silence_and_then_it_cannot_go_on() {
    for is_ended in [true, false] {
        let mut bench = loaded();
        assert_eq!(bench.write(vec![put("b", "")]).unwrap_err().kind(), ErrorKind::Unavailable);
        match is_ended {
            true => drop(bench.step(
                "etcd",
                Step::Replay(Replay { after: 40, is_last: true, ..Replay::default() }),
            )),
            false => bench.now = bench.now.saturating_add(Duration::from_secs(16)),
        }
        bench.write(vec![put("b", "")]).unwrap();
        assert_eq!(bench.store.newest().1, 41);
        assert_eq!(
            [40, 41].map(|after| bench.step("etcd", replay(after, Vec::new()))),
            [Err(ErrorKind::Invalid); 2]
        );
    }
}

#[test]
fn it_never_takes_revisions_back() {
    let bench = Bench::new(Timestamp::ZERO);
    bench.count_revisions();
    bench.write(vec![put("a", "")]).unwrap();
    bench.write(vec![Mutation::delete("a".into())]).unwrap();
    assert_eq!(bench.step("etcd", Step::BeginImport(2)), Err(ErrorKind::Invalid));
    bench.step("etcd", Step::BeginImport(3)).unwrap();
}
