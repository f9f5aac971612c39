//! Measures the two sides of the election timeout, with default settings: how soon writes resume after
//! the leader is killed, and whether full load alone causes an election.
//!
//! ```sh
//! cargo build --release --workspace --bins
//! target/release/availability failover 15   # kills
//! target/release/availability load 600      # seconds
//! ```

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use futures::future::try_join_all;
use neap_cluster_tests::Cluster;

const CALLERS: usize = 256;
const KEYS: u32 = 10_000;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [what, kills] if what == "failover" => failover(kills.parse()?).await,
        [what, seconds] if what == "load" => load(Duration::from_secs(seconds.parse()?)).await,
        _ => bail!("usage: availability failover KILLS | load SECONDS"),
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

async fn load(duration: Duration) -> Result<()> {
    let cluster = Cluster::of(3).default_timeouts().flag("--history", "10s").start().await;
    let client = cluster.client().await;
    let term = async || anyhow::Ok(cluster.statuses().await?.iter().map(|node| node.term).max());
    let first_term = term().await?;
    let end = Instant::now() + duration;
    let caller = async || {
        let mut puts = 0u64;
        while Instant::now() < end {
            client.put(format!("load/{}", rand::random_range(0..KEYS)), [7; 256]).await?;
            puts += 1;
        }
        anyhow::Ok(puts)
    };
    let puts: u64 = try_join_all((0..CALLERS).map(|_| caller())).await?.into_iter().sum();
    println!("{puts} puts in {duration:?} by {CALLERS} callers");
    ensure!(term().await? == first_term, "there was an election");
    println!("no election");
    Ok(())
}
