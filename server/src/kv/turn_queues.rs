//! The leader's queues of turns, one for each key that a transaction has read for update.
//!
//! They are in its memory alone. A turn decides who goes first and nothing else, so a queue that is lost, or two
//! keys that share one by their hash, cost at most a conflict or a wait.

use std::collections::{BTreeMap, VecDeque};

use neap_proto::limits;
use parking_lot::Mutex;
use tokio::{
    sync::{oneshot, watch},
    time::Instant,
};
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64;

/// The keys with a queue. Past it no further key gets one.
const QUEUES: usize = 100_000;

/// Names the transaction that takes turns.
pub(super) type TurnId = u64;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct KeyHash(u64);

impl KeyHash {
    /// Only as much of the key counts as an error names, since that is where a loser takes its turn.
    pub fn of(key: &[u8]) -> Self {
        Self(xxh3_64(&key[..key.len().min(neap_proto::Error::KEY_BYTES)]))
    }
}

#[derive(Default)]
pub(crate) struct TurnQueues {
    queues: Mutex<Queues>,
    flights: watch::Sender<Flights>,
}

#[derive(Default)]
struct Queues {
    keys: BTreeMap<KeyHash, Queue>,
    parties: BTreeMap<TurnId, Party>,
    arrivals: u64,
}

struct Queue {
    holder: TurnId,
    until: Instant,
    ended: CancellationToken,
    /// A call that is sent again keeps its place, so one transaction can have several callers.
    waiting: VecDeque<(TurnId, Vec<oneshot::Sender<()>>)>,
}

/// A transaction that has or awaits turns.
struct Party {
    /// The lower, the older.
    arrival: u64,
    held: Vec<KeyHash>,
    awaited: Vec<KeyHash>,
}

/// The batches that have been proposed and not applied.
#[derive(Default)]
struct Flights {
    next: u64,
    /// The keys that each writes; `None` if it was not looked into.
    writes: BTreeMap<u64, Option<Vec<KeyHash>>>,
}

/// One batch under way. The turns of its commits end when it is dropped.
pub(super) struct Flight<'a> {
    queues: &'a TurnQueues,
    number: u64,
    ending: Vec<TurnId>,
}

impl TurnQueues {
    pub fn is_empty(&self) -> bool {
        self.queues.lock().keys.is_empty()
    }

    /// Waits for the turn, and then for the writes of the key that were already on their way. Returns false if the
    /// place in the queue was lost.
    pub(super) async fn take(&self, key: KeyHash, id: TurnId) -> bool {
        let (sender, granted) = oneshot::channel();
        self.queues.lock().join(key, id, sender);
        if granted.await.is_err() {
            return false;
        }
        let mut flights = self.flights.subscribe();
        let later = flights.borrow().next;
        let have_landed = |flights: &Flights| {
            let mut earlier = flights.writes.range(..later).map(|(_, writes)| writes);
            earlier.all(|writes| writes.as_ref().is_some_and(|keys| !keys.contains(&key)))
        };
        flights.wait_for(have_landed).await.is_ok()
    }

    /// What tells when the present turn at `key` has ended, if a commit of `id` must let that go first. Of two
    /// that have turns only the younger waits, so they cannot wait for each other.
    pub(super) fn turn_ahead_of(&self, key: KeyHash, id: TurnId) -> Option<CancellationToken> {
        let queues = self.queues.lock();
        let queue = queues.keys.get(&key)?;
        (queues.arrival(queue.holder) < queues.arrival(id)).then(|| queue.ended.clone())
    }

    /// Ends all of a transaction's turns and waits.
    pub(super) fn end(&self, id: TurnId) {
        let mut queues = self.queues.lock();
        let Some(Party { held, awaited, .. }) = queues.parties.remove(&id) else { return };
        for key in awaited {
            if let Some(queue) = queues.keys.get_mut(&key) {
                queue.waiting.retain(|(waiter, _)| *waiter != id);
            }
        }
        held.into_iter().for_each(|key| queues.pass_on(key));
    }

