//! The cluster's status: each node's own account of itself, and a verdict on the whole.

use std::time::Duration;

use futures::future::join_all;
use neap_proto::{
    Result, text,
    v1::{NodeStatus, StatusResponse, node_status::Role, status_response::Health},
};
use tokio::time::Instant;

use super::{Node, divergence::Comparison, time_left};
use crate::{
    NodeId, blocking, clock, data_dir,
    pb::{self, call},
    transport::expect_reply,
};

const TIMEOUT: Duration = Duration::from_millis(1500);
/// Less than this is not worth an operator's attention: nothing depends on clocks agreeing.
const NOTABLE_SKEW_MS: u64 = 2000;
const NOTABLE_LAG_MS: u64 = 5000;

impl Node {
    pub(super) async fn own_status(&self) -> NodeStatus {
        let path = self.config.data_dir.clone();
        let disk_bytes = blocking(move || data_dir::disk_bytes(&path)).await;
        let (view, store) = (self.raft.view(), self.raft.store());
        let skew =
            self.cluster_time().map(|now| clock::wall_clock_ms() as i64 - now.unix_ms() as i64);
        NodeStatus {
            role: view.role.into(),
            client_address: self.config.listen.clone(),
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
            out_of_space: self.space.room() == 0,
            protocol: crate::transport::Protocols::OWN.newest,
            ..self.listing(self.id)
        }
    }

    /// What is known of a node without asking it.
    fn listing(&self, id: NodeId) -> NodeStatus {
        let view = self.raft.view();
        NodeStatus {
            id: id.get(),
            voter: view.voters.contains(&id),
            peer_address: view
                .members
                .get(&id)
                .map(|member| member.address.clone())
                .unwrap_or_default(),
            ..NodeStatus::default()
        }
    }

    pub async fn status(&self, local: bool, deadline: Instant) -> StatusResponse {
        let mut status = StatusResponse {
            cluster_id: self.cluster_id.clone(),
            node_id: self.id.get(),
            ..StatusResponse::default()
        };
        let mut serving = true;
        if !local {
            let deadline = deadline.min(Instant::now() + TIMEOUT);
            // The verdict is put to the test, not inferred.
            let read = self.latest(deadline);
            let (read, others) = tokio::join!(
                read,
                join_all(self.others().into_iter().map(|id| self.ask(id, deadline)))
            );
            status.nodes = others;
            serving = read.is_ok();
            status.problems.extend(read.err().map(|error| error.to_string()));
        }
        status.nodes.push(self.own_status().await);
        status.nodes.sort_by_key(|node| node.id);
        status.leader = self.raft.view().leader.filter(|_| serving).map(NodeId::get);
        status.watermark = self.raft.store().watermark().get();
        status.cluster_time = self.now().get();
        status.history_ms = self.history().as_millis() as u64;
        status.protocol = self.raft.store().protocol();
        status.restoring = self.raft.store().is_restoring();
        if !local {
            status
                .problems
                .extend(self.raft.store().check_whole().err().map(|error| error.to_string()));
            if let Comparison::Undecided(id) = self.compare_digests() {
                status.problems.push(format!(
                    "nodes {} and {id} have reached different results, and no majority says which is right",
                    self.id
                ));
            }
            let newest = status.nodes.iter().map(|node| node.applied_timestamp).max().unwrap_or(0);
            status.problems.extend(status.nodes.iter().flat_map(|node| problems(node, newest)));
            status.set_health(match (serving, status.problems.is_empty()) {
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

    /// Whether a call made now would probably be served.
    pub async fn is_ready(&self) -> bool {
        self.latest(Instant::now() + TIMEOUT).await.is_ok()
    }
}

fn problems(node: &NodeStatus, newest_applied: u64) -> Vec<String> {
    let id = node.id;
    if node.role() == Role::Unreachable {
        return vec![format!("node {id} does not answer at {}", node.peer_address)];
    }
    let seconds = |ms: u64| text::print_duration(Duration::from_secs((ms + 500) / 1000));
    let mut problems = Vec::new();
    let lag_ms = neap_proto::Timestamp::from(newest_applied - node.applied_timestamp).unix_ms();
    if node.applied_timestamp == 0 && newest_applied != 0 {
        problems.push(format!("node {id} is catching up from the start"));
    } else if lag_ms > NOTABLE_LAG_MS {
        problems.push(format!("node {id} is {} behind", seconds(lag_ms)));
    }
    if node.out_of_space {
        let effect = if node.voter { ", so new values are refused" } else { "" };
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
