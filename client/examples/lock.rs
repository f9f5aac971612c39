//! A lock that frees itself if its holder dies, and writes that are fenced by it.
//!
//! A holder that is paused for longer than the TTL does not know that it has lost the lock. So each write is made
//! conditional on the lock. A system outside Neap can instead keep the highest `fence` that it has seen, and refuse
//! lower ones.

use std::time::Duration;

use neap_client::{Batch, Client, ErrorKind, Lock, Result};

const LOCK: &str = "example/lock/holders";
const REPORT: &str = "example/lock/report";
const TTL: Duration = Duration::from_secs(10);

async fn write_report(db: &Client, lock: &Lock, name: &str) -> Result<()> {
    match db.write(Batch::new().if_held(lock).put(REPORT, name)).await {
        Ok(_) => println!("{name} wrote the report"),
        Err(error) if error.kind() == ErrorKind::ConditionFailed => {
            println!("{name} was fenced off")
        }
        Err(error) => return Err(error),
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let endpoints = std::env::var("NEAP_ENDPOINTS").unwrap_or("127.0.0.1:7400".into());
    let db = neap_client::connect(endpoints.split(',')).await?;
    let (one, other) = (db.session(TTL).await?, db.session(TTL).await?);

    let first = one.lock(LOCK).await?;
    write_report(&db, &first, "first").await?;

    // Its lease ends, as it would if the holder stalled for the TTL. That lets the next one in.
    let (second, _) = tokio::try_join!(other.lock(LOCK), db.revoke_lease(one.lease()))?;
    write_report(&db, &second, "second").await?;
    write_report(&db, &first, "first").await?;
    other.close().await
}
