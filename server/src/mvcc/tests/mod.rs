//! Tests of the state machine, on a real engine in a temporary directory.

mod decoders;
mod events;
mod expiry;
mod model;
mod outcomes;
mod restore;
mod staging;
mod stories;
mod tokens;

use std::sync::Arc;

use bytes::Bytes;
use neap_proto::{
    KeyRange, RequestId, Result, Timestamp,
    v1::{Mutation, ReadSet},
};
use parking_lot::Mutex;
use tempfile::TempDir;

use super::{Import, Store, keys};
use crate::{
    EngineKind,
    pb::{self, command, outcome},
};

/// A store with a clock that moves only when told to.
struct Bench {
    store: Arc<Store>,
    now: Timestamp,
    engine: EngineKind,
    /// Every batch applied. A position is how many have been.
    log: Mutex<Vec<pb::Batch>>,
    _dir: TempDir,
}

impl Bench {
    fn new(engine: EngineKind, now: Timestamp) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let store = Arc::new(Store::open(engine.open(dir.path()).unwrap()).unwrap());
        Self { store, now, engine, log: Mutex::default(), _dir: dir }
    }

    fn apply(&self, commands: Vec<command::Kind>) -> Vec<Result<Timestamp>> {
        let commands = commands.into_iter().map(|kind| pb::Command { kind: Some(kind) }).collect();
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
        self.store.apply(vec![batch], position.into()).unwrap().remove(0)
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

    fn collect(&self) {
        self.store.write_all().unwrap();
        while self.store.collect_step().unwrap() {}
    }

    /// Forgets everything that is only in memory, as a clean restart does.
    fn reopen(&mut self) {
        self.store.write_all().unwrap();
        self.crash();
    }

    /// Forgets it without writing it out first, and applies the log again from where the engine was.
    fn crash(&mut self) {
        self.store = Arc::new(Store::open(self.store.records.engine.clone()).unwrap());
        let applied = str::from_utf8(&self.store.position()).unwrap().parse().unwrap_or(0);
        for index in applied..self.logged() {
            self.apply_entry(index);
        }
    }

    /// A new replica, as of now. `meanwhile` runs between the start of the export and its first read.
    fn copy(&self, meanwhile: impl FnOnce()) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let import = Import::new(self.engine.open(dir.path()).unwrap());
        let mut export = self.store.export();
        let log = Mutex::new(self.log.lock().clone());
        meanwhile();
        while let Some(records) = export.next_chunk().unwrap() {
            import.add(records).unwrap();
        }
        let store = Arc::new(import.finish(export.meta()).unwrap());
        Self { store, now: self.now, engine: self.engine, log, _dir: dir }
    }

    /// Every stored version, as its key, timestamp and value.
    fn versions(&self) -> Vec<(Vec<u8>, Timestamp, Option<Bytes>)> {
        let (start, end) = keys::versions_in(&KeyRange::all());
        let mut cursor = self.store.records.range(&start, &end, false);
        let mut versions = Vec::new();
        while let Some((key, stored)) = cursor.next().unwrap() {
            let key = keys::VersionKey::decode(key).unwrap();
            let mut run = Vec::new();
            super::version::for_each_item(key.timestamp, stored, |item| {
                run.push(super::Version::from(item))
            })
            .unwrap();
            versions.extend(run.into_iter().rev().map(|version| {
                (keys::user_key(key.prefix).to_vec(), version.timestamp, version.value)
            }));
        }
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
