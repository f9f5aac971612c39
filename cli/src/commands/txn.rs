//! `txn`: finds and ends what holds back collection.

use std::time::Duration;

use neap_client::{
    Client,
    status::{OpenKind, OpenTransaction},
};
use neap_proto::text;
use serde_json::json;

use crate::{
    failure::{Exit, Failure, Outcome},
    output::{self, Output},
};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// List the open transactions, pins and scans, oldest snapshot first
    List,
    /// End one of them
    Abort {
        /// Its id from `txn list`
        id: String,
    },
}

pub async fn run(client: &Client, command: Option<Command>, out: &mut Output) -> Outcome {
    if let Some(Command::Abort { id }) = command {
        return match client.abort_transaction(&id).await? {
            true => out.result(format_args!("aborted {id}"), || json!({ "aborted": id })),
            false => Err(Failure::new(Exit::NotFound, format!("{id} is not open"))),
        };
    }
    let open = client.open_transactions().await?;
    for node in &open.unreachable {
        output::note(format_args!(
            "node {node} did not answer, so what is open there is not listed"
        ));
    }
    let table = output::table(
        ["ID", "KIND", "NODE", "OPEN FOR", "SNAPSHOT", "TOKEN", "FROM"],
        open.transactions.iter().map(row),
    );
    out.result(table, || {
        let listed = open.transactions.iter().map(|open| {
            json!({
                "id": open.id,
                "kind": kind(open),
                "node": open.node_id,
                "age_ms": open.age_ms,
                "snapshot": open.snapshot.map(|snapshot| snapshot.to_string()),
                "token": open.token,
                "address": open.address,
            })
        });
        json!({ "transactions": listed.collect::<Vec<_>>(), "unreachable": open.unreachable })
    })
}

fn kind(open: &OpenTransaction) -> &'static str {
    match open.kind() {
        OpenKind::Transaction => "transaction",
        OpenKind::Pin => "pin",
        OpenKind::Scan => "scan",
    }
}

fn row(open: &OpenTransaction) -> [String; 7] {
    [
        open.id.clone(),
        kind(open).into(),
        open.node_id.to_string(),
        text::print_duration(Duration::from_secs(open.age_ms / 1000)),
        open.snapshot.map_or("-".into(), |snapshot| text::print_time(snapshot.into())),
        if open.token.is_empty() { "-".into() } else { open.token.clone() },
        open.address.clone(),
    ]
}
