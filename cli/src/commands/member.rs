//! `member`: lists and changes the cluster's nodes.

use std::time::Duration;

use neap_client::{Client, status::NodeStatus};
use serde_json::json;

use super::{admin::patient, status::role};
use crate::{
    failure::Outcome,
    output::{self, Output},
};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// List the nodes
    List,
    /// Add a node as a learner, which gets the data and serves calls but does not vote
    Add {
        /// An id that this cluster has never had
        id: u64,
        /// Where the other nodes will reach it
        #[arg(value_name = "HOST:PORT")]
        peer_address: String,
    },
    /// Wait for a learner to catch up, and make it a voter
    Promote {
        /// The learner's id
        id: u64,
    },
    /// Remove a node for good
    Remove {
        /// The node's id
        id: u64,
    },
    /// Hand the lead to another voter
    TransferLeader {
        /// The next leader [default: the voter that is furthest along]
        id: Option<u64>,
    },
}

pub async fn run(
    client: &Client,
    command: Command,
    timeout: Option<Duration>,
    out: &mut Output,
) -> Outcome {
    match command {
        Command::List => list(&client.status().await?.nodes, out),
        Command::Add { id, peer_address } => {
            let mut peers: Vec<_> = client.status().await?.nodes;
            client.add_member(id, &peer_address).await?;
            peers.retain(|node| node.id != id);
            let peers = peers.iter().map(|node| format!("{}={},", node.id, node.peer_address));
            let peers = format!("{}{id}={peer_address}", peers.collect::<String>());
            out.result(
                format_args!("added node {id} as a learner"),
                || json!({ "added": id, "peers": peers }),
            )?;
            out.flush()?;
            output::note(format_args!(
                "Start it, with an empty data directory, its own --listen, and TLS and a root token as the \
                 others have:\n    \
                 neap serve --id {id} --join --peers {peers}\n\
                 Then, to make it a voter:\n    neap member promote {id}"
            ));
            Ok(())
        }
        Command::Promote { id } => {
            // Only a learner that is running is worth a long wait.
            let nodes = client.status().await?.nodes;
            let running = nodes.iter().any(|node| node.id == id && !node.version.is_empty());
            let client = if running { patient(client, timeout).await? } else { client.clone() };
            client.promote_member(id).await?;
            out.result(format_args!("node {id} is a voter"), || json!({ "promoted": id }))
        }
        Command::Remove { id } => {
            client.remove_member(id).await?;
            out.result(format_args!("removed node {id}"), || json!({ "removed": id }))
        }
        Command::TransferLeader { id } => {
            let leader = client.transfer_leader(id).await?;
            out.result(format_args!("node {leader} leads"), || json!({ "leader": leader }))
        }
    }
}

fn list(nodes: &[NodeStatus], out: &mut Output) -> Outcome {
    let row = |node: &NodeStatus| {
        let votes = if node.voter { "yes" } else { "no" };
        [
            node.id.to_string(),
            role(node).into(),
            votes.into(),
            node.peer_address.clone(),
            node.client_address.clone(),
        ]
    };
    let member = |node: &NodeStatus| {
        json!({
            "id": node.id,
            "role": role(node),
            "voter": node.voter,
            "peer_address": node.peer_address,
            "client_address": Some(&node.client_address).filter(|address| !address.is_empty()),
        })
    };
    let table = output::table(["NODE", "ROLE", "VOTER", "PEER", "CLIENT"], nodes.iter().map(row));
    out.result(table, || json!({ "members": nodes.iter().map(member).collect::<Vec<_>>() }))
}
