//! Log compaction: keeps the log short. It is trimmed up to the last checkpoint, and never costs a copy of the data.

use std::time::Duration;

use openraft::{Instant, async_runtime::WatchReceiver};

use super::Raft;
use crate::ids::{LogIndex, NodeId};

const CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// A follower that has answered this recently is worth keeping the log for.
const FOLLOWER_PATIENCE: Duration = Duration::from_secs(2);

impl Raft {
    /// Runs until Raft stops.
    pub(super) async fn trim_log(&self, retain_bytes: u64, is_stalled: impl Fn(NodeId) -> bool) {
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            // Trimming by halves keeps it rare.
            let (bytes, trim_from) =
                (self.log.wal.bytes(), retain_bytes.saturating_add(retain_bytes / 2));
            let Some(wanted) =
                (bytes > trim_from).then(|| self.trim_point(retain_bytes, &is_stalled)).flatten()
            else {
                continue;
            };
            let store = self.replica.store();
            let last = self.replica.checkpoint_index().map(|index| index.min(wanted));
            // A checkpoint with much to write is put off for longer, so that more commits share it.
            let patience = store.dirty_bytes().min(retain_bytes.saturating_mul(2));
            if bytes - trim_from > patience {
                self.replica.want_checkpoint(wanted);
            }
            drop(store);
            let Some(last) = last.filter(|&last| last >= self.log.wal.indexes().start) else {
                continue;
            };
            let last = last.get();
            let reported =
                self.consensus.metrics.borrow_watched().snapshot.is_some_and(|id| id.index >= last);
            if !reported {
                if self.core.trigger().snapshot().await.is_err() {
                    return;
                }
                let waiting = self.core.wait(Some(Duration::from_secs(5)));
                waiting
                    .metrics(|now| now.snapshot.is_some_and(|id| id.index >= last), "checkpoint")
                    .await
                    .ok();
            }
            // openraft trims no further than the checkpoint that it has been told of.
            if self.core.trigger().purge_log(last).await.is_err() {
                return;
            }
            if let Some(checkpoint) = self.consensus.metrics.borrow_watched().snapshot {
                self.replica.retention.keep_from(LogIndex::from(last.min(checkpoint.index)).next());
            }
        }
    }

    /// The last entry that can go.
    fn trim_point(
        &self,
        retain_bytes: u64,
        is_stalled: impl Fn(NodeId) -> bool,
    ) -> Option<LogIndex> {
        let wal = &self.log.wal;
        let metrics = self.consensus.metrics.borrow_watched().clone();
        let wanted = wal.purge_point(retain_bytes)?.min(metrics.last_applied?.index.into());
        // Without this, a follower that receives a snapshot under load would find the entries after
        // it trimmed, and need another.
        let heard = metrics.heartbeat.unwrap_or_default();
        let live = |id| {
            heard.get(id).copied().flatten().is_some_and(|at| at.elapsed() < FOLLOWER_PATIENCE)
        };
        let followers =
            metrics.replication.iter().flatten().filter(|(id, _)| live(*id) && !is_stalled(**id));
        let needed = followers.map(|(_, matched)| matched.map_or(0, |id| id.index).into());
        let needed = needed.chain(self.replica.retention.oldest_copy()).min();
        let (extra_bytes, copy_bytes) =
            (wal.bytes().saturating_sub(retain_bytes), self.replica.store().copy_bytes());
        let allowance = self.replica.retention.log_allowance(extra_bytes, copy_bytes);
        let forced = wal.purge_point(retain_bytes.saturating_add(allowance)).unwrap_or_default();
        Some(wanted.min(needed.unwrap_or(wanted).max(forced)))
            .filter(|&last| last >= wal.indexes().start)
    }
}
