//! The commands that wait for their turn in a group commit.

use std::collections::VecDeque;

use neap_proto::Result;
use tokio::sync::oneshot;

use crate::{
    budget::Charge,
    pb::{self, Outcome},
    transport::CallError,
};

/// A batch stops growing at this size, so that one entry never takes long to send, sync or apply.
const BATCH_BYTES: usize = 512 << 10;

pub(crate) type Answer = Result<Vec<Outcome>, CallError>;

#[derive(Default)]
pub(crate) struct BatchQueue {
    waiting: VecDeque<Waiting>,
    commands: usize,
    bytes: usize,
}

pub(crate) struct Waiting {
    pub proposal: pb::Proposal,
    /// It is passed on no further: it was forwarded once, or only this node may propose it.
    pub leader_only: bool,
    pub answer: oneshot::Sender<Answer>,
    pub _charge: Option<Charge>,
}

impl BatchQueue {
    pub fn push(&mut self, waiting: Waiting) {
        self.commands += waiting.proposal.count as usize;
        self.bytes += waiting.proposal.commands.len();
        self.waiting.push_back(waiting);
    }

    /// Takes what is waiting, up to the size of a batch, if that is at least `commands` or is full. What no caller
    /// waits for any more is dropped.
    pub fn take_batch(&mut self, commands: usize) -> Vec<Waiting> {
        if self.commands < commands && self.bytes < BATCH_BYTES {
            return Vec::new();
        }
        let (mut batch, mut bytes) = (Vec::with_capacity(self.waiting.len().min(1024)), 0);
        while bytes < BATCH_BYTES
            && let Some(waiting) = self.waiting.pop_front()
        {
            self.commands -= waiting.proposal.count as usize;
            self.bytes -= waiting.proposal.commands.len();
            if !waiting.answer.is_closed() {
                bytes += waiting.proposal.commands.len();
                batch.push(waiting);
            }
        }
        batch
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn push(queue: &mut BatchQueue, bytes: usize) -> oneshot::Receiver<Answer> {
        let (proposal, (answer, answered)) =
            (pb::Proposal { commands: vec![0; bytes].into(), count: 1 }, oneshot::channel());
        queue.push(Waiting { proposal, leader_only: false, answer, _charge: None });
        answered
    }

    #[test]
    fn a_batch_waits_to_be_large_enough_and_stops_when_it_is_full() {
        let queue = &mut BatchQueue::default();
        let _callers = [push(queue, 1), push(queue, 1)];
        assert_eq!([queue.take_batch(3).len(), queue.take_batch(2).len()], [0, 2]);
        let _callers = [0; 3].map(|_| push(queue, BATCH_BYTES / 2));
        assert_eq!([100, 100, 1].map(|least| queue.take_batch(least).len()), [2, 0, 1]);
    }

    #[test]
    fn a_command_whose_caller_has_gone_is_not_proposed() {
        let queue = &mut BatchQueue::default();
        let _caller = (drop(push(queue, 1)), push(queue, 2));
        let sizes: Vec<_> =
            queue.take_batch(1).iter().map(|waiting| waiting.proposal.commands.len()).collect();
        assert_eq!((sizes, queue.commands, queue.bytes), (vec![2], 0, 0));
    }
}
