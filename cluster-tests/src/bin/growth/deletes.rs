//! What deleting costs the one who deletes, the one who reads next, and a bystander.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, future::try_join_all};
use neap_client::{Batch, Client, KeyRange, Timestamp};
use neap_cluster_tests::Cluster;
use rand::RngCore;
use tokio::time::sleep;

use crate::{LONG, load, timed};

/// Runs `work`, and returns with its result the longest that a put of another key took meanwhile.
async fn beside_puts<T>(
    db: &Client,
    work: impl Future<Output = Result<T>>,
) -> Result<(T, Duration)> {
    let mut longest = Duration::ZERO;
    let puts = async {
        loop {
            let (put, took) = timed(db.put("bystander", "value")).await;
            longest = put.map(|_| longest.max(took))?;
            sleep(Duration::from_millis(2)).await;
        }
    };
    let result = tokio::select! {
        result = work => result?,
        failed = puts => return failed,
    };
    Ok((result, longest))
}

async fn first_key(db: &Client, prefix: &str) -> Result<Duration> {
    let (first, took) = timed(db.scan(KeyRange::prefix(prefix)).limit(1).next()).await;
    Ok(first.transpose().map(|_| took)?)
}

/// Waits until what was deleted at `deleted` has been collected, and its space has had time to come back.
async fn wait_for_collection(cluster: &Cluster, db: &Client, deleted: Timestamp) -> Result<String> {
    db.set_history(Duration::from_secs(5)).await?;
    cluster.wait_for_watermark(deleted).await;
    sleep(Duration::from_secs(20)).await;
    let state = cluster[1].data_dir().join("state");
    let du =
        neap_cluster_tests::Outcome::of(tokio::process::Command::new("du").arg("-sm").arg(state))
            .await;
    let (left, peak) =
        (du.stdout.split('\t').next().unwrap_or("?"), cluster[1].memory_bytes("VmHWM")? >> 20);
    Ok(format!("the state's files then take {left} MiB, and peak memory was {peak} MiB"))
}

pub async fn measure(engine: &str) -> Result<()> {
    let start = async || {
        let cluster = Cluster::of(1)
            .default_timeouts()
            .flag("--engine", engine)
            .flag("--cache", "256MiB")
            .start()
            .await;
        (cluster.client().await.with_timeout(LONG), cluster)
    };
    for (what, count, key_bytes, value_bytes) in
        [("300 values of 2 MiB", 300, 0, 2 << 20), ("2,950 keys of 16 KiB", 2950, 16_000, 0)]
    {
        let (db, cluster) = start().await;
        let mut bytes = vec![0; key_bytes + value_bytes];
        for n in 0..count {
            rand::rng().fill_bytes(&mut bytes);
            let (key, value) = bytes.split_at(key_bytes);
            db.put(
                [format!("data/{}/", n % 4).as_bytes(), key, &u32::to_be_bytes(n)].concat(),
                value,
            )
            .await?;
        }
        let delete = async {
            let mut deleted = Timestamp::ZERO;
            for part in 0..4 {
                deleted = db.delete_range(KeyRange::prefix(format!("data/{part}/"))).await?;
            }
            Ok((first_key(&db, "data/").await?, wait_for_collection(&cluster, &db, deleted).await?))
        };
        let ((scan, left), longest) = beside_puts(&db, delete).await?;
        println!(
            "{engine}, deleting {what}: a scan takes {scan:.1?}, a put at most {longest:.0?}; {left}"
        );
    }

    let (db, cluster) = start().await;
    let fresh = first_key(&db, "jobs/").await.and(first_key(&db, "jobs/").await)?;
    for part in 0..8 {
        load(&db, &format!("jobs/{part}"), 50_000).await?;
        let transaction = db.begin().await?;
        transaction.delete_range(KeyRange::prefix("jobs/"))?;
        let (first, took) =
            timed(transaction.scan(KeyRange::prefix("jobs/")).limit(1).try_next()).await;
        ensure!(first?.is_none(), "a deleted key was read");
        if part == 0 {
            println!(
                "{engine}: a scan takes {took:.1?} in a transaction that has deleted its 50,000 keys"
            );
        }
        transaction.commit().await?;
    }
    let drained = first_key(&db, "jobs/").await?;
    let deletes = try_join_all([(); 16].map(|()| db.delete_range(KeyRange::prefix("jobs/"))));
    let ((deleted, took), longest) = beside_puts(&db, async { Ok(timed(deletes).await) }).await?;
    deleted?;
    println!(
        "{engine}, after deleting 400,000 keys: a scan takes {drained:.1?} ({fresh:.1?} before), 16 more \
         deletes {took:.1?}, and a put meanwhile {longest:.1?}"
    );

    let due = db.cluster_time().await?.saturating_add(Duration::from_secs(8));
    for part in 0..100 {
        let put =
            |batch: Batch, n| batch.put_until(format!("ttl/{n:04}/{part}"), crate::value(), due);
        db.write((0..2000).fold(Batch::new(), put)).await?;
    }
    while cluster[1].status().await?.keys > 1 {
        sleep(Duration::from_millis(20)).await;
    }
    let late_ms = db.cluster_time().await?.unix_ms() - due.unix_ms();
    println!("{engine}: of 200,000 keys that expired together, the last went {late_ms} ms late");
    Ok(())
}
