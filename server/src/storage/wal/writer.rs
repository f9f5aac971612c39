//! The thread that writes and syncs. Whatever queued up during one sync shares the next: a group commit.

use std::{io, path::PathBuf, sync::Arc};

use super::{
    Done, Remover, Reserve, Shared,
    frame::Kind,
    index::Place,
    segment::{Record, Segment},
};
use crate::host::await_sync;

/// How much of the newest entries stays in memory, for replication and apply.
const CACHE_BYTES: usize = 16 << 20;
/// The write buffer is given back when one large entry has grown it past this.
const BUFFER_BYTES: usize = 4 << 20;

pub(super) enum Job {
    Write(Record),
    /// Continue in a new segment that opens with these records.
    Roll(Vec<Record>),
    /// Delete the segments before this one.
    Delete(u64),
    /// Report once everything before is on disk.
    Notify(Done),
}

pub(super) struct Writer {
    pub shared: Arc<Shared>,
    pub dir: PathBuf,
    pub segment_bytes: u64,
    pub reserve: Reserve,
    pub remover: Remover,
    pub segment: Arc<Segment>,
    /// The segment is synced up to here, and `buffer` goes next.
    pub synced: u64,
    pub buffer: Vec<u8>,
}

impl Writer {
    pub async fn run(mut self) {
        // After a failed sync the kernel may have dropped the data, so nothing later can succeed.
        let mut failure: Option<io::Error> = None;
        let shared = self.shared.clone();
        while let Some(jobs) = self.next_jobs().await {
            let _watched = shared.writing.watch();
            let mut waiting = Vec::new();
            let mut result = Ok(());
            for job in jobs {
                match job {
                    Job::Notify(done) => waiting.push(done),
                    _ if failure.is_some() || result.is_err() => {}
                    Job::Write(record) => {
                        record.encode(self.segment.salt, self.synced, &mut self.buffer)
                    }
                    Job::Roll(records) => result = self.roll(&records).await,
                    Job::Delete(before) => result = self.delete(before).await,
                }
            }
            if failure.is_none() && result.is_ok() {
                result = self.sync().await;
            }
            failure = failure.or(result.err());
            for done in waiting {
                done(failure.as_ref().map_or(Ok(()), |error| Err(self.describe(error))));
            }
            failure = failure.or_else(|| self.seal().err());
        }
        if let Err(error) = self.segment.file.sync_data() {
            tracing::warn!("{}", self.describe(&error));
        }
        self.remover.finish();
    }

    /// `None` once the log is closed and all is written.
    async fn next_jobs(&mut self) -> Option<Vec<Job>> {
        loop {
            {
                let mut state = self.shared.state.lock();
                if !state.jobs.is_empty() {
                    return Some(std::mem::take(&mut state.jobs));
                }
                if state.closed {
                    return None;
                }
            }
            self.shared.work.notified().await;
        }
    }

    async fn sync(&mut self) -> io::Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        let start = std::time::Instant::now();
        self.segment.file.write_all_at(&self.buffer, self.synced)?;
        await_sync().await;
        self.segment.file.sync_data()?;
        let took = start.elapsed();
        self.shared.syncs.record(took);
        self.shared.writing.step();
        let mut recent = self.shared.recent_syncs.lock();
        *recent = [recent[1], Some(took)];
        self.synced += self.buffer.len() as u64;
        self.buffer.clear();
        self.buffer.shrink_to(BUFFER_BYTES);
        Ok(())
    }

    /// Leaves proof that the last write was synced, unless the next write is about to.
    fn seal(&mut self) -> io::Result<()> {
        let mut state = self.shared.state.lock();
        state.index.evict(Place { segment: self.segment.id, offset: self.synced }, CACHE_BYTES);
        let more = state.jobs.iter().any(|job| matches!(job, Job::Write(_)));
        drop(state);
        if more { Ok(()) } else { self.segment.mark(Kind::Seal, self.synced) }
    }

    async fn roll(&mut self, records: &[Record]) -> io::Result<()> {
        self.sync().await?;
        let (next, offset) = self.reserve.spend(|| {
            let created = Segment::create(&self.dir, self.segment.id + 1, self.synced, records);
            created.inspect(|(next, _)| next.preallocate(self.segment_bytes))
        })?;
        self.shared.writing.step();
        // Only now, so that an end mark with no segment after it always means a lost file.
        self.segment.mark(Kind::End, self.synced)?;
        await_sync().await;
        self.segment.file.sync_data()?;
        self.shared.writing.step();
        (self.segment, self.synced) = (Arc::new(next), offset);
        self.shared.state.lock().segments.insert(self.segment.id, self.segment.clone());
        Ok(())
    }

    async fn delete(&mut self, before: u64) -> io::Result<()> {
        // The purge record must be on disk before the entries that it covers are gone.
        self.sync().await?;
        let obsolete = {
            let segments = &mut self.shared.state.lock().segments;
            let kept = segments.split_off(&before);
            std::mem::replace(segments, kept)
        };
        // The files are closed first, so that freeing their space falls to the remover too.
        self.remover.remove(obsolete.into_values().map(|segment| segment.path.clone()).collect());
        Ok(())
    }

    fn describe(&self, error: &io::Error) -> io::Error {
        let (path, error) =
            (self.segment.path.display(), crate::storage::io_path::without_path(error));
        io::Error::new(error.kind(), format!("cannot write the log at {path}: {error}"))
    }
}
