//! What the faults ask of a cluster, whether it is real or simulated.

use std::time::Duration;

use anyhow::Result;
use neap_client::Client;

use super::{FAULTS, Fault};

pub type NodeId = u64;

/// Carries faults out. Each method passes over a node that is in no state for it.
#[allow(async_fn_in_trait, reason = "the faults run in one task")]
pub trait Backend {
    /// The names of the faults that this back end cannot do.
    const CANNOT: &[&str];
    /// Whether its schedule keeps to each fault's [`Place`](super::Place), and lets the cluster settle between
    /// episodes. More is then demanded of the cluster: an operator's change must succeed at once, for example.
    const IS_ORDERLY: bool;

    fn faults() -> impl Iterator<Item = Fault> {
        FAULTS.iter().copied().filter(|fault| !Self::CANNOT.contains(&fault.name))
    }

    /// Records what was done to whom.
    fn note(&mut self, note: String);

    fn members(&self) -> Vec<NodeId>;
    fn condition(&self, id: NodeId) -> Condition;
    /// Whether nothing is wrong with the link between two nodes, in either direction.
    fn is_linked(&self, one: NodeId, other: NodeId) -> bool;
    /// A client that knows only these nodes.
    async fn client_of(&self, ids: &[NodeId], timeout: Duration) -> Result<Client>;

    fn start(&mut self, id: NodeId);
    /// Ends these nodes at one moment.
    fn end(&mut self, ids: &[NodeId], death: Death);
    /// Sends SIGTERM. The node must stop cleanly, unless its disk hangs.
    async fn terminate(&mut self, id: NodeId) -> Result<()>;
    fn freeze(&mut self, id: NodeId, frozen: bool);
    fn impair(&mut self, impairment: Impairment);
    /// Returns false if the ailment found nothing to act on.
    async fn afflict(&mut self, ids: &[NodeId], ailment: Ailment) -> Result<bool>;
    /// Sets a node's wall clock this far ahead.
    fn skew_clock(&mut self, id: NodeId, seconds: i64);

    /// Sets a node up to replace `old`, without adding or starting it. Returns its id and its peer address.
    fn successor_of(&mut self, old: NodeId) -> (NodeId, String);
    /// Ends a node that has been removed. With `must_exit`, one that runs has to notice and exit by itself.
    async fn forget(&mut self, id: NodeId, must_exit: bool) -> Result<()>;

    /// Undoes every impairment, ailment and freeze.
    async fn mend(&mut self);
    /// Starts the members that are down, waits until every one serves, and returns the leader.
    async fn start_all(&mut self) -> Result<NodeId>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Sound,
    /// The node may stop or start at any moment, so nothing is demanded of it or said about it.
    Unsteady,
    HungDisk,
    Frozen,
    Down,
}

/// How a process dies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Death {
    /// Its machine keeps the page cache, and closes the sockets.
    Kill,
    /// Its machine loses any part of what was not synced.
    PowerCut,
}

/// A change to the network. A cut holds bytes until it is mended, as TCP's retransmissions would.
#[derive(Clone, Debug)]
pub enum Impairment {
    /// Cuts these nodes off from the rest, but not from each other.
    Partition(Vec<NodeId>),
    Cut(NodeId, NodeId),
    Mute(NodeId),
    Deafen(NodeId),
    /// Of what the first node sends to the second.
    Delay(NodeId, NodeId, Duration),
    /// Each of a node's links carries this many bytes a second.
    Slow(NodeId, u32),
    /// Holds what the nodes send to callers.
    HoldReplies,
    /// Breaks the callers' connections, and lets new ones flow.
    DropReplies,
    /// Breaks all of a node's connections.
    Reset(NodeId),
}

/// What ails a disk.
#[derive(Clone, Copy, Debug)]
pub enum Ailment {
    /// Each sync takes this much longer.
    Slow(Duration),
    /// Syncs do not return, and with `all` neither does other work.
    Hung { all: bool },
    /// One piece of work in `one_in` starts this much later, as if its thread were stuck on a read. The log goes on.
    Late { by: Duration, one_in: u32 },
    /// A node that meets an error must exit, and name the file.
    Errors(Errors),
    /// Well under the quarter of the disk is left at which a node refuses new values.
    Full,
    /// Has no effect on a disk whose last crash is still to come.
    Crash(Crash),
    /// Corrupts or loses a part of the state of one of the nodes.
    Damage,
}

#[derive(Clone, Copy, Debug)]
pub struct Errors {
    pub of: Operation,
    /// Whether the error is `ENOSPC` rather than `EIO`.
    pub no_space: bool,
    /// One operation in this many fails.
    pub one_in: u32,
    pub left: u32,
}

/// The process dies in the middle of an operation, and is started again.
#[derive(Clone, Copy, Debug)]
pub struct Crash {
    /// Which operations count, unless all do.
    pub of: Option<Operation>,
    /// How many are let through first.
    pub after: u32,
    pub death: Death,
}

/// An operation that changes the disk. The last three are rare, so a fault must aim at them to meet them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Write,
    Sync,
    ChangeName,
    SyncDirectory,
    FlushEngine,
}

impl Operation {
    pub(super) const ALL: [Self; 5] =
        [Self::Write, Self::Sync, Self::ChangeName, Self::SyncDirectory, Self::FlushEngine];

    pub(super) fn is_rare(self) -> bool {
        !matches!(self, Self::Write | Self::Sync)
    }
}
