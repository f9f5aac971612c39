use std::{fs, path::PathBuf, sync::mpsc};

use proptest::{prelude::*, test_runner::RngSeed};
use tempfile::TempDir;

use super::{frame::FRAME_HEADER_BYTES, *};

const LARGE: u64 = 1 << 16;

fn synced(write: impl FnOnce(Done) -> io::Result<()>) {
    let (sender, done) = mpsc::channel();
    write(Box::new(move |result| sender.send(result).unwrap())).unwrap();
    done.recv().unwrap().unwrap();
}

fn body(index: u64) -> Bytes {
    format!("entry number {index:04}").into()
}

fn numbered(indexes: Range<u64>) -> Vec<(LogIndex, Bytes)> {
    indexes.map(|index| (index.into(), body(index))).collect()
}

fn span(indexes: Range<u64>) -> Range<LogIndex> {
    indexes.start.into()..indexes.end.into()
}

fn frame_bytes() -> u64 {
    frame::frame_bytes(&body(0))
}

/// Where entry `index` lies in a log of one segment.
fn offset_of(index: u64) -> u64 {
    SEGMENT_HEADER_BYTES + index * frame_bytes()
}

/// A closed log in which each of `writes` was one synced write.
fn log_of(segment_bytes: u64, writes: &[Range<u64>]) -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    Wal::create(dir.path()).unwrap();
    let wal = Wal::open(dir.path(), segment_bytes).unwrap();
    for indexes in writes {
        synced(|done| wal.append(numbered(indexes.clone()), done));
    }
    dir
}

