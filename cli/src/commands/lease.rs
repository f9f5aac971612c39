//! `lease`: grants, renews, revokes and lists leases.

use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use neap_client::{Client, Lease};
use neap_proto::{json, text, whole_ms};
use serde_json::json;

use crate::{
    failure::Outcome,
    output::{self, Output},
};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Make a lease, and print its id
    Grant {
        /// How long it lasts after each renewal, such as 10s
        #[arg(value_parser = text::parse_duration)]
        ttl: Duration,
    },
    /// Give a lease its full time again
    Renew {
        /// The lease's id
        #[arg(value_parser = id())]
        id: u64,
    },
    /// End a lease and delete its keys, and print that commit's timestamp
    Revoke {
        /// The lease's id
        #[arg(value_parser = id())]
        id: u64,
    },
    /// List the leases
    List,
}

pub fn id() -> RangedU64ValueParser {
    RangedU64ValueParser::new().range(1..)
}

pub async fn run(client: &Client, command: Command, out: &mut Output) -> Outcome {
    let to_json = |id, ttl| json::Lease { lease: json::Number(id), ttl_ms: whole_ms(ttl) };
    match command {
        Command::Grant { ttl } => {
            let id = client.grant_lease(ttl).await?;
            out.result(id, || json!(to_json(id, ttl)))
        }
        Command::Renew { id } => {
            let ttl = client.renew_lease(id).await?;
            out.result(format_args!("renewed for {}", text::print_duration(ttl)), || {
                json!(to_json(id, ttl))
            })
        }
        Command::Revoke { id } => out.committed(client.revoke_lease(id).await?),
        Command::List => {
            let leases = client.leases().await?;
            let row = |lease: &Lease| {
                [
                    lease.id.to_string(),
                    text::print_duration(lease.ttl),
                    format!("{:.1}s", lease.remaining.as_secs_f64()),
                    lease.keys.to_string(),
                    lease.owner.clone().unwrap_or_else(|| "-".into()),
                ]
            };
            let in_full = |lease: &Lease| json::ListedLease {
                lease: to_json(lease.id, lease.ttl),
                remaining_ms: whole_ms(lease.remaining),
                keys: lease.keys,
                owner: lease.owner.clone(),
            };
            out.result(
                output::table(["ID", "TTL", "LEFT", "KEYS", "OWNER"], leases.iter().map(row)),
                || json!({ "leases": leases.iter().map(in_full).collect::<Vec<_>>() }),
            )
        }
    }
}
