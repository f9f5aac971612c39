//! What every engine must do, against a sorted map.

use std::collections::BTreeMap;

use proptest::{
    collection::{btree_map, vec},
    prelude::*,
    sample::select,
};

use super::*;
use crate::arbitrary::seeded;

type Batch = BTreeMap<Vec<u8>, Option<usize>>;

fn any_key() -> impl Strategy<Value = Vec<u8>> {
    vec(select(vec![0, 1, 0xfe]), 1..4)
}

fn any_batches() -> impl Strategy<Value = Vec<(Batch, Vec<u8>, Vec<u8>)>> {
    let length = prop::option::of(select(vec![0, 1, 100, 20_000]));
    vec((btree_map(any_key(), length, 1..12), any_key(), any_key()), 1..12)
}

fn read(engine: &dyn Engine, start: &[u8], end: &[u8], reverse: bool) -> Vec<(Vec<u8>, Bytes)> {
    let (mut cursor, mut records) = (engine.range(start, end, reverse), Vec::new());
    while let Some((key, value)) = cursor.next().unwrap() {
        records.push((key.into(), Bytes::copy_from_slice(value)));
    }
    records
}

fn matches_a_map(
    open: impl Fn(&Path) -> io::Result<Arc<dyn Engine>>,
    batches: Vec<(Batch, Vec<u8>, Vec<u8>)>,
) {
    let dir = tempfile::tempdir().unwrap();
    let (engine, mut map) = (open(dir.path()).unwrap(), BTreeMap::new());
    for (fill, (mut batch, start, end)) in (0..).zip(batches) {
        // A long value is never written over.
        batch.retain(|key, new| {
            new.is_none() || map.get(key).is_none_or(|old: &Bytes| old.len() < 1000)
        });
        let writes: WriteBatch = batch
            .into_iter()
            .map(|(key, length)| (key, length.map(|length| vec![fill; length].into())))
            .collect();
        for (key, value) in writes.clone() {
            match value {
                Some(value) => map.insert(key, value),
                None => map.remove(&key),
            };
        }
        engine.write(writes).unwrap();
        assert_eq!(engine.get(&start).unwrap().as_ref(), map.get(&start));
        let mut inside: Vec<_> =
            map.clone().into_iter().filter(|(key, _)| (&start..&end).contains(&key)).collect();
        assert!(read(&*engine, &start, &end, false) == inside);
        inside.reverse();
        assert!(read(&*engine, &start, &end, true) == inside);
    }
    engine.flush().unwrap();
    assert!(read(&*engine, &[0], &[0xff], false) == Vec::from_iter(map));
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn sled_matches_a_map(batches in any_batches()) {
        matches_a_map(|dir| EngineKind::Sled.open(dir), batches);
    }

    #[test]
    fn fjall_matches_a_map(batches in any_batches()) {
        matches_a_map(|dir| EngineKind::Fjall.open(dir), batches);
    }

    #[test]
    fn gaps_hide_no_record_even_if_every_step_counts_as_slow(batches in any_batches()) {
        let open = |dir: &Path| fjall::Fjall::open(dir).map(|engine| gaps::Gaps::new(engine, Default::default()));
        matches_a_map(|dir| Ok(Arc::new(open(dir)?)), batches);
    }
}
