//! A key's history.

use super::*;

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
