//! A slow link is not a dead one, and a slow replica costs the others a bounded amount.

use anyhow::{Result, ensure};
use neap_client::{Batch, Client, ErrorKind, status::Health};
use neap_cluster_tests::{Cluster, NodeId, wait_for};

#[tokio::test]
async fn a_commit_that_takes_longer_than_any_timeout_to_cross_the_links_gets_through() -> Result<()>
{
    let cluster = Cluster::of(3).proxied().start().await;
    let (leader, followers) = cluster.roles().await;
    let db = cluster.client_of(&[leader, followers[0]]).await;
    cluster.up().for_each(|node| cluster.network().slow_links_of(node.id(), 10_000_000 / 8));
    let batch = (0..7_u8).fold(Batch::new(), |batch, n| batch.put([b'a' + n], vec![n; 2 << 20]));
    db.write(batch).await?;
    db.put("small", "after").await?;
    let log_bytes = cluster[leader].metric("neap_log_bytes").await?;
    assert!(
        log_bytes < f64::from(15 << 20),
        "the client's retries were replicated too: {log_bytes}"
    );
    Ok(())
}

/// A voter, and a learner whose link has just become slow.
async fn with_slow_learner(
    builder: neap_cluster_tests::Builder,
) -> Result<(Cluster, Client, NodeId)> {
    let mut cluster = builder.proxied().flag("--history", "5s").start().await;
    let learner = cluster.add_learner().await?;
    cluster.wait_for_health(1, Health::Healthy, &[]).await;
    let db = cluster.client_of(&[1]).await;
    db.put("taken", "").await?;
    cluster.network().slow_links_of(learner, 50_000);
    Ok((cluster, db, learner))
}

/// Adds to the log, and nothing to the state.
async fn fill_log(db: &Client, bytes: usize) -> Result<()> {
    let failed = db.write(Batch::new().if_absent("taken").put("taken", vec![0; bytes])).await;
    ensure!(
        failed.as_ref().is_err_and(|error| error.kind() == ErrorKind::ConditionFailed),
        "{failed:?}"
    );
    Ok(())
}

#[tokio::test]
async fn a_slow_replica_does_not_hold_the_watermark() -> Result<()> {
    let (cluster, db, learner) = with_slow_learner(Cluster::of(1)).await?;
    // Minutes of work for its link, in pieces small enough that it never stops making progress.
    for _ in 0..250 {
        fill_log(&db, 32 << 10).await?;
    }
    let written = db.put("key", "value").await?;
    wait_for("the watermark to move on", async || {
        ensure!(cluster[1].status().await?.watermark > written.get());
        Ok(())
    })
    .await;
    cluster.wait_for_health(1, Health::Degraded, &[&format!("node {learner} is"), "behind"]).await;
    assert_eq!(cluster[learner].metric("neap_behind").await?, 1.0);
    cluster.network().heal();
    cluster.wait_for_health(1, Health::Healthy, &[]).await;
    Ok(())
}

#[tokio::test]
#[ignore = "needs root"]
async fn the_log_that_is_kept_for_a_slow_replica_is_bounded_by_the_free_space() -> Result<()> {
    const VOLUME_BYTES: u32 = 128 << 20;
    let builder = Cluster::of(1).volumes(VOLUME_BYTES.into()).flag("--log-retain", "1MiB");
    let (cluster, db, _) = with_slow_learner(builder).await?;
    let log_bytes = async || cluster[1].metric("neap_log_bytes").await;
    for _ in 0..VOLUME_BYTES >> 19 {
        fill_log(&db, 512 << 10).await?;
        // Trimming needs a checkpoint, which these writes can outrun on a busy machine. The link could not carry
        // the difference between the two sizes within the wait.
        if log_bytes().await? > f64::from(VOLUME_BYTES / 3) {
            wait_for("the log to be trimmed", async || {
                let log_bytes = log_bytes().await?;
                ensure!(log_bytes < f64::from(VOLUME_BYTES / 4), "{log_bytes}");
                Ok(())
            })
            .await;
        }
    }
    cluster.network().heal();
    cluster.wait_for_health(1, Health::Healthy, &[]).await;
    cluster.verify().await
}
