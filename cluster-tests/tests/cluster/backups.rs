//! Backup, restore and rewind.

use std::{fs, time::Duration};

use anyhow::Result;
use futures::TryStreamExt;
use neap_client::{Backup, Batch, Bytes, Client, KeyRange, Timestamp};
use neap_cluster_tests::{Bank, Cluster};

use crate::checks::{assert_fails, assert_verified};

/// What a copy of the data must have: all but the versions.
pub async fn contents(scan: neap_client::Scan) -> Result<Vec<(Bytes, Bytes, Option<Timestamp>)>> {
    Ok(scan.map_ok(|entry| (entry.key, entry.value, entry.expires_at)).try_collect().await?)
}

async fn fill(db: &Client, prefix: &str, keys: usize) -> Result<Timestamp> {
    Ok(db
        .write((0..keys).fold(Batch::new(), |batch, n| batch.put(format!("{prefix}{n}"), "value")))
        .await?)
}

#[tokio::test]
async fn a_backup_taken_during_transfers_restores_to_the_right_total() -> Result<()> {
    let old = Cluster::of(3).start().await;
    let db = old.client().await;
    db.put_with_ttl(b"\0\xff", vec![0xff; 2 << 20], Duration::from_secs(3600)).await?;
    let mut bank = Bank::open(std::slice::from_ref(&db));
    bank.wait_for_transfers(30).await?;
    let path = old.dir().join("bank.neap");
    let file = path.to_str().unwrap();
    let taken: Timestamp = old.cli(&["backup", file]).await.success().parse()?;
    bank.wait_for_transfers(10).await?;
    bank.close().await?;
    let whole = fs::read(file)?;
    assert!(whole.len() < 1 << 20, "it is not compressed");
    assert_fails(old.cli(&["restore", file]).await, 2, "only into an empty cluster");
    assert_fails(old.cli(&["backup", file, "--at", "1"]).await, 4, "expired");
    assert_fails(old.cli(&["backup", old.dir().to_str().unwrap()]).await, 2, "not a regular file");
    assert_eq!(fs::read(file)?, whole);

    let new = Cluster::of(3).start().await;
    let mut altered = whole.clone();
    altered[whole.len() - 60] ^= 1;
    for (bytes, why) in [
        (&whole[..whole.len() - 1], "cut off"),
        (&altered, "damaged"),
        (b"{}", "not a Neap backup"),
    ] {
        fs::write(file, bytes)?;
        assert_fails(new.cli(&["restore", file]).await, 2, why);
        assert!(new.statuses().await?.iter().all(|node| node.versions == 0));
    }
    fs::write(file, whole)?;
    assert!(new.cli(&["restore", file]).await.success().parse::<Timestamp>()? > taken);
    let restored = new.client().await;
    assert!(
        contents(restored.scan(..)).await?
            == contents(db.snapshot_at(taken).await?.scan(..)).await?
    );
    assert_eq!(neap_suite::bank::total(&restored).await?, 0);
    assert_verified(&new).await;
    Ok(())
}

#[tokio::test]
async fn an_interrupted_restore_is_never_taken_for_a_whole_one() -> Result<()> {
    let old = Cluster::of(1).start().await;
    let db = old.client().await;
    let paths = ["empty.neap", "full.neap"].map(|name| old.dir().join(name));
    let [empty, full] = [0, 1].map(|n| paths[n].to_str().unwrap());
    db.snapshot().await?.backup(empty, |_| ()).await?;
    fill(&db, "key/", 9000).await?;
    old.cli(&["backup", full]).await.success();
    let backup = Backup::check(full, |_| ()).await?;

    let mut new = Cluster::of(1).start().await;
    for abort in [true, false] {
        let (db, (loaded, mut first_block)) = (new.client().await, tokio::sync::mpsc::channel(8));
        tokio::select! {
            biased;
            _ = first_block.recv() => {}
            ended = db.restore(&backup, |keys| loaded.try_send(keys).unwrap()) => panic!("{ended:?}"),
        }
        new.kill_all();
        new.start_all().await;
        for command in
            [&["get", "key/0"][..], &["get", "key/0", "--stale"], &["put", "k", "v"], &["export"]]
        {
            assert_fails(
                new.cli(&[command, &["--timeout", "2s"]].concat()).await,
                5,
                "a restore has begun",
            );
        }
        assert!(new.cli(&["status"]).await.stdout.starts_with("degraded"));
        assert_fails(new.cli(&["restore", empty]).await, 2, "a part of another backup");
        if abort {
            new.cli(&["restore", "--abort"]).await.success();
            assert!(new.agreed_contents().await.is_empty());
        }
    }
    new.cli(&["restore", full]).await.success();
    assert_fails(new.cli(&["restore", "--abort"]).await, 2, "no restore is under way");
    assert!(contents(new.client().await.scan(..)).await? == contents(db.scan(..)).await?);
    Ok(())
}

#[tokio::test]
async fn rewind_puts_a_prefix_back_in_one_commit_or_refuses() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let start = Batch::new().put("p/changed", "1").put("p/same", "1").put("q", "1");
    let then = db.write(start.put_with_ttl("p/deleted", "1", Duration::from_secs(3600))).await?;
    let (before, to) = (contents(db.scan(KeyRange::prefix("p/"))).await?, then.to_string());
    db.write(
        Batch::new().put("p/changed", "2").delete("p/deleted").put("p/new", "2").put("q", "2"),
    )
    .await?;

    let plan = cluster.cli(&["rewind", "--to", &to, "--prefix", "p/", "--dry-run"]).await;
    assert_eq!(plan.success(), "put\tp/changed\t1\nput\tp/deleted\t1\ndelete\tp/new");
    assert!(db.get("p/new").await?.is_some());
    assert_fails(cluster.cli(&["rewind", "--to", &to, "--prefix", ""]).await, 2, "empty --prefix");
    let rewound =
        cluster.cli(&["rewind", "--to", &to, "--prefix", "p/"]).await.success().parse()?;
    assert_eq!(contents(db.scan(KeyRange::prefix("p/"))).await?, before);
    let versions: Vec<_> =
        db.scan(KeyRange::prefix("p/")).map_ok(|entry| entry.version).try_collect().await?;
    assert_eq!((versions, db.get("q").await?), (vec![rewound, rewound, then], Some("2".into())));

    let mut last = then;
    for n in 0..9 {
        last = db.put(format!("large/{n}"), vec![0; 2 << 20]).await?;
    }
    db.delete_range(KeyRange::prefix("large/")).await?;
    assert_fails(cluster.cli(&["rewind", "--to", &last.to_string()]).await, 2, "neap backup");
    assert!(db.get("large/0").await?.is_none());
    Ok(())
}
