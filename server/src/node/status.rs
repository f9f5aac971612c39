//! The cluster's status: each node's own account of itself, and a verdict on the whole.

use std::time::Duration;

use futures::future::join_all;
use neap_proto::{
    Result, Timestamp, text,
    v1::{NodeStatus, StatusResponse, node_status::Role, status_response::Health},
};
use tokio::time::Instant;

use super::{Node, divergence::Comparison, health::LAG_LIMIT, time_left};
use crate::{
    NodeId,
    host::{self, blocking},
    mvcc::unfinished_restore,
    pb::{self, call},
    transport::expect_reply,
};

const TIMEOUT: Duration = Duration::from_millis(1500);
/// Less than this is not worth an operator's attention: nothing depends on clocks agreeing.
const NOTABLE_SKEW_MS: u64 = 2000;
const CERTIFICATE_NOTICE: Duration = Duration::from_secs(30 * 24 * 60 * 60);

impl Node {
    pub(super) async fn own_status(&self) -> NodeStatus {
        let path = self.config.data_dir.clone();
        let disk_bytes = blocking(move || host::disk().used_bytes(&path)).await;
        let (view, store) = (self.raft.view(), self.raft.store());
        let median_ms = self.median_clock().map(Timestamp::unix_ms);
        let skew = median_ms.map(|median_ms| host::wall_clock_ms() as i64 - median_ms as i64);
        let ahead_ms =
            median_ms.map(|median_ms| store.applied().unix_ms().saturating_sub(median_ms));
        NodeStatus {
            role: view.role.into(),
            client_address: self.client_address(),
            version: env!("CARGO_PKG_VERSION").into(),
            engine: self.engine.to_string(),
            term: view.term,
            applied_index: self.raft.applied_index().unwrap_or(0),
            first_log_index: self.raft.log_indexes().start,
            applied_timestamp: store.applied().get(),
            watermark: store.watermark().get(),
            keys: store.keys(),
            versions: store.versions(),
            open_transactions: self.txns.open_count() as u64,
            oldest_snapshot: self.holds.oldest().map(Into::into),
            clock_skew_ms: skew.unwrap_or(0),
            disk_bytes,
            free_bytes: self.space.free(),
            out_of_space: self.space.room() == 0 && !self.raft.is_taking_copy(),
            sick: self.raft.vitals.sickness().is_some(),
            problems: self.own_problems(),
            timestamps_ahead_ms: ahead_ms.unwrap_or(0),
            certificate_end: self.certificate_end().map(Timestamp::get),
            protocol: crate::transport::Protocols::OWN.newest,
            ..self.listing(self.id)
        }
    }

    fn certificate_end(&self) -> Option<Timestamp> {
        self.credentials.tls()?.end
    }

    fn own_problems(&self) -> Vec<String> {
        let mut problems = Vec::from_iter(self.raft.vitals.sickness().map(|sick| sick.to_string()));
        let sync_time = self.raft.vitals.sync_time();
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
        problems.into_iter().map(|problem| format!("node {} {problem}", self.id)).collect()
    }

    /// What is known of a node without asking it.
    fn listing(&self, id: NodeId) -> NodeStatus {
        let view = self.raft.view();
        NodeStatus {
            id: id.get(),
            voter: view.voters.contains(&id),
            peer_address: self.peer_address(id).unwrap_or_default(),
            ..NodeStatus::default()
        }
    }

