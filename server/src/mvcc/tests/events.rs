//! Pages of events, and a key's history.

use neap_proto::ErrorKind;

use super::*;
use crate::mvcc::Position;

#[test]
fn a_large_commit_comes_in_marked_parts_with_each_key_once() {
    let bench = Bench::new(Timestamp::ZERO);
    let keys: Vec<_> = (0..40).map(|n| Bytes::from(format!("in/{n:02}"))).collect();
    let puts = keys.iter().map(|key| put(key.clone(), vec![7; 10 << 10]));
    let large = bench.write(puts.chain([put("out", "")]).collect()).unwrap();
    let small = bench.write(vec![put("in/00", "")]).unwrap();

    let (mut position, mut parts) = (Position::after(Timestamp::ZERO), Vec::new());
    while position.through < small {
        let page = bench
            .store
            .events(&KeyRange::prefix("in/"), Default::default(), &mut position)
            .unwrap();
        assert_eq!(page.commits.last().unwrap().more, page.through < large.get());
        parts.extend(page.commits);
    }
    let last = parts.pop().unwrap();
    assert_eq!((last.timestamp, last.events.len()), (small.get(), 1));
    assert!(parts.len() > 2 && parts.iter().all(|part| part.timestamp == large.get()));
    assert!(parts.iter().flat_map(|part| &part.events).map(|event| &event.key).eq(&keys));

    bench.advance_watermark(large);
    let behind = bench.store.events(
        &KeyRange::all(),
        Default::default(),
        &mut Position::after(Timestamp::ZERO),
    );
    assert_eq!(behind.unwrap_err().kind(), ErrorKind::Expired);
}

#[test]
fn history_is_the_same_before_and_after_collection() {
    let bench = Bench::new(Timestamp::ZERO);
    for write in [put("k", "1"), put("k", "2"), Mutation::delete("k".into()), put("k", "4")] {
        bench.write(vec![write, put("k\0", "neighbour")]).unwrap();
    }
    let history = |before: u64| -> Vec<_> {
        let versions = bench.store.history(b"k", before.into()).unwrap().versions;
        versions.iter().map(|version| version.timestamp).collect()
    };
    assert_eq!((history(9), history(3)), (vec![4, 3, 2, 1], vec![2, 1]));
    for (watermark, kept) in [(2, &[4, 3, 2][..]), (3, &[4]), (4, &[4])] {
        bench.advance_watermark(watermark.into());
        assert_eq!((history(9), history(watermark)), (kept.into(), vec![]));
        bench.collect();
        assert_eq!(history(9), kept);
    }
}
