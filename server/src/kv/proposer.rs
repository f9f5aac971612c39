//! Gets commands into the log, by group commit.
//!
//! Commands wait in [`Lanes`], which put them into batches. The leader makes a batch one log entry. Any other node
//! sends it to the leader's lanes.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::OptionFuture;
use neap_proto::{Error, ErrorKind, Result, text};
use parking_lot::Mutex;
use prost::Message;
use tokio::{
    sync::{Notify, oneshot},
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout_at},
};

use super::{
    batch_queue::{Answer, Sender, Waiting},
    hold_back::HeldBack,
    lanes::{Lanes, lane_of},
    turn_queues::TurnQueues,
};
use crate::{
    NodeId,
    caller::{Caller, Resource, audit},
    cluster::{ClusterTime, Leader, ProtocolSwitch, RETRY_DELAY, Router},
    pb::{self, call, command, outcome},
    raft::Consensus,
    transport::{CallError, Protocols},
};

/// What a waiting command takes beyond its encoded size.
const OVERHEAD_BYTES: usize = 2 << 10;
const FORWARD_TIMEOUT: Duration = Duration::from_secs(30);
/// A batch gets the time to cross the slowest link on top of that. A link that has died is noticed sooner.
const SLOW_LINK_BYTES_PER_S: u64 = 16 << 10;

#[derive(derive_new::new)]
pub(crate) struct Proposer {
    consensus: Arc<Consensus>,
    router: Arc<Router>,
    time: Arc<ClusterTime>,
    protocol_switch: Arc<ProtocolSwitch>,
    turns: Arc<TurnQueues>,
    #[new(default)]
    lanes: Mutex<Lanes>,
    #[new(default)]
    arrived: Notify,
}

/// A command that got no outcome.
#[derive(Clone)]
pub(crate) struct Unanswered {
    pub cause: Error,
    /// Whether a copy of it may be in the log.
    pub in_doubt: bool,
}

fn proposal(commands: Vec<Option<command::Kind>>, caller: Option<&Caller>) -> pb::Proposal {
    let key = caller.and_then(|caller| caller.idempotency_key.as_deref());
    let command = |kind| pb::Command { kind, idempotency_key: key.cloned() };
    let batch = pb::Batch { stamp: 0, commands: commands.into_iter().map(command).collect() };
    let commands = Bytes::from(batch.encode_to_vec());
    let lane =
        lane_of(batch.commands.iter().filter_map(|command| command.kind.as_ref()), commands.len());
    pb::Proposal { commands, count: batch.commands.len() as u32, lane: lane.into() }
}

impl Proposer {
    /// Gets a command applied, sending it again when the leader changes, so it must be safe to apply
    /// twice. With its outcome comes whether an earlier copy may have been applied.
    pub async fn propose(
        &self,
        command: Option<command::Kind>,
        deadline: Instant,
    ) -> Result<(outcome::Kind, bool), Unanswered> {
        self.propose_for(None, command, deadline).await
    }

    /// Likewise, on the account of `caller` if there is one.
    pub async fn propose_for(
        &self,
        caller: Option<&Caller>,
        command: Option<command::Kind>,
        deadline: Instant,
    ) -> Result<(outcome::Kind, bool), Unanswered> {
        let (mut outcomes, in_doubt) = self.propose_all(caller, vec![command], deadline).await?;
        Ok((outcomes.pop().expect("each command has an outcome"), in_doubt))
    }

