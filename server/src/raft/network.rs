//! openraft's network: the sending side of votes, heartbeats and replication.

use std::{
    fmt,
    future::Future,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{
    FutureExt, Stream, StreamExt,
    future::{BoxFuture, FusedFuture},
    stream::{self, BoxStream},
};
use openraft::{
    RaftNetworkFactory,
    async_runtime::WatchReceiver,
    errors::{RPCError, ReplicationClosed, StreamingError, Unreachable},
    network::{
        Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
    },
    raft::{
        SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
    },
};
use parking_lot::Mutex;
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;

use super::{
    election::Elections,
    log::Log,
    machine::{Machine, Snapshot, SnapshotData},
    types::{AppendRequest, AppendResult, Member, Types, Vote},
};
use crate::{
    NodeId,
    pb::{self, call},
    replica::Replica,
    transport::{CONNECT_TIMEOUT, Peer, Peers},
};

/// A leader adds an entry every second, so a replication stream with no reply and no bytes moving for this long
/// is stuck. It allows for the last window of a large entry to drain over a slow link.
const PROGRESS_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_DELAY: Duration = Duration::from_millis(100);
/// How many heartbeats late a reply may be and still count.
const LATE_HEARTBEATS: u32 = 4;
/// How long the bare news of a commit waits for the next entry, so as to wake the follower once for both.
const COMMIT_NEWS_DELAY: Duration = Duration::from_millis(1);

type RpcResult<T> = Result<T, RPCError<Types>>;
type Replies<'a> = BoxStream<'a, RpcResult<AppendResult>>;

#[derive(Clone)]
pub(super) struct Network {
    pub peers: Arc<Peers>,
    pub log: Log,
    pub elections: Arc<Elections>,
    pub replica: Arc<Replica>,
    /// Set as soon as Raft has started.
    pub core: Arc<OnceLock<openraft::Raft<Types, Machine>>>,
}

pub(super) struct Connection {
    id: NodeId,
    peer: Arc<Peer>,
    network: Network,
    /// openraft sends heartbeats as streams of one request; those go over the control link.
    heartbeats: bool,
    latest_reply: Arc<Mutex<Option<pb::AppendReply>>>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Connection;

    async fn new_client(&mut self, id: NodeId, member: &Member) -> Connection {
        Connection {
            peer: self.peers.get(id, &member.address),
            id,
            network: self.clone(),
            heartbeats: false,
            latest_reply: Arc::default(),
        }
    }

    async fn new_heartbeat_client(&mut self, id: NodeId, member: &Member) -> Connection {
        Connection { heartbeats: true, ..self.new_client(id, member).await }
    }
}

fn unreachable(cause: impl fmt::Display) -> Unreachable<Types> {
    Unreachable::from_string(cause)
}

impl Connection {
    /// A follower may apply and serve what a request says is committed, so the read index must cover
    /// that before the request leaves.
    fn outgoing(&self, request: AppendRequest) -> pb::AppendRequest {
        self.network.log.note_committed(request.leader_commit);
        request.into()
    }

    /// A follower's log never grows shorter, unless its disk lost a write that it had called synced.
    /// openraft would wait for ever for such a follower. If the follower knows that it dropped a tail,
    /// the best that can be done is to send the entries again.
    async fn incoming(&self, reply: pb::AppendReply) -> AppendResult {
        if let Some(core) =
            self.network.core.get().filter(|_| reply.dropped_tail && reply.conflict.is_some())
        {
            core.trigger().allow_next_revert(&self.id, true).await.ok();
        }
        reply.into()
    }

    /// openraft drops a reply that takes longer than one heartbeat, and a leader with no replies steps
    /// down. So a late reply is passed on in place of the next that is late. That makes the leader's
    /// lease a little too long, which is harmless: reads do not rely on it.
    async fn heartbeat(&self, request: AppendRequest, limit: Duration) -> RpcResult<AppendResult> {
        let call = call::Kind::Heartbeat(self.outgoing(request));
        let (peer, latest) = (self.peer.clone(), self.latest_reply.clone());
        let answered = tokio::spawn(async move {
            if let Ok(reply) = peer.control.ask(call, LATE_HEARTBEATS * limit).await {
                *latest.lock() = Some(reply);
            }
        });
        let in_time = timeout(limit * 3 / 4, answered).await.is_ok();
        // A conflict speaks of its own request alone.
        let reply =
            self.latest_reply.lock().take().filter(|reply| in_time || reply.conflict.is_none());
        Ok(self.incoming(reply.ok_or_else(|| unreachable("no reply to a heartbeat"))?).await)
    }

    async fn replicate<S>(&self, requests: S) -> RpcResult<Replies<'_>>
    where
        S: Stream<Item = AppendRequest> + Send + Unpin + 'static,
    {
        // The first entry that the follower has yet to confirm.
        let needed = Arc::new(AtomicU64::new(u64::MAX));
        let first_needed = needed.clone();
        let note_first = move |request: &AppendRequest| {
            let first = request.prev_log_id.map_or(0, |id| id.index + 1);
            first_needed.compare_exchange(u64::MAX, first, Relaxed, Relaxed).ok();
        };
        let mut requests = requests.inspect(note_first).fuse();
        let (sender, outgoing) = mpsc::channel(4);
        let opened =
            timeout(CONNECT_TIMEOUT, self.peer.log.clone().append(ReceiverStream::new(outgoing)))
                .await;
        let replies = opened.map_err(unreachable)?.map_err(unreachable)?.into_inner();
        // `requests` is polled from the reply stream and dies with it. Left to the connection's task
        // it would live on, and take entries meant for the next stream.
        let send = async move {
            while let Ok(slot) = sender.reserve().await
                && let Some(request) = requests.next().await
            {
                let mut next = None;
                if request.entries.is_empty() {
                    tokio::select! {
                    biased;
                    following = requests.next() => next = following,
                    () = self.network.log.commit_wanted.notified() => {}
                    () = tokio::time::sleep(COMMIT_NEWS_DELAY) => {}
                    }
                }
                slot.send(self.outgoing(request));
                if let Some(next) = next {
                    sender.send(self.outgoing(next)).await.ok();
                }
            }
        };
        let replies = stream::unfold(
            (send.boxed().fuse(), replies, needed),
            move |(mut send, mut replies, needed)| async move {
                let reply = loop {
                    tokio::select! {
                        biased;
                        () = &mut send, if !send.is_terminated() => {}
                        reply = self.next_reply(&mut replies, &needed) => break reply,
                    }
                };
                let reply = match reply {
                    Ok(Some(reply)) => {
                        reply.matched.inspect(|id| needed.store(id.index + 1, Relaxed));
                        Ok(self.incoming(reply).await)
                    }
                    Ok(None) if send.is_terminated() => return None,
                    Ok(None) => Err(unreachable("the follower ended the stream").into()),
                    Err(failure) => Err(failure.into()),
                };
                Some((reply, (send, replies, needed)))
            },
        );
        Ok(replies.boxed())
    }

    async fn next_reply(
        &self,
        replies: &mut tonic::Streaming<pb::AppendReply>,
        needed: &AtomicU64,
    ) -> Result<Option<pb::AppendReply>, Unreachable<Types>> {
        tokio::select! {
            biased;
            () = self.network.replica.retention.given_up(|| needed.load(Relaxed).into()) => {
                Err(unreachable("the follower is too far behind"))
            }
            reply = self.peer.log_dialer.while_transferring(PROGRESS_TIMEOUT, replies.message()) => {
                reply.ok_or_else(|| unreachable("the stream is stuck"))?.map_err(unreachable)
            }
        }
    }

    async fn ask_for_vote(
        &self,
        request: VoteRequest<Types>,
        pre_vote: bool,
        option: RPCOption,
    ) -> RpcResult<VoteResponse<Types>> {
        let elections = &self.network.elections;
        if pre_vote && !elections.may_stand() {
            return Err(unreachable("this node does not stand just now").into());
        }
        let request = pb::VoteRequest {
            sync_ms: elections.candidacy_sync_ms(),
            vote: Some(request.vote.into()),
            last_log_id: request.last_log_id.map(Into::into),
            pre_vote,
            leadership_transfer: request.leadership_transfer,
        };
        let reply = self.peer.control.ask(call::Kind::Vote(request), option.hard_ttl()).await;
        let reply: pb::VoteReply = reply.map_err(unreachable)?;
        elections.hear_voter(self.id, reply.sync_ms);
        Ok(VoteResponse {
            vote: reply.vote.unwrap_or_default().into(),
            vote_granted: reply.granted,
            last_log_id: reply.last_log_id.map(Into::into),
        })
    }
}

impl NetStreamAppend<Types> for Connection {
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        option: RPCOption,
    ) -> BoxFuture<'s, RpcResult<Replies<'s>>>
    where
        S: Stream<Item = AppendRequest> + Send + Unpin + 'static,
    {
        let (this, limit) = (&*self, option.hard_ttl());
        match this.heartbeats {
            true => std::future::ready(Ok(requests
                .then(move |request| this.heartbeat(request, limit))
                .boxed()))
            .boxed(),
            false => this.replicate(requests).boxed(),
        }
    }
}

