//! An append-only run of records in files, which is trimmed from the front.
//!
//! It is for what is written in time order and later dropped in time order. That costs one sequential
//! write, and the space goes back to the filesystem a whole file at a time.
//!
//! A record is known by its *offset* from the first byte ever appended. Each file is a *segment*, named by
//! the offset of its first record:
//!
//! ```text
//! record:  length of the body (4)  checksum of the body, seeded with the offset (4)  body
//! ```
//!
//! A journal does not know how much of it is valid. Its owner stores that after [`Journal::sync`], and
//! gives it to [`Journal::open`].

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use bytes::{Buf, Bytes};
use parking_lot::{Mutex, RwLock};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    host::{File, Open, disk, simulator},
    storage::{
        btree::{Access, would_block},
        damage::{damaged, unreadable},
        durable,
        io_path::At,
    },
};

const HEADER_BYTES: usize = 8;
/// Records go to a file in chunks of about this size.
const CHUNK_BYTES: usize = 128 << 10;
/// How much of what is in the files is also kept in memory.
const RECENT_BYTES: u64 = 4 << 20;
/// A segment ends at this size, or at a 32nd of the journal, which keeps the files few.
const SEGMENT_BYTES: u64 = 1 << 20;

pub(crate) struct Journal {
    dir: PathBuf,
    segment_bytes: u64,
    state: RwLock<State>,
    /// The offset up to which the files are synced. Locked while files are written.
    synced: Mutex<u64>,
    /// Whether its files stay when it is dropped.
    is_kept: AtomicBool,
    #[cfg(test)]
    pub records_read: std::sync::atomic::AtomicU64,
}

struct State {
    segments: BTreeMap<u64, Arc<dyn File>>,
    /// The offset up to which the files have it.
    written: u64,
    /// Whole records, by their first offset: all that the files lack, and some before that.
    chunks: VecDeque<(u64, Bytes)>,
    /// The records after those.
    open: Vec<u8>,
    end: u64,
}

fn checksum(offset: u64, body: &[u8]) -> [u8; 4] {
    (xxh3_64_with_seed(body, offset) as u32).to_le_bytes()
}

/// A simulated run writes too little to fill a segment, so there the seed picks a size of 256 bytes or more.
fn segment_bytes() -> u64 {
    SEGMENT_BYTES >> simulator().map_or(0, |_| rand::random_range(0..=12))
}

fn segment_path(dir: &Path, first: u64) -> PathBuf {
    dir.join(format!("{first:016x}"))
}

fn create_segment(dir: &Path, first: u64) -> io::Result<Arc<dyn File>> {
    let path = segment_path(dir, first);
    Ok(disk().open(&path, Open::Truncate).at(&path)?.into())
}

impl State {
    fn close_chunk(&mut self) {
        if !self.open.is_empty() {
            let start = self.end - self.open.len() as u64;
            self.chunks.push_back((start, Bytes::copy_from_slice(&self.open)));
            self.open.clear();
        }
    }

    fn last_segment(&self) -> (u64, Arc<dyn File>) {
        let (first, file) = self.segments.last_key_value().expect("there is always one");
        (*first, file.clone())
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        if !self.is_kept.load(SeqCst) {
            // What this misses is removed at the next start.
            disk().remove_dir_all(&self.dir).ok();
        }
    }
}

impl Journal {
    /// Says whether its files are to stay when it is dropped, as they do unless this is called.
    pub fn keep(&self, is_kept: bool) {
        self.is_kept.store(is_kept, SeqCst);
    }

