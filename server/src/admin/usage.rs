//! Who has used this node in the last few seconds, and on which keys.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use neap_proto::{
    Error,
    v1::{
        ActivityResponse, Load,
        activity_response::{Caller, Key},
    },
};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::caller::Accounts;

const SECONDS_KEPT: usize = 5;
const HOT_KEYS: usize = 64;
const ROWS: usize = 100;
/// Past this many calls in a second, only a sample of them is counted by key.
const SAMPLES_PER_SECOND: u64 = 1000;

fn add(sum: &mut Load, more: &Load) {
    sum.calls += more.calls;
    sum.bytes += more.bytes;
    sum.conflicts += more.conflicts;
    sum.waited_us += more.waited_us;
}

/// The keys that are counted most often, by the Misra-Gries algorithm. A new key wears the others down, and gets a
/// place when one is free. So any key with more than its share stays, and no load is too high.
#[derive(Default)]
pub(super) struct HotKeys(BTreeMap<Bytes, (u64, Load)>);

impl HotKeys {
    pub fn count(&mut self, key: &[u8], load: Load) {
        let key = &key[..key.len().min(Error::KEY_BYTES)];
        if let Some((count, sum)) = self.0.get_mut(key) {
            *count += 1;
            add(sum, &load);
        } else if self.0.len() < HOT_KEYS {
            self.0.insert(Bytes::copy_from_slice(key), (1, load));
        } else {
            self.0.values_mut().for_each(|(count, _)| *count -= 1);
            self.0.retain(|_, (count, _)| *count > 0);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Bytes, Load)> {
        self.0.iter().map(|(key, (_, load))| (key, *load))
    }
}

pub(crate) struct Usage {
    accounts: Arc<Accounts>,
    /// The newest is still being counted.
    seconds: Mutex<VecDeque<Second>>,
    /// Since the node started, by token. All the callers with no token count under the empty name.
    totals: Mutex<BTreeMap<String, Load>>,
    /// One call in this many is counted by key.
    sampling: AtomicU64,
}

struct Second {
    began: Instant,
    /// By token and address.
    callers: BTreeMap<(String, String), Load>,
    keys: HotKeys,
}

impl Second {
    fn new() -> Self {
        Self { began: Instant::now(), callers: BTreeMap::new(), keys: HotKeys::default() }
    }
}

impl Usage {
    pub(super) fn new(accounts: &Arc<Accounts>) -> Self {
        let seconds = Mutex::new([Second::new()].into());
        Self { accounts: accounts.clone(), seconds, totals: Mutex::default(), sampling: 1.into() }
    }

    /// If the next call is to be counted by key, how many calls it stands for.
    pub fn sample(&self) -> Option<u64> {
        let sampling = self.sampling.load(Relaxed);
        (sampling == 1 || rand::random_range(0..sampling) == 0).then_some(sampling)
    }

    pub fn count_key(&self, key: &[u8], load: Load) {
        if let Some(second) = self.seconds.lock().back_mut().filter(|_| !key.is_empty()) {
            second.keys.count(key, load);
        }
    }

    /// Takes in the accounts' loads, and returns the accounts that hold memory.
    fn collect(&self) -> Vec<Caller> {
        let (mut seconds, mut totals) = (self.seconds.lock(), self.totals.lock());
        let second = seconds.back_mut().expect("one is always being counted");
        let (mut holders, mut tokens) = (Vec::new(), BTreeSet::from([String::new()]));
        self.accounts.take_loads(|account, load| {
            let name = || (account.token.clone(), account.address.clone());
            tokens.insert(account.token.clone());
            if load != Load::default() {
                add(second.callers.entry(name()).or_default(), &load);
                add(totals.entry(account.token.clone()).or_default(), &load);
            }
            if let held_bytes @ 1.. = account.held_bytes() {
                let (token, address) = name();
                holders.push(Caller { token, address, load: None, held_bytes });
            }
        });
        // A revoked token's account closes, and its totals go with it.
        totals.retain(|token, _| tokens.contains(token));
        holders
    }