impl NetVote<Types> for Connection {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> RpcResult<VoteResponse<Types>> {
        self.ask_for_vote(request, false, option).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> RpcResult<VoteResponse<Types>> {
        self.ask_for_vote(request, true, option).await
    }
}

impl NetSnapshot<Types> for Connection {
    type SnapshotData = SnapshotData;

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let SnapshotData::Outgoing(export) = snapshot.snapshot else {
            return Err(unreachable("only an export can be sent").into());
        };
        // A new member has yet to learn where to fetch the copy from.
        let own_address = self.network.core.get().and_then(|core| {
            let members = core.server_metrics().borrow_watched().membership_config.clone();
            Some(members.get_node(&vote.leader_id.node_id)?.address.clone())
        });
        let from = (vote.into(), own_address.ok_or_else(|| unreachable("this node is no member"))?);
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = self.network.replica.send_copy(&self.peer, from, *export) => {
                Ok(SnapshotResponse { vote: sent.map_err(unreachable)?.into() })
            }
        }
    }
}

impl NetTransferLeader<Types> for Connection {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        option: RPCOption,
    ) -> RpcResult<TransferLeaderResponse<Types>> {
        let request = pb::HandOver {
            from: Some((*request.from_leader()).into()),
            to: request.to_node_id().get(),
            last_log_id: request.last_log_id().map(|id| (*id).into()),
        };
        self.peer
            .control
            .call(call::Kind::HandOver(request), option.hard_ttl())
            .await
            .map_err(unreachable)?;
        Ok(Ok(()))
    }
}

impl NetBackoff<Types> for Connection {
    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(RETRY_DELAY)))
    }
}