    /// Opens or creates the journal that holds the `valid` offsets, and drops whatever else is there.
    pub fn open(dir: &Path, valid: Range<u64>) -> io::Result<Self> {
        durable::create_dir(dir)?;
        let mut firsts = Vec::new();
        for name in disk().list(dir).at(dir)? {
            firsts.extend(name.to_str().and_then(|name| u64::from_str_radix(name, 16).ok()));
        }
        firsts.sort_unstable();
        let (mut segments, mut needed) = (BTreeMap::new(), valid.end);
        for first in firsts.into_iter().rev() {
            let path = segment_path(dir, first);
            if first >= valid.end || needed <= valid.start {
                disk().remove_file(&path).at(&path)?;
                continue;
            }
            let file = disk().open(&path, Open::Existing).at(&path).map_err(unreadable)?;
            if file.length().at(&path)? < needed - first {
                break;
            }
            file.set_len(needed - first).at(&path)?;
            segments.insert(first, Arc::from(file));
            needed = first;
        }
        if needed > valid.start {
            return Err(damaged(format_args!("{} lacks what is before {needed:x}", dir.display())));
        }
        if segments.is_empty() {
            segments.insert(valid.end, create_segment(dir, valid.end)?);
        }
        // A segment that came back after a power loss would hide the one that takes its offsets.
        durable::sync_dir(dir)?;
        let (end, chunks) = (valid.end, VecDeque::new());
        Ok(Self {
            dir: dir.into(),
            segment_bytes: segment_bytes(),
            state: RwLock::new(State { segments, written: end, chunks, open: Vec::new(), end }),
            synced: Mutex::new(end),
            is_kept: true.into(),
            #[cfg(test)]
            records_read: 0.into(),
        })
    }

    /// Adds the record whose body `write` appends to a buffer, in memory. Returns the journal's new end.
    pub fn append(&self, write: impl FnOnce(&mut Vec<u8>)) -> u64 {
        let state = &mut *self.state.write();
        let at = state.open.len();
        state.open.extend_from_slice(&[0; HEADER_BYTES]);
        write(&mut state.open);
        let (header, body) = state.open[at..].split_at_mut(HEADER_BYTES);
        header[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&checksum(state.end, body));
        state.end += (state.open.len() - at) as u64;
        if state.open.len() >= CHUNK_BYTES {
            state.close_chunk();
        }
        state.end
    }

    /// How much is only in memory.
    pub fn unwritten_bytes(&self) -> u64 {
        let state = self.state.read();
        state.end - state.written
    }

    /// Gives the files the chunks that are full.
    pub fn write(&self) -> io::Result<()> {
        let _writing = self.synced.lock();
        let state = self.state.read();
        let first = state.chunks.partition_point(|(start, _)| *start < state.written);
        let unwritten: Vec<_> = state.chunks.range(first..).cloned().collect();
        let oldest = state.segments.keys().next().copied().unwrap_or(0);
        let (mut first, mut file) = state.last_segment();
        drop(state);
        for (start, chunk) in unwritten {
            if start - first >= self.segment_bytes.max((start - oldest) / 32) {
                // This frees what was reserved past its end.
                file.set_len(start - first).at(&self.dir)?;
                (first, file) = (start, create_segment(&self.dir, start)?);
                self.state.write().segments.insert(first, file.clone());
            }
            file.write_all_at(&chunk, start - first).at(&self.dir)?;
            let state = &mut *self.state.write();
            state.written = start + chunk.len() as u64;
            while state
                .chunks
                .front()
                .is_some_and(|(start, _)| start + RECENT_BYTES < state.written)
            {
                state.chunks.pop_front();
            }
        }
        Ok(())
    }

    /// As [`Journal::write`], and syncs now and then, so that no one sync holds the disk up for long.
    pub fn write_back(&self) -> io::Result<()> {
        const UNSYNCED_BYTES: u64 = 4 << 20;
        let synced = *self.synced.lock();
        let unsynced = self.state.read().end - synced;
        if unsynced > UNSYNCED_BYTES { self.sync() } else { self.write() }
    }

