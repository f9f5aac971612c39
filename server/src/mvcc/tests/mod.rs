//! Tests of the state machine, on an engine in memory that counts its work, or on a real one.

mod attributes;
mod branches;
mod checkpoints;
mod copies;
mod costs;
mod damage;
mod decoders;
mod events;
mod expiry;
mod feeds;
mod format1;
mod leases;
mod malformed;
mod model;
mod outcomes;
mod range_deletes;
mod replay;
mod restore;
mod stories;
mod tokens;

use std::{io, path::Path, sync::Arc};

use bytes::Bytes;
use neap_proto::{
    KeyRange, RequestId, Result, Timestamp,
    buffer::PageQuery,
    v1::{Mutation, ReadSet},
};
use parking_lot::Mutex;
use prost::Message;
use tempfile::TempDir;

use super::{
    Import, PROTOCOL_2, PROTOCOL_3, Pull, Store,
    changes::Change,
    state::{Reader, Table},
    version::Stored,
};
use crate::{
    EngineKind,
    pb::{self, command, outcome},
    storage::{
        btree::Access,
        engine::{Engine, tests::MemoryEngine},
    },
};

/// A store with a clock that moves only when told to.
struct Bench {
    store: Arc<Store>,
    now: Timestamp,
    /// `None` for `memory`, which is otherwise unused.
    kind: Option<EngineKind>,
    memory: Arc<MemoryEngine>,
    engine: Arc<dyn Engine>,
    cache_bytes: u64,
    /// Every batch applied. A position is how many have been.
    log: Mutex<Vec<pb::Batch>>,
    dir: TempDir,
}

impl Bench {
    fn new(now: Timestamp) -> Self {
        Self::on(None, 64 << 20, now)
    }

    fn on(kind: Option<EngineKind>, cache_bytes: u64, now: Timestamp) -> Self {
        Self::build(kind, cache_bytes, now, |engine, dir| {
            Import::new(engine, dir, pb::Manifest::default(), cache_bytes)?.finish()
        })
    }

    fn build(
        kind: Option<EngineKind>,
        cache_bytes: u64,
        now: Timestamp,
        fill: impl FnOnce(Arc<dyn Engine>, &Path) -> io::Result<Store>,
    ) -> Self {
        let (dir, memory) = (tempfile::tempdir().unwrap(), Arc::<MemoryEngine>::default());
        let engine =
            kind.map_or(memory.clone() as _, |kind| kind.open(dir.path(), 1 << 20).unwrap());
        let store = Arc::new(fill(engine.clone(), dir.path()).unwrap());
        Self { store, now, kind, memory, engine, cache_bytes, log: Mutex::default(), dir }
    }

    fn apply(&self, commands: Vec<command::Kind>) -> Vec<Result<Timestamp>> {
        let commands = commands
            .into_iter()
            .map(|kind| pb::Command { kind: Some(kind), idempotency_key: None })
            .collect();
        let batch = pb::Batch { stamp: self.now.get(), commands };
        self.log.lock().push(batch);
        let outcomes = self.apply_entry(self.logged() - 1);
        let result = |outcome: pb::Outcome| match outcome.kind.unwrap() {
            outcome::Kind::Applied(timestamp) => Ok(timestamp.into()),
            outcome::Kind::Failed(error) | outcome::Kind::Refused(error) => Err(error.into()),
        };
        outcomes.into_iter().map(result).collect()
    }

    fn logged(&self) -> usize {
        self.log.lock().len()
    }

    fn apply_entry(&self, index: usize) -> Vec<pb::Outcome> {
        let (batch, position) = (self.log.lock()[index].clone(), (index + 1).to_string());
        let (batches, position) = ([batch], position.into());
        let quick = self.store.apply_if_quick(&batches, &position).unwrap();
        quick.unwrap_or_else(|| self.store.apply(&batches, &position).unwrap()).remove(0)
    }

    fn run(&self, command: command::Kind) -> Result<Timestamp> {
        self.apply(vec![command]).remove(0)
    }

    fn write(&self, mutations: Vec<Mutation>) -> Result<Timestamp> {
        self.run(commit(RequestId::new(self.now), mutations, None))
    }

    fn advance_watermark(&self, to: Timestamp) {
        self.run(command::Kind::AdvanceWatermark(to.get())).unwrap();
    }

    fn switch_protocol(&self) {
        self.run(command::Kind::SwitchProtocol(PROTOCOL_2)).unwrap();
    }

    fn count_revisions(&self) {
        let switch = pb::Command {
            kind: Some(command::Kind::SwitchProtocol(PROTOCOL_3)),
            idempotency_key: None,
        };
        // Like a leader's, it has no stamp.
        self.log.lock().push(pb::Batch { stamp: 0, commands: vec![switch] });
        self.apply_entry(self.logged() - 1);
    }

    /// Collects all that can be, and removes it from the engine.
    fn collect(&self) {
        while self.store.collect_step().unwrap() {}
        self.store.checkpoint().unwrap();
        while self.store.remove_garbage_step(|_| ()).unwrap() {}
    }

    /// Forgets everything that is only in memory, as a clean restart does.
    fn reopen(&mut self) {
        self.store.checkpoint().unwrap();
        self.crash();
    }

