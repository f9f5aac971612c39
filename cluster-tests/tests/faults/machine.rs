//! The faults are real: a suite whose faults did nothing would pass whatever the server did.

use std::{fs, io::Write, time::Duration};

use anyhow::{Result, ensure};
use neap_cluster_tests::{Cluster, wait_for};

#[tokio::test]
async fn an_isolated_node_hears_nothing_until_the_network_heals() -> Result<()> {
    let cluster = Cluster::of(3).proxied().start().await;
    let (_, followers) = cluster.roles().await;
    let alone = cluster.client_of(&followers[..1]).await;
    cluster.network().isolate(followers[0]);
    cluster.client_of(&followers[1..]).await.put("key", "value").await?;

    assert!(alone.with_timeout(Duration::from_millis(500)).get("key").await.is_err());
    assert_eq!(alone.stale().await?.get("key").await?, None);
    cluster.network().heal();
    assert!(alone.get("key").await?.is_some());
    Ok(())
}

#[tokio::test]
#[ignore = "needs root and libfaketime"]
async fn a_skewed_clock_shows_and_a_power_cut_drops_what_was_not_synced() -> Result<()> {
    let mut cluster = Cluster::of(3).fake_clocks().volumes(128 << 20).start().await;
    cluster[2].skew_clock(3600);
    wait_for("the skew to show", async || {
        let skew_ms = cluster[2].status().await?.clock_skew_ms;
        ensure!((3_590_000..3_610_000).contains(&skew_ms), "it is {skew_ms} ms");
        Ok(())
    })
    .await;

    let path = cluster[1].data_dir().with_file_name("probe");
    let mut file = fs::File::create(&path)?;
    file.write_all(b"synced")?;
    file.sync_all()?;
    // A sync by the node could commit the journal, but not these bytes: they have no block yet.
    file.write_all(&[b'x'; 1 << 16])?;
    drop(file);
    cluster.cut_power(&[1, 2, 3]);
    let kept = fs::read(&path)?;
    assert!(kept.starts_with(b"synced") && kept.len() < 1 << 16, "{} bytes", kept.len());

    cluster.start_all().await;
    cluster.verify().await
}
