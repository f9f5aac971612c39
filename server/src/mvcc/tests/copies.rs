//! A replica that is behind fetches about what it lacks, and is whole whenever it stops.

use std::sync::atomic::Ordering::Relaxed;

use super::*;

/// Enough for stacks, which keep a scattered change from rewriting each leaf.
const KEYS: usize = 6000;
const PART_BYTES: u32 = 16 << 10;

/// Overwrites every `step`th key, with short values and a few large ones. Returns the bytes of the values.
fn overwrite(bench: &Bench, round: u8, step: usize) -> usize {
    let value_bytes = |n: usize| if n.is_multiple_of(31) { 12_000 } else { 300 };
    let keys = (0..KEYS).step_by(step);
    let puts = keys.clone().map(|n| put(format!("{n:04}"), vec![round; value_bytes(n)]));
    bench.write(puts.collect()).unwrap();
    keys.map(value_bytes).sum()
}

/// A replica with history, and a copy of it.
fn pair() -> (Bench, Bench) {
    let sender = Bench::on(None, 256 << 10, Timestamp::ZERO);
    overwrite(&sender, 1, 1);
    overwrite(&sender, 2, 2);
    let behind = sender.copy(|| ());
    (sender, behind)
}

/// Deletes everything, and checks that no record or journal is left over.
fn assert_nothing_leaked(bench: &Bench) {
    bench.advance_watermark(bench.write(vec![Mutation::delete_range(KeyRange::all())]).unwrap());
    bench.collect();
    bench.collect();
    assert_eq!(bench.memory.records.lock().len(), 3, "the root, its manifest and the outcomes");
    assert_eq!(std::fs::read_dir(bench.dir.path()).unwrap().count(), 2, "the two journals");
}

#[test]
fn a_replica_fetches_about_what_has_changed() {
    let (sender, mut behind) = pair();
    let changed = overwrite(&sender, 3, 20);
    let written_before = behind.memory.bytes_written.load(Relaxed);
    let mut pull = behind.begin_pull(&sender, None);
    let (fetched, _) = sender.serve(&mut pull, usize::MAX, PART_BYTES);
    behind.end_pull(pull, &sender).unwrap();
    assert!(behind.versions() == sender.versions());

    // A short value goes twice: the new one in the table, and the old one in the history.
    assert!(fetched < 2 * changed + 10 * KEYS, "{fetched} for {changed}");
    let written = behind.memory.bytes_written.load(Relaxed) - written_before;
    assert!(written < 2 * changed as u64, "{written} for {changed}");
    assert_nothing_leaked(&behind);
}

#[test]
fn a_copy_that_turns_to_a_later_checkpoint_keeps_what_has_arrived() {
    let (sender, mut behind) = (pair().0, Bench::on(None, 256 << 10, Timestamp::ZERO));
    let (whole, _) = sender.serve(&mut behind.begin_pull(&sender, None), usize::MAX, PART_BYTES);
    let (mut earlier, mut fetched, mut attempts) = (None, 0, 0);
    let pull = loop {
        attempts += 1;
        overwrite(&sender, 3 + attempts, 1000);
        let mut pull = behind.begin_pull(&sender, earlier);
        let (bytes, is_complete) = sender.serve(&mut pull, 50 * usize::from(attempts), PART_BYTES);
        fetched += bytes;
        if is_complete {
            break pull;
        }
        earlier = Some(pull);
    };
    behind.end_pull(pull, &sender).unwrap();
    assert!(behind.versions() == sender.versions());
    assert!(attempts > 2 && fetched < whole * 5 / 4, "{fetched} for {whole}, in {attempts}");
    assert_nothing_leaked(&behind);
}

#[test]
fn a_copy_that_is_given_up_leaves_the_store_as_it_was() {
    let (sender, mut behind) = pair();
    let versions = behind.versions();
    overwrite(&sender, 3, 1);
    sender.serve(&mut behind.begin_pull(&sender, None), 80, PART_BYTES);
    let mut complete = behind.begin_pull(&sender, None);
    sender.serve(&mut complete, usize::MAX, PART_BYTES);
    drop(complete.finish().unwrap());
    behind.collect();
    behind.reopen();
    assert!(behind.versions() == versions);
    assert_nothing_leaked(&behind);
}

#[test]
fn a_store_goes_on_while_its_successor_is_built() {
    let (sender, mut behind) = pair();
    overwrite(&sender, 3, 7);
    let mut pull = behind.begin_pull(&sender, None);
    for round in 4..7 {
        sender.serve(&mut pull, 20, PART_BYTES);
        overwrite(&behind, round, 1);
        behind.advance_watermark(behind.store.applied());
        behind.collect();
    }
    sender.serve(&mut pull, usize::MAX, PART_BYTES);
    behind.end_pull(pull, &sender).unwrap();
    behind.collect();
    behind.crash();
    assert!(behind.versions() == sender.versions());
    assert_nothing_leaked(&behind);
}

#[test]
fn a_power_cut_while_a_copy_takes_over_leaves_one_store_or_the_other() {
    let (sender, old) = pair();
    overwrite(&sender, 3, 500);
    let (old_versions, new_versions) = (old.versions(), sender.versions());
    let mut outcomes = Vec::new();
    for failing in 1.. {
        let mut behind = old.copy(|| ());
        let mut pull = behind.begin_pull(&sender, None);
        sender.serve(&mut pull, usize::MAX, 1 << 20);
        behind.memory.failing_write.store(behind.memory.writes.load(Relaxed) + failing, Relaxed);
        let has_failed = behind.end_pull(pull, &sender).is_err();
        behind.memory.failing_write.store(0, Relaxed);
        behind.memory.lose_power(|id| (id + failing).is_multiple_of(2));
        behind.store = Arc::new(behind.open().unwrap());
        behind.collect();
        let versions = behind.versions();
        assert!(versions == new_versions || has_failed && versions == old_versions, "at {failing}");
        outcomes.push(versions == new_versions);
        if !has_failed {
            break;
        }
    }
    assert!(outcomes.len() > 5 && !outcomes[0], "{outcomes:?}");
}
