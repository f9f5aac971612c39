//! A cluster of the last release, as `.ci/last-release` builds it, becomes one of this release.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use neap_client::{Batch, Bytes, Client, ErrorKind, KeyRange, Timestamp};
use neap_cluster_tests::{
    Cluster, ENGINES, last_release,
    stub::{batch, put, refusal},
    wait_for,
};
use neap_proto::v1;

use crate::checks::{assert_exits, assert_verified, outrun_the_log};

type Contents = Vec<(Bytes, Bytes, Timestamp, Option<Timestamp>)>;

async fn contents_at(db: &Client, at: Timestamp) -> Result<Contents> {
    let entries = db.snapshot_at(at).await?.scan(KeyRange::prefix("data/"));
    Ok(entries
        .map_ok(|entry| (entry.key, entry.value, entry.version, entry.expires_at))
        .try_collect()
        .await?)
}

/// Writes short, long and expiring values, overwrites and deletes. Returns the data at some moments of that.
async fn write_a_history(db: &Client, keys: usize) -> Result<Vec<(Timestamp, Contents)>> {
    let mut moments = Vec::new();
    for round in 0..3_u8 {
        let put = |batch: Batch, n: usize| match (format!("data/{n:05}"), n % 100) {
            (key, 0) => batch.put(key, vec![round; 9000]),
            (key, 1) => batch.put_with_ttl(key, [round], Duration::from_secs(3600)),
            (key, _) => batch.put(key, vec![round; 40]),
        };
        moments.push(db.write((0..keys).fold(Batch::new(), put)).await?);
        moments.push(db.delete_range(KeyRange::prefix(format!("data/000{round}"))).await?);
    }
    let mut history = Vec::new();
    for at in moments {
        history.push((at, contents_at(db, at).await?));
    }
    Ok(history)
}

async fn assert_has(db: &Client, history: &[(Timestamp, Contents)]) -> Result<()> {
    for (at, expected) in history {
        ensure!(contents_at(db, *at).await? == *expected, "the data at {at} differs");
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs the last release's binary"]
async fn copies_of_the_state_pass_both_ways_and_the_switch_waits_for_the_last_node() -> Result<()> {
    let mut cluster =
        Cluster::of(3).binary(last_release()).flag("--log-retain", "64KiB").start().await;
    let db = cluster.client().await;
    let mut history = Vec::new();
    // Node 3 is upgraded and gets a copy from an old leader. Then it leads, and node 2 gets a copy from it.
    for (absent, leader) in [(3, 1), (2, 3)] {
        db.transfer_leader(Some(leader)).await?;
        cluster[absent].terminate().await;
        history.extend(write_a_history(&db, 300).await?);
        let id = neap_client::RequestId::new(db.cluster_time().await?);
        let add = || db.write(Batch::new().add("counter", 1).request_id(id));
        let added = add().await?;
        outrun_the_log(&cluster).await?;
        cluster[3].binary = None;
        cluster[absent].start();
        assert_verified(&cluster).await;
        assert!(cluster[absent].log().contains("received a copy of the state"));
        assert_has(&cluster.client_of(&[absent]).await, &history).await?;
        db.transfer_leader(Some(absent)).await?;
        assert_eq!(add().await?, added, "the outcome did not come with the copy");
    }

    // The old node collects what it was sent.
    db.set_history(Duration::from_secs(5)).await?;
    wait_for("every replica to collect", async || {
        let nodes = cluster.statuses().await?;
        ensure!(nodes.iter().all(|node| node.versions == node.keys), "{nodes:?}");
        Ok(())
    })
    .await;
    assert_verified(&cluster).await;
    for (id, protocol) in [(1, 1), (2, 2)] {
        assert_eq!(cluster[3].cluster_status().await?.protocol, 1);
        cluster[id].terminate().await;
        cluster[id].binary = None;
        cluster.start_all().await;
        cluster.wait_for_protocol(protocol).await;
    }

    let late = cluster.new_node();
    db.add_member(late, &cluster.peer_address(late)).await?;
    cluster[late].start();
    assert_exits(&mut cluster[late], 2, &["protocols"]).await;
    cluster[1].terminate().await;
    cluster[1].binary = Some(last_release());
    cluster[1].start();
    assert_exits(&mut cluster[1], 2, &["format 2", "newer release"]).await;
    Ok(())
}

#[tokio::test]
#[ignore = "needs the last release's binary"]
async fn a_call_that_needs_the_switch_names_the_node_to_upgrade() -> Result<()> {
    let source = Cluster::of(1).start().await;
    source.client().await.put("key", "value").await?;
    let backup =
        source.client().await.snapshot().await?.backup(source.dir().join("backup"), |_| ()).await?;
    let mut cluster = Cluster::of(3).stopped();
    cluster[2].binary = Some(last_release());
    cluster.start_all().await;
    let db = cluster.client_of(&[1]).await.with_timeout(Duration::from_secs(3));
    let error = db.grant_lease(Duration::from_secs(10)).await.unwrap_err();
    assert!(error.to_string().contains("upgrade node 2"), "{error}");
    // The new nodes refuse a commit with last writes, and the old one only buffers them.
    let txn = cluster[1].kv().begin_txn().await?.txn;
    let last =
        v1::WriteRequest { txn: Some(txn.clone()), commit: true, ..batch([put("last", "")]) };
    let error = refusal(cluster[1].kv().apply(last.clone()).await);
    assert!(error.to_string().contains("upgrade node 2"), "{error}");
    assert_eq!(cluster[2].kv().apply(last).await?, Timestamp::ZERO);
    let committed = cluster[2].kv().commit_txn(&txn).await?;
    assert_eq!(db.get_entry("last").await?.map(|entry| entry.version), Some(committed));
    db.delete("last").await?;
    let fenced = Batch::new().if_created("lock/gone", 7.into()).put("guarded", "");
    let error = cluster.client_of(&[2]).await.write(fenced).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ConditionFailed, "{error}");
    let error = db.restore(&backup, |_| ()).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Unavailable && error.to_string().contains("upgrade node 2"),
        "{error}"
    );
    Ok(())
}

