//! Chooses the snapshot that a call of etcd's API sees, and finds its [revision](crate::mvcc).

use std::time::Duration;

use neap_proto::{Error, ErrorKind, Result, Timestamp};
use tokio::time::{Instant, timeout_at};

use super::Cause;
use crate::{
    api::{ApiError, call::Context},
    kv::ReadAt,
    node::Node,
};

/// How long a serializable read waits for a revision that its caller may have seen on another node.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(1);

/// A timestamp that this node has applied, with its revision.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub snapshot: Timestamp,
    pub revision: u64,
}

impl Moment {
    pub fn newest(node: &Node) -> Self {
        let (snapshot, revision) = node.replica.store().newest();
        Self { snapshot, revision }
    }

    /// For a linearizable read.
    pub async fn latest(cx: Context<'_>) -> Result<Self> {
        cx.node.barrier.pass(cx.deadline).await.map(|_| Self::newest(cx.node))
    }

    /// For what etcd calls a serializable read, which is a stale one. It asks for revisions up to `wanted`.
    pub async fn stale(cx: Context<'_>, wanted: i64) -> Result<Self> {
        cx.node.barrier.wait_for(ReadAt::Stale, cx.deadline).await?;
        if wanted > Self::newest(cx.node).revision as i64 {
            let deadline = cx.deadline.min(Instant::now() + CATCH_UP_PATIENCE);
            Box::pin(cx.node.barrier.pass(deadline)).await.ok();
        }
        Ok(Self::newest(cx.node))
    }

    pub async fn at(node: &Node, snapshot: Timestamp) -> Result<Self> {
        Ok(Self { snapshot, revision: node.reader.revision_at(snapshot).await? })
    }

    /// Waits until this node has applied a commit, so that any later read here sees it.
    pub async fn of_commit(cx: Context<'_>, committed: Timestamp) -> Result<Self, ApiError> {
        let applied = cx.node.replica.wait_until(|replica| replica.store().applied() >= committed);
        timeout_at(cx.deadline, applied).await.map_err(|_| Cause::TimedOut)?;
        Self::at(cx.node, committed).await.map_err(|error| after_commit(error.into()))
    }

    /// The snapshot of this revision or of an earlier one, which must be above 0.
    pub async fn back_to(self, node: &Node, revision: i64) -> Result<Timestamp, ApiError> {
        match revision as u64 {
            revision if revision > self.revision => Err(Cause::FutureRevision.into()),
            revision if revision < node.replica.store().compacted() => Err(Cause::Compacted.into()),
            revision => Ok(node.reader.snapshot_of(revision).await?.min(self.snapshot)),
        }
    }
}

/// Rewords a failure that comes after the commit, so that it cannot pass for one that says that nothing was written.
pub(super) fn after_commit(ApiError { error, .. }: ApiError) -> ApiError {
    let kind =
        if error.kind() == ErrorKind::Limit { ErrorKind::Internal } else { ErrorKind::Unavailable };
    Error::new(kind, format!("the request was applied, but cannot be answered: {error}")).into()
}