    fn open(&self) -> io::Result<Store> {
        Store::open(self.engine.clone(), self.dir.path(), self.cache_bytes)
    }

    /// Forgets it without a checkpoint first, and applies the log again from the last one.
    fn crash(&mut self) {
        self.store = Arc::new(self.open().unwrap());
        let applied = str::from_utf8(&self.store.position()).unwrap().parse().unwrap_or(0);
        for index in applied..self.logged() {
            self.apply_entry(index);
        }
    }

    /// A new replica, as of now. `meanwhile` runs between the start of the export and its first read.
    fn copy(&self, meanwhile: impl FnOnce()) -> Self {
        self.store.checkpoint().unwrap();
        let (mut export, log) = (self.store.export(), Mutex::new(self.log.lock().clone()));
        meanwhile();
        let copy = Self::build(self.kind, self.cache_bytes, self.now, |engine, dir| {
            let mut import = Import::new(engine, dir, export.manifest(), self.cache_bytes)?;
            while let Some(records) = export.next_chunk()? {
                import.add(records)?;
            }
            import.finish()
        });
        Self { log, ..copy }
    }

    /// Begins to catch up with `sender`, or goes on with an `earlier` attempt.
    fn begin_pull(&self, sender: &Self, earlier: Option<Pull>) -> Pull {
        sender.store.checkpoint().unwrap();
        let (store, source) = (self.store.clone(), sender.store.export().manifest());
        let pull = match earlier {
            Some(earlier) => earlier.retarget(source),
            None => {
                Import::succeeding(store, self.dir.path(), source, self.cache_bytes).map(Pull::new)
            }
        };
        pull.unwrap()
    }

    /// Answers up to this many requests. Returns the bytes that went either way, and whether the pull is complete.
    fn serve(&self, pull: &mut Pull, requests: usize, most_bytes: u32) -> (usize, bool) {
        let (export, mut bytes) = (self.store.export(), 0);
        for _ in 0..requests {
            let Some(request) = pull.next_request(most_bytes).unwrap() else {
                return (bytes, true);
            };
            let part = export.answer(&request).unwrap();
            bytes += request.encoded_len() + part.encoded_len();
            pull.take(request, part).unwrap();
        }
        (bytes, false)
    }

    /// Replaces its store with a complete pull from `sender`.
    fn end_pull(&mut self, pull: Pull, sender: &Self) -> io::Result<()> {
        *self.log.get_mut() = sender.log.lock().clone();
        self.store = Arc::new(pull.finish()?);
        self.store.take_over()
    }

    /// A new replica, migrated from this one's state as format 1 would hold it.
    fn copy_through_format_1(&self) -> Self {
        use super::format1::{downgrade::downgrade, migrate, read_meta};
        self.store.checkpoint().unwrap();
        let scratch = tempfile::tempdir().unwrap();
        let old = self.with_reader(|reader| downgrade(reader, scratch.path()));
        let copy = Self::build(self.kind, self.cache_bytes, self.now, |engine, dir| {
            migrate(&old, read_meta(&old)?, (engine, dir), self.cache_bytes, |_, _| ())
        });
        Self { log: Mutex::new(self.log.lock().clone()), ..copy }
    }

    fn with_reader<T>(&self, read: impl FnOnce(Reader) -> io::Result<T>) -> T {
        read(Reader { state: &self.store.state(), files: &self.store.files, access: Access::Disk })
            .unwrap()
    }

    fn entries_in(&self, table: Table) -> usize {
        self.with_reader(|reader| {
            let (mut entries, mut count) = (reader.range(table, &[], &[]), 0);
            while entries.next()?.is_some() {
                count += 1;
            }
            Ok(count)
        })
    }

    /// Every version that has not been collected, as its key, timestamp and value, by key and newest first.
    fn versions(&self) -> Vec<(Vec<u8>, Timestamp, Option<Bytes>)> {
        let mut versions = Vec::new();
        self.with_reader(|reader| {
            let mut add = |key: &[u8], stored: Stored| {
                reader
                    .load(stored)
                    .map(|version| versions.push((key.to_vec(), version.timestamp, version.value)))
            };
            let mut live = reader.range(Table::Live, &[], &[]);
            while let Some(entry) = live.next()? {
                add(entry.key, Stored::in_entry(entry)?)?;
            }
            let mut history =
                reader.files.history.records(reader.state.history.clone(), Access::Disk, 4096);
            while let Some(record) = history.next()? {
                let Change { timestamp, key, deleted, replaced } = Change::decode(&record)?;
                let tombstone = deleted.then(|| Stored { timestamp, ..Stored::default() });
                replaced
                    .filter(Stored::is_present)
                    .into_iter()
                    .chain(tombstone)
                    .try_for_each(|old| add(key, old))?;
            }
            Ok(())
        });
        versions.sort_by(|a, b| (&a.0, b.1).cmp(&(&b.0, a.1)));
        versions
    }
}

fn commit(id: RequestId, mutations: Vec<Mutation>, reads: Option<ReadSet>) -> command::Kind {
    command::Kind::Commit(pb::Commit {
        request_id: id.to_bytes().to_vec().into(),
        mutations,
        reads,
        ..Default::default()
    })
}

fn put(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Mutation {
    Mutation::put(key.into(), value.into())
}
