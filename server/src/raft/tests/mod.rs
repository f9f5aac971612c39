mod decoders;

use openraft::{
    StorageError,
    testing::log::{StoreBuilder, Suite},
};
use tempfile::TempDir;

use super::*;
use crate::EngineKind;

struct Builder;

impl StoreBuilder<Types, Log, Machine, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let dir = tempfile::tempdir().unwrap();
        let (wal, state) = (dir.path().join("wal"), dir.path().join("state"));
        Wal::create(&wal).unwrap();
        StateDir::create(&state).unwrap();
        // Tiny segments, so that the suite's few entries span several.
        let log = Log::new(Wal::open(&wal, 200).unwrap());
        Ok((dir, log, Machine(Replica::open(&state, EngineKind::Sled).unwrap())))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn openrafts_storage_suite_passes() {
    Suite::test_all(Builder).await.unwrap();
}
