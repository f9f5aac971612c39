//! This node's metrics, for Prometheus. `docs/monitoring.md` lists them.

use std::{fmt, sync::Arc};

use neap_proto::{
    Timestamp,
    v1::{self, NodeStatus},
};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, text},
    metrics::MetricType::{Counter, Gauge, Histogram as Buckets},
    registry::Registry,
};

use super::{
    activity::{Activity, METHODS},
    node_status::OwnStatus,
};
use crate::{
    caller::{Accounts, Resource},
    cluster::{ClusterTime, Health},
    credentials::Credentials,
    gc::{HistorySetting, Scrubber},
    histogram::{BOUNDS_US, Histogram},
    raft::{Cluster, Consensus, Vitals},
    replica::Replica,
    watches::Watches,
};

#[derive(derive_new::new)]
#[allow(clippy::too_many_arguments)]
pub(crate) struct Metrics {
    cluster: Arc<Cluster>,
    consensus: Arc<Consensus>,
    vitals: Arc<Vitals>,
    replica: Arc<Replica>,
    credentials: Arc<Credentials>,
    time: Arc<ClusterTime>,
    health: Arc<Health>,
    watches: Arc<Watches>,
    accounts: Arc<Accounts>,
    history: Arc<HistorySetting>,
    scrubber: Arc<Scrubber>,
    activity: Arc<Activity>,
    node_status: Arc<OwnStatus>,
}

struct Scrape {
    metrics: Arc<Metrics>,
    status: NodeStatus,
    /// How many are open on the client port, and on the peer port.
    connections: [usize; 2],
}

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.status, f)
    }
}

impl Metrics {
    /// In the OpenMetrics text format.
    pub async fn render(self: &Arc<Self>, connections: [usize; 2]) -> String {
        let (mut registry, mut page) = (Registry::with_prefix("neap"), String::new());
        registry.register_collector(Box::new(Scrape {
            metrics: self.clone(),
            status: self.node_status.get().await,
            connections,
        }));
        text::encode(&mut page, &registry).expect("a string takes any write");
        page
    }

    fn write_callers(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let callers = self.activity.usage.by_token();
        let families = [
            ("caller_calls", "Calls that have ended on this node."),
            ("caller_bytes", "The bytes of their requests and answers."),
            ("caller_conflicts", "Commits that lost to another."),
            ("caller_waited_seconds", "How long calls waited for their answers, summed."),
        ];
        for (field, (name, help)) in families.into_iter().enumerate() {
            let mut family = out.encode_descriptor(name, help, None, Counter)?;
            for (token, v1::Load { calls, bytes, conflicts, waited_us }, _) in &callers {
                let values =
                    [*calls as f64, *bytes as f64, *conflicts as f64, *waited_us as f64 / 1e6];
                let labels = [("token", token.as_str())];
                family
                    .encode_family(&labels)?
                    .encode_counter::<NoLabelSet, _, u64>(&values[field], None)?;
            }
        }
        let help = "The memory that callers make this node hold.";
        let mut family = out.encode_descriptor("caller_held_bytes", help, None, Gauge)?;
        for (token, _, held) in &callers {
            family.encode_family(&[("token", token.as_str())])?.encode_gauge(&(*held as f64))?;
        }
        Ok(())
    }

    fn write_feeds(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let feeds = self.replica.store().list_feeds();
        let families = [
            ("feed_lag_seconds", "How far the feed's position is behind the newest commit."),
            ("feed_keep_seconds", "The most that the feed may lag."),
            ("feed_expired", "Whether the feed has expired."),
        ];
        for (field, (name, help)) in families.into_iter().enumerate() {
            let mut family = out.encode_descriptor(name, help, None, Gauge)?;
            for feed in &feeds {
                let has_expired = u8::from(feed.expiry() != v1::feed::Expiry::None);
                let values =
                    [feed.lag_ms as f64 / 1e3, feed.keep_ms as f64 / 1e3, has_expired.into()];
                family
                    .encode_family(&[("feed", feed.name.as_str())])?
                    .encode_gauge(&values[field])?;
            }
        }
        Ok(())
    }