async fn migrates_through_power_cuts(engine: &str) -> Result<()> {
    let builder = Cluster::of(1).binary(last_release()).volumes(256 << 20).flag("--engine", engine);
    let mut cluster = builder.flag("--log-retain", "1MiB").flag("--min-free", "1MiB").start().await;
    let history = write_a_history(&cluster.client().await, 6000).await?;
    // As an upgrade does. The cuts are for the code under test: the last release's sled may lose its file in one.
    cluster[1].terminate().await;

    // Without the space it changes nothing, and the last release still runs.
    cluster[1].binary = None;
    cluster[1].fill_disk(6 << 20);
    cluster[1].start();
    assert_exits(&mut cluster[1], 8, &["to format 2 needs", "of free space"]).await;
    cluster[1].free_disk();
    cluster[1].binary = Some(last_release());
    cluster.start_all().await;
    cluster[1].terminate().await;

    // Each run gets a little further, until one has ended the migration.
    cluster[1].binary = None;
    let count = |cluster: &Cluster, words| cluster[1].log().matches(words).count();
    let mut cuts = 0;
    while count(&cluster, "migrated the state") == 0 {
        cluster[1].start();
        wait_for("the migration to begin", async || {
            (count(&cluster, "migrating the state") > cuts).then_some(()).context("not yet")
        })
        .await;
        tokio::time::sleep(Duration::from_millis(20 * (cuts * cuts) as u64)).await;
        cluster.cut_power(&[1]);
        cuts += 1;
    }
    assert!(cuts > 1, "no migration was cut short");
    cluster.start_all().await;
    assert_has(&cluster.client().await, &history).await?;
    let generations = std::fs::read_dir(cluster[1].data_dir().join("state"))?;
    assert_eq!(generations.flatten().filter(|entry| entry.path().is_dir()).count(), 1);
    Ok(())
}

#[tokio::test]
#[ignore = "needs the last release's binary, and root to mount a volume"]
async fn the_migration_checks_for_space_and_survives_power_cuts() -> Result<()> {
    for engine in ENGINES {
        migrates_through_power_cuts(engine).await?;
    }
    Ok(())
}
