//! Decides which batch of commands goes next, so that small commits pass bulk work.
//!
//! In each lane, all that is waiting becomes the next batch once no batch is under way. So there is no delay when idle,
//! and batches grow with the load. A second batch follows the first without waiting for it, once it is as large: a
//! batch costs about as much as twenty commits do.
//!
//! Entries apply in order, so a small commit waits for each bulk batch that is in the log before it. While small
//! commits are coming, bulk batches therefore go one at a time. If one came during a bulk batch or shortly before
//! it, the bulk lane then rests for as long as that batch took, which leaves small commits half of the time.

use std::time::Duration;

use neap_proto::v1::mutation;
use tokio::time::Instant;

use super::batch_queue::{BATCH_BYTES, BatchQueue, Waiting};
use crate::pb::{command, proposal::Lane};

const IN_FLIGHT: usize = 2;
const BULK_BYTES: usize = 128 << 10;
/// A commit of this many writes takes long to apply, however few its bytes.
const BULK_WRITES: usize = 1000;
/// While small commits are coming, bulk commits are joined only up to this size.
const YIELDING_BATCH_BYTES: usize = 32 << 10;
/// For this long after a small commit, more are expected.
const SMALL_EXPECTED: Duration = Duration::from_secs(2);
/// A bulk batch that took longer was held up by something else, such as an election. It is also how long a small
/// commit goes on causing rests, so that a rare one costs bulk work little.
const LONGEST_REST: Duration = Duration::from_millis(250);

/// The lane for commands that take `bytes` when encoded.
pub(super) fn lane_of<'a>(commands: impl Iterator<Item = &'a command::Kind>, bytes: usize) -> Lane {
    let lane = |command: &command::Kind| match command {
        _ if bytes >= BULK_BYTES => Lane::Bulk,
        command::Kind::Commit(commit) if commit.possible_mutations().count() >= BULK_WRITES => {
            Lane::Bulk
        }
        command::Kind::Commit(commit) => {
            // A few bytes of range delete can stand for much work.
            let mut kinds = commit.possible_mutations().map(|mutation| &mutation.kind);
            let deletes_range =
                kinds.any(|kind| matches!(kind, Some(mutation::Kind::DeleteRange(_))));
            if deletes_range { Lane::Bulk } else { Lane::Small }
        }
        command::Kind::ChangeLease(_) | command::Kind::ChangeFeed(_) => Lane::Small,
        _ => Lane::Background,
    };
    commands.map(lane).max().unwrap_or(Lane::Background)
}

#[derive(Default)]
pub(super) struct Lanes {
    /// Background commands go with the small commits, but bulk work does not yield to them.
    small: Flow,
    bulk: Flow,
    last_small: Option<Instant>,
    rests_until: Option<Instant>,
}

#[derive(Default)]
struct Flow {
    queue: BatchQueue,
    in_flight: usize,
    last_commands: usize,
}

/// A batch that is under way.
pub(super) struct Departure {
    is_bulk: bool,
    at: Instant,
}

impl Flow {
    fn take_batch(&mut self, most_in_flight: usize, bytes: usize) -> Option<Vec<Waiting>> {
        let least = if self.in_flight == 0 { 1 } else { self.last_commands };
        let batch = (self.in_flight < most_in_flight).then(|| self.queue.take_batch(least, bytes));
        batch.filter(|batch| !batch.is_empty()).inspect(|batch| {
            self.last_commands = batch.iter().map(|waiting| waiting.proposal.count as usize).sum();
            self.in_flight += 1;
        })
    }
}

impl Lanes {
    /// Returns whether a batch may have become ready.
    pub fn push(&mut self, waiting: Waiting) -> bool {
        let lane = waiting.proposal.lane();
        if lane == Lane::Small {
            self.last_small = Some(Instant::now());
        }
        let flow = if lane == Lane::Bulk { &mut self.bulk } else { &mut self.small };
        flow.queue.push(waiting);
        flow.in_flight < IN_FLIGHT
    }

    pub fn take_batch(&mut self) -> Option<(Vec<Waiting>, Departure)> {
        let at = Instant::now();
        self.rests_until.take_if(|until| *until <= at);
        if let Some(batch) = self.small.take_batch(IN_FLIGHT, BATCH_BYTES) {
            return Some((batch, Departure { is_bulk: false, at }));
        }
        let (most_in_flight, bytes) = match self.last_small {
            _ if self.rests_until.is_some() => return None,
            Some(last) if at - last < SMALL_EXPECTED => (1, YIELDING_BATCH_BYTES),
            _ => (IN_FLIGHT, BATCH_BYTES),
        };
        Some((self.bulk.take_batch(most_in_flight, bytes)?, Departure { is_bulk: true, at }))
    }

    /// When to call [`Lanes::take_batch`] again, even if nothing else has happened.
    pub fn rests_until(&self) -> Option<Instant> {
        self.rests_until
    }

    /// Notes that a batch has its answer. Only the leader rests, as every node's batches pass through its lanes.
    pub fn arrived(&mut self, Departure { is_bulk, at }: Departure, is_leader: bool) {
        if is_bulk { &mut self.bulk } else { &mut self.small }.in_flight -= 1;
        if is_bulk && is_leader && self.last_small.is_some_and(|last| last + LONGEST_REST >= at) {
            self.rests_until = Some(Instant::now() + at.elapsed().min(LONGEST_REST));
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::{sync::oneshot, time::advance};

    use super::{super::batch_queue::Sender, *};
    use crate::pb::Proposal;

    #[tokio::test(start_paused = true)]
    async fn a_small_commit_passes_bulk_work_which_then_rests_as_long_as_it_took() {
        let (lanes, mut callers, took) =
            (&mut Lanes::default(), Vec::new(), Duration::from_millis(40));
        let mut push = |lanes: &mut Lanes, lane: Lane, bytes| {
            let proposal =
                Proposal { commands: vec![0; bytes].into(), count: 1, lane: lane.into() };
            let (answer, answered) = oneshot::channel();
            lanes.push(Waiting { proposal, sender: Sender::Node, answer });
            callers.push(answered);
        };
        let depart = |lanes: &mut Lanes| -> Vec<_> {
            std::iter::from_fn(|| Some(lanes.take_batch()?.1)).collect()
        };
        (0..6).for_each(|_| push(lanes, Lane::Bulk, 1 << 20));
        let mut under_way = depart(lanes);
        push(lanes, Lane::Small, 10);
        under_way.extend(depart(lanes));
        assert!(under_way.iter().map(|batch| batch.is_bulk).eq([true, true, false]));
        advance(took).await;
        under_way.into_iter().for_each(|batch| lanes.arrived(batch, true));
        assert_eq!(depart(lanes).len(), 0);
        advance(took).await;
        assert_eq!(depart(lanes).len(), 1);
        advance(SMALL_EXPECTED).await;
        assert_eq!(depart(lanes).len(), 1, "with no small commits, two are under way again");
    }
}
