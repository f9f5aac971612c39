//! The receiving side of votes, replication and snapshots.

use std::time::Duration;

use futures::{
    Stream, StreamExt, future,
    stream::{self, BoxStream},
};
use neap_proto::{Error, Result};
use openraft::raft::{TransferLeaderRequest, VoteRequest};
use tokio_util::sync::CancellationToken;

use super::{
    Raft, catch_up, stopped,
    types::{AppendRequest, AppendResult},
};
use crate::pb;

const SYNC_PATIENCE: Duration = Duration::from_millis(20);

impl Raft {
    pub async fn on_vote(&self, request: pb::VoteRequest) -> Result<pb::VoteReply> {
        let ballot = VoteRequest {
            vote: request.vote.unwrap_or_default().into(),
            last_log_id: request.last_log_id.map(Into::into),
            leadership_transfer: request.leadership_transfer,
        };
        let reply = match request.pre_vote {
            true => self.core.pre_vote(ballot).await,
            false => self.core.vote(ballot).await,
        };
        let reply = reply.map_err(stopped)?;
        Ok(pb::VoteReply {
            vote: Some(reply.vote.into()),
            granted: reply.vote_granted,
            last_log_id: reply.last_log_id.map(Into::into),
        })
    }

    pub async fn on_hand_over(&self, request: pb::HandOver) -> Result<()> {
        let request = TransferLeaderRequest::new(
            request.from.unwrap_or_default().into(),
            request.to.into(),
            request.last_log_id.map(Into::into),
        );
        let result = self.core.handle_transfer_leader(request).await.map_err(stopped)?;
        result.map_err(|error| Error::unavailable(error.to_string()))
    }

    /// openraft answers a heartbeat only once the log is synced, so a slow sync on the followers would
    /// depose a healthy leader. The answer says only that this node still follows, and commits nothing,
    /// so if the vote is already on record it need not wait long.
    pub async fn on_heartbeat(&self, request: pb::AppendRequest) -> Result<pb::AppendReply> {
        let (vote, matched) = (request.vote, request.previous);
        let mut replies = self.on_append(stream::iter([request]));
        let reply = match tokio::time::timeout(SYNC_PATIENCE, replies.next()).await {
            Ok(reply) => reply,
            Err(_) if vote == Some(self.vote()?) => {
                Some(Ok(pb::AppendReply { matched, ..Default::default() }))
            }
            Err(_) => replies.next().await,
        };
        reply.unwrap_or_else(|| Err(stopped("no reply")))
    }

    /// Answers each request once its entries are on disk. It ends at the first that it cannot accept.
    pub fn on_append<S>(&self, requests: S) -> BoxStream<'static, Result<pb::AppendReply>>
    where
        S: Stream<Item = pb::AppendRequest> + Send + 'static,
    {
        let requests =
            requests.scan((), |(), request| future::ready(AppendRequest::try_from(request).ok()));
        let dropped_tail = self.log.wal.dropped_tail;
        let reply = move |result: AppendResult| pb::AppendReply { dropped_tail, ..result.into() };
        self.core
            .stream_append(requests)
            .map(move |result| result.map(reply).map_err(stopped))
            .boxed()
    }

    /// A copy of the state, for a node whose own is damaged.
    pub fn on_fetch(&self) -> BoxStream<'static, pb::SnapshotPart> {
        catch_up::serve(self.store()).boxed()
    }

    pub async fn on_snapshot(
        &self,
        parts: impl Stream<Item = Result<pb::SnapshotPart, tonic::Status>> + Unpin,
    ) -> Result<pb::Vote> {
        // One at a time, to bound the disk and memory. The newer wins: the older sender may be gone.
        let superseded = CancellationToken::new();
        std::mem::replace(&mut *self.receiving.lock(), superseded.clone()).cancel();
        let received = superseded
            .run_until_cancelled(catch_up::receive(self.replica.dir.clone(), parts))
            .await;
        let received =
            received.ok_or_else(|| Error::unavailable("a newer snapshot is arriving"))?;
        let (vote, snapshot) = received.map_err(|error| {
            tracing::warn!(%error, "cannot receive a copy of the state");
            Error::unavailable(error.to_string())
        })?;
        let index = snapshot.meta.last_log_id.map(|id| id.index);
        let reply =
            self.core.install_full_snapshot(vote.into(), snapshot).await.map_err(stopped)?;
        tracing::info!(index, "received a copy of the state");
        Ok(reply.vote.into())
    }
}