    pub async fn status(&self, local: bool, deadline: Instant) -> StatusResponse {
        let mut status = StatusResponse {
            cluster_id: self.cluster_id.clone(),
            node_id: self.id.get(),
            ..StatusResponse::default()
        };
        let (mut reads, mut writes) = (true, true);
        if !local {
            let deadline = deadline.min(Instant::now() + TIMEOUT);
            // The verdict is put to the test, not inferred. The write is an entry that changes nothing.
            let (read, write, others) = tokio::join!(
                self.latest(deadline),
                self.propose(None, deadline),
                join_all(self.others().into_iter().map(|id| self.ask(id, deadline)))
            );
            status.nodes = others;
            (reads, writes) = (read.is_ok(), write.is_ok());
            status.problems.extend(match (read, write) {
                (Err(_), Ok(_)) if self.is_sick(self.id) => None,
                (Err(error), Ok(_)) => {
                    Some(format!("node {} cannot serve reads: {error}", self.id))
                }
                (Err(error), Err(_)) => Some(error.to_string()),
                (Ok(_), Err(write)) => Some(format!("a write did not commit: {}", write.cause)),
                (Ok(_), Ok(_)) => None,
            });
        }
        let serving = reads || writes;
        status.nodes.push(self.own_status().await);
        status.nodes.sort_by_key(|node| node.id);
        status.leader = self.raft.view().leader.filter(|_| serving).map(NodeId::get);
        status.watermark = self.raft.store().watermark().get();
        status.cluster_time = self.now().get();
        status.history_ms = self.history().as_millis() as u64;
        status.protocol = self.raft.store().protocol();
        status.restoring = self.raft.store().is_restoring();
        if !local {
            status.problems.extend(status.restoring.then(|| unfinished_restore().to_string()));
            if let Comparison::Undecided(id) = self.compare_digests() {
                status.problems.push(format!(
                    "nodes {} and {id} have reached different results, and no majority says which is right",
                    self.id
                ));
            }
            let newest = status.nodes.iter().map(|node| node.applied_timestamp).max().unwrap_or(0);
            let leader = status.nodes.iter().find(|node| Some(node.id) == status.leader);
            let log_start = leader.map_or(0, |leader| leader.first_log_index);
            status
                .problems
                .extend(status.nodes.iter().flat_map(|node| problems(node, newest, log_start)));
            let ahead_ms = status.nodes.iter().map(|node| node.timestamps_ahead_ms).max();
            status.problems.extend(ahead_ms.filter(|&ms| ms > NOTABLE_SKEW_MS).map(|ms| {
                format!(
                    "the timestamps are {} ahead of the clocks. They, and with them TTLs and the watermark, run a \
                     tenth slower until the clocks catch up, in about {}",
                    seconds(ms),
                    seconds(ms.saturating_mul(10))
                )
            }));
            let voters = status.nodes.iter().filter(|node| node.voter);
            let sound =
                voters.clone().filter(|node| node.role() != Role::Unreachable && !node.sick);
            let can_commit = writes || reads && sound.count() > voters.count() / 2;
            status.set_health(match (can_commit, status.problems.is_empty()) {
                (false, _) => Health::Unavailable,
                (true, false) => Health::Degraded,
                (true, true) => Health::Healthy,
            });
        }
        status
    }

    async fn ask(&self, id: NodeId, deadline: Instant) -> NodeStatus {
        let asked: Result<_> = async {
            let reply = self
                .peer(id)?
                .control
                .call(call::Kind::Status(pb::Empty {}), time_left(deadline))
                .await;
            Ok(expect_reply!(reply, Status)?)
        }
        .await;
        // A node that is still catching up does not know its own listing.
        let listing = self.listing(id);
        match asked {
            Ok(status) => {
                NodeStatus { voter: listing.voter, peer_address: listing.peer_address, ..status }
            }
            Err(_) => listing,
        }
    }
}

fn seconds(ms: u64) -> String {
    text::print_duration(Duration::from_secs(ms.saturating_add(500) / 1000))
}

fn problems(node: &NodeStatus, newest_applied: u64, log_start: u64) -> Vec<String> {
    let id = node.id;
    if node.role() == Role::Unreachable {
        let address = text::print(node.peer_address.as_bytes());
        return vec![format!("node {id} does not answer at {address:.300}")];
    }
    let mut problems = node.problems.clone();
    let lag_ms = Timestamp::from(newest_applied - node.applied_timestamp).unix_ms();
    let is_behind = Duration::from_millis(lag_ms) > LAG_LIMIT;
    if node.applied_timestamp == 0 && newest_applied != 0 {
        problems.push(format!("node {id} is catching up from the start"));
    } else if is_behind {
        problems.push(format!("node {id} is {} behind", seconds(lag_ms)));
    } else if node.applied_index.saturating_add(1) < log_start {
        problems.push(format!("node {id} is behind the start of the leader's log"));
    }
    if node.out_of_space {
        let effect =
            if node.voter && !node.sick && !is_behind { ", so new values are refused" } else { "" };
        problems.push(format!(
            "node {id} is out of space, with {} MiB free{effect}",
            node.free_bytes >> 20
        ));
    }
    if node.clock_skew_ms.unsigned_abs() > NOTABLE_SKEW_MS {
        let way = if node.clock_skew_ms > 0 { "ahead of" } else { "behind" };
        let skew = seconds(node.clock_skew_ms.unsigned_abs());
        problems.push(format!("the clock of node {id} is {skew} {way} cluster time"));
    }
    problems
}
