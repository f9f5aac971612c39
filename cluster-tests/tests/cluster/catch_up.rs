//! A node that was down while the log was trimmed catches up from a snapshot.

use anyhow::{Result, ensure};
use neap_cluster_tests::{
    Cluster,
    stub::{View, batch, put},
    wait_for,
};
use neap_proto::{
    RequestId,
    v1::{self, delete_request::Keys},
};

#[tokio::test]
async fn a_node_that_missed_trimmed_entries_serves_the_same_data() -> Result<()> {
    let mut cluster = Cluster::of(3).flag("--log-retain", "256KiB").start().await;
    let (leader, followers) = cluster.roles().await;
    let (absent, mut kv) = (followers[0], cluster[leader].kv());
    let early = kv.apply(batch([put("changed", "old"), put("deleted", "old")])).await?;
    assert_eq!(cluster.agreed_contents().await.len(), 2);

    cluster[absent].kill();
    let delete =
        v1::DeleteRequest { keys: Some(Keys::Key("deleted".into())), ..Default::default() };
    kv.delete(delete).await?;
    let request_id = RequestId::new(kv.now().await?.cluster_time.into()).to_string();
    let missed = v1::WriteRequest { request_id, ..batch([put("changed", "missed")]) };
    let missed_at = kv.apply(missed.clone()).await?;
    kv.set("changed", "new").await?;
    let last_missed_index = cluster[leader].status().await?.applied_index;

    // More than a stock gRPC message holds, so the snapshot has to be streamed.
    for group in 0..48_u8 {
        let puts = (0..32).map(|n| put(format!("bulk/{group}/{n}"), [group ^ n; 4096]));
        kv.apply(batch(puts)).await?;
    }
    wait_for("both logs to be trimmed past the absent node", async || {
        for node in cluster.statuses().await? {
            ensure!(node.first_log_index > last_missed_index, "{node:?}");
        }
        Ok(())
    })
    .await;
    let expected = cluster.agreed_contents().await;
    assert_eq!(expected.len(), 48 * 32 + 1);

    cluster.start_all().await;
    assert!(cluster.agreed_contents().await == expected);
    let statuses = cluster.statuses().await?;
    for node in &statuses {
        assert_eq!((node.keys, node.versions), (expected.len() as u64, statuses[0].versions));
    }

    // What it installed must survive a crash, and be enough to make a quorum with.
    cluster[absent].kill();
    cluster[leader].kill();
    cluster[absent].start();
    assert!(cluster.agreed_contents().await == expected);

    // History and outcomes came with the data: without the outcome it would apply this again.
    let mut kv = cluster[absent].kv();
    assert_eq!(kv.apply(missed).await?, missed_at);
    assert_eq!(kv.read("changed", View::Latest).await?.as_deref(), Some("new"));
    assert_eq!(kv.read("changed", View::At(missed_at)).await?.as_deref(), Some("missed"));
    assert_eq!(kv.read("deleted", View::At(early)).await?.as_deref(), Some("old"));
    Ok(())
}
