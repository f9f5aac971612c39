//! The watermark passes a transaction whose node is cut off. It reads exactly or not at all, and
//! cannot commit.

use anyhow::{Result, bail, ensure};
use neap_cluster_tests::{
    Cluster,
    stub::{Stub, View, batch, put, refusal},
    wait_for,
};
use neap_proto::{ErrorKind, v1};

use crate::checks::assert_verified;

/// Checks that the view shows what it did before the cut, as far as it answers at all.
async fn read_exactly(kv: &mut Stub, view: View<'_>) -> tonic::Result<()> {
    for (key, expected) in [("changed", Some("old")), ("deleted", Some("old")), ("added", None)] {
        assert_eq!(kv.read(key, view).await?.as_deref(), expected, "{key}");
    }
    Ok(())
}

#[tokio::test]
async fn a_transaction_that_the_watermark_passed_is_exact_or_expired() -> Result<()> {
    let cluster = Cluster::of(3).proxied().flag("--history", "5s").start().await;
    let (leader, followers) = cluster.roles().await;
    let (db, mut kv) = (cluster.client_of(&[leader]).await, cluster[followers[0]].kv());
    kv.apply(batch([put("changed", "old"), put("deleted", "old")])).await?;
    let v1::BeginResponse { txn: reader, snapshot, .. } = kv.begin_txn().await?;
    // It depends on a key whose every version will have been collected by the time it commits.
    let writer = kv.begin_txn().await?.txn;
    kv.read("deleted", View::Txn(&writer)).await?;
    kv.set_in(&writer, "late", "value").await?;

    cluster.network().isolate(followers[0]);
    let changes = neap_client::Batch::new().put("changed", "new").delete("deleted");
    db.write(changes.put("added", "new")).await?;
    wait_for("the others to give up on the node, and collect", async || {
        read_exactly(&mut kv, View::Txn(&reader)).await.expect("its own copy is whole");
        for id in [leader, followers[1]] {
            let node = cluster[id].status().await?;
            ensure!(node.watermark > snapshot && node.versions == 2, "{node:?}");
        }
        Ok(())
    })
    .await;

    cluster.network().heal();
    let reads = async {
        let mut kv = cluster[followers[0]].kv();
        for view in [View::Txn(&reader), View::At(snapshot.into())] {
            let error = wait_for("the snapshot to expire", async || {
                match read_exactly(&mut kv, view).await {
                    Ok(()) => bail!("it is still readable"),
                    failed => Ok(refusal(failed)),
                }
            })
            .await;
            assert_eq!(error.kind(), ErrorKind::Expired, "{error}");
        }
    };
    let txn = cluster.client_of(&followers[..1]).await.server_transaction(&writer);
    let (commit, ()) = tokio::join!(txn.commit(), reads);
    assert_eq!(commit.unwrap_err().kind(), ErrorKind::Expired);

    let reads = v1::ReadSet { snapshot, keys: vec!["deleted".into()], ranges: vec![] };
    let client_held = v1::WriteRequest { reads: Some(reads), ..batch([put("late", "value")]) };
    for node in cluster.nodes() {
        assert_eq!(refusal(node.kv().commit_txn(&writer).await).kind(), ErrorKind::Expired);
        assert_eq!(refusal(node.kv().apply(client_held.clone()).await).kind(), ErrorKind::Expired);
    }
    assert_eq!(cluster.agreed_contents().await.len(), 2);
    assert_verified(&cluster).await;
    Ok(())
}