fn segment(dir: &TempDir, id: u64) -> PathBuf {
    Segment::path(dir.path(), id)
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn entries(dir: &TempDir) -> io::Result<Vec<Bytes>> {
    Wal::open(dir.path(), LARGE)?.read(span(0..u64::MAX), usize::MAX)
}

fn bodies(indexes: Range<u64>) -> Vec<Bytes> {
    indexes.map(body).collect()
}

#[test]
fn a_last_segment_that_is_longer_than_its_preallocation_stays_whole() {
    let dir = log_of(LARGE, &[0..3, 3..50]);
    let wal = Wal::open(dir.path(), offset_of(10)).unwrap();
    assert_eq!(wal.read(span(0..u64::MAX), usize::MAX).unwrap(), bodies(0..50));
    drop(wal);
    assert_eq!(entries(&dir).unwrap(), bodies(0..50));
}

#[test]
fn a_tail_torn_at_any_byte_is_dropped_and_the_log_goes_on() {
    let dir = log_of(LARGE, &[0..3, 3..5]);
    let whole = fs::read(segment(&dir, 1)).unwrap();
    for cut in offset_of(3)..offset_of(5) {
        let kept = (cut - SEGMENT_HEADER_BYTES) / frame_bytes();
        for filler in [None, Some(0), Some(0xa5)] {
            let mut torn = whole[..cut as usize].to_vec();
            torn.extend(filler.iter().flat_map(|&byte| [byte; 100]));
            fs::write(segment(&dir, 1), torn).unwrap();
            let wal = Wal::open(dir.path(), LARGE).unwrap();
            assert_eq!(wal.indexes(), span(0..kept), "cut at {cut}, filled with {filler:?}");
            synced(|done| wal.append(numbered(kept..kept + 1), done));
            drop(wal);
            assert_eq!(entries(&dir).unwrap(), bodies(0..kept + 1));
        }
    }
}

#[test]
fn a_hole_in_the_last_unsynced_write_drops_what_follows_for_good() {
    let dir = log_of(LARGE, &[0..3, 3..6]);
    // The disk kept entries 4 and 5 but not 3, and the seal was never written.
    edit(&segment(&dir, 1), |bytes| {
        bytes[offset_of(3) as usize..offset_of(4) as usize].fill(0);
        bytes[offset_of(6) as usize..].fill(0);
    });
    let wal = Wal::open(dir.path(), LARGE).unwrap();
    synced(|done| wal.append(numbered(3..4), done));
    drop(wal);
    edit(&segment(&dir, 1), |bytes| {
        bytes[offset_of(4) as usize..][..FRAME_HEADER_BYTES as usize].fill(0)
    });
    assert_eq!(entries(&dir).unwrap(), bodies(0..4));
}

#[test]
fn any_flipped_bit_in_a_synced_entry_is_reported_with_its_place() {
    let dir = log_of(256, &[0..1, 1..3]);
    let path = segment(&dir, 1);
    let whole = fs::read(&path).unwrap();
    for bit in 0..offset_of(3) * 8 {
        let mut flipped = whole.clone();
        flipped[bit as usize / 8] ^= 1 << (bit % 8);
        fs::write(&path, &flipped).unwrap();
        let start = (bit / 8)
            .checked_sub(SEGMENT_HEADER_BYTES)
            .map_or(0, |at| offset_of(at / frame_bytes()));
        let error = entries(&dir).unwrap_err().to_string();
        assert!(
            error.contains(&format!("{} at offset {start}:", path.display())),
            "bit {bit}: {error}"
        );
        assert_eq!(fs::read(&path).unwrap(), flipped, "the evidence is left alone");
    }
}

#[test]
fn damage_at_the_end_of_an_older_segment_is_reported() {
    let dir = log_of(offset_of(2), &[0..2, 2..4]);
    edit(&segment(&dir, 1), |bytes| bytes.truncate(offset_of(1) as usize));
    let error = entries(&dir).unwrap_err().to_string();
    assert!(error.contains(&format!("1.wal at offset {}:", offset_of(1))), "{error}");
}

#[test]
fn a_missing_segment_is_reported_wherever_it_was() {
    for id in 1..=3 {
        let dir = log_of(offset_of(2), &[0..2, 2..4, 4..6]);
        fs::remove_file(segment(&dir, id)).unwrap();
        let error = entries(&dir).unwrap_err().to_string();
        assert!(
            error.contains(&format!("{id}.wal at offset 0: the segment is missing")),
            "{error}"
        );
    }
}

#[test]
fn damage_after_opening_is_found_when_the_entry_is_read() {
    let dir = log_of(LARGE, &[0..1, 1..2]);
    let wal = Wal::open(dir.path(), LARGE).unwrap();
    edit(&segment(&dir, 1), |bytes| bytes[offset_of(2) as usize - 1] ^= 1);
    assert_eq!(wal.read(span(0..1), usize::MAX).unwrap(), bodies(0..1));
    assert!(wal.read(span(1..2), usize::MAX).unwrap_err().to_string().contains("checksum"));
}

#[test]
fn purging_deletes_whole_segments_and_keeps_the_vote() {
    let dir = log_of(200, &[]);
    let wal = Wal::open(dir.path(), 200).unwrap();
    synced(|done| wal.save_vote("vote".into(), done));
    synced(|done| wal.append(numbered(0..50), done));
    let last = wal.purge_point(3 * frame_bytes()).unwrap();
    assert_eq!(last.get(), 46);
    synced(|done| wal.purge(last, "purged".into(), done));
    drop(wal);
    assert!(Segment::list(dir.path()).unwrap().len() <= 3);
    let wal = Wal::open(dir.path(), 200).unwrap();
    assert_eq!((wal.vote(), wal.purged()), (Some("vote".into()), Some("purged".into())));
    assert_eq!(wal.read(span(0..100), usize::MAX).unwrap(), bodies(47..50));
    assert_eq!(
        wal.read(span(0..100), 1).unwrap(),
        bodies(47..48),
        "a byte bound still gives one entry"
    );
}

#[derive(Clone, Debug)]
enum Step {
    Append(Vec<Vec<u8>>),
    Vote(u8),
    /// Counted back from the end.
    Truncate(u64),
    /// Counted on from the start, and maybe past the end, as after a snapshot.
    Purge(u64),
    Reopen,
}

fn any_step() -> impl Strategy<Value = Step> {
    prop_oneof![
        4 => prop::collection::vec(prop::collection::vec(any::<u8>(), 0..200), 1..5).prop_map(Step::Append),
        1 => any::<u8>().prop_map(Step::Vote),
        1 => (0..6u64).prop_map(Step::Truncate),
        1 => (0..8u64).prop_map(Step::Purge),
        1 => Just(Step::Reopen),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn the_log_matches_a_list_across_reopens(steps in prop::collection::vec(any_step(), 1..40)) {
        let dir = log_of(300, &[]);
        let mut wal = Wal::open(dir.path(), 300).unwrap();
        let (mut first, mut list, mut vote) = (0, Vec::<Bytes>::new(), None);
        for step in steps.into_iter().chain([Step::Reopen]) {
            let done = Box::new(|result: io::Result<()>| result.unwrap());
            match step {
                Step::Append(bodies) => {
                    let bodies = bodies.into_iter().map(Bytes::from);
                    wal.append((first + list.len() as u64..).map(LogIndex::from).zip(bodies.clone()).collect(), done).unwrap();
                    list.extend(bodies);
                }
                Step::Vote(byte) => wal.save_vote(vote.insert(Bytes::from(vec![byte])).clone(), done).unwrap(),
                Step::Truncate(count) => {
                    list.truncate(list.len().saturating_sub(count as usize));
                    wal.truncate((first + list.len() as u64).into(), done).unwrap();
                }
                Step::Purge(extra) => {
                    wal.purge((first + extra).into(), Bytes::new(), done).unwrap();
                    list.drain(..list.len().min(extra as usize + 1));
                    first += extra + 1;
                }
                Step::Reopen => {
                    drop(wal);
                    wal = Wal::open(dir.path(), 300).unwrap();
                }
            }
            prop_assert_eq!(&wal.read(span(first..u64::MAX), usize::MAX).unwrap(), &list);
            prop_assert_eq!(wal.indexes().end.get() - wal.indexes().start.get(), list.len() as u64);
            prop_assert_eq!(&wal.vote(), &vote);
        }
    }

    #[test]
    fn arbitrary_bytes_never_become_entries(
        garbage in prop::collection::vec(any::<u8>(), 0..400),
        at in 0..offset_of(4) as usize,
    ) {
        let dir = log_of(256, &[0..2, 2..4]);
        edit(&segment(&dir, 1), |bytes| {
            let end = bytes.len().min(at + garbage.len());
            bytes.splice(at..end, garbage);
        });
        if let Ok(found) = entries(&dir) {
            prop_assert!(bodies(0..4).starts_with(&found));
        }
    }
}
