//! Gets commands into the log, by group commit.
//!
//! Commands wait in one queue. When no batch is under way, all that is waiting becomes the next batch:
//! so there is no delay when idle, and batches grow with the load. A second batch follows the first
//! without waiting for it, once it is as large: a batch costs about as much as twenty commits do. The
//! leader makes a batch one log entry. Any other node sends it to the leader's queue.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use neap_proto::{Error, ErrorKind, Result, limits};
use parking_lot::Mutex;
use prost::Message;
use tokio::{
    sync::{Notify, oneshot},
    task::JoinSet,
    time::{Instant, sleep, timeout_at},
};

use super::{
    batch_queue::{Answer, BatchQueue, Waiting},
    hold_back::HeldBack,
    turn_queues::TurnQueues,
};
use crate::{
    budget::{Budget, Charge},
    cluster::{ClusterTime, Leader, ProtocolSwitch, RETRY_DELAY, Router},
    pb::{self, call, command, outcome},
    raft::Consensus,
    transport::{CallError, Protocols},
};

const IN_FLIGHT: usize = 2;
/// What a waiting command takes beyond its encoded size.
const OVERHEAD_BYTES: usize = 2 << 10;
const FORWARD_TIMEOUT: Duration = Duration::from_secs(30);
/// A batch gets the time to cross the slowest link on top of that. A link that has died is noticed sooner.
const SLOW_LINK_BYTES_PER_S: u64 = 16 << 10;

pub(crate) struct Proposer {
    consensus: Arc<Consensus>,
    router: Arc<Router>,
    time: Arc<ClusterTime>,
    protocol_switch: Arc<ProtocolSwitch>,
    turns: Arc<TurnQueues>,
    queue: Mutex<BatchQueue>,
    arrived: Notify,
    bytes: Arc<Budget>,
}

/// A command that got no outcome.
#[derive(Clone)]
pub(crate) struct Unanswered {
    pub cause: Error,
    /// Whether a copy of it may be in the log.
    pub in_doubt: bool,
}

fn proposal(commands: Vec<Option<command::Kind>>) -> pb::Proposal {
    let count = commands.len() as u32;
    let commands = commands.into_iter().map(|kind| pb::Command { kind }).collect();
    pb::Proposal { commands: pb::Batch { stamp: 0, commands }.encode_to_vec().into(), count }
}

impl Proposer {
    pub(crate) fn new(
        consensus: &Arc<Consensus>,
        router: &Arc<Router>,
        time: &Arc<ClusterTime>,
        protocol_switch: &Arc<ProtocolSwitch>,
        turns: &Arc<TurnQueues>,
    ) -> Arc<Self> {
        Arc::new(Self {
            consensus: consensus.clone(),
            router: router.clone(),
            time: time.clone(),
            protocol_switch: protocol_switch.clone(),
            turns: turns.clone(),
            queue: Mutex::default(),
            arrived: Notify::new(),
            bytes: Budget::new("bytes of waiting commits", limits::COMMIT_QUEUE_BYTES),
        })
    }

    /// Gets a command applied, sending it again when the leader changes, so it must be safe to apply
    /// twice. With its outcome comes whether an earlier copy may have been applied.
    pub async fn propose(
        &self,
        command: Option<command::Kind>,
        deadline: Instant,
    ) -> Result<(outcome::Kind, bool), Unanswered> {
        let (mut outcomes, in_doubt) = self.propose_all(vec![command], deadline).await?;
        Ok((outcomes.pop().expect("each command has an outcome"), in_doubt))
    }

    /// Likewise for many commands, which stay together.
    pub async fn propose_all(
        &self,
        commands: Vec<Option<command::Kind>>,
        deadline: Instant,
    ) -> Result<(Vec<outcome::Kind>, bool), Unanswered> {
        let proposal = proposal(commands);
        let mut in_doubt = false;
        loop {
            let attempt = async {
                let charge = self.charge_for(&proposal).map_err(CallError::Failed)?;
                self.submit(proposal.clone(), false, Some(charge)).await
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
    pub async fn propose_forwarded(&self, proposal: pb::Proposal) -> Answer {
        self.consensus.check_leading().map_err(CallError::Failed)?;
        let charge = self.charge_for(&proposal).map_err(CallError::Failed)?;
        self.submit(proposal, true, Some(charge)).await
    }

    /// Queues the leader's own commands, which are never turned away as busy.
    pub async fn propose_internal(&self, commands: Vec<command::Kind>) -> Result<()> {
        self.consensus.check_leading()?;
        self.submit(proposal(commands.into_iter().map(Some).collect()), true, None).await?;
        Ok(())
    }

    fn charge_for(&self, proposal: &pb::Proposal) -> Result<Charge> {
        if let Leader::Here = self.router.leader()? {
            self.consensus.check_leading()?;
        }
        self.bytes.charge(proposal.commands.len() + OVERHEAD_BYTES)
    }

    async fn submit(
        &self,
        proposal: pb::Proposal,
        leader_only: bool,
        charge: Option<Charge>,
    ) -> Answer {
        let (answer, answered) = oneshot::channel();
        self.queue.lock().push(Waiting { proposal, leader_only, answer, _charge: charge });
        self.arrived.notify_one();
        answered.await.unwrap_or(Err(CallError::Lost(self.consensus.id)))
    }

    pub async fn run(self: Arc<Self>) -> crate::Error {
        let (mut in_flight, mut last_commands) = (JoinSet::new(), 0);
        loop {
            while in_flight.try_join_next().is_some() {}
            let batch = match in_flight.len() {
                0 => self.queue.lock().take_batch(1),
                1..IN_FLIGHT => self.queue.lock().take_batch(last_commands),
                _ => Vec::new(),
            };
            if !batch.is_empty() {
                last_commands = batch.iter().map(|waiting| waiting.proposal.count as usize).sum();
                let this = self.clone();
                in_flight.spawn(async move { this.dispatch(batch).await });
                continue;
            }
            tokio::select! {
            Some(_) = in_flight.join_next() => {}
            () = self.arrived.notified(), if in_flight.len() < IN_FLIGHT => {}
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
                for waiting in batch.extract_if(.., |waiting| waiting.leader_only) {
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
                    let call = call::Kind::Propose(pb::Proposal { commands, count });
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
            let own = match &mut outcomes {
                Ok(outcomes) => Ok(outcomes.take(waiting.proposal.count as usize).collect()),
                Err(error) => Err(error.clone()),
            };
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
