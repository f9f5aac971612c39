use proptest::{prelude::*, test_runner::RngSeed};

use super::*;
use crate::ErrorKind;

fn put(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Mutation {
    Mutation::put(key.into(), value.into())
}

#[test]
fn a_key_created_and_then_deleted_is_invisible() {
    let mut buffer = TxnBuffer::default();
    buffer.write(put("a", "1")).unwrap();
    buffer.write(Mutation::delete("a".into())).unwrap();
    assert_eq!(buffer.own_write(b"a"), Some(None));
    assert!(
        buffer
            .merge(&PageQuery::new(KeyRange::all(), false, 10), Page::default())
            .unwrap()
            .entries
            .is_empty()
    );
}

#[test]
fn a_refused_batch_leaves_the_buffer_as_it_was() {
    let large = Bytes::from(vec![0; limits::VALUE_BYTES]);
    let mut buffer = TxnBuffer::default();
    (0..7).for_each(|key| buffer.write(put(vec![key], large.clone())).unwrap());
    let before = buffer.mutations();
    let error = buffer.write_all(vec![put("small", "1"), put("large", large.clone())]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Limit);
    assert!(buffer.mutations() == before);
    // Replacing a write frees its bytes.
    buffer.write_all(vec![put("small", "1"), put(vec![0], large)]).unwrap();
}

#[test]
fn updates_of_one_key_keep_their_order_and_neighbours_of_a_kind_are_joined() {
    use Update::{Add, Max, Min};
    let mut buffer = TxnBuffer::default();
    for update in [Add(5), Add(5), Min(12), Min(20), Max(3), Add(1)] {
        buffer.write(update.to_mutation("k".into())).unwrap();
    }
    let sent = [Add(10), Min(12), Max(3), Add(1)].map(|update| update.to_mutation("k".into()));
    assert!(buffer.mutations() == sent && buffer.pending_writes() == sent.len());
    for (stored, read) in [(None, "11"), (Some("7"), "13"), (Some("-50"), "4")] {
        let stored = Lookup { value: stored.map(Bytes::from), ..Lookup::default() };
        assert_eq!(buffer.with_updates(b"k", stored).unwrap().value.unwrap(), read);
    }
    buffer.write(put("k", "1")).unwrap();
    assert_eq!(buffer.pending_writes(), 1);
}

#[test]
fn a_range_delete_removes_the_appends_before_it_and_not_those_after() {
    let append = |value: &'static str| Mutation::append("log/".into(), value.into());
    let (mut buffer, clear) =
        (TxnBuffer::default(), Mutation::delete_range(KeyRange::prefix("log/")));
    buffer.write_all(vec![append("old"), clear.clone(), append("new")]).unwrap();
    assert_eq!(buffer.mutations(), [clear.clone(), append("old"), clear, append("new")]);
    assert_eq!(buffer.pending_writes(), 4);
}

#[test]
fn a_large_read_set_is_widened_and_loses_no_key() {
    let key = |n: u32| [&n.to_be_bytes()[..], &[7; 1000]].concat();
    let mut buffer = TxnBuffer::default();
    (0..10_000).for_each(|n| buffer.note_key(&key(n), Reading::Depend));
    assert!(buffer.reads.bytes() <= limits::READ_SET_BYTES);
    assert!((0..10_000).all(|n| buffer.reads.contains(&key(n))));
    assert!(!buffer.reads.contains(&key(10_000)));
}

/// How many stored entries a scan for one entry reads, and in how many pages, of 50,000 keys.
fn cost_of_first_entry(buffer: &TxnBuffer, reverse: bool) -> (Option<u16>, usize, usize) {
    let stored: BTreeMap<_, _> =
        (0..50_000_u16).map(|n| (Bytes::from(n.to_be_bytes().to_vec()), ())).collect();
    let (mut rest, mut read, mut pages) = (Some(KeyRange::all()), 0, 0);
    while let Some(range) = rest {
        let (query, mut page) = (PageQuery::new(range, reverse, 1), Page::default());
        let PageQuery { range: part, limit: wanted, .. } = buffer.to_scan(&query);
        let mut keys = stored.range::<[u8], _>(part.bounds()).map(|(key, ())| key.clone());
        while let Some(key) = if reverse { keys.next_back() } else { keys.next() }
            && page.push(Entry { key, ..Entry::default() }, &part, reverse, wanted).is_continue()
        {
        }
        (read, pages) = (read + page.entries.len(), pages + 1);
        let page = buffer.merge(&query, page).unwrap();
        if let Some(entry) = page.entries.first() {
            return (Some(u16::from_be_bytes([entry.key[0], entry.key[1]])), read, pages);
        }
        rest = page.remaining;
    }
    (None, read, pages)
}

#[test]
fn a_scan_does_not_read_through_what_its_transaction_has_deleted() {
    let key = |n: u16| Bytes::from(n.to_be_bytes().to_vec());
    let after = |mutations: Vec<Mutation>| {
        let mut buffer = TxnBuffer::default();
        buffer.write_all(mutations).unwrap();
        [false, true].map(|reverse| cost_of_first_entry(&buffer, reverse))
    };
    let range = |start, end| Mutation::delete_range(KeyRange::new(key(start), key(end)));
    assert_eq!(after(vec![range(0, 50_000)]), [(None, 1, 2), (None, 1, 2)]);
    assert_eq!(after(vec![range(0, 49_999)]), [(Some(49_999), 2, 2), (Some(49_999), 1, 1)]);
    assert_eq!(after(vec![range(1, 60_000)]), [(Some(0), 1, 1), (Some(0), 2, 2)]);
    let [(first, _, pages), _] = after((0..30_000).map(|n| Mutation::delete(key(n))).collect());
    assert_eq!((first, pages), (Some(30_000), 4));
    let [(_, read, _), _] = after((0..30_000).map(|n| put(key(n), "")).collect());
    assert_eq!(read, 1);
}

fn any_key(min_len: usize) -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(prop::sample::select(vec![0, 1, 0xff]), min_len..3)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn spans_hold_exactly_the_keys_of_their_ranges(
        ranges in prop::collection::vec((any_key(0), any_key(0)), 0..5),
        probes in prop::collection::vec(any_key(1), 20),
    ) {
        let ranges: Vec<_> = ranges.iter().map(|(start, end)| KeyRange::new(start, end)).collect();
        let spans: Spans = ranges.iter().cloned().collect();
        for key in probes {
            let expected = ranges.iter().any(|range| range.contains(&key));
            prop_assert_eq!(spans.contains(&key), expected);
            prop_assert_eq!(spans.covers(&KeyRange::key(&key)), expected);
            let all_inside = ranges.iter().any(|range| range.contains(&key) && range.end.is_empty());
            prop_assert!(!all_inside || spans.covers(&KeyRange::new(&key, [])));
            prop_assert_eq!(spans.first_in(&KeyRange::key(&key)).is_some(), expected);
        }
    }
}
