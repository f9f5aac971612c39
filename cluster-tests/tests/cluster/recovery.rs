//! The operator finds a replica that differs, and makes a new cluster from one survivor.

use std::fs;

use anyhow::{Context, Result, ensure};
use neap_cluster_tests::{
    Cluster, Node, Outcome, run_cli,
    stub::{View, batch, put},
    wait_for,
};
use serde_json::Value;

use crate::checks::{
    add_voter, assert_exits, assert_fails, assert_members, assert_verified, diverge, member,
};

/// Runs `neap verify`, and returns its exit code and its report.
async fn verify(cluster: &Cluster) -> Result<(Option<i32>, Value)> {
    cluster.leader().await;
    let outcome = cluster.cli(&["verify", "--json"]).await;
    Ok((outcome.code, serde_json::from_str(&outcome.stdout).context(outcome.stderr)?))
}

#[tokio::test]
async fn verify_tells_equal_replicas_from_missing_ones() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let puts = (0..24_u8).map(|n| put(format!("key/{n:02}"), vec![n; 100 << 10]));
    cluster[1].kv().apply(batch(puts)).await?;
    let (code, equal) = verify(&cluster).await?;
    assert_eq!((code, equal["verdict"].as_str()), (Some(0), Some("equal")), "{equal}");
    assert_eq!(equal["nodes"][2]["keys"], 24);

    cluster[3].terminate().await;
    let (code, report) = verify(&cluster).await?;
    assert_eq!((code, report["verdict"].as_str()), (Some(5), Some("incomplete")), "{report}");
    assert_eq!(report["nodes"][0], equal["nodes"][0]);
    assert!(report["nodes"][2]["error"].is_string(), "{report}");
    Ok(())
}

/// With more nodes, a majority would have the odd one mend itself.
#[tokio::test]
async fn verify_and_status_tell_of_two_replicas_that_differ() -> Result<()> {
    let mut cluster = Cluster::of(2).start().await;
    // Several pages, with the difference to come on the last.
    let puts = (0..24_u8).map(|n| put(format!("key/{n:02}"), vec![n; 100 << 10]));
    cluster[1].kv().apply(batch(puts)).await?;
    diverge(&mut cluster, 2).await?;
    let (code, report) = verify(&cluster).await?;
    assert_eq!((code, report["verdict"].as_str()), (Some(8), Some("different")), "{report}");
    assert_eq!([0, 1].map(|n| report["nodes"][n]["keys"].as_u64()), [Some(25); 2], "{report}");
    wait_for("status to tell", async || {
        let problems = cluster[1].cluster_status().await?.problems;
        ensure!(
            problems
                .iter()
                .any(|problem| problem.contains("nodes 1 and 2 have reached different results"))
        );
        Ok(())
    })
    .await;
    Ok(())
}

async fn recover(node: &Node, flags: &[&str]) -> Outcome {
    let dir = node.data_dir().display().to_string();
    run_cli(&[node.endpoint()], &[&["recover", "--data-dir", &dir], flags].concat()).await
}

#[tokio::test]
async fn one_survivor_becomes_a_new_cluster_that_grows_and_refuses_the_old_nodes() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, followers) = cluster.roles().await;
    let (survivor, other) = (followers[0], followers[1]);
    let old_id = cluster[leader].cluster_status().await?.cluster_id;
    assert_fails(recover(&cluster[survivor], &["--accept-data-loss"]).await, 2, "locked");

    // Its vote is needed for this commit, which it may not live to apply.
    cluster[other].kill();
    let kept = cluster[leader].kv().set("key", "kept").await?;
    cluster[survivor].kill();
    cluster[leader].kill();

    let identity = cluster[survivor].data_dir().join("identity.json");
    let before = fs::read(&identity)?;
    let report = recover(&cluster[survivor], &[]).await;
    assert!(report.stdout.contains("has the log up to entry"), "{report:?}");
    assert_eq!(recover(&cluster[survivor], &[]).await.stdout, report.stdout);
    assert_fails(report, 2, "nothing was changed");
    assert_eq!(fs::read(&identity)?, before);

    // Twice, as after a crash in the first.
    recover(&cluster[survivor], &["--accept-data-loss"]).await.success();
    recover(&cluster[survivor], &["--accept-data-loss"]).await.success();
    let old_peers = [1, 2, 3].map(|id| format!("{id}={}", cluster.peer_address(id))).join(",");
    cluster.forget(leader);
    cluster.forget(other);
    cluster[survivor].start();
    cluster.leader().await;
    let mut kv = cluster[survivor].kv();
    assert_eq!(kv.read("key", View::Latest).await?.as_deref(), Some("kept"));
    assert!(kv.set("key", "new").await? > kept);
    assert_ne!(cluster[survivor].cluster_status().await?.cluster_id, old_id);

    let new = [survivor, add_voter(&mut cluster).await, add_voter(&mut cluster).await];
    assert_members(&cluster, &new, &[]).await;
    let term = cluster[survivor].status().await?.term;

    // The old leader returns as it was. It finds no second voter, and disturbs nothing.
    cluster[leader].set_flag("--peers", &old_peers);
    cluster[leader].start();
    assert_eq!(cluster[leader].cli(&["get", "key", "--timeout", "4s"]).await.code, Some(5));
    cluster[leader].kill();

    // Pointed at the new cluster, an old node is told what to do.
    let peers =
        new.iter().chain([&other]).map(|&id| format!("{id}={}", cluster[id].peer_address()));
    let peers = peers.collect::<Vec<_>>().join(",");
    cluster[other].set_flag("--peers", &peers);
    cluster[other].start();
    assert_exits(&mut cluster[other], 2, &[&old_id, "neap member add"]).await;
    let address = cluster[other].peer_address().to_string();
    let add = cluster.cli(&["member", "add", &other.to_string(), &address]).await;
    assert_fails(add, 2, "never used again");

    assert_eq!(cluster[survivor].status().await?.term, term);
    assert_verified(&cluster).await;
    member(&cluster, "transfer-leader", new[1]).await.success();
    assert_eq!(cluster.agreed_contents().await[0].value, "new");
    Ok(())
}
