//! Measures how soon writes resume after the leader is killed, with default settings.
//!
//! ```sh
//! cargo build --release --workspace --bins
//! target/release/availability failover 15   # kills
//! ```

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use neap_cluster_tests::Cluster;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [what, kills] if what == "failover" => failover(kills.parse()?).await,
        _ => bail!("usage: availability failover KILLS"),
    }
}

async fn failover(kills: usize) -> Result<()> {
    ensure!(kills > 0, "at least one kill is needed");
    let mut cluster = Cluster::of(3).default_timeouts().start().await;
    let client = cluster.client().await;
    let mut pauses = Vec::new();
    for _ in 0..kills {
        let leader = cluster.leader().await;
        // At a random point between two heartbeats.
        tokio::time::sleep(Duration::from_millis(rand::random_range(500..700))).await;
        client.put("probe", "before").await?;
        let killed = Instant::now();
        cluster[leader].kill();
        client.put("probe", "after").await?;
        pauses.push(killed.elapsed());
        cluster.start_all().await;
    }
    pauses.sort();
    let (least, median, most) = (pauses[0], pauses[kills / 2], pauses[kills - 1]);
    println!("writes resumed after: least {least:.2?}, median {median:.2?}, most {most:.2?}");
    Ok(())
}
