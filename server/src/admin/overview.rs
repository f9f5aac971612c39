//! What the status page and `neap top` show, for the whole cluster.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use neap_proto::{
    Timestamp,
    json::{Encoding, Feed},
    text,
    v1::{ActivityResponse, node_status::Role},
};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{
    activity::Activity, open_transactions::OpenTransactions, status::ClusterStatus, usage::merge,
};
use crate::{
    caller::Access,
    cluster::Router,
    histogram::{Counts, quantile_us},
    pb::{self, call},
    transport::Lane,
};

const TIMEOUT: Duration = Duration::from_millis(1500);
const HOT_KEYS_SHOWN: usize = 10;
const KEY_CHARS_SHOWN: usize = 80;
const CALLERS_SHOWN: usize = 10;
const HOLDERS_SHOWN: usize = 5;

#[derive(derive_new::new)]
pub(crate) struct Overview {
    router: Arc<Router>,
    activity: Arc<Activity>,
    status: Arc<ClusterStatus>,
    open_transactions: Arc<OpenTransactions>,
}

/// `HEALTH_DEGRADED` as `degraded`.
fn word(name: &str) -> String {
    name.split_once('_').map_or(name, |(_, word)| word).to_lowercase()
}

impl Overview {
    /// The activity of each node that answers, and the ids of the others.
    async fn activity(&self) -> (Vec<pb::Activity>, Vec<u64>) {
        let (mut answers, mut unreachable) = (vec![self.activity.recent()], Vec::new());
        for (id, answer) in
            self.router.ask_others(Lane::Data, call::Kind::Activity(pb::Empty {}), TIMEOUT).await
        {
            answer.map_or_else(|_| unreachable.push(id.get()), |answer| answers.push(answer));
        }
        (answers, unreachable)
    }

    /// It names only the keys that `access` may read.
    pub async fn usage(&self, access: &Access) -> ActivityResponse {
        let (activity, unreachable) = self.activity().await;
        let mut usage = merge(activity.into_iter().filter_map(|node| node.usage));
        usage.keys.retain(|hot| access.can_read(&hot.key));
        ActivityResponse { unreachable, ..usage }
    }

    /// It names only the keys that `access` may read.
    pub async fn get(&self, access: &Access) -> Value {
        let deadline = Instant::now() + TIMEOUT;
        let (status, holders, (activity, _)) = tokio::join!(
            self.status.get(false, deadline),
            self.open_transactions.list(deadline),
            self.activity()
        );
        let now_ms = Timestamp::from(status.cluster_time).unix_ms();
        let newest = status.nodes.iter().map(|node| node.applied_index).max().unwrap_or(0);
        let nodes = status.nodes.iter().map(|node| match node.role() {
            Role::Unreachable => {
                json!({ "id": node.id, "role": "unreachable", "address": node.peer_address })
            }
            role => json!({
                "id": node.id,
                "role": word(role.as_str_name()),
                "sick": node.sick,
                "address": node.peer_address,
                "software": format!("{} on {}", node.version, node.engine),
                "lag_entries": newest - node.applied_index,
                "keys": node.keys,
                "disk_bytes": node.disk_bytes,
                "clock_skew_ms": node.clock_skew_ms,
            }),
        });
        let holders = holders.transactions.iter().filter_map(|open| {
            Some(json!({
                "id": open.id,
                "kind": word(open.kind().as_str_name()),
                "snapshot_age_ms": now_ms.saturating_sub(Timestamp::from(open.snapshot?).unix_ms()),
                "token": open.token,
                "address": open.address,
            }))
        });
        let watermark = (status.watermark > 0).then(|| Timestamp::from(status.watermark));
        json!({
            "health": word(status.health().as_str_name()),
            "problems": status.problems.iter().chain(status.nodes.iter().flat_map(|node| &node.warnings)).collect::<Vec<_>>(),
            "leader": status.leader,
            "node_id": status.node_id,
            "cluster_id": status.cluster_id,
            "nodes": nodes.collect::<Vec<_>>(),
            "watermark_time": watermark.map(text::print_time),
            "watermark_age_ms": watermark.map(|watermark| now_ms.saturating_sub(watermark.unix_ms())),
            "history_ms": status.history_ms,
            "holders": holders.take(HOLDERS_SHOWN).collect::<Vec<_>>(),
            "feeds": status.feeds.iter().map(|feed| Feed::new(feed, Encoding::Text)).collect::<Vec<_>>(),
            "seconds": seconds(&activity, now_ms),
            "hot_keys": hot_keys(&activity, access),
            "callers": callers(&activity),
        })
    }
}

