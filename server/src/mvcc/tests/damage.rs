//! Damage gives an error and never a wrong answer, and the scrub finds all of it.

use std::fs;

use neap_proto::ErrorKind;

use super::*;
use crate::storage::damage::is_damage;

fn filled() -> Bench {
    let mut bench = Bench::new(Timestamp::from_unix_ms(1_800_000_000_000));
    for round in 0..3 {
        let value = |n: usize| vec![round; if n.is_multiple_of(40) { 7000 } else { 100 }];
        let write =
            |n| commit(RequestId::new(bench.now), vec![put(format!("{n:03}"), value(n))], None);
        bench.apply((0..120).map(write).collect());
    }
    bench.write(vec![Mutation::delete_range(KeyRange::prefix("01"))]).unwrap();
    bench.collect();
    bench.reopen();
    bench
}

/// Reads the present and the past, and then scrubs.
fn assert_noticed(bench: &Bench) {
    let store = match bench.open() {
        Ok(store) => store,
        Err(error) => return assert!(is_damage(&error), "{error}"),
    };
    for at in [bench.store.applied(), (bench.now.get() + 150).into()] {
        let scan = |store: &Store| {
            store
                .scan(&PageQuery::new(KeyRange::all(), false, usize::MAX), at)
                .map(|page| page.entries)
        };
        match scan(&store) {
            Ok(entries) => assert!(Ok(entries) == scan(&bench.store)),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Unavailable),
        }
    }
    while store.scrub_step().is_ok_and(|read| read.is_some()) {}
    assert!(store.damage().is_some());
    assert_eq!(store.get(b"119", store.applied()).unwrap_err().kind(), ErrorKind::Unavailable);
    assert!(store.apply(&[], &Bytes::new()).is_err());
}

#[test]
fn every_record_that_is_altered_or_lost_is_noticed() {
    let bench = filled();
    // The sound store keeps all that it is compared by in its cache.
    for at in [bench.store.applied(), (bench.now.get() + 150).into()] {
        bench.store.scan(&PageQuery::new(KeyRange::all(), false, usize::MAX), at).unwrap();
    }
    while bench.store.scrub_step().unwrap().is_some() {}
    let records = bench.memory.records.lock().clone();
    assert!(records.len() > 20);
    for (id, record) in records {
        let mut flipped = record.to_vec();
        flipped[record.len() / 2] ^= 1;
        bench.engine.put(id, &flipped).unwrap();
        assert_noticed(&bench);
        bench.engine.remove(id).unwrap();
        assert_noticed(&bench);
        bench.engine.put(id, &record).unwrap();
    }
}

#[test]
fn a_flipped_bit_in_a_journal_is_noticed() {
    let bench = filled();
    for journal in ["history", "outcomes"] {
        let path =
            fs::read_dir(bench.dir.path().join(journal)).unwrap().next().unwrap().unwrap().path();
        let sound = fs::read(&path).unwrap();
        for at in (0..sound.len()).step_by(sound.len() / 20) {
            let mut flipped = sound.clone();
            flipped[at] ^= 0x10;
            fs::write(&path, flipped).unwrap();
            assert_noticed(&bench);
        }
        fs::write(&path, sound).unwrap();
    }
}
