//! What this node's callers do: how long their calls take, how they fail, and which keys they conflict on.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use neap_proto::{Error, ErrorKind, text, v1};
use parking_lot::Mutex;

use crate::{
    auth::Caller,
    cluster::ClusterTime,
    histogram::{Counts, Histogram},
    pb::{
        self,
        activity::{HotKey, Second},
    },
    throttle::Throttle,
};

const SECONDS_KEPT: usize = 120;
const HOT_KEYS: usize = 64;
const WINDOW_SECONDS: u64 = 60;

macro_rules! methods {
    ($($method:ident)*) => {
        /// The kinds of call. `Write` is also `Put`, `Add` and `Delete`, and `Scan` is also `ScanPage`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Method { $($method),* }

        pub(super) const METHODS: &[Method] = &[$(Method::$method),*];
    };
}

methods! {
    Get MultiGet Scan History Write Commit Begin Rollback Resolve TakeSnapshot Pin Watch Status Collect
    Configure ChangeMembers Verify Restore CreateToken ListTokens RevokeToken ListTransactions AbortTransaction
    GrantLease RenewLease RevokeLease ListLeases
}

impl Method {
    pub fn is_read(self) -> bool {
        matches!(self, Self::Get | Self::MultiGet | Self::Scan | Self::History)
    }

    fn is_write(self) -> bool {
        matches!(self, Self::Write | Self::Commit)
    }

    fn is_slow_by_nature(self) -> bool {
        matches!(
            self,
            Self::Collect | Self::Verify | Self::ChangeMembers | Self::Restore | Self::Status
        )
    }
}

pub(crate) struct Activity {
    latencies: [Histogram; METHODS.len()],
    errors: Mutex<BTreeMap<v1::ErrorKind, u64>>,
    /// The conflicts of this window of time, and of the one before.
    hot_keys: Mutex<[HashMap<Bytes, u64>; 2]>,
    seconds: Mutex<VecDeque<Second>>,
    /// A call that takes this long is logged.
    slow_request: Duration,
    slow_calls: Throttle,
    refusals: Throttle,
}

impl Activity {
    pub(crate) fn new(slow_request: Duration) -> Self {
        let (latencies, errors, hot_keys, seconds) = Default::default();
        Self {
            slow_request,
            latencies,
            errors,
            hot_keys,
            seconds,
            slow_calls: Throttle::new(Duration::from_secs(1)),
            refusals: Throttle::new(Duration::from_secs(1)),
        }
    }

    pub fn latencies(&self, method: Method) -> &Histogram {
        &self.latencies[method as usize]
    }

    pub fn errors(&self, kind: v1::ErrorKind) -> u64 {
        self.errors.lock().get(&kind).copied().unwrap_or(0)
    }

    pub fn recent(&self) -> pb::Activity {
        let hot_keys = self
            .hot_keys
            .lock()
            .iter()
            .flatten()
            .map(|(key, &conflicts)| HotKey { key: key.clone(), conflicts })
            .collect();
        pb::Activity { seconds: self.seconds.lock().iter().cloned().collect(), hot_keys }
    }

    /// The Misra-Gries algorithm. A new key wears the others down, and gets a place when one is free. So any key with more than its
    /// share of the conflicts stays, and no count is too high.
    fn count_conflict(&self, key: &[u8]) {
        let hot = &mut self.hot_keys.lock()[0];
        if let Some(count) = hot.get_mut(key) {
            *count += 1;
        } else if hot.len() < HOT_KEYS {
            hot.insert(Bytes::copy_from_slice(key), 1);
        } else {
            hot.values_mut().for_each(|count| *count -= 1);
            hot.retain(|_, count| *count > 0);
        }
    }

    fn totals(&self, wanted: fn(Method) -> bool) -> Counts {
        let counts = METHODS
            .iter()
            .filter(|method| wanted(**method))
            .map(|method| self.latencies(*method).counts());
        counts.fold(Counts::default(), |sum, counts| {
            std::array::from_fn(|bucket| sum[bucket] + counts[bucket])
        })
    }

    /// Counts a call that has ended. `key` is the first that it named, or is empty.
    pub fn record_call(
        &self,
        method: Method,
        key: &[u8],
        caller: &Caller,
        took: Duration,
        error: Option<&Error>,
    ) {
        self.latencies(method).record(took);
        error.inspect(|error| self.record_error(error, &caller.access.name, caller.address));
        if took >= self.slow_request
            && !method.is_slow_by_nature()
            && let Some(left_out) = self.slow_calls.pass()
        {
            tracing::warn!(
                call = ?method,
                key = %text::quote(key),
                took_ms = took.as_millis() as u64,
                token = caller.access.name,
                from = %caller.address,
                failed = error.map(|error| tracing::field::debug(error.kind())),
                left_out,
                "slow request"
            );
        }
    }

    /// `token` is the name of the caller's access token, or is empty.
    pub fn record_error(&self, error: &Error, token: &str, from: SocketAddr) {
        if matches!(error.kind(), ErrorKind::Unauthenticated | ErrorKind::PermissionDenied)
            && let Some(left_out) = self.refusals.pass()
        {
            tracing::warn!(token, %from, left_out, "refused access: {error}");
        }
        *self.errors.lock().entry(v1::Error::from(error.clone()).kind()).or_default() += 1;
        if let Some(key) = error.key().filter(|_| error.kind() == ErrorKind::Conflict) {
            self.count_conflict(key);
        }
    }

    /// Notes what each second of cluster time brought, so that the nodes' notes can be added up.
    pub async fn run(self: Arc<Self>, time: Arc<ClusterTime>) -> crate::Error {
        let activity = &self;
        let totals = || {
            (
                activity.totals(Method::is_read),
                activity.totals(Method::is_write),
                activity.errors(v1::ErrorKind::Conflict),
            )
        };
        let since = |now: Counts, before: Counts| {
            now.iter().zip(before).map(|(now, before)| now - before).collect()
        };
        let mut before = totals();
        loop {
            // The nearest whole second, in case the last sleep ended a little early.
            let now_ms = time.now().unix_ms();
            let unix_second = (now_ms + 500) / 1000;
            tokio::time::sleep(Duration::from_millis((unix_second + 1) * 1000 - now_ms)).await;
            let now = totals();
            let second = Second {
                unix_second,
                reads: since(now.0, before.0),
                writes: since(now.1, before.1),
                conflicts: now.2 - before.2,
            };
            before = now;
            let mut seconds = activity.seconds.lock();
            if seconds.len() == SECONDS_KEPT {
                seconds.pop_front();
            }
            seconds.push_back(second);
            if unix_second.is_multiple_of(WINDOW_SECONDS) {
                let [this, last] = &mut *activity.hot_keys.lock();
                *last = std::mem::take(this);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_key_stays_among_any_number_of_cold_ones() {
        let activity = Activity::new(Duration::MAX);
        for n in 0..10_000_u32 {
            activity
                .count_conflict(if n % 10 == 9 { *b"hot!" } else { n.to_be_bytes() }.as_slice());
        }
        let hot_keys = activity.recent().hot_keys;
        let hottest = hot_keys.iter().max_by_key(|key| key.conflicts).unwrap();
        assert!(
            hot_keys.len() <= HOT_KEYS
                && hottest.key == "hot!"
                && (800..=1000).contains(&hottest.conflicts)
        );
    }
}
