//! The addresses that a cluster takes, shows and answers under.

use anyhow::Result;
use neap_cluster_tests::{Cluster, Credentials};
use serde_json::Value;

use crate::checks::{assert_exits, assert_fails};

#[tokio::test]
async fn an_address_that_no_node_can_have_is_refused() -> Result<()> {
    let mut cluster = Cluster::of(1).start().await;
    let long = |bytes: usize| format!("{}:7401", "a".repeat(bytes - 5));
    for address in [
        long(65_540),
        long(300),
        format!("a:{}7401", "0".repeat(70_000)),
        "0.0.0.0:7401".into(),
        "a:0".into(),
    ] {
        assert_fails(cluster.cli(&["member", "add", "2", &address]).await, 2, "address");
    }
    cluster[1].kill();
    cluster.start_all().await;
    assert_eq!(cluster[1].cluster_status().await?.nodes.len(), 1);
    Ok(())
}

#[tokio::test]
async fn after_a_move_the_addresses_in_use_are_shown_and_a_new_node_joins_by_them() -> Result<()> {
    let mut cluster = Cluster::of(2).proxied().start().await;
    // The proxies' addresses were recorded, and are now left behind.
    let direct = [1, 2].map(|id| cluster[id].peer_address().to_string());
    let peers = format!("1={},2={}", direct[0], direct[1]);
    cluster.kill_all();
    cluster.network().partition(&[1]);
    cluster.network().partition(&[2]);
    for id in [1, 2] {
        cluster[id].set_flag("--peers", &peers);
    }
    cluster[2].set_flag("--advertise", "db2.example:7400");
    cluster.start_all().await;

    for node in cluster.up() {
        let listed: Value =
            serde_json::from_str(node.cli(&["member", "list", "--json"]).await.success())?;
        let field =
            |name| [0, 1].map(|place| listed["members"][place][name].as_str().map(String::from));
        assert_eq!(field("peer_address"), direct.clone().map(Some));
        assert_eq!(
            field("client_address"),
            [cluster[1].endpoint(), "db2.example:7400".into()].map(Some)
        );
    }
    assert_fails(cluster.cli(&["member", "add", "3", &direct[0]]).await, 2, "a member already");
    let new = cluster.new_node();
    let address = cluster[new].peer_address().to_string();
    let added =
        cluster[1].cli(&["member", "add", "3", &address, "--json", "--timeout", "60s"]).await;
    let added: Value = serde_json::from_str(added.success())?;
    cluster[new].set_flag("--peers", added["peers"].as_str().unwrap_or_default());
    cluster.start_all().await;
    cluster.verify().await
}

#[tokio::test]
async fn a_wildcard_is_never_shown_as_a_clients_address() -> Result<()> {
    let mut cluster = Cluster::of(1).flag("--advertise", "0.0.0.0:7400").stopped();
    cluster[1].start();
    assert_exits(&mut cluster[1], 2, &["--advertise", "no client can reach"]).await;
    let refused = Credentials::default().cli(&[], &["serve", "--advertise", "[::]:7400"]).await;
    assert_fails(refused, 2, "no client can reach");
    Ok(())
}

#[tokio::test]
async fn a_tokenless_node_on_loopback_answers_no_foreign_host() -> Result<()> {
    let cluster = Cluster::of(1).flag("--advertise", "tunnel.example:7400").start().await;
    for (host, code) in [
        ("localhost:7400", 200),
        ("127.0.0.1", 200),
        ("[::1]:7400", 200),
        ("Tunnel.Example", 200),
        ("rebound.example:7400", 403),
        ("localhost.rebound.example", 403),
        ("127.0.0.1.rebound.example", 403),
    ] {
        for path in ["/", "/overview.json", "/metrics"] {
            let answer = cluster[1].http_with("GET", path, Some(&format!("Host: {host}"))).await?;
            assert_eq!(answer.0, code, "{host}{path}");
        }
    }
    assert!(cluster[1].log().contains("refused access"));
    Ok(())
}
