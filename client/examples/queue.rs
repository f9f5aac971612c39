//! A work queue. Workers sleep on a watch until there is a job, and each job is finished exactly once.

use futures::{TryStreamExt, future::try_join_all};
use neap_client::{Batch, Client, Error, KeyRange, Result};

const JOBS: &str = "example/queue/jobs/";
const TOTAL: &str = "example/queue/total";
const CLOSED: &str = "example/queue/closed";

enum Turn {
    Worked,
    Idle,
    Closed,
}

/// Takes the oldest job and records its result in one commit, so a worker that dies loses nothing.
async fn take_one(db: &Client) -> Result<Turn> {
    db.transact(async |txn| {
        let Some(job) = txn.scan(KeyRange::prefix(JOBS)).limit(1).try_next().await? else {
            return Ok(if txn.get(CLOSED).await?.is_some() { Turn::Closed } else { Turn::Idle });
        };
        txn.delete(&job.key)?;
        txn.add(TOTAL, job.value.len() as i64)?;
        Ok::<_, Error>(Turn::Worked)
    })
    .await
}

async fn work(db: &Client) -> Result<usize> {
    let mut done = 0;
    loop {
        // Begun before looking, so that a job that comes in between is not slept through.
        let mut changes = db.watch(KeyRange::prefix("example/queue/")).await?;
        loop {
            match take_one(db).await? {
                Turn::Worked => done += 1,
                Turn::Idle => break,
                Turn::Closed => return Ok(done),
            }
        }
        while changes.try_next().await?.is_some_and(|commit| commit.events.is_empty()) {}
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let endpoints = std::env::var("NEAP_ENDPOINTS").unwrap_or("127.0.0.1:7400".into());
    let db = neap_client::connect(endpoints.split(',')).await?;
    db.delete_range(KeyRange::prefix("example/queue/")).await?;

    let produce = async {
        for number in 1..=20 {
            db.write(Batch::new().put(format!("{JOBS}{number:08}"), "x".repeat(number))).await?;
        }
        db.put(CLOSED, "").await
    };
    let (_, done) = tokio::try_join!(produce, try_join_all((0..3).map(|_| work(&db))))?;

    let total = db.get(TOTAL).await?.unwrap_or_default();
    println!("{} jobs done, {} bytes counted", done.iter().sum::<usize>(), total.escape_ascii());
    Ok(())
}
