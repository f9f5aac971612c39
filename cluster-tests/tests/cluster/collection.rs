//! An open transaction holds back the watermark; once it ends, every node collects.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use neap_client::{Batch, Client, ErrorKind, KeyRange, Timestamp, Transaction};
use neap_cluster_tests::{
    Cluster, NodeId,
    stub::{View, refusal},
    wait_for,
};
use neap_proto::v1;
use rand::RngCore;

/// Well past `--history`: by this age only an open reader keeps a snapshot readable.
const OVERDUE: Duration = Duration::from_secs(8);

/// What the reader under test must see throughout.
const SEEN: [(&str, &str); 3] = [("changed", "seen"), ("deleted", "seen"), ("untouched", "seen")];

/// The story around a reader, which each test opens in its own way.
///
/// A watermark that merely stood still would pass for one that the reader held. So an older
/// transaction, the gate, holds it first and lets go only under the new leader. The watermark must
/// then move, and stop at the reader.
struct Story {
    cluster: Cluster,
    db: Client,
    follower: NodeId,
    gate: String,
    /// The commit that the reader's snapshot must hold.
    seen: Timestamp,
}

impl Story {
    async fn begin() -> Result<Self> {
        let cluster = Cluster::of(3).flag("--history", "5s").start().await;
        let (db, follower) = (cluster.client().await, cluster.roles().await.1[0]);
        db.put("changed", "before").await?;
        let gate = cluster[follower].kv().begin_txn().await?.txn;
        let batch = SEEN.iter().fold(Batch::new(), |batch, (key, value)| batch.put(key, value));
        let seen = db.write(batch).await?;
        Ok(Self { cluster, db, follower, gate, seen })
    }

    async fn overwrite_collect_and_change_leader(&mut self, snapshot: Timestamp) -> Result<()> {
        let Self { cluster, db, follower, gate, seen } = self;
        db.write(Batch::new().put("changed", "after").delete("deleted").put("added", "new"))
            .await?;
        db.collect().await?;

        let leader = cluster.leader().await;
        assert_ne!(leader, *follower, "an election that no fault caused");
        cluster[leader].kill();
        let last = db.put("changed", "last").await?;
        cluster.start_all().await;

        cluster.wait_until_older(last, OVERDUE).await;
        cluster[*follower].kv().rollback_txn(gate).await?;
        cluster.wait_for_watermark(*seen).await;
        assert!(db.collect().await?.watermark <= snapshot);
        wait_for("the one version before the snapshot to be collected", async || {
            for node in cluster.statuses().await? {
                assert!(node.watermark <= snapshot.get(), "it passed {snapshot}: {node:?}");
                ensure!((node.keys, node.versions) == (3, 7), "{node:?}");
            }
            Ok(())
        })
        .await;
        Ok(())
    }

    async fn end(self, snapshot: Timestamp) -> Result<()> {
        wait_for("one watermark, and one version of each key", async || {
            let nodes = self.cluster.statuses().await?;
            for node in &nodes {
                ensure!(node.watermark == nodes[0].watermark, "{nodes:?}");
                ensure!((node.keys, node.versions) == (3, 3), "{node:?}");
            }
            Ok(())
        })
        .await;

        for node in self.cluster.nodes() {
            let expired = refusal(node.kv().read("untouched", View::At(snapshot)).await);
            assert_eq!(expired.kind(), ErrorKind::Expired);
            assert!(expired.timestamp() > Some(snapshot), "it gives the watermark: {expired:?}");
        }
        let at = snapshot.to_string();
        assert_eq!(self.cluster.cli(&["get", "changed", "--at", &at]).await.code, Some(4));

        let left = self.cluster.agreed_contents().await;
        let left = left.iter().map(|entry| (&*entry.key, &*entry.value));
        assert_pairs(left, &[("added", "new"), ("changed", "last"), ("untouched", "seen")]);
        Ok(())
    }
}

#[track_caller]
fn assert_pairs<'a>(found: impl Iterator<Item = (&'a [u8], &'a [u8])>, expected: &[(&str, &str)]) {
    let text = |bytes| str::from_utf8(bytes).expect("text");
    assert_eq!(found.map(|(key, value)| (text(key), text(value))).collect::<Vec<_>>(), expected);
}

