mod decoders;

use openraft::{
    EntryPayload, StorageError,
    testing::log::{StoreBuilder, Suite},
};
use tempfile::TempDir;

use super::*;

struct Builder;

impl StoreBuilder<Types, Log, Machine, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let dir = tempfile::tempdir().unwrap();
        let (wal, state) = (dir.path().join("wal"), dir.path().join("state"));
        Wal::create(&wal).unwrap();
        // Tiny segments, so that the suite's few entries span several.
        let log = Log::new(Wal::open(&wal, 200).unwrap());
        Ok((dir, log, Machine(Replica::for_tests(&state))))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn openrafts_storage_suite_passes() {
    Suite::test_all(Builder).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_goes_on_from_a_fetched_state_and_keeps_what_agrees_with_it() {
    let id = |term, index| types::LogId::from(pb::LogId { term, leader: 1, index });
    // The log holds entries 0 to 9, of term 2.
    for (applied, kept, last) in
        [(id(2, 5), 10, id(2, 9)), (id(3, 5), 0, id(3, 5)), (id(2, 14), 0, id(2, 14))]
    {
        let (dir, mut log, _) = Builder.build().await.unwrap();
        let entry = |index| types::Entry { log_id: id(2, index), payload: EntryPayload::Blank };
        let entries = (0..10).map(entry).map(log::encode).collect();
        log.synced(|wal, done| wal.append(entries, done)).await.unwrap();
        log.continue_from(applied).await.unwrap();
        assert_eq!(log.vote().unwrap().map(|vote| vote.leader_id), Some(applied.leader_id));
        log.wal.close();
        let mut log = Log::new(Wal::open(&dir.path().join("wal"), 200).unwrap());
        let held = log.wal.indexes();
        assert_eq!(held.end.get() - held.start.get(), kept);
        assert_eq!(log.get_log_state().await.unwrap().last_log_id, Some(last));
    }
}
