//! A lock that frees itself if its holder dies, with a fencing timestamp.
//!
//! A holder that is paused for longer than the TTL does not know that it has lost the lock. So each
//! write is made conditional on the lock's version. A system outside Neap can instead keep the highest
//! version that it has seen, and refuse lower ones.

use std::time::Duration;

use futures::TryStreamExt;
use neap_client::{Batch, Client, ErrorKind, KeyRange, Result, Timestamp};

const LOCK: &str = "example/lock/holder";
const REPORT: &str = "example/lock/report";

/// Waits for the lock, and returns the fencing timestamp.
async fn acquire(db: &Client, name: &str, ttl: Duration) -> Result<Timestamp> {
    let mut changes = db.watch(KeyRange::key(LOCK)).await?;
    loop {
        match db.write(Batch::new().if_absent(LOCK).put_with_ttl(LOCK, name, ttl)).await {
            Err(error) if error.kind() == ErrorKind::ConditionFailed => {}
            outcome => return outcome,
        }
        while changes.try_next().await?.is_some_and(|commit| commit.events.is_empty()) {}
    }
}

async fn write_report(db: &Client, fence: Timestamp, name: &str) -> Result<()> {
    match db.write(Batch::new().if_version(LOCK, fence).put(REPORT, name)).await {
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

    // The first holder stalls, and never releases the lock.
    let first = acquire(&db, "first", Duration::from_secs(1)).await?;
    let second = acquire(&db, "second", Duration::from_secs(60)).await?;
    write_report(&db, second, "second").await?;
    write_report(&db, first, "first").await?;
    db.write(Batch::new().if_version(LOCK, second).delete(LOCK)).await.map(drop)
}
