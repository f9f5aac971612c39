//! Accounts share a node between its callers, so that a greedy or stalled caller delays only itself.
//!
//! Whatever a caller can make the node hold is a [`Resource`], and is charged to its account before it is taken.
//! Callers take from a resource's limit first come, first served, so a lone caller can use all of it. Past the limit
//! lies a *reserve*, a third as large, which only accounts that hold little can use.

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
};

use neap_proto::{Error, Result, limits, v1::Load};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

/// An account can always hold this much of a resource that is counted in bytes, so small calls always get through.
const GUARANTEED_BYTES: usize = 64 << 10;

macro_rules! resources {
    ($($(#[$doc:meta])* $name:ident: $limit:expr, $floor:expr, $what:literal;)*) => {
        #[derive(Clone, Copy, Debug)]
        pub(crate) enum Resource { $($(#[$doc])* $name),* }

        const BOUNDS: &[Bound] = &[$(Bound { limit: $limit, guaranteed: $floor, what: $what }),*];
    };
}

resources! {
    CallBytes: limits::CALL_BYTES, GUARANTEED_BYTES, "bytes of calls under way";
    /// Lease renewals and an operator's calls must get through to a node that is flooded.
    ControlBytes: 128 << 20, GUARANTEED_BYTES, "bytes of lease and administration calls";
    /// A caller that has no token yet must not take what the others need.
    LoginBytes: 8 << 20, GUARANTEED_BYTES, "bytes of logins under way";
    CommitBytes: limits::COMMIT_QUEUE_BYTES, GUARANTEED_BYTES, "bytes of waiting commits";
    TransactionBytes: limits::OPEN_TXN_BYTES, GUARANTEED_BYTES, "bytes in open transactions";
    ScanBytes: limits::UNREAD_SCAN_BYTES, GUARANTEED_BYTES, "bytes of unread scans";
    WatchBytes: limits::UNREAD_WATCH_BYTES, GUARANTEED_BYTES, "bytes of unread watches";
    Transactions: limits::OPEN_TXNS, 0, "open transactions";
    Scans: limits::OPEN_SCANS, 0, "open scans";
    Watches: limits::OPEN_WATCHES, 0, "open watches";
    Pipelines: limits::OPEN_PIPELINES, 0, "open pipelines";
    Pins: limits::PINS, 0, "pins";
    Contenders: limits::ETCD_CONTENDERS, 0, "calls that wait for a lock";
}

struct Bound {
    limit: usize,
    /// Above 0 for a resource that is counted in bytes.
    guaranteed: usize,
    what: &'static str,
}

impl Bound {
    /// Whether an account may hold `own`, while all the others together hold `others`. In the reserve it may hold a
    /// quarter of what they leave, so some is always left for the next account.
    fn allows(&self, own: usize, others: usize) -> bool {
        let left = (self.limit + self.limit / 3).saturating_sub(others);
        own + others <= self.limit || own <= self.guaranteed.max(left / 4)
    }
}

type Usage = [AtomicUsize; BOUNDS.len()];

/// How long a read may keep a thread.
#[derive(Clone, Copy)]
pub(crate) enum Work {
    /// A few keys.
    Small,
    /// A full page.
    Bulk,
}

/// The accounts of one node.
#[derive(Default)]
pub(crate) struct Accounts {
    used: Arc<Usage>,
    open: Mutex<Vec<Arc<Account>>>,
    opened: AtomicU64,
}

/// What one access token, or one connection with no token, uses of this node.
pub(crate) struct Account {
    /// Unique on this node.
    pub number: u64,
    /// The token's name; empty for a connection.
    pub token: String,
    /// The connection's address; empty for a token.
    pub address: String,
    used: Usage,
    /// No account counts for more than the limit here, so one that overdraws leaves the reserve to the others.
    used_by_all: Arc<Usage>,
    /// The fields of a [`Load`], since they were last taken.
    load: [AtomicU64; 4],
    read_places: [Arc<Semaphore>; 2],
}

/// A part of a resource, given back when dropped.
pub(crate) struct Charge {
    account: Arc<Account>,
    resource: Resource,
    amount: usize,
}

impl Accounts {
    pub(super) fn open(&self, token: &str, address: String) -> Arc<Account> {
        let account = Arc::new(Account {
            number: self.opened.fetch_add(1, Relaxed),
            token: token.into(),
            address,
            used: Usage::default(),
            used_by_all: self.used.clone(),
            load: Default::default(),
            read_places: [16, 4].map(|places| Arc::new(Semaphore::new(places))),
        });
        self.open.lock().push(account.clone());
        account
    }

    /// How much all the accounts hold.
    pub fn used(&self, resource: Resource) -> usize {
        self.used[resource as usize].load(Relaxed)
    }

    /// Gives `visit` each account with its load since the last call, and closes the accounts that no caller has.
    pub fn take_loads(&self, mut visit: impl FnMut(&Account, Load)) {
        self.open.lock().retain(|account| {
            let is_in_use = Arc::strong_count(account) > 1;
            let [calls, bytes, conflicts, waited_us] =
                account.load.each_ref().map(|count| count.swap(0, Relaxed));
            visit(account, Load { calls, bytes, conflicts, waited_us });
            is_in_use
        });
    }
}

impl Account {
    /// Fails as *busy* if the account must first give something back, or as *limit* if `amount` can never fit.
    pub fn charge(self: &Arc<Self>, resource: Resource, amount: usize) -> Result<Charge> {
        let mut charge = self.overdraw(resource, 0);
        charge.grow(amount).map(|()| charge)
    }

    /// A charge that cannot be refused, for memory that is already taken. Later charges are refused in its place.
    pub fn overdraw(self: &Arc<Self>, resource: Resource, amount: usize) -> Charge {
        let mut charge = Charge { account: self.clone(), resource, amount: 0 };
        charge.set(amount);
        charge
    }

    pub fn has_room(&self, resource: Resource, amount: usize) -> bool {
        let [own, all] =
            [&self.used, &*self.used_by_all].map(|used| used[resource as usize].load(Relaxed));
        let bound = &BOUNDS[resource as usize];
        bound.allows(own + amount, all.saturating_sub(own.min(bound.limit)))
    }

    /// Whether it has overdrawn so much that even its open streams must wait.
    pub fn is_far_overdrawn(&self, resource: Resource) -> bool {
        self.used[resource as usize].load(Relaxed) > 4 * BOUNDS[resource as usize].limit
    }

    /// The memory that the account makes the node hold.
    pub fn held_bytes(&self) -> u64 {
        let in_bytes = self.used.iter().zip(BOUNDS).filter(|(_, bound)| bound.guaranteed > 0);
        in_bytes.map(|(used, _)| used.load(Relaxed) as u64).sum()
    }

    /// A read takes one of these before it queues for a thread, so one account cannot fill that queue.
    pub fn read_places(&self, work: Work) -> Arc<Semaphore> {
        self.read_places[work as usize].clone()
    }

    pub fn add_load(&self, Load { calls, bytes, conflicts, waited_us }: Load) {
        for (count, more) in self.load.iter().zip([calls, bytes, conflicts, waited_us]) {
            if more > 0 {
                count.fetch_add(more, Relaxed);
            }
        }
    }

    /// Counts the bytes of a request or an answer.
    pub fn add_bytes(&self, bytes: usize) {
        self.add_load(Load { bytes: bytes as u64, ..Load::default() });
    }
}

impl Charge {
    pub fn grow(&mut self, amount: usize) -> Result<()> {
        let (Bound { limit, what, .. }, before) = (&BOUNDS[self.resource as usize], self.amount);
        if before + amount > *limit {
            return Err(Error::limit(format!(
                "the call alone passes the node's limit of {limit} {what}"
            )));
        }
        // Taken first and checked after, so that two charges cannot both count on the same room.
        self.set(before + amount);
        if amount == 0 || self.account.has_room(self.resource, 0) {
            return Ok(());
        }
        self.set(before);
        Err(Error::busy(format!("the node is busy: it is at its limit of {limit} {what}")))
    }

    /// Corrects the charge to what is really held, even if that passes the limit.
    pub fn set(&mut self, amount: usize) {
        let change = amount.wrapping_sub(mem::replace(&mut self.amount, amount));
        if change != 0 {
            let (index, account) = (self.resource as usize, &self.account);
            let before = account.used[index].fetch_add(change, Relaxed);
            let [before, after] =
                [before, before.wrapping_add(change)].map(|own| own.min(BOUNDS[index].limit));
            account.used_by_all[index].fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }

    pub fn amount(&self) -> usize {
        self.amount
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use neap_proto::ErrorKind;

    use super::*;

    #[test]
    fn a_lone_caller_gets_the_whole_limit_and_leaves_room_for_each_of_many_others() {
        let (accounts, limit) = (Accounts::default(), limits::CALL_BYTES);
        let open = || accounts.open("", String::new());
        let refusal = |account: &Arc<Account>, bytes| {
            account.charge(Resource::CallBytes, bytes).err().map(|error| error.kind())
        };
        let greedy = open();
        assert_eq!(refusal(&greedy, limit + 1), Some(ErrorKind::Limit));
        let mut held = vec![greedy.charge(Resource::CallBytes, limit).unwrap()];
        assert_eq!(refusal(&greedy, 1), Some(ErrorKind::Busy));
        held.push(greedy.overdraw(Resource::CallBytes, limit));
        assert_eq!(refusal(&open(), 3 * limits::VALUE_BYTES), None);
        for account in (0..100).map(|_| open()) {
            held.extend(std::iter::from_fn(|| account.charge(Resource::CallBytes, 16 << 10).ok()));
            assert!(account.held_bytes() >= GUARANTEED_BYTES as u64);
        }
        assert!(accounts.used(Resource::CallBytes) <= limit + limit / 3 + 100 * GUARANTEED_BYTES);
        drop(held);
        assert_eq!(accounts.used(Resource::CallBytes), 0);
    }
}
