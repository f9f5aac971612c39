//! What this node's callers do: how long their calls take, how they fail, and which keys they conflict on.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use neap_proto::{Error, ErrorKind, text, v1};
use parking_lot::Mutex;

use super::usage::{HotKeys, Usage};
use crate::{
    caller::{Accounts, Caller},
    cluster::ClusterTime,
    histogram::{Counts, Histogram},
    pb::{
        self,
        activity::{HotKey, Second},
    },
    throttle::Throttle,
};

const SECONDS_KEPT: usize = 120;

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
    GrantLease RenewLease RevokeLease ListLeases CreateFeed DeleteFeed ListFeeds Login
}

impl Method {
    /// Whether its answer tells of keys, leases or feeds, and it changes none.
    pub fn tells_of_data(self) -> bool {
        self.is_read() || matches!(self, Self::ListLeases | Self::ListFeeds)
    }

    fn is_read(self) -> bool {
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
    pub usage: Usage,
    latencies: [Histogram; METHODS.len()],
    errors: Mutex<BTreeMap<v1::ErrorKind, u64>>,
    /// The conflicts of this window of time, and of the one before.
    hot_keys: Mutex<[HotKeys; 2]>,
    seconds: Mutex<VecDeque<Second>>,
    /// A call that takes this long is logged.
    slow_request: Duration,
    slow_calls: Throttle,
    refusals: Throttle,
}

impl Activity {
    pub(crate) fn new(slow_request: Duration, accounts: &Arc<Accounts>) -> Self {
        let (latencies, errors, hot_keys, seconds) = Default::default();
        Self {
            usage: Usage::new(accounts),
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
            .flat_map(HotKeys::iter)
            .map(|(key, load)| HotKey { key: key.clone(), conflicts: load.conflicts })
            .collect();
        pb::Activity {
            seconds: self.seconds.lock().iter().cloned().collect(),
            hot_keys,
            usage: Some(self.usage.recent()),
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
        let conflicts = error.is_some_and(|error| error.kind() == ErrorKind::Conflict).into();
        caller.account.add_load(v1::Load {
            calls: 1,
            bytes: 0,
            conflicts,
            waited_us: took.as_micros() as u64,
        });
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
            let load = v1::Load { conflicts: 1, ..Default::default() };
            self.hot_keys.lock()[0].count(key, load);
            self.usage.count_key(key, load);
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
            activity.usage.next_second();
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
