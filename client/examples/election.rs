//! Two candidates stand in an election, and an observer follows who leads.

use std::time::Duration;

use futures::TryStreamExt;
use neap_client::{KeyRange, Leaders, Result};

const ELECTION: &str = "example/election";
const TTL: Duration = Duration::from_secs(10);

async fn report(leaders: &mut Leaders) -> Result<()> {
    match leaders.try_next().await?.flatten() {
        Some(leader) => println!("the leader is {}", String::from_utf8_lossy(&leader.value)),
        None => println!("there is no leader"),
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let endpoints = std::env::var("NEAP_ENDPOINTS").unwrap_or("127.0.0.1:7400".into());
    let db = neap_client::connect(endpoints.split(',')).await?;
    let (blue, green) = (db.session(TTL).await?, db.session(TTL).await?);

    // A real leader would publish its address, and work until `lead.lost()`.
    let lead = blue.campaign(ELECTION, "blue").await?;
    let mut leaders = db.observe(ELECTION)?;
    report(&mut leaders).await?;

    // The second campaign waits in line until the first leader resigns.
    let resign = async {
        while db.count(KeyRange::prefix(format!("{ELECTION}/"))).await? < 2 {}
        lead.unlock().await
    };
    let (lead, ()) = tokio::try_join!(green.campaign(ELECTION, "green"), resign)?;
    report(&mut leaders).await?;

    lead.unlock().await?;
    report(&mut leaders).await?;
    tokio::try_join!(blue.close(), green.close()).map(drop)
}
