//! The receiving side of votes and replication.

use std::time::Duration;

use futures::{
    Stream, StreamExt, future,
    stream::{self, BoxStream},
};
use neap_proto::{Error, Result};
use openraft::raft::{TransferLeaderRequest, VoteRequest};

use super::{
    Raft, stopped,
    types::{AppendRequest, AppendResult},
};
use crate::pb;

const SYNC_PATIENCE: Duration = Duration::from_millis(20);
/// openraft queues what it is given while a disk is stuck. After about this long it is given no more.
pub(super) const BACKLOG_TIME: Duration = Duration::from_secs(10);

/// The simulator reads these lines, to check that no vote is forgotten.
pub(super) fn log_vote(what: &str, pb::Vote { term, candidate, .. }: pb::Vote) {
    tracing::debug!(target: "neap_server::raft::votes", term, candidate, "{what}");
}

impl Raft {
    pub async fn on_vote(&self, request: pb::VoteRequest) -> Result<pb::VoteReply> {
        let ballot = VoteRequest {
            vote: request.vote.unwrap_or_default().into(),
            last_log_id: request.last_log_id.map(Into::into),
            leadership_transfer: request.leadership_transfer,
        };
        if self.backlog.available_permits() == 0 {
            return Err(self.backed_up());
        }
        if !request.pre_vote {
            self.elections.hear_candidate(request.sync_ms);
        }
        let reply = match request.pre_vote {
            true => self.core.pre_vote(ballot).await,
            false => self.core.vote(ballot).await,
        };
        let reply = reply.map_err(stopped)?;
        if reply.vote_granted && !request.pre_vote {
            log_vote("granted a vote", request.vote.unwrap_or_default());
        }
        Ok(pb::VoteReply {
            vote: Some(reply.vote.into()),
            granted: reply.vote_granted && !(request.pre_vote && self.elections.is_quiet()),
            sync_ms: self.elections.own_sync_ms(),
            last_log_id: reply.last_log_id.map(Into::into),
        })
    }

    pub async fn on_leadership_transfer(&self, request: pb::HandOver) -> Result<()> {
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
        let (vote, matched) = (request.vote.unwrap_or_default(), request.previous);
        let follows = || -> Result<_> {
            let reply = pb::AppendReply { matched, ..Default::default() };
            Ok((vote == self.consensus.vote()?).then_some(reply))
        };
        self.note_announced(vote);
        let Ok(place) = self.backlog.clone().try_acquire_owned() else {
            return follows()?.ok_or_else(|| self.backed_up());
        };
        let mut replies = self.append(stream::iter([request]));
        let reply = match tokio::time::timeout(SYNC_PATIENCE, replies.next()).await {
            Ok(reply) => reply,
            Err(_) => {
                // It keeps its place until openraft answers, whether or not the leader waits.
                let late = tokio::spawn(async move { (replies.next().await, place).0 });
                match follows()? {
                    Some(reply) => return Ok(reply),
                    None => crate::host::joined(late.await).await,
                }
            }
        };
        reply.unwrap_or_else(|| Err(stopped("no reply")))
    }

    fn note_announced(&self, vote: pb::Vote) {
        let mut announced = self.announced.lock();
        if vote.rank() >= announced.rank() {
            *announced = vote;
            self.elections.hear_leader();
        }
    }

    pub(super) fn backed_up(&self) -> Error {
        Error::unavailable(format!("node {} is waiting for its disk", self.id))
    }

    /// Answers each request once its entries are on disk. It ends at the first that it cannot accept.
    pub fn on_append<S>(&self, requests: S) -> Result<BoxStream<'static, Result<pb::AppendReply>>>
    where
        S: Stream<Item = pb::AppendRequest> + Send + 'static,
    {
        match self.backlog.available_permits() {
            0 => Err(self.backed_up()),
            _ => Ok(self.append(requests)),
        }
    }

    fn append<S>(&self, requests: S) -> BoxStream<'static, Result<pb::AppendReply>>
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
}
