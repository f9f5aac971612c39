//! SIGKILL under load loses no acknowledged commit and breaks no transaction.

use anyhow::Result;
use neap_cluster_tests::{Bank, Cluster, ENGINES};

/// Starts the bank with one client that begins on each node.
async fn open_bank(cluster: &Cluster) -> Bank {
    let mut clients = Vec::new();
    for ids in [[1, 2, 3], [2, 3, 1], [3, 1, 2]] {
        clients.push(cluster.client_of(&ids).await);
    }
    Bank::open(&clients)
}

#[tokio::test]
async fn transfers_keep_their_total_while_leaders_are_killed_and_restarted() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let mut bank = open_bank(&cluster).await;
    for _ in 0..3 {
        bank.wait_for_transfers(100).await?;
        let leader = cluster.leader().await;
        cluster[leader].kill();
        bank.wait_for_transfers(100).await?;
        cluster.start_all().await;
    }
    bank.wait_for_transfers(100).await?;

    bank.close().await?;
    cluster.agreed_contents().await;
    Ok(())
}

#[tokio::test]
async fn every_acknowledged_commit_is_there_after_all_nodes_are_killed_at_once() -> Result<()> {
    // With so short a log, recovery needs both the engine's files and the log's tail.
    let mut cluster = Cluster::of(3).flag("--log-retain", "16KiB").start().await;
    let mut bank = open_bank(&cluster).await;
    for _ in 0..3 {
        bank.wait_for_transfers(200).await?;
        cluster.kill_all();
        cluster.start_all().await;
    }
    bank.wait_for_transfers(100).await?;

    bank.close().await?;
    cluster.agreed_contents().await;
    Ok(())
}

#[tokio::test]
async fn a_single_node_keeps_its_commits_through_crashes() -> Result<()> {
    for engine in ENGINES {
        let builder = Cluster::of(1).flag("--engine", engine);
        transfer_through(builder, Cluster::kill_all).await?;
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs root, to mount a volume"]
async fn a_single_node_keeps_its_commits_through_power_cuts() -> Result<()> {
    for engine in ENGINES {
        let builder = Cluster::of(1).flag("--engine", engine).volumes(192 << 20);
        transfer_through(builder, |cluster| cluster.cut_power(&[1])).await?;
    }
    Ok(())
}

async fn transfer_through(
    builder: neap_cluster_tests::Builder,
    fault: fn(&mut Cluster),
) -> Result<()> {
    let mut cluster = builder.flag("--log-retain", "16KiB").start().await;
    let db = cluster.client().await;
    let mut bank = Bank::open(std::slice::from_ref(&db));
    for _ in 0..3 {
        bank.wait_for_transfers(100).await?;
        fault(&mut cluster);
        cluster.start_all().await;
    }
    bank.close().await
}
