//! The Dockerfile and compose file in `deploy/`, used as a user would.

use anyhow::{Context, Result};
use futures::TryStreamExt;
use neap_client::{Error, KeyRange};
use neap_cluster_tests::{Compose, run_cli};

#[tokio::test]
#[ignore = "needs Docker and Compose, and compiles Neap in a container"]
async fn the_compose_cluster_survives_its_leader_and_keeps_its_data() -> Result<()> {
    let compose = Compose::prepare().await;
    let up = compose.run(&["up", "-d"]).await;
    let build_log = up.stdout + &up.stderr;
    let rebuilt = |line: &&str| line.contains("Compiling ") && !line.contains("Compiling neap");
    assert_eq!(build_log.lines().find(rebuilt), None, "the builder's dependencies were not reused");
    compose.wait_until_healthy().await;

    for id in Compose::NODES {
        let container = compose.inspect(id).await;
        assert_eq!(container["Config"]["User"], "65532:65532");
        assert_eq!(container["HostConfig"]["RestartPolicy"]["Name"], "unless-stopped");
        let published = container["HostConfig"]["PortBindings"].as_object().context("no ports")?;
        assert_eq!(published.keys().collect::<Vec<_>>(), ["7400/tcp"]);
        assert_eq!(published["7400/tcp"][0]["HostIp"], "127.0.0.1");
    }

    let db = compose.client().await;
    db.transact(async |txn| {
        txn.put("1", "in a transaction")?;
        txn.put("2", "in the same")?;
        Ok::<_, Error>(())
    })
    .await?;
    compose.run(&["exec", "-T", "n2", "neap", "put", "3", "from a container"]).await;

    let leader = db.status().await?.leader.context("no leader")?;
    compose.run(&["kill", &Compose::service(leader)]).await;
    assert_eq!(compose.inspect(leader).await["State"]["Running"], false);
    db.put("4", "without the leader").await?;
    run_cli(&compose.endpoints(), &["put", "5", "from the host's CLI"]).await.success();
    let written: Vec<_> = db.scan(KeyRange::all()).try_collect().await?;
    assert_eq!(written.len(), 5);

    // As process 1, a node ignores SIGTERM unless it handles it, and Docker would then kill it.
    compose.run(&["stop", "--timeout", "60"]).await;
    for id in Compose::NODES.into_iter().filter(|&id| id != leader) {
        assert_eq!(compose.inspect(id).await["State"]["ExitCode"], 0);
    }
    compose.run(&["down"]).await;
    compose.run(&["up", "-d"]).await;
    compose.wait_until_healthy().await;
    for endpoint in compose.endpoints() {
        let node = neap_client::connect([endpoint]).await?;
        assert_eq!(node.scan(KeyRange::all()).try_collect::<Vec<_>>().await?, written);
    }
    Ok(())
}