    /// Ends the turns that have reached their bound.
    pub(super) fn end_overdue(&self) {
        let (mut queues, now) = (self.queues.lock(), Instant::now());
        let overdue = queues.keys.iter().filter(|(_, queue)| queue.until <= now);
        for key in overdue.map(|(key, _)| *key).collect::<Vec<_>>() {
            queues.pass_on(key);
        }
    }

    /// Drops every queue.
    pub(super) fn clear(&self) {
        let Queues { keys, .. } = std::mem::take(&mut *self.queues.lock());
        keys.values().for_each(|queue| queue.ended.cancel());
    }

    /// Notes a batch that is about to be proposed. Until it is described, it may write any key.
    pub(super) fn begin_flight(&self) -> Flight<'_> {
        let mut number = 0;
        self.flights.send_if_modified(|flights| {
            (number, flights.next) = (flights.next, flights.next + 1);
            flights.writes.insert(number, None);
            false
        });
        Flight { queues: self, number, ending: Vec::new() }
    }
}

impl Flight<'_> {
    pub fn describe(&mut self, writes: Vec<KeyHash>, ending: Vec<TurnId>) {
        self.ending = ending;
        self.queues
            .flights
            .send_modify(|flights| drop(flights.writes.insert(self.number, Some(writes))));
    }
}

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        self.queues.flights.send_modify(|flights| drop(flights.writes.remove(&self.number)));
        self.ending.iter().for_each(|id| self.queues.end(*id));
    }
}

impl Queues {
    /// One with no turn counts as the youngest.
    fn arrival(&self, id: TurnId) -> u64 {
        self.parties.get(&id).map_or(u64::MAX, |party| party.arrival)
    }

    fn join(&mut self, key: KeyHash, id: TurnId, caller: oneshot::Sender<()>) {
        let holder = self.keys.get(&key).map(|queue| queue.holder);
        if holder == Some(id) || (holder.is_none() && self.keys.len() >= QUEUES) {
            caller.send(()).ok();
            return;
        }
        self.arrivals += 1;
        let new = Party { arrival: self.arrivals, held: Vec::new(), awaited: Vec::new() };
        let party = self.parties.entry(id).or_insert(new);
        let queue = self.keys.entry(key).or_insert_with(|| Queue {
            holder: id,
            until: Instant::now(),
            ended: CancellationToken::new(),
            waiting: VecDeque::new(),
        });
        match queue.waiting.iter_mut().find(|(waiter, _)| *waiter == id) {
            Some((_, callers)) => {
                callers.retain(|earlier| !earlier.is_closed());
                return callers.push(caller);
            }
            None if party.held.is_empty() => queue.waiting.push_back((id, vec![caller])),
            // Others are waiting for it in their turn.
            None => queue.waiting.push_front((id, vec![caller])),
        }
        party.awaited.push(key);
        match holder {
            None => self.pass_on(key),
            Some(holder) => match self.awaited_from(id, holder) {
                Some(_) if self.arrival(id) < self.arrival(holder) => self.pass_on(key),
                Some(own) => self.pass_on(own),
                None => {}
            },
        }
    }

    /// The key of `id`'s that `waiter` awaits, by itself or through others. That is a deadlock if `id` awaits
    /// `waiter`. One that this misses ends at the bound.
    fn awaited_from(&self, id: TurnId, mut waiter: TurnId) -> Option<KeyHash> {
        const LONGEST_CYCLE: usize = 16;
        for _ in 0..LONGEST_CYCLE {
            let key = *self.parties.get(&waiter)?.awaited.last()?;
            waiter = self.keys.get(&key)?.holder;
            if waiter == id {
                return Some(key);
            }
        }
        None
    }

    /// Ends the turn at `key`, and gives it to the first who still waits.
    fn pass_on(&mut self, key: KeyHash) {
        let Some(mut queue) = self.keys.remove(&key) else { return };
        std::mem::take(&mut queue.ended).cancel();
        self.update(queue.holder, |party| party.held.retain(|held| *held != key));
        while let Some((id, callers)) = queue.waiting.pop_front() {
            let told = callers.into_iter().filter_map(|caller| caller.send(()).ok()).count();
            self.update(id, |party| {
                party.awaited.retain(|awaited| *awaited != key);
                party.held.extend((told > 0).then_some(key));
            });
            if told > 0 {
                self.keys.insert(
                    key,
                    Queue { holder: id, until: Instant::now() + limits::TURN, ..queue },
                );
                return;
            }
        }
    }

