//! Tests of the state machine, on a real engine in a temporary directory.

mod decoders;
mod events;
mod expiry;
mod model;
mod outcomes;
mod restore;
mod stories;

use std::sync::Arc;

use bytes::Bytes;
use neap_proto::{
    KeyRange, RequestId, Result, Timestamp,
    v1::{Mutation, ReadSet},
};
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
    _dir: TempDir,
}

impl Bench {
    fn new(engine: EngineKind, now: Timestamp) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let store = Arc::new(Store::open(engine.open(dir.path()).unwrap()).unwrap());
        Self { store, now, engine, _dir: dir }
    }

    fn apply(&self, commands: Vec<command::Kind>) -> Vec<Result<Timestamp>> {
        let commands = commands.into_iter().map(|kind| pb::Command { kind: Some(kind) }).collect();
        let batch = pb::Batch { stamp: self.now.get(), commands };
        let outcomes = self.store.apply(vec![batch], Bytes::new()).unwrap().remove(0);
        let result = |outcome: pb::Outcome| match outcome.kind.unwrap() {
            outcome::Kind::Applied(timestamp) => Ok(timestamp.into()),
            outcome::Kind::Failed(error) | outcome::Kind::Refused(error) => Err(error.into()),
        };
        outcomes.into_iter().map(result).collect()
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
        while self.store.collect_step().unwrap() {}
    }

    /// Forgets everything that is only in memory, as a restart does.
    fn reopen(&mut self) {
        self.store = Arc::new(Store::open(self.store.engine.clone()).unwrap());
    }

    /// A new replica, as of now. `meanwhile` runs between the start of the export and its first read.
    fn copy(&self, meanwhile: impl FnOnce()) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let import = Import::new(self.engine.open(dir.path()).unwrap());
        let mut export = self.store.export();
        meanwhile();
        while let Some(records) = export.next_chunk().unwrap() {
            import.add(records).unwrap();
        }
        let store = Arc::new(import.finish(export.meta()).unwrap());
        Self { store, now: self.now, engine: self.engine, _dir: dir }
    }

    /// Every stored version, as its key, timestamp and value.
    fn versions(&self) -> Vec<(Vec<u8>, Timestamp, Option<Bytes>)> {
        let (start, end) = keys::versions_in(&KeyRange::all());
        let mut cursor = self.store.engine.range(&start, &end, false);
        let mut versions = Vec::new();
        while let Some((key, stored)) = cursor.next().unwrap() {
            let key = keys::VersionKey::decode(key).unwrap();
            let value = super::Version::decode(key.timestamp, stored).unwrap().value;
            versions.push((keys::user_key(key.prefix), key.timestamp, value));
        }
        versions
    }
}

fn commit(id: RequestId, mutations: Vec<Mutation>, reads: Option<ReadSet>) -> command::Kind {
    command::Kind::Commit(pb::Commit {
        request_id: id.to_bytes().to_vec().into(),
        mutations,
        reads,
        conditions: Vec::new(),
    })
}

fn put(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Mutation {
    Mutation::put(key.into(), value.into())
}
