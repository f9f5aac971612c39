//! Gets commands into the log, by group commit.
//!
//! Commands wait in one queue. When no batch is under way, all that is waiting becomes the next batch:
//! so there is no delay when idle, and batches grow with the load. A second batch follows the first
//! without waiting for it, once it is as large: a batch costs about as much as twenty commits do. The
//! leader makes a batch one log entry. Any other node sends it to the leader's queue.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use neap_proto::{Error, ErrorKind, Result, limits};
use parking_lot::Mutex;
use prost::Message;
use tokio::{
    sync::{Notify, oneshot},
    task::JoinSet,
    time::{Instant, sleep, timeout_at},
};

use super::{Leader, Node, RETRY_DELAY};
use crate::{
    budget::{Budget, Charge},
    pb::{self, Outcome, call, command, outcome},
    transport::{CallError, expect_reply},
};

const IN_FLIGHT: usize = 2;
/// A batch stops growing at this size, so that one entry never takes long to send, sync or apply.
const BATCH_BYTES: usize = 512 << 10;
/// What a waiting command takes beyond its encoded size.
const OVERHEAD_BYTES: usize = 2 << 10;
const FORWARD_TIMEOUT: Duration = Duration::from_secs(30);
/// A batch gets the time to cross the slowest link on top of that. A link that has died is noticed sooner.
const SLOW_LINK_BYTES_PER_S: u64 = 16 << 10;

type Answer = Result<Vec<Outcome>, CallError>;

pub(super) struct Proposer {
    queue: Mutex<Queue>,
    arrived: Notify,
    bytes: Arc<Budget>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Waiting>,
    commands: usize,
    bytes: usize,
}

struct Waiting {
    proposal: pb::Proposal,
    /// It is passed on no further: it was forwarded once, or only this node may propose it.
    leader_only: bool,
    answer: oneshot::Sender<Answer>,
    _charge: Option<Charge>,
}

/// A command that got no outcome.
#[derive(Clone)]
pub(super) struct Unanswered {
    pub cause: Error,
    /// Whether a copy of it may be in the log.
    pub in_doubt: bool,
}

impl Proposer {
    pub fn new() -> Self {
        let bytes = Budget::new("bytes of waiting commits", limits::COMMIT_QUEUE_BYTES);
        Self { queue: Mutex::default(), arrived: Notify::new(), bytes }
    }

    async fn submit(
        &self,
        proposal: pb::Proposal,
        leader_only: bool,
        charge: Option<Charge>,
    ) -> Answer {
        let (answer, answered) = oneshot::channel();
        {
            let mut queue = self.queue.lock();
            queue.commands += proposal.count as usize;
            queue.bytes += proposal.commands.len();
            queue.waiting.push_back(Waiting { proposal, leader_only, answer, _charge: charge });
        }
        self.arrived.notify_one();
        answered.await.unwrap_or(Err(CallError::Lost(0.into())))
    }

    /// Takes what is waiting, up to the size of a batch, if that is at least `commands` or is full.
    fn take_batch(&self, commands: usize) -> Vec<Waiting> {
        let mut queue = self.queue.lock();
        if queue.commands < commands && queue.bytes < BATCH_BYTES {
            return Vec::new();
        }
        let (mut batch, mut bytes) = (Vec::with_capacity(queue.waiting.len().min(1024)), 0);
        while bytes < BATCH_BYTES
            && let Some(waiting) = queue.waiting.pop_front()
        {
            queue.commands -= waiting.proposal.count as usize;
            queue.bytes -= waiting.proposal.commands.len();
            if !waiting.answer.is_closed() {
                bytes += waiting.proposal.commands.len();
                batch.push(waiting);
            }
        }
        batch
    }
}

fn proposal(commands: Vec<Option<command::Kind>>) -> pb::Proposal {
    let count = commands.len() as u32;
    let commands = commands.into_iter().map(|kind| pb::Command { kind }).collect();
    pb::Proposal { commands: pb::Batch { stamp: 0, commands }.encode_to_vec().into(), count }
}

impl Node {
    /// Gets a command applied, sending it again when the leader changes, so it must be safe to apply
    /// twice. With its outcome comes whether an earlier copy may have been applied.
    pub(super) async fn propose(
        &self,
        command: Option<command::Kind>,
        deadline: Instant,
    ) -> Result<(outcome::Kind, bool), Unanswered> {
        let (mut outcomes, in_doubt) = self.propose_all(vec![command], deadline).await?;
        Ok((outcomes.pop().expect("each command has an outcome"), in_doubt))
    }