    fn write(
        &self,
        status: &NodeStatus,
        connections: &[usize; 2],
        mut out: DescriptorEncoder<'_>,
    ) -> fmt::Result {
        let mut family = out.encode_descriptor(
            "request_duration_seconds",
            "How long calls took on this node.",
            None,
            Buckets,
        )?;
        for method in METHODS {
            buckets(
                family.encode_family(&[("call", format!("{method:?}"))])?,
                self.activity.latencies(*method),
            )?;
        }
        let mut family = out.encode_descriptor(
            "request_errors",
            "Calls that failed on this node.",
            None,
            Counter,
        )?;
        for kind in (0..).map_while(|number| v1::ErrorKind::try_from(number).ok()) {
            let name = kind.as_str_name().trim_start_matches("ERROR_KIND_").to_lowercase();
            count(family.encode_family(&[("kind", name)])?, self.activity.errors(kind))?;
        }
        let (hits, misses) = self.replica.store().cache_hits_and_misses();
        for (name, help, value) in [
            (
                "conflicts",
                "Commits through this node that lost to another.",
                self.activity.errors(v1::ErrorKind::Conflict),
            ),
            ("elections", "New leaders that this node has seen.", self.cluster.elections()),
            (
                "scrubs",
                "Passes over the whole stored state that found no damage.",
                self.scrubber.passes(),
            ),
            (
                "checkpoints",
                "Checkpoints written since the state was opened.",
                self.replica.store().checkpoints_written(),
            ),
            ("cache_hits", "Reads of stored pages and values that the cache answered.", hits),
            ("cache_misses", "Reads of stored pages and values that went to the engine.", misses),
            (
                "watch_versions_read",
                "Versions that watches have read from the history.",
                self.watches.versions_read(),
            ),
            (
                "watch_events_encoded",
                "Events that have been encoded for watches.",
                self.watches.events_encoded(),
            ),
        ] {
            count(out.encode_descriptor(name, help, None, Counter)?, value)?;
        }
        self.write_callers(&mut out)?;
        self.write_feeds(&mut out)?;
        let help = "Connections that are open to this node.";
        let mut family = out.encode_descriptor("connections", help, None, Gauge)?;
        for (port, open) in ["client", "peer"].into_iter().zip(connections) {
            family.encode_family(&[("port", port)])?.encode_gauge(&(*open as f64))?;
        }
        if let Some(bytes) = crate::host::memory::resident_bytes() {
            let help = "The resident memory of the process.";
            out.encode_descriptor("memory_bytes", help, None, Gauge)?
                .encode_gauge(&(bytes as f64))?;
        }
        let left = |end| {
            (Timestamp::from(end).unix_ms() as f64 - crate::host::wall_clock_ms() as f64) / 1000.0
        };
        let help = "The time until the node's certificate ends; infinite without TLS.";
        out.encode_descriptor("certificate_left_seconds", help, None, Gauge)?
            .encode_gauge(&status.certificate_end.map_or(f64::INFINITY, left))?;
        buckets(
            out.encode_descriptor(
                "wal_sync_duration_seconds",
                "How long writing and syncing the log took.",
                None,
                Buckets,
            )?,
            self.vitals.wal_syncs(),
        )?;
        let mut family = out.encode_descriptor(
            "replica_lag_entries",
            "On the leader, the log entries that each member lacks.",
            None,
            Gauge,
        )?;
        for (member, lag) in self.consensus.lags() {
            family.encode_family(&[("member", member.get())])?.encode_gauge(&(lag as f64))?;
        }

        // Without a quorum there is no cluster time, and the ages must go on growing.
        let now_ms =
            self.time.if_known().map_or_else(crate::host::wall_clock_ms, Timestamp::unix_ms);
        let age = |timestamp: u64| match timestamp {
            0 => 0.0,
            _ => now_ms.saturating_sub(Timestamp::from(timestamp).unix_ms()) as f64 / 1000.0,
        };
        let (view, flag) = (self.cluster.view(), |set: bool| f64::from(u8::from(set)));
        for (name, help, value) in [
            ("is_leader", "Whether this node leads.", flag(view.is_leader())),
            ("sick", "Whether this node answers, but cannot sync or apply.", flag(status.sick)),
            (
                "behind",
                "Whether this node applies long after the others.",
                flag(self.health.is_behind()),
            ),
            (
                "stalled_seconds",
                "How long a sync or an apply has made no progress.",
                self.vitals.stalled_for().as_secs_f64(),
            ),
            (
                "taking_copy",
                "Whether this node is taking a copy of the state.",
                flag(self.replica.is_taking_copy()),
            ),
            (
                "timestamps_ahead_seconds",
                "How far the timestamps are ahead of the voters' clocks.",
                status.timestamps_ahead_ms as f64 / 1000.0,
            ),
            (
                "renewal_refused",
                "Whether this node keeps earlier TLS files or an earlier root token.",
                flag(!self.credentials.refusals().is_empty()),
            ),
            (
                "watchers",
                "Watches that are open on this node.",
                self.accounts.used(Resource::Watches) as f64,
            ),
            ("log_bytes", "The size of the log's entries.", self.vitals.log_bytes() as f64),
            ("term", "This node's election term.", status.term as f64),
            (
                "applied_age_seconds",
                "The age of the last commit or tick applied here.",
                age(status.applied_timestamp),
            ),
            (
                "clock_skew_seconds",
                "This node's clock minus the median of the voters'.",
                status.clock_skew_ms as f64 / 1000.0,
            ),
            (
                "watermark_age_seconds",
                "How far the watermark trails cluster time.",
                age(status.watermark),
            ),
            ("history_seconds", "How far it is set to trail.", self.history.get().as_secs_f64()),
            (
                "open_transactions",
                "Server-held transactions on this node.",
                status.open_transactions as f64,
            ),
            (
                "oldest_snapshot_age_seconds",
                "The age of the oldest snapshot held on this node, or 0.",
                age(status.oldest_snapshot.unwrap_or(0)),
            ),
            ("keys", "Keys that are present.", status.keys as f64),
            ("leases", "Leases that have not ended.", self.replica.store().lease_count() as f64),
            ("versions", "Versions that are stored.", status.versions as f64),
            (
                "cache_bytes",
                "The memory that cached data takes.",
                self.replica.store().cached_bytes() as f64,
            ),
            ("disk_used_bytes", "The size of the data directory.", status.disk_bytes as f64),
            ("disk_free_bytes", "The space left on its filesystem.", status.free_bytes as f64),
            (
                "out_of_space",
                "Whether this node has new values refused.",
                flag(status.out_of_space),
            ),
        ] {
            out.encode_descriptor(name, help, None, Gauge)?.encode_gauge(&value)?;
        }
        Ok(())
    }
}

impl Collector for Scrape {
    fn encode(&self, out: DescriptorEncoder<'_>) -> fmt::Result {
        self.metrics.write(&self.status, &self.connections, out)
    }
}

fn count(mut encoder: MetricEncoder<'_>, value: u64) -> fmt::Result {
    encoder.encode_counter::<NoLabelSet, _, u64>(&value, None)
}

fn buckets(mut encoder: MetricEncoder<'_>, histogram: &Histogram) -> fmt::Result {
    let counts = histogram.counts();
    let bounds = BOUNDS_US.iter().map(|&us| us as f64 / 1e6).chain([f64::MAX]);
    let buckets: Vec<_> = bounds.zip(counts).collect();
    encoder.encode_histogram::<NoLabelSet>(
        histogram.sum().as_secs_f64(),
        counts.iter().sum(),
        &buckets,
        None,
    )
}
