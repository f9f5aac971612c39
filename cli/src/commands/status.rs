//! `status`: a plain verdict, then a table of the nodes.

use std::time::Duration;

use neap_client::{
    Client, Timestamp,
    status::{ClusterStatus, Health, NodeStatus, Role},
};
use neap_proto::text;
use serde_json::{Value, json};

use super::feed;
use crate::{
    failure::{Exit, Failure, Outcome},
    output::{self, Output},
};

const COLUMNS: [&str; 10] =
    ["NODE", "ROLE", "CLIENT", "PEER", "APPLIED", "KEYS", "VERSIONS", "TXNS", "DISK", "SKEW"];

pub async fn run(client: &Client, out: &mut Output) -> Outcome {
    let status = client.status().await?;
    out.result(output::harmless(&report(&status)), || to_json(&status))?;
    match status.health() {
        Health::Unavailable => Err(Failure::new(Exit::Unavailable, "the cluster is unavailable")),
        _ => Ok(()),
    }
}

fn report(status: &ClusterStatus) -> String {
    let mut lines = vec![verdict(status)];
    lines.extend(status.problems.iter().map(|problem| format!("  - {problem}")));
    let warnings = status.nodes.iter().flat_map(|node| &node.warnings);
    lines.extend(warnings.map(|warning| format!("  - warning: {warning}")));
    lines.push(String::new());
    lines.push(output::table(COLUMNS, status.nodes.iter().map(row)));
    lines.push(String::new());
    if !status.feeds.is_empty() {
        lines.extend([feed::table(&status.feeds), String::new()]);
    }
    let watermark = match Timestamp::from(status.watermark) {
        Timestamp::ZERO => "0".into(),
        watermark => format!("{watermark} ({})", text::print_time(watermark)),
    };
    let history = text::print_duration(Duration::from_millis(status.history_ms));
    lines.push(format!("watermark {watermark}, history {history}"));
    let held = status.nodes.iter().filter_map(|node| Some((node.oldest_snapshot?, node.id))).min();
    if let Some((snapshot, node)) = held {
        let time = text::print_time(snapshot.into());
        lines.push(format!("oldest open snapshot {snapshot} ({time}), on node {node}"));
    }
    lines.join("\n")
}

fn verdict(status: &ClusterStatus) -> String {
    let up = status.nodes.iter().filter(|node| node.role() != Role::Unreachable).count();
    let nodes = format!("{up} of {} up", output::count(status.nodes.len() as u64, "node"));
    match (status.health(), status.leader) {
        (Health::Unavailable, Some(leader)) => {
            format!("{}: {nodes}, node {leader} leads, but no write can commit", health(status))
        }
        (_, None) => {
            format!("{}: {nodes}, no leader with a quorum; only stale reads work", health(status))
        }
        (_, Some(leader)) => format!("{}: {nodes}, node {leader} leads", health(status)),
    }
}

fn row(node: &NodeStatus) -> [String; COLUMNS.len()] {
    let known = |cell: String| if node.role() == Role::Unreachable { "-".into() } else { cell };
    [
        node.id.to_string(),
        format!("{}{}", role(node), if node.sick { " (sick)" } else { "" }),
        known(node.client_address.clone()),
        node.peer_address.clone(),
        known(node.applied_index.to_string()),
        known(node.keys.to_string()),
        known(node.versions.to_string()),
        known(node.open_transactions.to_string()),
        known(output::size(node.disk_bytes)),
        known(format!("{:+}ms", node.clock_skew_ms)),
    ]
}

fn to_json(status: &ClusterStatus) -> Value {
    json!({
        "health": health(status),
        "problems": status.problems,
        "restoring": status.restoring,
        "protocol": status.protocol.max(1),
        "cluster_id": status.cluster_id,
        "answered_by": status.node_id,
        "leader": status.leader,
        "watermark": status.watermark.to_string(),
        "cluster_time": status.cluster_time.to_string(),
        "history_ms": status.history_ms,
        "nodes": status.nodes.iter().map(node_json).collect::<Vec<_>>(),
        "feeds": feed::to_json(&status.feeds),
    })
}

fn node_json(node: &NodeStatus) -> Value {
    // What an unreachable node holds is unknown, not zero.
    let known = |value: Value| if node.role() == Role::Unreachable { Value::Null } else { value };
    json!({
        "id": node.id,
        "role": role(node),
        "voter": node.voter,
        "peer_address": node.peer_address,
        "client_address": known(json!(node.client_address)),
        "free_bytes": known(json!(node.free_bytes)),
        "out_of_space": known(json!(node.out_of_space)),
        "sick": known(json!(node.sick)),
        "timestamps_ahead_ms": known(json!(node.timestamps_ahead_ms)),
        "certificate_end": node.certificate_end.map(|end| end.to_string()),
        "version": known(json!(node.version)),
        "protocol": known(json!(node.protocol)),
        "engine": known(json!(node.engine)),
        "term": known(json!(node.term)),
        "applied_index": known(json!(node.applied_index)),
        "first_log_index": known(json!(node.first_log_index)),
        "applied_timestamp": known(json!(node.applied_timestamp.to_string())),
        "watermark": known(json!(node.watermark.to_string())),
        "keys": known(json!(node.keys)),
        "versions": known(json!(node.versions)),
        "open_transactions": known(json!(node.open_transactions)),
        "oldest_snapshot": node.oldest_snapshot.map(|snapshot| snapshot.to_string()),
        "clock_skew_ms": known(json!(node.clock_skew_ms)),
        "disk_bytes": known(json!(node.disk_bytes)),
        "catch_up": node.catch_up.map(|copy| json!({
            "done_bytes": copy.done_bytes,
            "total_bytes": copy.total_bytes,
            "fetched_bytes": copy.fetched_bytes,
        })),
        "warnings": node.warnings,
    })
}

fn health(status: &ClusterStatus) -> &'static str {
    match status.health() {
        Health::Healthy => "healthy",
        Health::Degraded => "degraded",
        Health::Unavailable => "unavailable",
        Health::Unspecified => "unknown",
    }
}

pub(super) fn role(node: &NodeStatus) -> &'static str {
    match node.role() {
        Role::Leader => "leader",
        Role::Follower => "follower",
        Role::Candidate => "candidate",
        Role::Learner => "learner",
        Role::Unreachable => "unreachable",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unreachable_node_shows_no_figures() {
        let leader = NodeStatus {
            id: 1,
            role: Role::Leader.into(),
            client_address: "a:7400".into(),
            peer_address: "a:7401".into(),
            keys: 12,
            ..Default::default()
        };
        let down = NodeStatus { id: 2, peer_address: "b:7401".into(), ..Default::default() };
        let status = ClusterStatus {
            health: Health::Degraded.into(),
            problems: vec!["node 2 is unreachable".into()],
            leader: Some(1),
            history_ms: 600_000,
            nodes: vec![leader, down],
            ..Default::default()
        };
        let expected = "\
degraded: 1 of 2 nodes up, node 1 leads
  - node 2 is unreachable

NODE  ROLE         CLIENT  PEER    APPLIED  KEYS  VERSIONS  TXNS  DISK  SKEW
1     leader       a:7400  a:7401  0        12    0         0     0 B   +0ms
2     unreachable  -       b:7401  -        -     -         -     -     -

watermark 0, history 10m";
        assert_eq!(report(&status), expected);
        assert_eq!(to_json(&status)["nodes"][1]["keys"], Value::Null);
    }
}
