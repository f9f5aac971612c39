//! `lease`: grants, renews, revokes and lists leases.

use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use neap_client::{Client, Lease};
use neap_proto::text;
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
    let to_json =
        |id: u64, ttl: Duration| json!({ "lease": id.to_string(), "ttl_ms": ttl.as_millis() });
    match command {
        Command::Grant { ttl } => {
            let id = client.grant_lease(ttl).await?;
            out.result(id, || to_json(id, ttl))
        }
        Command::Renew { id } => {
            let ttl = client.renew_lease(id).await?;
            out.result(format_args!("renewed for {}", text::print_duration(ttl)), || {
                to_json(id, ttl)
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
            let in_full = |lease: &Lease| {
                let mut json = to_json(lease.id, lease.ttl);
                json["remaining_ms"] = json!(lease.remaining.as_millis());
                json["keys"] = lease.keys.into();
                json["owner"] = lease.owner.clone().into();
                json
            };
            out.result(
                output::table(["ID", "TTL", "LEFT", "KEYS", "OWNER"], leases.iter().map(row)),
                || json!({ "leases": leases.iter().map(in_full).collect::<Vec<_>>() }),
            )
        }
    }
}
