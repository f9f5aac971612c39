//! Carries calls to the cluster, with failover. Every call goes through the one loop in
//! [`Transport::run`].
//!
//! Calls go to the current node until it fails one, and then to the next. An attempt gets only part
//! of the call's time, so that a node that hangs leaves time for the others, but it goes on while its
//! bytes are moving. The loop resends freely, so every request must be safe to repeat; writes are, by their request ids.

mod node;
mod pipeline;
mod rpc;
mod security;
mod watch_stream;

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use neap_proto::{Error, ErrorKind, Result};
use tokio::time::Instant;

use self::node::{Miss, Node};
pub(crate) use self::{rpc::Rpc, security::Security, watch_stream::WatchStream};
use crate::backoff::Backoff;

const FIRST_ATTEMPT_MAX: Duration = Duration::from_secs(2);
/// A retry with less time than this could do little but put a write in doubt.
const RETRY_MIN: Duration = Duration::from_millis(100);
const PAUSE_FIRST: Duration = Duration::from_millis(20);
const PAUSE_MAX: Duration = Duration::from_millis(200);
/// A pessimistic rate at which a cluster takes in and commits a large request.
const SLOW_BYTES_PER_SECOND: f64 = 2e6;

pub(crate) struct Transport {
    nodes: Vec<Node>,
    current: AtomicUsize,
}

/// Names one of a transport's endpoints.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct NodeIndex(usize);

/// The time that one call has, and what its attempts have shown so far.
pub(crate) struct Call {
    deadline: Instant,
    /// How long the next attempt may take.
    patience: Duration,
    /// Some attempt may have taken effect without saying so.
    pub in_doubt: bool,
    /// The last node that answered, even with an error.
    pub answered_by: Option<NodeIndex>,
}

impl Call {
    pub fn new(timeout: Duration) -> Self {
        let patience = FIRST_ATTEMPT_MAX.min(timeout / 4);
        Self { deadline: Instant::now() + timeout, patience, in_doubt: false, answered_by: None }
    }

    /// Gives each attempt the time to carry `bytes`.
    pub fn carrying(mut self, bytes: usize) -> Self {
        self.patience += Duration::from_secs_f64(bytes as f64 / SLOW_BYTES_PER_SECOND);
        self
    }

    /// For work that is slow by nature: a node is given up only if its connection goes silent.
    pub fn patient(mut self) -> Self {
        self.patience = self.time_left();
        self
    }

    /// For a call that may wait in a queue.
    pub fn waiting(mut self) -> Self {
        self.patience = self.time_left() / 2;
        self
    }

    pub fn time_left(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }
}

impl Transport {
    pub fn new(endpoints: &[String], security: &Security) -> Result<Self> {
        if endpoints.is_empty() {
            return Err(Error::invalid("no endpoint was given"));
        }
        let nodes =
            endpoints.iter().map(|address| Node::new(address, security)).collect::<Result<_>>()?;
        Ok(Self { nodes, current: AtomicUsize::new(0) })
    }

    /// Sends `request` until a node gives an answer that no retry would change, or time is up.
    pub async fn run<R: Rpc>(&self, request: &R, call: &mut Call) -> Result<R::Response> {
        self.run_while(request, call, is_transient).await
    }

    /// Like [`Self::run`], but goes on only after the nodes' errors that `retry` accepts.
    pub async fn run_while<R: Rpc>(
        &self,
        request: &R,
        call: &mut Call,
        retry: fn(&Error) -> bool,
    ) -> Result<R::Response> {
        let count = self.nodes.len();
        let mut backoff = Backoff::new(PAUSE_FIRST, PAUSE_MAX);
        let mut last_answer = None;
        let mut silent = Vec::new();
        let mut index = self.current.load(Relaxed);
        for attempts in 1.. {
            let (started, left) = (Instant::now(), call.time_left());
            let time = if count == 1 { left } else { left.min(call.patience) };
            let miss = match self.nodes[index].attempt(request, time, call.deadline).await {
                Ok(response) => {
                    call.answered_by = Some(NodeIndex(index));
                    if attempts > 1 {
                        self.current.store(index, Relaxed);
                    }
                    return Ok(response);
                }
                Err(miss) => miss,
            };
            call.in_doubt |= miss.is_ambiguous();
            match miss {
                Miss::Answered(error) => {
                    call.answered_by = Some(NodeIndex(index));
                    if !retry(&error) {
                        return Err(error);
                    }
                    last_answer = Some(error);
                }
                Miss::NotSent(cause) | Miss::Lost(cause) => {
                    silent.retain(|(earlier, _)| *earlier != index);
                    silent.push((index, cause));
                }
            }
            if started.elapsed() > time / 2 {
                // The cluster may be merely slow, and equally short attempts would never finish.
                call.patience = left.min(call.patience * 2);
            }

            self.leave(NodeIndex(index));
            index = (index + 1) % count;
            if attempts % count == 0 {
                let pause = backoff.next_pause();
                if call.time_left() < pause + RETRY_MIN {
                    break;
                }
                Box::pin(tokio::time::sleep(pause)).await;
            } else if call.time_left() < RETRY_MIN.min(call.patience) {
                break;
            }
        }
        Err(last_answer.unwrap_or_else(|| self.unreachable(silent)))
    }

    /// Has later calls go elsewhere. Many calls fail on one node together; only the first moves the
    /// others on.
    pub fn leave(&self, node: NodeIndex) {
        let next = (node.0 + 1) % self.nodes.len();
        let _ = self.current.compare_exchange(node.0, next, Relaxed, Relaxed);
    }

    /// Makes one attempt on one node, for a request that may as well be lost.
    pub async fn tell<R: Rpc>(&self, node: NodeIndex, request: R, time: Duration) {
        let _ = self.nodes[node.0].attempt(&request, time, Instant::now() + time).await;
    }

    fn unreachable(&self, mut silent: Vec<(usize, String)>) -> Error {
        silent.sort();
        let causes = silent.iter().map(|(i, cause)| format!("{}: {cause}", self.nodes[*i].address));
        Error::unavailable(format!("no node answered ({})", causes.collect::<Vec<_>>().join("; ")))
    }
}

/// Whether another attempt might fare better.
pub(crate) fn is_transient(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Busy | ErrorKind::OutcomeUnknown)
}
