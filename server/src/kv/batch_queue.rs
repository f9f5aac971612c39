//! The commands that wait for their turn in a group commit.
//!
//! The queue is fair between its senders, by start-time fair queueing. Each command is tagged with the bytes that its
//! sender has queued ahead of it, and the lowest tags go first. So a long queue of one sender delays only that sender.

use std::collections::{BTreeMap, HashMap};

use neap_proto::Result;
use tokio::sync::oneshot;

use crate::{
    NodeId,
    caller::{Caller, Charge},
    pb::{self, Outcome},
    transport::CallError,
};

/// A batch stops growing at this size, so that one entry never takes long to send, sync or apply.
pub(super) const BATCH_BYTES: usize = 512 << 10;

pub(crate) type Answer = Result<Vec<Outcome>, CallError>;

#[derive(Default)]
pub(crate) struct BatchQueue {
    /// By tag, and then in order of arrival.
    waiting: BTreeMap<(u64, u64), Waiting>,
    arrivals: u64,
    /// The tag of the last command that was taken. No new one gets a lower tag.
    now: u64,
    /// The tag that each sender's next command gets, if that is later than `now`.
    next_tags: HashMap<(bool, u64), u64, foldhash::fast::FixedState>,
    commands: usize,
    bytes: usize,
}

pub(crate) struct Waiting {
    pub proposal: pb::Proposal,
    pub sender: Sender,
    pub answer: oneshot::Sender<Answer>,
}

pub(crate) enum Sender {
    Caller {
        caller: Caller,
        _charge: Charge,
    },
    /// This node, with a command that any leader may propose.
    Node,
    /// A node with a command that is passed on no further: it was forwarded once, or is the leader's own.
    ForLeader(NodeId),
}

impl Sender {
    fn id(&self) -> (bool, u64) {
        match self {
            Self::Caller { caller, .. } => (true, caller.account.number),
            Self::Node => (false, 0),
            Self::ForLeader(node) => (false, node.get()),
        }
    }
}

impl BatchQueue {
    pub fn push(&mut self, waiting: Waiting) {
        let bytes = waiting.proposal.commands.len();
        self.commands += waiting.proposal.count as usize;
        self.bytes += bytes;
        self.arrivals += 1;
        let next_tag = self.next_tags.entry(waiting.sender.id()).or_default();
        let tag = self.now.max(*next_tag);
        *next_tag = tag + bytes as u64;
        self.waiting.insert((tag, self.arrivals), waiting);
    }

    /// Takes what is waiting, up to `most_bytes` and one more, if that is at least `commands` or is full. What no caller
    /// waits for any more is dropped.
    pub fn take_batch(&mut self, commands: usize, most_bytes: usize) -> Vec<Waiting> {
        if self.waiting.is_empty() || self.commands < commands && self.bytes < most_bytes {
            return Vec::new();
        }
        let (mut batch, mut bytes) = (Vec::with_capacity(self.waiting.len().min(1024)), 0);
        while bytes < most_bytes
            && let Some(((tag, _), waiting)) = self.waiting.pop_first()
        {
            self.now = tag;
            self.commands -= waiting.proposal.count as usize;
            self.bytes -= waiting.proposal.commands.len();
            if !waiting.answer.is_closed() {
                bytes += waiting.proposal.commands.len();
                batch.push(waiting);
            }
        }
        let (now, is_empty) = (self.now, self.waiting.is_empty());
        self.next_tags.retain(|_, tag| !is_empty && *tag > now);
        batch
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn push(queue: &mut BatchQueue, node: u64, bytes: usize) -> oneshot::Receiver<Answer> {
        let proposal = pb::Proposal { commands: vec![0; bytes].into(), count: 1, lane: 0 };
        let (answer, answered) = oneshot::channel();
        queue.push(Waiting { proposal, sender: Sender::ForLeader(node.into()), answer });
        answered
    }

    #[test]
    fn a_batch_waits_to_be_large_enough_and_stops_when_it_is_full() {
        let queue = &mut BatchQueue::default();
        let _callers = [push(queue, 1, 1), push(queue, 1, 1)];
        assert_eq!(
            [queue.take_batch(3, BATCH_BYTES).len(), queue.take_batch(2, BATCH_BYTES).len()],
            [0, 2]
        );
        let _callers = [0; 3].map(|_| push(queue, 1, BATCH_BYTES / 2));
        assert_eq!(
            [100, 100, 1].map(|least| queue.take_batch(least, BATCH_BYTES).len()),
            [2, 0, 1]
        );
    }

    #[test]
    fn a_command_whose_caller_has_gone_is_not_proposed() {
        let queue = &mut BatchQueue::default();
        let _caller = (drop(push(queue, 1, 1)), push(queue, 1, 2));
        let sizes: Vec<_> = queue
            .take_batch(1, BATCH_BYTES)
            .iter()
            .map(|waiting| waiting.proposal.commands.len())
            .collect();
        assert_eq!((sizes, queue.commands, queue.bytes), (vec![2], 0, 0));
    }

    #[test]
    fn senders_take_turns_however_much_one_has_queued() {
        let queue = &mut BatchQueue::default();
        let _callers = [1, 1, 1, 1, 2, 2].map(|node| push(queue, node, BATCH_BYTES));
        assert_eq!(
            [(); 6].map(|()| queue.take_batch(1, BATCH_BYTES)[0].sender.id().1),
            [1, 2, 1, 2, 1, 1]
        );
    }
}
