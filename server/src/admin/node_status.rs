//! This node's own account of itself.

use std::{sync::Arc, time::Duration};

use neap_proto::{Timestamp, text, v1::NodeStatus};

use crate::{
    Config, NodeId,
    cluster::{Addresses, ClusterTime, Space},
    credentials::Credentials,
    host::{self, blocking},
    raft::{Cluster, Vitals},
    replica::Replica,
    snapshots::OpenSnapshots,
    txn::Transactions,
};

const CERTIFICATE_NOTICE: Duration = Duration::from_secs(30 * 24 * 60 * 60);

#[derive(derive_new::new)]
#[allow(clippy::too_many_arguments)]
pub(crate) struct OwnStatus {
    cluster: Arc<Cluster>,
    vitals: Arc<Vitals>,
    replica: Arc<Replica>,
    config: Arc<Config>,
    credentials: Arc<Credentials>,
    time: Arc<ClusterTime>,
    addresses: Arc<Addresses>,
    space: Arc<Space>,
    snapshots: Arc<OpenSnapshots>,
    transactions: Arc<Transactions>,
}

impl OwnStatus {
    pub async fn get(&self) -> NodeStatus {
        let path = self.config.data_dir.clone();
        let disk_bytes = blocking(move || host::disk().used_bytes(&path)).await;
        let (view, store) = (self.cluster.view(), self.replica.store());
        let median_ms = self.time.median_clock().map(Timestamp::unix_ms);
        let skew = median_ms.map(|median_ms| host::wall_clock_ms() as i64 - median_ms as i64);
        let ahead_ms =
            median_ms.map(|median_ms| store.applied().unix_ms().saturating_sub(median_ms));
        NodeStatus {
            role: view.role.into(),
            client_address: self.addresses.client_address(),
            version: env!("CARGO_PKG_VERSION").into(),
            engine: self.config.engine.unwrap_or_default().to_string(),
            term: view.term,
            applied_index: self.replica.applied_index().unwrap_or_default().get(),
            first_log_index: self.vitals.log_indexes().start.get(),
            applied_timestamp: store.applied().get(),
            watermark: store.watermark().get(),
            keys: store.keys(),
            versions: store.versions(),
            open_transactions: self.transactions.open_count() as u64,
            oldest_snapshot: self.snapshots.oldest().map(Into::into),
            clock_skew_ms: skew.unwrap_or(0),
            disk_bytes,
            free_bytes: self.space.free(),
            out_of_space: self.space.room() == 0 && !self.replica.is_taking_copy(),
            sick: self.vitals.sickness().is_some(),
            problems: self.problems(),
            timestamps_ahead_ms: ahead_ms.unwrap_or(0),
            certificate_end: self.certificate_end().map(Timestamp::get),
            protocol: crate::transport::Protocols::OWN.newest,
            catch_up: self.replica.catch_up(),
            warnings: Vec::from_iter(
                store.power_loss_risk().map(|risk| format!("node {} {risk}", self.cluster.id)),
            ),
            ..self.listing(self.cluster.id)
        }
    }

    fn certificate_end(&self) -> Option<Timestamp> {
        self.credentials.tls()?.end
    }

    fn problems(&self) -> Vec<String> {
        let mut problems = Vec::from_iter(self.vitals.sickness().map(|sick| sick.to_string()));
        let sync_time = self.vitals.sync_time();
        if problems.is_empty() && sync_time > self.config.election_timeout {
            let sync_time =
                text::print_duration(Duration::from_millis(sync_time.as_millis() as u64));
            problems.push(format!("takes {sync_time} to sync its log; check its disk"));
        }
        problems.extend(self.credentials.refusals());
        // Certificates are checked by each machine's own clock.
        let now = Timestamp::from_unix_ms(host::wall_clock_ms());
        if let Some(end) =
            self.certificate_end().filter(|&end| end < now.saturating_add(CERTIFICATE_NOTICE))
        {
            let ends = if end < now { "ended" } else { "ends" };
            problems.push(format!(
                "has a certificate that {ends} at {}; renew it",
                text::print_time(end)
            ));
        }
        problems.into_iter().map(|problem| format!("node {} {problem}", self.cluster.id)).collect()
    }

    /// What is known of a node without asking it.
    pub fn listing(&self, id: NodeId) -> NodeStatus {
        let view = self.cluster.view();
        NodeStatus {
            id: id.get(),
            voter: view.voters.contains(&id),
            peer_address: self.addresses.peer_address(id).unwrap_or_default(),
            ..NodeStatus::default()
        }
    }
}
