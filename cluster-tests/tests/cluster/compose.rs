//! The Dockerfile and compose file in `deploy/`, used as a user would.

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use neap_client::{Error, KeyRange};
use neap_cluster_tests::{Compose, Credentials, wait_for};
use neap_etcd_proto::{MemberListRequest, cluster_client::ClusterClient};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::checks::assert_fails;

#[tokio::test]
#[ignore = "needs Docker and Compose, and compiles Neap in a container"]
async fn both_compose_clusters_survive_their_leader_and_keep_their_data() -> Result<()> {
    let mut compose = Compose::prepare().await;
    start(&compose).await?;
    let services = compose.run(&["--profile", "monitoring", "config", "--services"]).await;
    assert!(services.stdout.contains("prometheus") && services.stdout.contains("grafana"));
    survive(&compose, &Credentials::default()).await?;
    // These nodes listen on every address, but a browser reaches them on loopback.
    for (host, status) in [("localhost", "200"), ("n1", "200"), ("rebound.example", "403")] {
        let mut stream = TcpStream::connect(&compose.endpoints()[1]).await?;
        stream
            .write_all(format!("GET /v1/kv?stale HTTP/1.0\r\nHost: {host}\r\n\r\n").as_bytes())
            .await?;
        let mut response = String::new();
        stream.read_to_string(&mut response).await?;
        assert_eq!(response.split(' ').nth(1), Some(status), "{host}: {response}");
    }

    let for_containers =
        concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/docker-compose.containers.yml");
    compose.run(&["--file", for_containers, "up", "-d"]).await;
    wait_for("the addresses that containers can use", async || {
        let mut members =
            ClusterClient::new(Credentials::default().wire(&compose.etcd_endpoints()[0]));
        let members = members.member_list(MemberListRequest::default()).await?.into_inner().members;
        let urls: Vec<_> = members.into_iter().flat_map(|member| member.client_ur_ls).collect();
        ensure!(urls == ["http://n1:2379", "http://n2:2379", "http://n3:2379"], "{urls:?}");
        Ok(())
    })
    .await;
    // The export reaches etcd's port of another container, and has nothing to write there.
    compose
        .run(&[
            "exec",
            "-T",
            "n2",
            "neap",
            "export",
            "--prefix",
            "none",
            "--to-etcd",
            "http://n1:2379",
        ])
        .await;

    compose.switch_to("docker-compose.secure.yml").await;
    start(&compose).await?;
    let dir = tempfile::tempdir()?;
    let root = compose.credentials(dir.path()).await;
    assert_fails(
        root.with_token(None).cli(&compose.endpoints(), &["get", "1"]).await,
        7,
        "access token",
    );
    assert_fails(
        Credentials::default().cli(&compose.endpoints(), &["get", "1"]).await,
        5,
        "--tls-ca",
    );
    survive(&compose, &root).await
}

async fn start(compose: &Compose) -> Result<()> {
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
        assert_eq!(published.keys().collect::<Vec<_>>(), ["2379/tcp", "7400/tcp"]);
        published.values().for_each(|port| assert_eq!(port[0]["HostIp"], "127.0.0.1"));
    }

    Ok(())
}

async fn survive(compose: &Compose, credentials: &Credentials) -> Result<()> {
    let db = credentials.client(&compose.endpoints()).await;
    db.transact(async |txn| {
        txn.put("1", "in a transaction")?;
        txn.put("2", "in the same")?;
        Ok::<_, Error>(())
    })
    .await?;
    compose.run(&["exec", "-T", "n2", "neap", "put", "3", "from a container"]).await;

    let status = db.status().await?;
    let shown: Vec<_> = status.nodes.iter().map(|node| node.client_address.clone()).collect();
    assert_eq!(shown, compose.endpoints());
    let mut etcd =
        neap_etcd_proto::kv_client::KvClient::new(credentials.wire(&compose.etcd_endpoints()[0]));
    assert_eq!(etcd.range(neap_etcd_proto::RangeRequest::key("3")).await?.get_ref().count, 1);

    let leader = status.leader.context("no leader")?;
    compose.run(&["kill", &Compose::service(leader)]).await;
    assert_eq!(compose.inspect(leader).await["State"]["Running"], false);
    db.put("4", "without the leader").await?;
    credentials.cli(&compose.endpoints(), &["put", "5", "from the host's CLI"]).await.success();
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
        let node = credentials.client(&[endpoint]).await;
        assert_eq!(node.scan(KeyRange::all()).try_collect::<Vec<_>>().await?, written);
    }
    Ok(())
}