    /// Makes all that has been appended survive a power loss.
    pub fn sync(&self) -> io::Result<()> {
        self.state.write().close_chunk();
        self.write()?;
        let synced = *self.synced.lock();
        let state = self.state.read();
        let (written, mut files) = (state.written, Vec::new());
        for (&first, file) in state.segments.iter().rev().take_while(|_| synced < written) {
            files.push(file.clone());
            if first < synced {
                break;
            }
        }
        let has_new_segment = synced < written && state.last_segment().0 >= synced;
        drop(state);
        files.iter().try_for_each(|file| file.sync_data()).at(&self.dir)?;
        if has_new_segment {
            durable::sync_dir(&self.dir)?;
        }
        let mut synced = self.synced.lock();
        *synced = written.max(*synced);
        Ok(())
    }

    /// Sets disk space aside for the next `bytes`.
    pub fn reserve(&self, bytes: u64) -> io::Result<()> {
        let _writing = self.synced.lock();
        let state = self.state.read();
        let ((first, file), written) = (state.last_segment(), state.written);
        drop(state);
        file.reserve(written - first..written - first + bytes).at(&self.dir)
    }

    /// Removes the segments that lie wholly before `offset`.
    pub fn trim(&self, offset: u64) -> io::Result<()> {
        loop {
            let mut state = self.state.write();
            if state.segments.keys().nth(1).is_none_or(|&second| second > offset) {
                return Ok(());
            }
            let (first, _file) = state.segments.pop_first().expect("there are two");
            drop(state);
            match disk().remove_file(&segment_path(&self.dir, first)) {
                // Losing a file that is needed no more is no reason to stop the node.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                removed => removed.at(&self.dir)?,
            }
        }
    }

    /// The records in `offsets`, which are read from a file about `read_bytes` at a time.
    pub fn records(&self, offsets: Range<u64>, access: Access, read_bytes: usize) -> Records<'_> {
        Records { journal: self, offsets, access, read_bytes, buffer: Bytes::new() }
    }

    /// The body of the record at `offset`.
    pub fn record(&self, offset: u64, access: Access) -> io::Result<Bytes> {
        let end = self.state.read().end;
        let record = self.records(offset..end, access, 512).next()?;
        record.ok_or_else(|| self.damage_at(offset))
    }

    fn damage_at(&self, offset: u64) -> io::Error {
        damaged(format_args!("{} has no sound record at {offset:x}", self.dir.display()))
    }

    /// Bytes from `offset` on: at least `wanted`, unless their chunk or segment ends first.
    fn bytes_at(&self, offset: u64, wanted: usize, access: Access) -> io::Result<Bytes> {
        let state = self.state.read();
        if let Some(at) = offset.checked_sub(state.end - state.open.len() as u64) {
            let rest = state.open.get(at as usize..).unwrap_or_default();
            return Ok(Bytes::copy_from_slice(&rest[..wanted.min(rest.len())]));
        }
        let chunk = state.chunks.partition_point(|(start, _)| *start <= offset).checked_sub(1);
        if let Some(chunk) = chunk.filter(|_| access != Access::Uncached || offset >= state.written)
        {
            let (start, chunk) = &state.chunks[chunk];
            return Ok(chunk.slice((offset - start) as usize..));
        }
        if access == Access::Memory {
            return Err(would_block());
        }
        let segment = state.segments.range(..=offset).next_back();
        let (first, file) = segment.ok_or_else(|| self.damage_at(offset))?;
        let end = state.segments.range(offset + 1..).next().map_or(state.written, |next| *next.0);
        let (at, file) = (offset - first, file.clone());
        drop(state);
        let mut bytes = vec![0; wanted.min((end - offset) as usize)];
        file.read_exact_at(&mut bytes, at).at(&self.dir).map_err(unreadable)?;
        Ok(bytes.into())
    }
}

pub(crate) struct Records<'a> {
    journal: &'a Journal,
    /// What is unread.
    offsets: Range<u64>,
    access: Access,
    read_bytes: usize,
    /// The start of what is unread.
    buffer: Bytes,
}