fn seconds(activity: &[pb::Activity], now_ms: u64) -> Vec<Value> {
    let mut sums = BTreeMap::<u64, (Counts, Counts, u64)>::new();
    // Not every node has noted a second that has only just ended.
    let ended = (now_ms.saturating_sub(250) / 1000).saturating_sub(1);
    for second in
        activity.iter().flat_map(|node| &node.seconds).filter(|second| second.unix_second <= ended)
    {
        let (reads, writes, conflicts) = sums.entry(ended - second.unix_second).or_default();
        let pairs =
            reads.iter_mut().zip(&second.reads).chain(writes.iter_mut().zip(&second.writes));
        pairs.for_each(|(sum, count)| *sum += count);
        *conflicts += second.conflicts;
    }
    let sample = |(ago, (reads, writes, conflicts)): (u64, (Counts, Counts, u64))| {
        json!({
            "ago": ago,
            "reads": reads.iter().sum::<u64>(),
            "writes": writes.iter().sum::<u64>(),
            "conflicts": conflicts,
            "read_p99_us": quantile_us(&reads, 0.99),
            "write_p50_us": quantile_us(&writes, 0.5),
            "write_p99_us": quantile_us(&writes, 0.99),
        })
    };
    sums.into_iter().rev().map(sample).collect()
}

fn callers(activity: &[pb::Activity]) -> Vec<Value> {
    let usage = merge(activity.iter().filter_map(|node| node.usage.clone()));
    let per_second = |count: u64| count * 1000 / usage.window_ms.max(1);
    let rows = usage.callers.iter().take(CALLERS_SHOWN).map(|caller| {
        let load = caller.load.unwrap_or_default();
        json!({
            "name": if caller.token.is_empty() { &caller.address } else { &caller.token },
            "calls": per_second(load.calls),
            "bytes": per_second(load.bytes),
            "conflicts": per_second(load.conflicts),
            "mean_wait_us": load.waited_us / load.calls.max(1),
            "held_bytes": caller.held_bytes,
        })
    });
    rows.collect()
}

fn hot_keys(activity: &[pb::Activity], access: &Access) -> Vec<Value> {
    let mut sums = BTreeMap::<&Bytes, u64>::new();
    for hot in
        activity.iter().flat_map(|node| &node.hot_keys).filter(|hot| access.can_read(&hot.key))
    {
        *sums.entry(&hot.key).or_default() += hot.conflicts;
    }
    let mut ranked = Vec::from_iter(sums);
    ranked.sort_by_key(|&(_, conflicts)| Reverse(conflicts));
    let row =
        |(key, conflicts): (&Bytes, u64)| json!({ "key": shortened(key), "conflicts": conflicts });
    ranked.into_iter().take(HOT_KEYS_SHOWN).map(row).collect()
}

/// A long key's two ends, since keys that share a prefix differ at the end.
fn shortened(key: &[u8]) -> String {
    let printed: Vec<_> = text::print(key).chars().collect();
    if printed.len() <= KEY_CHARS_SHOWN {
        return printed.into_iter().collect();
    }
    let ends = [&printed[..KEY_CHARS_SHOWN / 2], &printed[printed.len() - KEY_CHARS_SHOWN / 4..]];
    let [start, end] = ends.map(String::from_iter);
    format!("{start}…{end} ({} bytes)", key.len())
}