    /// A party that is left with no part in any queue goes.
    fn update(&mut self, id: TurnId, change: impl FnOnce(&mut Party)) {
        let Some(party) = self.parties.get_mut(&id) else { return };
        change(party);
        if party.held.is_empty() && party.awaited.is_empty() {
            self.parties.remove(&id);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, future::BoxFuture};

    use super::*;

    const A: KeyHash = KeyHash(1);
    const B: KeyHash = KeyHash(2);

    /// Joins the queue, and must not get the turn yet.
    fn queue_up(queues: &TurnQueues, key: KeyHash, id: TurnId) -> BoxFuture<'_, bool> {
        let mut turn = queues.take(key, id).boxed();
        assert!(!is_granted(&mut turn), "{id} should wait");
        turn
    }

    fn is_granted(turn: &mut BoxFuture<'_, bool>) -> bool {
        turn.now_or_never() == Some(true)
    }

    fn hold(queues: &TurnQueues, key: KeyHash, id: TurnId) {
        assert!(is_granted(&mut queues.take(key, id).boxed()), "{id} should not wait");
    }

    #[test]
    fn turns_go_in_order_of_arrival_and_leave_nothing_behind() {
        let queues = TurnQueues::default();
        hold(&queues, A, 1);
        drop(queue_up(&queues, A, 2));
        drop(queue_up(&queues, A, 3));
        let mut fourth = queue_up(&queues, A, 4);
        // The caller of 2 has gone for good, and that of 3 has called again.
        let mut third = queue_up(&queues, A, 3);
        queues.end(1);
        assert!(is_granted(&mut third) && !is_granted(&mut fourth));
        queues.end(3);
        assert!(is_granted(&mut fourth));
        queues.end(4);
        assert!(queues.is_empty() && queues.queues.lock().parties.is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn a_turn_ends_at_its_bound_and_no_sooner() {
        let queues = TurnQueues::default();
        hold(&queues, A, 1);
        let mut second = queue_up(&queues, A, 2);
        for is_due in [false, true] {
            tokio::time::advance(limits::TURN / 2).await;
            queues.end_overdue();
            assert_eq!(is_granted(&mut second), is_due);
        }
    }

    #[test]
    fn in_a_deadlock_the_older_goes_on() {
        for older_asks_first in [false, true] {
            let queues = TurnQueues::default();
            hold(&queues, A, 1);
            hold(&queues, B, 2);
            let _behind = (queue_up(&queues, A, 3), queue_up(&queues, B, 4));
            let (mut older, mut younger) = match older_asks_first {
                true => (queue_up(&queues, B, 1), queue_up(&queues, A, 2)),
                false => (queues.take(B, 1).boxed(), queue_up(&queues, A, 2)),
            };
            assert!(is_granted(&mut older) && !is_granted(&mut younger));
            queues.end(1);
            assert!(is_granted(&mut younger));
        }
    }

    #[test]
    fn a_commit_waits_only_for_an_older_turn() {
        let queues = TurnQueues::default();
        hold(&queues, A, 1);
        hold(&queues, B, 2);
        let waits = |key, id| queues.turn_ahead_of(key, id).is_some();
        assert_eq!(
            [waits(A, 0), waits(A, 2), waits(A, 1), waits(B, 1)],
            [true, true, false, false]
        );
    }

    #[test]
    fn a_turn_begins_after_the_writes_that_were_on_their_way() {
        let queues = TurnQueues::default();
        let (unseen, mut elsewhere) = (queues.begin_flight(), queues.begin_flight());
        elsewhere.describe(vec![B], Vec::new());
        let mut turn = queue_up(&queues, A, 1);
        let _later = queues.begin_flight();
        drop(unseen);
        assert!(is_granted(&mut turn));
    }
}