impl Records<'_> {
    /// The offset of the next record.
    pub fn offset(&self) -> u64 {
        self.offsets.start
    }

    /// The next record's body.
    pub fn next(&mut self) -> io::Result<Option<Bytes>> {
        /// No record is nearly as long, so a longer one is not worth reading.
        const LONGEST_BYTES: usize = 1 << 20;
        if self.offsets.is_empty() {
            return Ok(None);
        }
        #[cfg(test)]
        self.journal.records_read.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        let offset = self.offsets.start;
        self.fill(HEADER_BYTES)?;
        let bytes = HEADER_BYTES + ((&self.buffer[..]).get_u32_le() as usize).min(LONGEST_BYTES);
        self.fill(bytes)?;
        let mut record = self.buffer.split_to(bytes);
        if record[4..HEADER_BYTES] != checksum(offset, &record[HEADER_BYTES..]) {
            return Err(self.journal.damage_at(offset));
        }
        self.offsets.start += bytes as u64;
        record.advance(HEADER_BYTES);
        Ok(Some(record))
    }

    fn fill(&mut self, bytes: usize) -> io::Result<()> {
        let offset = self.offsets.start;
        if self.buffer.len() < bytes {
            self.buffer = self.journal.bytes_at(offset, bytes.max(self.read_bytes), self.access)?;
        }
        if self.buffer.len() < bytes { Err(self.journal.damage_at(offset)) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::storage::damage::is_damage;

    fn body(number: usize) -> Vec<u8> {
        vec![number as u8; number * 37 % 9000]
    }

    /// Returns each record's offset, and then the end.
    fn fill(journal: &Journal, start: u64, count: usize) -> Vec<u64> {
        let ends = (0..count).map(|number| journal.append(|out| out.extend(body(number))));
        std::iter::once(start).chain(ends).collect()
    }

    fn read(journal: &Journal, offsets: Range<u64>) -> io::Result<Vec<Bytes>> {
        let mut records = journal.records(offsets, Access::Uncached, 20_000);
        std::iter::from_fn(|| records.next().transpose()).collect()
    }

    #[test]
    fn it_reopens_at_any_synced_record_and_trims_whole_files() -> io::Result<()> {
        let dir = tempfile::tempdir()?;
        let journal = Journal::open(dir.path(), 7..7)?;
        let offsets = fill(&journal, 7, 2000);
        assert!(read(&journal, 7..offsets[2000])?.into_iter().eq((0..2000).map(body)));
        journal.sync()?;
        let blocked = journal.record(7, Access::Memory).unwrap_err();
        assert_eq!(blocked.kind(), io::ErrorKind::WouldBlock);
        let files = || fs::read_dir(dir.path()).unwrap().count();
        let before = files();
        // A file that is lost already does not stop the trim.
        fs::remove_file(segment_path(dir.path(), 7))?;
        journal.trim(offsets[900])?;
        assert!(files() <= before - 3);

        let journal = Journal::open(dir.path(), offsets[900]..offsets[1200])?;
        let later = fill(&journal, offsets[1200], 400);
        journal.sync()?;
        let expected = (900..1200).chain(0..400).map(body);
        assert!(read(&journal, offsets[900]..later[400])?.into_iter().eq(expected));
        assert_eq!(journal.record(offsets[1000], Access::Disk)?, body(1000));
        Ok(())
    }

    #[test]
    fn every_flipped_bit_and_a_lost_file_are_noticed() -> io::Result<()> {
        let dir = tempfile::tempdir()?;
        let journal = Journal::open(dir.path(), 0..0)?;
        let (end, path) = (fill(&journal, 0, 3)[3], segment_path(dir.path(), 0));
        journal.sync()?;
        let sound = fs::read(&path)?;
        for bit in 0..8 * sound.len() {
            let mut flipped = sound.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            fs::write(&path, flipped)?;
            assert!(read(&journal, 0..end).is_err_and(|error| is_damage(&error)), "bit {bit}");
        }
        fs::remove_file(path)?;
        assert!(Journal::open(dir.path(), 0..end).is_err_and(|error| is_damage(&error)));
        Ok(())
    }
}
