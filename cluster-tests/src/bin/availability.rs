//! Measures how soon writes resume after the leader is killed or its disk hangs, with default settings.
//!
//! ```sh
//! cargo build --release --workspace --bins
//! target/release/availability failover 15   # kills
//! target/release/availability hang 5        # hangs
//! ```

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use neap_cluster_tests::{Ailment, Cluster};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [what, kills] if what == "failover" => failover(kills.parse()?).await,
        [what, hangs] if what == "hang" => hang(hangs.parse()?).await,
        _ => bail!("usage: availability failover KILLS, or availability hang HANGS"),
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
    report("writes resumed after", pauses);
    Ok(())
}

async fn hang(hangs: usize) -> Result<()> {
    ensure!(hangs > 0, "at least one hang is needed");
    let cluster = Cluster::of(3).default_timeouts().sick_disks().start().await;
    let (client, mut waits) = (cluster.client().await, Vec::new());
    for _ in 0..hangs {
        let (leader, followers) = cluster.roles().await;
        let term = cluster[leader].status().await?.term;
        let hung = Instant::now();
        cluster[leader].afflict_disk("", Ailment::HungSyncs);
        while cluster[followers[0]].status().await?.term == term {
            client.put("probe", vec![0; 256 << 10]).await?;
        }
        client.put("probe", "after").await?;
        waits.push(hung.elapsed());
        cluster[leader].cure_disk();
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
    report("another leader committed after", waits);
    Ok(())
}

fn report(what: &str, mut times: Vec<Duration>) {
    times.sort();
    let (least, median, most) = (times[0], times[times.len() / 2], times[times.len() - 1]);
    println!("{what}: least {least:.2?}, median {median:.2?}, most {most:.2?}");
}
