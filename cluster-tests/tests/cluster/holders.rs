//! An operator finds and ends what holds back collection.

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use neap_client::ErrorKind;
use neap_cluster_tests::{Cluster, stub::refusal, wait_for};
use neap_proto::v1;
use serde_json::Value;

use crate::checks::assert_fails;

#[tokio::test]
async fn aborting_a_transaction_a_pin_and_a_scan_frees_the_watermark() -> Result<()> {
    let cluster = Cluster::of(3).flag("--history", "5s").start().await;
    let db = cluster.client_of(&[2]).await;
    for n in 0..12 {
        db.put(format!("large/{n}"), vec![0; 1 << 20]).await?;
    }
    let mut kv = cluster[1].kv();
    let txn = kv.begin_txn().await?.txn;
    kv.set_in(&txn, "key", "aborted").await?;
    let snapshot = db.snapshot().await?;
    let scan = cluster[3].kv().scan(v1::ScanRequest::default()).await?.into_inner();
    let last = db.put("last", "").await?;

    let open = wait_for("all three to be listed", async || {
        let listed: Value =
            serde_json::from_str(cluster[1].cli(&["txn", "list", "--json"]).await.success())?;
        let mut open = listed["transactions"].as_array().cloned().unwrap_or_default();
        open.sort_by_key(|open| open["node"].as_u64());
        ensure!(
            open.iter().map(|open| &open["kind"]).eq(["transaction", "pin", "scan"]),
            "{listed}"
        );
        Ok(open)
    })
    .await;
    assert!(!cluster.cli(&["txn"]).await.success().contains(&txn[3..]));
    for open in &open {
        cluster[1].cli(&["txn", "abort", open["id"].as_str().unwrap()]).await.success();
    }
    assert_fails(
        cluster.cli(&["txn", "abort", open[0]["id"].as_str().unwrap()]).await,
        1,
        "is not open",
    );

    cluster.wait_for_watermark(last).await;
    let failures = [
        refusal(kv.commit_txn(&txn).await),
        snapshot.get("last").await.unwrap_err(),
        refusal(scan.try_collect::<Vec<_>>().await),
    ];
    assert_eq!(failures.map(|error| error.kind()), [ErrorKind::Expired; 3]);
    assert_eq!(db.get("key").await?, None);
    Ok(())
}
