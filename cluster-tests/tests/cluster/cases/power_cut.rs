//! A leader sends entries before it syncs them. If it loses them in a power cut and is back before
//! anyone has missed it, it must not resume its term and give their places to other entries.

use std::fs;

use anyhow::Result;
use neap_cluster_tests::{Bank, Cluster, wait_for};

use crate::checks::{assert_verified, copy_tree};

/// A real cut rarely falls between the send and the sync. Putting back an earlier copy of the
/// leader's files has the same effect every time.
#[tokio::test]
async fn a_leader_that_lost_what_it_had_sent_does_not_write_over_it() -> Result<()> {
    let builder = Cluster::of(3).flag("--election-timeout", "2s").flag("--log-retain", "1MiB");
    let mut cluster = builder.start().await;
    let leader = cluster.leader().await;
    let (dir, synced) = (cluster[leader].data_dir().to_owned(), tempfile::tempdir()?);
    cluster[leader].kv().set("synced", "value").await?;
    cluster[leader].freeze();
    cluster[leader].wait_until_frozen();
    copy_tree(&dir, synced.path())?;
    cluster[leader].thaw();

    let term = cluster[leader].status().await?.term;
    for n in 0..10 {
        cluster[leader].kv().set(&format!("sent/{n}"), "value").await?;
    }
    // Both followers have them, so they are committed without the leader's disk.
    assert_eq!(cluster.agreed_contents().await.len(), 11);
    cluster[leader].kill();
    fs::remove_dir_all(&dir)?;
    copy_tree(synced.path(), &dir)?;
    cluster[leader].start();

    wait_for("the node to start", async || cluster[leader].status().await).await;
    let db = cluster.client_of(&[leader]).await;
    for n in 0..20 {
        db.put(format!("later/{n}"), "value").await?;
    }
    assert_eq!(cluster.agreed_contents().await.len(), 31);
    assert!(cluster[leader].status().await?.term > term);
    assert_verified(&cluster).await;
    Ok(())
}

#[tokio::test]
#[ignore = "needs root, to mount volumes"]
async fn cutting_the_leaders_power_under_load_leaves_the_replicas_equal() -> Result<()> {
    let builder = Cluster::of(3).volumes(128 << 20).flag("--log-retain", "1MiB");
    let mut cluster = builder.flag("--election-timeout", "2s").start().await;
    let mut bank = Bank::open(&[cluster.client().await]);
    for _ in 0..2 {
        bank.wait_for_transfers(30).await?;
        let leader = cluster.leader().await;
        cluster.cut_power(&[leader]);
        cluster.start_all().await;
    }
    bank.wait_for_transfers(30).await?;
    bank.close().await?;
    assert_verified(&cluster).await;
    Ok(())
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_node_whose_file_cannot_be_made_safe_says_so_at_start_and_in_status() -> Result<()> {
    // No file on a tmpfs can be marked for synchronous writes.
    let dir = tempfile::tempdir_in("/dev/shm")?;
    for (engine, is_at_risk) in [("sled", true), ("fjall", false)] {
        let mut cluster = Cluster::of(1).flag("--engine", engine).stopped();
        std::fs::create_dir(dir.path().join(engine))?;
        std::os::unix::fs::symlink(dir.path().join(engine), cluster[1].data_dir())?;
        cluster.start_all().await;
        let status = cluster.cli(&["status"]).await;
        for told in [&cluster[1].log(), status.success()] {
            assert_eq!(told.contains("a power loss may damage its state"), is_at_risk, "{told}");
        }
    }
    Ok(())
}
