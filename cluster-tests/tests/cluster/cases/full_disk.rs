//! A full disk refuses new values and stops nothing else. Service resumes when there is space.

use anyhow::{Result, ensure};
use neap_client::{Batch, Client, ErrorKind, KeyRange, RequestId};
use neap_cluster_tests::{Builder, Cluster, wait_for};

use crate::checks::{assert_fails, assert_verified};

const VOLUME_BYTES: u64 = 96 << 20;

fn on_small_volumes(size: u64) -> Builder {
    Cluster::of(size).volumes(VOLUME_BYTES).flag("--log-retain", "2MiB").flag("--history", "5s")
}

/// 256 KiB, in values of the given size.
fn group(number: usize, value_bytes: usize) -> Batch {
    let keys = (0..(256 << 10) / value_bytes).map(|n| format!("data/{number:04}/{n}"));
    keys.fold(Batch::new(), |batch, key| batch.put(key, vec![7; value_bytes]))
}

async fn wait_until_out_of_space(cluster: &Cluster) {
    for node in cluster.nodes() {
        let db = cluster.client_of(&[node.id()]).await;
        wait_for("a write to be refused", async || {
            let put = db.put("probe", "value").await;
            cluster.statuses().await?;
            ensure!(
                put.as_ref().is_err_and(|error| error.kind() == ErrorKind::OutOfSpace),
                "{put:?}"
            );
            Ok(())
        })
        .await;
    }
}

/// Reads and deletes every group, and waits until they are collected.
async fn read_delete_and_collect(cluster: &Cluster, db: &Client, groups: usize) -> Result<()> {
    for number in 0..groups {
        cluster.statuses().await?;
        assert!(db.get(format!("data/{number:04}/0")).await?.is_some());
        db.delete_range(KeyRange::prefix(format!("data/{number:04}/"))).await?;
    }
    db.delete("probe").await?;
    wait_for("every version to be collected", async || {
        let nodes = cluster.statuses().await?;
        ensure!(nodes.iter().all(|node| node.versions == 0), "{nodes:?}");
        Ok(())
    })
    .await;
    Ok(())
}

async fn assert_resumes(cluster: &mut Cluster, db: &Client) -> Result<()> {
    wait_for("writes to resume", async || {
        let nodes = cluster.statuses().await?;
        db.write(group(0, 4096)).await.map_err(|error| anyhow::anyhow!("{error}: {nodes:?}"))
    })
    .await;
    cluster.kill_all();
    cluster.start_all().await;
    assert_eq!(cluster.agreed_contents().await.len(), 64);
    assert_verified(cluster).await;
    Ok(())
}

/// With `squeezed`, the free space ends far under the minimum, as it may when the deletes take much.
async fn fill_with_values_and_delete_them(value_bytes: usize, squeezed: bool) -> Result<()> {
    let [sled, fjall] =
        neap_cluster_tests::ENGINES.map(|engine| fill_and_delete_on(engine, value_bytes, squeezed));
    tokio::try_join!(sled, fjall).map(drop)
}

async fn fill_and_delete_on(engine: &str, value_bytes: usize, squeezed: bool) -> Result<()> {
    let mut cluster =
        on_small_volumes(1).flag("--engine", engine).flag("--min-free", "32MiB").start().await;
    let db = cluster.client().await;
    let mut groups = 0;
    let error = loop {
        match db.write(group(groups, value_bytes)).await {
            Ok(_) => groups += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(error.kind(), ErrorKind::OutOfSpace, "{error}");
    let node = cluster[1].status().await?;
    assert!(groups > 16 && node.free_bytes > 16 << 20, "after {groups} groups: {node:?}");

    // Before the deletes, or it might take the space that the node has just given back.
    if squeezed {
        cluster[1].fill_disk(12 << 20);
    }
    read_delete_and_collect(&cluster, &db, groups).await?;
    if squeezed {
        wait_for("the node to give space back", async || {
            ensure!(cluster[1].log().contains("rewrote the state"));
            Ok(())
        })
        .await;
    }
    assert_resumes(&mut cluster, &db).await
}

#[tokio::test]
#[ignore = "needs root, to mount a volume"]
async fn small_values_fill_the_disk_up_to_min_free_and_deleting_them_frees_it() -> Result<()> {
    fill_with_values_and_delete_them(2 << 10, false).await
}

#[tokio::test]
#[ignore = "needs root, to mount a volume"]
async fn large_values_fill_the_disk_up_to_min_free_and_deleting_them_frees_it() -> Result<()> {
    fill_with_values_and_delete_them(256 << 10, false).await
}

#[tokio::test]
#[ignore = "needs root, to mount a volume"]
async fn a_node_that_stays_out_of_space_after_deletes_rewrites_its_files() -> Result<()> {
    fill_with_values_and_delete_them(64 << 10, true).await
}

#[tokio::test]
#[ignore = "needs root, to mount volumes"]
async fn another_program_takes_every_last_byte_and_the_nodes_stay_up() -> Result<()> {
    let mut cluster = on_small_volumes(3).start().await;
    let db = cluster.client().await;
    for number in 0..24 {
        db.write(group(number, [2 << 10, 64 << 10, 256 << 10][number % 3])).await?;
    }
    let id = RequestId::new(db.cluster_time().await?);
    let resent = |bytes| Batch::new().put("resent", vec![0; bytes]).request_id(id);
    let committed = db.write(resent(1)).await?;

    // One follower's disk is enough, since it has to store every value too.
    let follower = cluster.roles().await.1[0];
    cluster[follower].fill_disk(0);
    wait_until_out_of_space(&cluster).await;
    assert_fails(
        cluster.cli(&["put", "key", "value"]).await,
        5,
        &format!("node {follower} is out of space"),
    );
    assert!(cluster.cli(&["status"]).await.stdout.contains("out of space"));
    // On the pipeline, and by itself.
    for bytes in [1, 100 << 10] {
        assert_eq!(db.write(resent(bytes)).await?, committed, "it was reported as failed");
    }
    db.delete("resent").await?;

    cluster.nodes().iter().for_each(|node| node.fill_disk(0));
    read_delete_and_collect(&cluster, &db, 24).await?;
    // A node can also start on a full disk.
    cluster[follower].kill();
    cluster[follower].fill_disk(0);
    cluster.start_all().await;

    cluster.nodes().iter().for_each(|node| node.free_disk());
    assert_resumes(&mut cluster, &db).await
}
