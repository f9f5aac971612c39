//! The cluster's status: each node's own account of itself, and a verdict on the whole.

use std::{sync::Arc, time::Duration};

use neap_proto::{
    Result, Timestamp, text,
    v1::{
        NodeStatus, StatusResponse,
        node_status::{CatchUp, Role},
        status_response::Health,
    },
};
use tokio::time::Instant;

use super::node_status::OwnStatus;
use crate::{
    NodeId,
    cluster::{ClusterTime, Comparison, LAG_LIMIT, Reports, Router, compare_digests, time_left},
    gc::HistorySetting,
    kv::{Proposer, ReadBarrier},
    mvcc::{importing, unfinished_restore},
    pb::{self, call},
    raft::{Cluster, Vitals},
    replica::Replica,
    transport::Lane,
};

const TIMEOUT: Duration = Duration::from_millis(1500);
/// Less than this is not worth an operator's attention: nothing depends on clocks agreeing.
const NOTABLE_SKEW_MS: u64 = 2000;

#[derive(derive_new::new)]
#[allow(clippy::too_many_arguments)]
pub(crate) struct ClusterStatus {
    cluster: Arc<Cluster>,
    vitals: Arc<Vitals>,
    replica: Arc<Replica>,
    router: Arc<Router>,
    time: Arc<ClusterTime>,
    reports: Arc<Reports>,
    proposer: Arc<Proposer>,
    barrier: Arc<ReadBarrier>,
    history: Arc<HistorySetting>,
    node_status: Arc<OwnStatus>,
}

impl ClusterStatus {
    pub async fn get(&self, local: bool, deadline: Instant) -> StatusResponse {
        let mut status = StatusResponse {
            cluster_id: self.router.cluster_id().into(),
            node_id: self.cluster.id.get(),
            ..StatusResponse::default()
        };
        let (mut reads, mut writes) = (true, true);
        if !local {
            let deadline = deadline.min(Instant::now() + TIMEOUT);
            // The verdict is put to the test, not inferred. The write is an entry that changes nothing.
            let (read, write, others) = tokio::join!(
                self.barrier.pass(deadline),
                self.proposer.propose(None, deadline),
                self.ask_others(deadline)
            );
            status.nodes = others;
            (reads, writes) = (read.is_ok(), write.is_ok());
            status.problems.extend(match (read, write) {
                (Err(_), Ok(_)) if self.vitals.sickness().is_some() => None,
                (Err(error), Ok(_)) => {
                    Some(format!("node {} cannot serve reads: {error}", self.cluster.id))
                }
                (Err(error), Err(_)) => Some(error.to_string()),
                (Ok(_), Err(write)) => Some(format!("a write did not commit: {}", write.cause)),
                (Ok(_), Ok(_)) => None,
            });
        }
        let serving = reads || writes;
        status.nodes.push(self.node_status.get().await);
        status.nodes.sort_by_key(|node| node.id);
        status.leader = self.cluster.view().leader.filter(|_| serving).map(NodeId::get);
        status.watermark = self.replica.store().watermark().get();
        status.cluster_time = self.time.now().get();
        status.history_ms = self.history.get().as_millis() as u64;
        status.protocol = self.replica.store().protocol();
        status.restoring = self.replica.store().is_restoring();
        // The right to monitor does not include seeing keys.
        status.feeds = self.replica.store().list_feeds();
        status.feeds.iter_mut().for_each(|feed| feed.range = None);
        if !local {
            let expired = status.feeds.iter().filter_map(|feed| feed.check_live().err());
            status.problems.extend(expired.map(|error| error.to_string()));
            status.problems.extend(status.restoring.then(|| unfinished_restore().to_string()));
            status
                .problems
                .extend(self.replica.store().is_importing().then(|| importing().to_string()));
            if let Comparison::Undecided(id) =
                compare_digests(&self.cluster, &self.replica, &self.reports)
            {
                status.problems.push(format!(
                    "nodes {} and {id} have reached different results, and no majority says which is right",
                    self.cluster.id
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

    async fn ask_others(&self, deadline: Instant) -> Vec<NodeStatus> {
        let call = call::Kind::Status(pb::Empty {});
        let answers =
            self.router.ask_others::<NodeStatus>(Lane::Control, call, time_left(deadline)).await;
        let complete = |(id, answer): (NodeId, Result<NodeStatus>)| {
            // A node that is still catching up does not know its own listing.
            let listing = self.node_status.listing(id);
            match answer {
                Ok(status) => NodeStatus {
                    voter: listing.voter,
                    peer_address: listing.peer_address,
                    ..status
                },
                Err(_) => listing,
            }
        };
        answers.into_iter().map(complete).collect()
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
    if let Some(CatchUp { done_bytes, total_bytes, fetched_bytes }) = node.catch_up {
        let percent = done_bytes.saturating_mul(100) / total_bytes.max(1);
        let (total, fetched) = (total_bytes >> 20, fetched_bytes >> 20);
        problems.push(format!(
            "node {id} is catching up: it has {percent}% of a copy of {total} MiB, and has fetched {fetched} MiB"
        ));
    } else if node.applied_timestamp == 0 && newest_applied != 0 {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_blamed_for_its_lag_its_space_and_its_clock() {
        let at = |seconds: u64| Timestamp::from_unix_ms(1000 * seconds).get();
        let sound = NodeStatus {
            id: 2,
            role: Role::Follower.into(),
            voter: true,
            applied_timestamp: at(100),
            applied_index: 9,
            ..Default::default()
        };
        let told = |node: NodeStatus| problems(&node, at(100), 10).join("; ");
        assert_eq!(told(sound.clone()), "");
        assert_eq!(
            told(NodeStatus { applied_timestamp: at(70), ..sound.clone() }),
            "node 2 is 30s behind"
        );
        assert!(
            told(NodeStatus { applied_index: 8, ..sound.clone() })
                .contains("start of the leader's log")
        );
        assert!(
            told(NodeStatus { clock_skew_ms: -3000, ..sound.clone() })
                .contains("3s behind cluster time")
        );
        let catch_up =
            Some(CatchUp { done_bytes: 30 << 20, total_bytes: 40 << 20, fetched_bytes: 5 << 20 });
        assert_eq!(
            told(NodeStatus { catch_up, applied_timestamp: at(70), ..sound.clone() }),
            "node 2 is catching up: it has 75% of a copy of 40 MiB, and has fetched 5 MiB"
        );
        let full = NodeStatus { out_of_space: true, ..sound };
        assert!(told(full.clone()).ends_with("new values are refused"));
        assert!(told(NodeStatus { voter: false, ..full }).ends_with("MiB free"));
    }
}