    /// Likewise for many commands, which stay together.
    pub(super) async fn propose_all(
        &self,
        commands: Vec<Option<command::Kind>>,
        deadline: Instant,
    ) -> Result<(Vec<outcome::Kind>, bool), Unanswered> {
        let proposal = proposal(commands);
        let mut in_doubt = false;
        loop {
            let attempt = async {
                let charge = self.admit_proposal(&proposal).map_err(CallError::Failed)?;
                self.proposer.submit(proposal.clone(), false, Some(charge)).await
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

    /// Queues another node's batch, on the leader.
    pub(super) async fn propose_forwarded(&self, proposal: pb::Proposal) -> Answer {
        self.raft.check_leading().map_err(CallError::Failed)?;
        let charge = self.admit_proposal(&proposal).map_err(CallError::Failed)?;
        self.proposer.submit(proposal, true, Some(charge)).await
    }

    /// Queues the leader's own upkeep, which is never turned away as busy.
    pub(super) async fn propose_upkeep(&self, commands: Vec<command::Kind>) -> Result<()> {
        self.raft.check_leading()?;
        self.proposer
            .submit(proposal(commands.into_iter().map(Some).collect()), true, None)
            .await?;
        Ok(())
    }

    fn admit_proposal(&self, proposal: &pb::Proposal) -> Result<Charge> {
        if let Leader::Here = self.leader()? {
            self.raft.check_leading()?;
        }
        self.proposer.bytes.charge(proposal.commands.len() + OVERHEAD_BYTES)
    }

    pub(super) async fn run_proposer(self: Arc<Self>) -> crate::Error {
        let (mut in_flight, mut last_commands) = (JoinSet::new(), 0);
        loop {
            while in_flight.try_join_next().is_some() {}
            let batch = match in_flight.len() {
                0 => self.proposer.take_batch(1),
                1..IN_FLIGHT => self.proposer.take_batch(last_commands),
                _ => Vec::new(),
            };
            if !batch.is_empty() {
                last_commands = batch.iter().map(|waiting| waiting.proposal.count as usize).sum();
                let node = self.clone();
                in_flight.spawn(async move { node.dispatch(batch).await });
                continue;
            }
            tokio::select! {
            Some(_) = in_flight.join_next() => {}
            () = self.proposer.arrived.notified(), if in_flight.len() < IN_FLIGHT => {}
            }
        }
    }

    async fn dispatch(&self, mut batch: Vec<Waiting>) {
        let send = async {
            let leader = self.leader().map_err(CallError::Failed)?;
            if let Leader::At(_) = leader {
                for waiting in batch.extract_if(.., |waiting| waiting.leader_only) {
                    let error = Error::unavailable("the leader has changed");
                    waiting.answer.send(Err(CallError::Failed(error))).ok();
                }
            }
            let count = batch.iter().map(|waiting| waiting.proposal.count).sum();
            let outcomes = match leader {
                _ if batch.is_empty() => Vec::new(),
                Leader::Here => self.raft.propose(join(self.stamp()?, &batch)).await?,
                Leader::At(peer) => {
                    let commands = join(0, &batch);
                    let crossing =
                        Duration::from_secs(commands.len() as u64 / SLOW_LINK_BYTES_PER_S);
                    let call = call::Kind::Propose(pb::Proposal { commands, count });
                    let reply = peer.data.call(call, FORWARD_TIMEOUT + crossing).await;
                    expect_reply!(reply, Outcomes)?.outcomes
                }
            };
            if outcomes.len() == count as usize {
                Ok(outcomes)
            } else {
                Err(CallError::Lost(self.id))
            }
        };
        let answer = self.under_this_leader(send).await.unwrap_or(Err(CallError::Lost(self.id)));
        let mut outcomes = answer.map(Vec::into_iter);
        for waiting in batch {
            let own = match &mut outcomes {
                Ok(outcomes) => Ok(outcomes.take(waiting.proposal.count as usize).collect()),
                Err(error) => Err(error.clone()),
            };
            waiting.answer.send(own).ok();
        }
    }

    fn stamp(&self) -> Result<u64, CallError> {
        let unknown =
            || CallError::Failed(Error::unavailable("the leader has yet to learn cluster time"));
        let now = self.cluster_time().ok_or_else(unknown)?;
        Ok(self.clock.stamp(self.raft.store().applied(), now).get())
    }
}

/// One encoded batch with all the commands.
fn join(stamp: u64, batch: &[Waiting]) -> Bytes {
    let stamp = pb::Batch { stamp, commands: Vec::new() }.encode_to_vec();
    let commands = batch.iter().map(|waiting| waiting.proposal.commands.as_ref());
    std::iter::once(stamp.as_slice()).chain(commands).collect::<Vec<_>>().concat().into()
}