    pub(super) fn next_second(&self) {
        self.collect();
        let mut seconds = self.seconds.lock();
        let ended = seconds.back().into_iter().flat_map(|second| second.callers.values());
        self.sampling
            .store(1 + ended.map(|load| load.calls).sum::<u64>() / SAMPLES_PER_SECOND, Relaxed);
        if seconds.len() > SECONDS_KEPT {
            seconds.pop_front();
        }
        seconds.push_back(Second::new());
    }

    /// Each token's load since the node started, and the memory that it holds now.
    pub(super) fn by_token(&self) -> Vec<(String, Load, u64)> {
        let mut held = BTreeMap::<String, u64>::new();
        for holder in self.collect() {
            *held.entry(holder.token).or_default() += holder.held_bytes;
        }
        let totals = self.totals.lock();
        totals
            .iter()
            .map(|(token, load)| (token.clone(), *load, held.get(token).copied().unwrap_or(0)))
            .collect()
    }

    pub(super) fn recent(&self) -> ActivityResponse {
        let mut all = ActivityResponse { callers: self.collect(), ..Default::default() };
        for second in &*self.seconds.lock() {
            all.window_ms = all.window_ms.max(second.began.elapsed().as_millis() as u64);
            all.keys.extend(
                second.keys.iter().map(|(key, load)| Key { key: key.clone(), load: Some(load) }),
            );
            all.callers.extend(second.callers.clone().into_iter().map(
                |((token, address), load)| Caller {
                    token,
                    address,
                    load: Some(load),
                    held_bytes: 0,
                },
            ));
        }
        merge([all])
    }
}

/// Adds up the rows that are about the same caller or key, and keeps the busiest.
pub(super) fn merge(reports: impl IntoIterator<Item = ActivityResponse>) -> ActivityResponse {
    let (mut callers, mut keys, mut window_ms) =
        (BTreeMap::<_, (Load, u64)>::new(), BTreeMap::new(), 0);
    for report in reports {
        window_ms = report.window_ms.max(window_ms);
        for Caller { token, address, load, held_bytes } in report.callers {
            let (sum, held) = callers.entry((token, address)).or_default();
            add(sum, &load.unwrap_or_default());
            *held += held_bytes;
        }
        for Key { key, load } in report.keys {
            add(keys.entry(key).or_default(), &load.unwrap_or_default());
        }
    }
    // A KiB counts as a call, so that callers with few large calls, or stalled ones, are listed too.
    let weight = |load: &Load, held_bytes: u64| {
        Reverse(load.calls + load.conflicts + (load.bytes + held_bytes) / 1024)
    };
    let (mut callers, mut keys) = (Vec::from_iter(callers), Vec::from_iter(keys));
    callers.sort_by_key(|(_, (load, held_bytes))| weight(load, *held_bytes));
    keys.sort_by_key(|(_, load)| weight(load, 0));
    let caller = |((token, address), (load, held_bytes))| Caller {
        token,
        address,
        load: Some(load),
        held_bytes,
    };
    ActivityResponse {
        window_ms,
        callers: callers.into_iter().take(ROWS).map(caller).collect(),
        keys: keys
            .into_iter()
            .take(ROWS)
            .map(|(key, load)| Key { key, load: Some(load) })
            .collect(),
        unreachable: Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_key_stays_among_any_number_of_cold_ones() {
        let mut keys = HotKeys::default();
        for n in 0..10_000_u32 {
            let key = if n % 10 == 9 { *b"hot!" } else { n.to_be_bytes() };
            keys.count(&key, Load { calls: 1, ..Load::default() });
        }
        let (hottest, load) = keys.iter().max_by_key(|(_, load)| load.calls).unwrap();
        assert!(
            keys.0.len() <= HOT_KEYS && hottest == "hot!" && (800..=1000).contains(&load.calls)
        );
    }
}