    /// Likewise for many commands, which stay together.
    pub async fn propose_all(
        &self,
        caller: Option<&Caller>,
        commands: Vec<Option<command::Kind>>,
        deadline: Instant,
    ) -> Result<(Vec<outcome::Kind>, bool), Unanswered> {
        let proposal = proposal(commands, caller);
        let mut in_doubt = false;
        loop {
            let attempt = async {
                let sender = self.sender(caller, &proposal).map_err(CallError::Failed)?;
                self.submit(proposal.clone(), sender).await
            };
            let cause = match timeout_at(deadline, attempt).await {
                Ok(Ok(outcomes)) => {
                    match outcomes.into_iter().map(|outcome| outcome.kind).collect() {
                        Some(outcomes) => return Ok((outcomes, in_doubt)),
                        None => {
                            return Err(Unanswered {
                                cause: Error::internal("unknown outcome"),
                                in_doubt: true,
                            });
                        }
                    }
                }
                Ok(Err(CallError::Failed(cause))) => cause,
                Ok(Err(CallError::Lost(_))) | Err(_) => {
                    in_doubt = true;
                    Error::unavailable("the leader did not confirm it in time")
                }
            };
            // An attempt that the deadline cuts short is in doubt, so the last moments are not used.
            let worth_retrying = cause.kind() == ErrorKind::Unavailable || in_doubt;
            if !worth_retrying || Instant::now() + 5 * RETRY_DELAY >= deadline {
                return Err(Unanswered { cause, in_doubt });
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// Queues another node's batch, on the leader. That node has charged its callers, and sends few batches at a time.
    pub async fn propose_forwarded(&self, proposal: pb::Proposal, from: NodeId) -> Answer {
        self.consensus.check_leading().map_err(CallError::Failed)?;
        let answer = self.submit(proposal, Sender::ForLeader(from)).await;
        // That node answers a caller of etcd's API only once it has applied the batch itself.
        self.consensus.announce_commit();
        answer
    }

    /// Queues the leader's own commands, which are never turned away as busy.
    pub async fn propose_internal(&self, commands: Vec<command::Kind>) -> Result<()> {
        self.consensus.check_leading()?;
        self.submit(
            proposal(commands.into_iter().map(Some).collect(), None),
            Sender::ForLeader(self.consensus.id),
        )
        .await?;
        Ok(())
    }

    fn sender(&self, caller: Option<&Caller>, proposal: &pb::Proposal) -> Result<Sender> {
        if let Leader::Here = self.router.leader()? {
            self.consensus.check_leading()?;
        }
        let Some(caller) = caller else { return Ok(Sender::Node) };
        let _charge = caller
            .account
            .charge(Resource::CommitBytes, proposal.commands.len() + OVERHEAD_BYTES)?;
        Ok(Sender::Caller { caller: caller.clone(), _charge })
    }

    async fn submit(&self, proposal: pb::Proposal, sender: Sender) -> Answer {
        let (answer, answered) = oneshot::channel();
        if self.lanes.lock().push(Waiting { proposal, sender, answer }) {
            self.arrived.notify_one();
        }
        answered.await.unwrap_or(Err(CallError::Lost(self.consensus.id)))
    }

    pub async fn run(self: Arc<Self>) -> crate::Error {
        let mut in_flight = JoinSet::new();
        loop {
            let rests_until = {
                let mut lanes = self.lanes.lock();
                while let Some((batch, departure)) = lanes.take_batch() {
                    let this = self.clone();
                    in_flight.spawn(async move {
                        this.dispatch(batch).await;
                        departure
                    });
                }
                lanes.rests_until()
            };
            tokio::select! {
                biased;
                Some(ended) = in_flight.join_next() => {
                    let departure = crate::host::joined(ended).await;
                    self.lanes.lock().arrived(departure, matches!(self.router.leader(), Ok(Leader::Here)));
                }
                () = self.arrived.notified() => {}
                Some(()) = OptionFuture::from(rests_until.map(sleep_until)) => {}
            }
        }
    }

    /// Makes a log entry of an encoded batch of `count` commands.
    async fn append(&self, mut batch: Bytes, count: usize) -> Answer {
        let mut flight = self.turns.begin_flight();
        let held_back = HeldBack::take_from(&mut batch, &self.turns, &mut flight);
        let mut outcomes = match held_back.len() < count {
            true => self.consensus.propose(batch).await?,
            false => Vec::new(),
        };
        held_back.answer(&mut outcomes);
        Ok(outcomes)
    }

    async fn dispatch(&self, mut batch: Vec<Waiting>) {
        let send = async {
            let leader = self.router.leader().map_err(CallError::Failed)?;
            self.protocol_switch
                .require_protocol(Protocols::OWN.oldest)
                .map_err(CallError::Failed)?;
            if let Leader::At(_) = leader {
                for waiting in
                    batch.extract_if(.., |waiting| matches!(waiting.sender, Sender::ForLeader(_)))
                {
                    let error = Error::unavailable("the leader has changed");
                    waiting.answer.send(Err(CallError::Failed(error))).ok();
                }
            }
            let count: u32 = batch.iter().map(|waiting| waiting.proposal.count).sum();
            let outcomes = match leader {
                _ if batch.is_empty() => Vec::new(),
                Leader::Here => {
                    let stamp = self.time.stamp().map_err(CallError::Failed)?;
                    self.append(join(stamp.get(), &batch), count as usize).await?
                }
                Leader::At(peer) => {
                    let commands = join(0, &batch);
                    let crossing =
                        Duration::from_secs(commands.len() as u64 / SLOW_LINK_BYTES_PER_S);
                    let lane =
                        batch.iter().map(|waiting| waiting.proposal.lane).max().unwrap_or_default();
                    let call = call::Kind::Propose(pb::Proposal { commands, count, lane });
                    peer.data.ask::<pb::Outcomes>(call, FORWARD_TIMEOUT + crossing).await?.outcomes
                }
            };
            if outcomes.len() == count as usize {
                Ok(outcomes)
            } else {
                Err(CallError::Lost(self.consensus.id))
            }
        };
        let answer = self
            .router
            .under_this_leader(send)
            .await
            .unwrap_or(Err(CallError::Lost(self.consensus.id)));
        let mut outcomes = answer.map(Vec::into_iter);
        for waiting in batch {
            let own: Answer = match &mut outcomes {
                Ok(outcomes) => Ok(outcomes.take(waiting.proposal.count as usize).collect()),
                Err(error) => Err(error.clone()),
            };
            // Here, and not in the call, because the caller may have gone.
            if let (Sender::Caller { caller, .. }, Ok(own)) = (&waiting.sender, &own) {
                for pb::outcome::Deleted { keys, first, last } in
                    own.iter().flat_map(|outcome| &outcome.deleted)
                {
                    audit::log(
                        &format!(
                            "delete {keys} keys from {} to {}",
                            text::quote(first),
                            text::quote(last)
                        ),
                        caller,
                        None,
                    );
                }
            }
            waiting.answer.send(own).ok();
        }
    }
}

/// One encoded batch with all the commands.
fn join(stamp: u64, batch: &[Waiting]) -> Bytes {
    let stamp = pb::Batch { stamp, commands: Vec::new() }.encode_to_vec();
    let commands = batch.iter().map(|waiting| waiting.proposal.commands.as_ref());
    std::iter::once(stamp.as_slice()).chain(commands).collect::<Vec<_>>().concat().into()
}
