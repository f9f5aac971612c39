//! The write-ahead log: the durable record of a node's Raft entries and its vote.
//!
//! It is one append-only sequence of records, cut into segment files. Votes, truncations and purges
//! are records too, so all of them take effect in the order they were submitted, also across a crash.
//! Each segment opens by restating the vote and the purge point, which lets older ones be deleted.
//!
//! A call updates the in-memory [`index`] at once, so readers see it on return, and queues the write
//! for the [`writer`] thread, which reports when it is on disk. Bodies are opaque here.

mod frame;
mod index;
mod recover;
mod remover;
mod reserve;
mod segment;
#[cfg(test)]
mod tests;
mod writer;

use std::{collections::BTreeMap, io, ops::Range, path::Path, sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::{
    frame::{Kind, SEGMENT_HEADER_BYTES},
    index::{Index, Place},
    remover::Remover,
    reserve::Reserve,
    segment::{Record, Segment},
    writer::{Job, Writer},
};
use crate::{
    histogram::Histogram,
    host::Thread,
    ids::LogIndex,
    storage::{durable, io_path::At},
    watchdog::Watchdog,
};

/// Called once a write, and every write before it, is on disk or has failed for good.
pub(crate) type Done = Box<dyn FnOnce(io::Result<()>) + Send>;

pub(crate) struct Wal {
    shared: Arc<Shared>,
    segment_bytes: u64,
    /// Whether opening it dropped a torn tail.
    pub dropped_tail: bool,
    writer: Mutex<Option<Thread>>,
}

struct Shared {
    state: Mutex<State>,
    work: Notify,
    syncs: Histogram,
    /// How long the last two took.
    recent_syncs: Mutex<[Option<Duration>; 2]>,
    writing: Watchdog,
}

struct State {
    index: Index,
    segments: BTreeMap<u64, Arc<Segment>>,
    /// Where the next record goes.
    tail: Place,
    jobs: Vec<Job>,
    closed: bool,
}

impl Wal {
    /// Starts an empty log in `dir`, unless one is there.
    pub fn create(dir: &Path) -> io::Result<()> {
        durable::create_dir(dir)?;
        if Segment::list(dir)?.is_empty() {
            let (segment, offset) = Segment::create(dir, 1, 0, &[])?;
            segment.mark(Kind::Seal, offset)?;
        }
        Ok(())
    }

    /// Opens the log in `dir`. A torn tail is dropped; any other damage is an error.
    pub fn open(dir: &Path, segment_bytes: u64) -> io::Result<Self> {
        let recover::Recovered { index, segments, tail, torn, unproven } = recover::recover(dir)?;
        let segment = segments[&tail.segment].clone();
        if torn {
            let path = segment.path.display();
            tracing::info!(%path, offset = tail.offset, "dropping what follows the last whole record");
        }
        // After a failed sync Linux serves pages that the disk lacks, and no later sync writes them. So the last
        // write is made again.
        segment
            .file
            .write_all_at(&unproven, tail.offset - unproven.len() as u64)
            .at(&segment.path)?;
        // What follows it must not come back to life.
        segment.file.set_len(tail.offset).at(&segment.path)?;
        segment.preallocate(segment_bytes);
        segment.file.sync_all().at(&segment.path)?;
        segment.mark(Kind::Seal, tail.offset)?;
        let reserve = Reserve::new(dir, segment_bytes);
        reserve.keep();

        let state = State { index, segments, tail, jobs: Vec::new(), closed: false };
        let shared = Arc::new(Shared {
            state: Mutex::new(state),
            work: Notify::new(),
            syncs: Histogram::default(),
            recent_syncs: Mutex::default(),
            writing: Watchdog::default(),
        });
        let writer = Writer {
            shared: shared.clone(),
            dir: dir.into(),
            segment_bytes,
            remover: Remover::start(reserve.clone())?,
            reserve,
            segment,
            synced: tail.offset,
            buffer: Vec::new(),
        };
        let writer = Thread::spawn("wal", Box::pin(writer.run()))?;
        Ok(Self { shared, segment_bytes, dropped_tail: torn, writer: Mutex::new(Some(writer)) })
    }

    /// Appends entries, given with their indexes, which must continue the log.
    pub fn append(&self, entries: Vec<(LogIndex, Bytes)>, done: Done) -> io::Result<()> {
        let record =
            |(at, body): (LogIndex, _)| Record { kind: Kind::Entry, index: at.get(), body };
        self.submit(entries.into_iter().map(record), done)
    }

    pub fn save_vote(&self, body: Bytes, done: Done) -> io::Result<()> {
        self.submit([Record { kind: Kind::Vote, index: 0, body }], done)
    }

    /// Removes the entries from `index` on.
    pub fn truncate(&self, index: LogIndex, done: Done) -> io::Result<()> {
        self.submit([Record::marker(Kind::Truncate, index.get())], done)
    }

    /// Removes the entries up to and including `index`, and keeps `body` in their place.
    pub fn purge(&self, index: LogIndex, body: Bytes, done: Done) -> io::Result<()> {
        self.submit([Record { kind: Kind::Purge, index: index.get(), body }], done)
    }

    pub fn vote(&self) -> Option<Bytes> {
        self.shared.state.lock().index.vote.as_ref().map(|vote| vote.body.clone())
    }

    /// The body of the last purge.
    pub fn purged(&self) -> Option<Bytes> {
        self.shared.state.lock().index.purged.as_ref().map(|purge| purge.body.clone())
    }

    /// The indexes of the entries that the log holds.
    pub fn indexes(&self) -> Range<LogIndex> {
        let index = &self.shared.state.lock().index;
        index.first.into()..index.end().into()
    }

    /// How long each write and sync of records has taken.
    pub fn syncs(&self) -> &Histogram {
        &self.shared.syncs
    }

    /// How long a sync takes just now. One slow sync among quick ones does not count.
    pub fn sync_time(&self) -> Duration {
        self.shared.recent_syncs.lock().iter().flatten().copied().min().unwrap_or_default()
    }

    /// How long the write or sync under way has taken. See [`Watchdog`].
    pub fn stalled_for(&self) -> Duration {
        self.shared.writing.stalled_for()
    }

    /// The size of the entries that the log holds.
    pub fn bytes(&self) -> u64 {
        self.shared.state.lock().index.bytes
    }

    /// The last entry that can be purged while `keep_bytes` of entries stay.
    pub fn purge_point(&self, keep_bytes: u64) -> Option<LogIndex> {
        let index = &self.shared.state.lock().index;
        let mut left = index.bytes;
        let spare = index.slots.iter().take_while(|slot| {
            left -= slot.frame_bytes();
            left >= keep_bytes
        });
        (spare.count() as u64).checked_sub(1).map(|last| (index.first + last).into())
    }

    /// The entries that the log holds in `indexes`. It stops once it has `max_bytes`.
    pub fn read(&self, indexes: Range<LogIndex>, max_bytes: usize) -> io::Result<Vec<Bytes>> {
        let mut bodies = Vec::new();
        let mut on_disk = Vec::new();
        {
            let State { index, segments, .. } = &*self.shared.state.lock();
            let mut bytes = 0;
            for at in indexes.start.get().max(index.first)..indexes.end.get().min(index.end()) {
                let slot = &index.slots[(at - index.first) as usize];
                if slot.body.is_none() {
                    on_disk.push((
                        bodies.len(),
                        segments[&slot.place.segment].clone(),
                        slot.clone(),
                    ));
                }
                bodies.push(slot.body.clone().unwrap_or_default());
                bytes += slot.body_bytes;
                if bytes >= max_bytes {
                    break;
                }
            }
        }
        for (position, segment, slot) in on_disk {
            bodies[position] = segment.read(slot.place.offset, slot.body_bytes)?;
        }
        Ok(bodies)
    }

    /// Finishes the queued writes. Later ones are refused.
    pub fn close(&self) {
        self.shared.state.lock().closed = true;
        self.shared.work.notify_one();
        if let Some(writer) = self.writer.lock().take() {
            writer.join();
        }
    }

    fn submit(&self, records: impl IntoIterator<Item = Record>, done: Done) -> io::Result<()> {
        let mut state = self.shared.state.lock();
        if state.closed {
            return Err(io::Error::other("the log is closed"));
        }
        for record in records {
            if state.tail.offset >= self.segment_bytes {
                state.roll();
            }
            let place = state.tail;
            state.index.apply(&record, place).map_err(io::Error::other)?;
            state.tail.offset += frame::frame_bytes(&record.body);
            let kind = record.kind;
            state.jobs.push(Job::Write(record));
            if kind == Kind::Purge {
                let oldest_needed = state.index.slots.front().map_or(place, |slot| slot.place);
                state.jobs.push(Job::Delete(oldest_needed.segment));
            }
        }
        state.jobs.push(Job::Notify(done));
        drop(state);
        self.shared.work.notify_one();
        Ok(())
    }
}

impl State {
    fn roll(&mut self) {
        let restated: Vec<_> = self.index.vote.iter().chain(&self.index.purged).cloned().collect();
        let bytes: u64 = restated.iter().map(|record| frame::frame_bytes(&record.body)).sum();
        self.tail = Place { segment: self.tail.segment + 1, offset: SEGMENT_HEADER_BYTES + bytes };
        self.jobs.push(Job::Roll(restated));
    }
}

impl Drop for Wal {
    fn drop(&mut self) {
        self.close();
    }
}
