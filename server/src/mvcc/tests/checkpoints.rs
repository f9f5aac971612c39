//! A checkpoint is whole or is not there, and leaves nothing behind.

use std::sync::atomic::Ordering::Relaxed;

use super::*;

fn overwrite(bench: &Bench, round: usize) -> Timestamp {
    let value = |n: usize| vec![round as u8; if n.is_multiple_of(50) { 12_000 } else { 200 }];
    bench.write((0..200).map(|n| put(format!("{n:03}"), value(n))).collect()).unwrap()
}

#[test]
fn a_power_cut_at_any_write_of_a_checkpoint_loses_nothing_and_leaks_nothing() {
    let fails_at = |failing: u64| {
        let mut bench = Bench::on(None, 64 << 10, Timestamp::ZERO);
        bench.advance_watermark(overwrite(&bench, 1));
        bench.collect();
        bench.advance_watermark(overwrite(&bench, 2));
        while bench.store.collect_step().unwrap() {}
        let versions = bench.versions();
        bench.memory.failing_write.store(bench.memory.writes.load(Relaxed) + failing, Relaxed);
        let failed = bench.store.checkpoint().is_err();
        bench.memory.failing_write.store(0, Relaxed);
        bench.memory.lose_power(|id| (id + failing).is_multiple_of(2));
        bench.crash();
        bench.collect();
        assert!(bench.versions() == versions, "at write {failing}");

        // Ids that a crash left in use are given out again.
        for round in 3..6 {
            overwrite(&bench, round);
            bench.collect();
        }
        bench
            .advance_watermark(bench.write(vec![Mutation::delete_range(KeyRange::all())]).unwrap());
        bench.collect();
        bench.collect();
        let records = bench.memory.records.lock().len();
        assert_eq!(records, 3, "the root, its manifest and the outcomes, at write {failing}");
        failed
    };
    assert!((1..).take_while(|&failing| fails_at(failing)).count() > 20);
}

#[test]
fn no_checkpoint_follows_one_that_failed() {
    let bench = Bench::new(Timestamp::ZERO);
    overwrite(&bench, 1);
    bench.memory.failing_write.store(bench.memory.writes.load(Relaxed) + 1, Relaxed);
    assert!(bench.store.checkpoint().is_err());
    assert!(bench.store.checkpoint().is_err(), "it would name pages that the first one lost");
    assert_eq!(bench.store.damage(), None);
}

#[test]
fn an_export_keeps_what_it_reads_from_being_removed_and_no_longer() {
    let bench = Bench::new(Timestamp::ZERO);
    overwrite(&bench, 1);
    let (versions, mut held_bytes) = (bench.versions(), 0);
    let copy = bench.copy(|| {
        for round in 2..6 {
            bench.advance_watermark(overwrite(&bench, round));
            bench.collect();
        }
        held_bytes = bench.memory.bytes();
    });
    assert!(copy.versions() == versions);
    bench.collect();
    assert!(bench.memory.bytes() < held_bytes / 4);
}

#[test]
fn commits_that_come_during_a_checkpoint_stay_out_of_it() {
    let mut bench = Bench::new(Timestamp::ZERO);
    let (first, mut round) = (overwrite(&bench, 1), 1);
    let commit_meanwhile = |_| {
        round += 1;
        overwrite(&bench, round);
    };
    bench.store.paced_checkpoint(commit_meanwhile).unwrap();
    let versions = bench.versions();
    assert!(round > 10);
    bench.store = Arc::new(bench.open().unwrap());
    assert_eq!((bench.store.applied(), bench.versions().len()), (first, 200));
    bench.crash();
    assert!(bench.versions() == versions);
}

#[test]
fn a_failed_apply_is_never_shown_or_stored() {
    let mut bench = Bench::new(Timestamp::ZERO);
    let first = overwrite(&bench, 1);
    let mutations = vec![put("a", "short"), put("b", vec![0; 9000])];
    let kind = Some(commit(RequestId::new(bench.now), mutations, None));
    bench.memory.failing_write.store(bench.memory.writes.load(Relaxed) + 1, Relaxed);
    let batch = pb::Batch { stamp: 0, commands: vec![pb::Command { kind, idempotency_key: None }] };
    assert!(bench.store.apply(&[batch], &"2".into()).is_err());
    assert!(bench.store.get(b"a", first).is_err() && bench.store.checkpoint().is_err());
    assert_eq!(bench.store.damage(), None, "a full disk is not damage");
    bench.crash();
    assert_eq!((bench.store.applied(), bench.store.keys()), (first, 200));
}
