//! Reads and commits that stand alone.
//!
//! The [`Proposer`] gets commands into the log, and the [`ReadBarrier`] finds a timestamp that is safe to read at.
//! [`Commits`] builds on those two, and [`Turns`] orders the transactions on a hot key.

mod barrier;
mod batch_queue;
mod commits;
mod expiry;
mod hold_back;
mod lanes;
mod proposer;
mod range;
mod reader;

mod turn_queues;
mod turns;

pub(crate) use self::{
    barrier::{ReadAt, ReadBarrier},
    commits::{
        Commits, Proposed, Resolution, bounded, id_bytes, is_plain_commit, parse_id, plain_commit,
    },
    expiry::Expiry,
    proposer::Proposer,
    range::{ToRange, page_query},
    reader::{StoreReader, got},
    turn_queues::TurnQueues,
    turns::Turns,
};