async fn assert_sees_its_snapshot(txn: &Transaction) -> Result<()> {
    let entries: Vec<_> = txn.scan(KeyRange::all()).try_collect().await?;
    assert_pairs(entries.iter().map(|entry| (&*entry.key, &*entry.value)), &SEEN);
    assert_eq!(txn.get("deleted").await?, Some("seen".into()));
    assert_eq!(txn.get("added").await?, None);
    Ok(())
}

#[tokio::test]
async fn a_server_held_transaction_on_a_follower_keeps_its_snapshot() -> Result<()> {
    let mut story = Story::begin().await?;
    let mut kv = story.cluster[story.follower].kv();
    let v1::BeginResponse { txn, snapshot, .. } = kv.begin_txn().await?;

    story.overwrite_collect_and_change_leader(snapshot.into()).await?;
    let scan = v1::ScanRequest { txn: Some(txn.clone()), ..Default::default() };
    assert_pairs(kv.entries(scan).await?.iter().map(|entry| (&*entry.key, &*entry.value)), &SEEN);
    assert_eq!(kv.read("deleted", View::Txn(&txn)).await?.as_deref(), Some("seen"));
    assert_eq!(kv.read("added", View::Txn(&txn)).await?, None);

    assert_eq!(kv.commit_txn(&txn).await?.get(), snapshot, "a reader never conflicts");
    story.end(snapshot.into()).await
}

#[tokio::test]
async fn a_client_held_transaction_pinned_on_a_follower_keeps_its_snapshot() -> Result<()> {
    let mut story = Story::begin().await?;
    let db = story.cluster.client_of(&[story.follower]).await;
    let txn = db.begin().await?;
    let snapshot = txn.snapshot().expect("a serializable transaction has one");

    story.overwrite_collect_and_change_leader(snapshot).await?;
    assert_sees_its_snapshot(&txn).await?;

    txn.put("untouched", "lost").expect("conflicts are found at commit");
    assert_eq!(txn.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
    story.end(snapshot).await
}

#[tokio::test]
async fn a_client_held_transaction_outlives_the_node_that_had_its_pin() -> Result<()> {
    let mut story = Story::begin().await?;
    let leader = story.cluster.leader().await;
    let third = 1 + 2 + 3 - leader - story.follower;
    let db = story.cluster.client_of(&[leader, third]).await;
    let txn = db.begin().await?;
    let snapshot = txn.snapshot().expect("a serializable transaction has one");
    wait_for("the pin to be on the leader", async || {
        let status = story.cluster[leader].status().await?;
        ensure!(status.oldest_snapshot == Some(snapshot.get()), "{status:?}");
        Ok(())
    })
    .await;

    story.overwrite_collect_and_change_leader(snapshot).await?;
    assert_sees_its_snapshot(&txn).await?;

    drop(txn);
    story.end(snapshot).await
}

#[tokio::test]
async fn the_disk_space_of_deleted_keys_comes_back_while_writes_go_on() -> Result<()> {
    let mut cluster =
        Cluster::of(2).flag("--history", "5s").flag("--log-retain", "256KiB").start().await;
    let db = cluster.client().await;
    for group in 0..30 {
        let key = |_| {
            let mut key = vec![group; neap_proto::limits::KEY_BYTES];
            rand::rng().fill_bytes(&mut key[1..]);
            key
        };
        db.write((0..64).map(key).fold(Batch::new(), |batch, key| batch.put(key, ""))).await?;
    }
    db.collect().await?;
    for group in 0..30 {
        db.delete_range(KeyRange::prefix([group])).await?;
    }

    let given_back = wait_for("each engine's files to shrink", async || {
        for node in cluster.statuses().await? {
            // Most of that is the space that a node sets aside.
            ensure!(node.disk_bytes < 32 << 20, "{node:?}");
        }
        Ok(())
    });
    let (mut given_back, mut adds) = (Box::pin(given_back), 0);
    loop {
        let (added, done) =
            (db.add("counter", 1).await?, futures::poll!(&mut given_back).is_ready());
        adds += 1;
        assert_eq!(db.get_entry("counter").await?.map(|entry| entry.version), Some(added));
        if done {
            break;
        }
    }
    drop(given_back);
    cluster.kill_all();
    cluster.start_all().await;
    let left: Vec<_> =
        cluster.agreed_contents().await.into_iter().map(|entry| entry.value).collect();
    assert_eq!(left, [adds.to_string()]);
    Ok(())
}
