//! TLS on both ports, and what a node refuses to start without.

use std::fs;

use anyhow::{Result, ensure};
use neap_client::status::{Health, Role};
use neap_cluster_tests::{Cluster, Credentials, Node, Wire, wait_for};
use tonic::{Code, Request, client::Grpc, codegen::http::uri::PathAndQuery};

use crate::checks::{add_learner, assert_exits, assert_fails};

/// Makes a peer's call with an empty message, and returns its status.
pub async fn peer_call(
    wire: Wire,
    method: &'static str,
    metadata: &[(&'static str, &str)],
) -> tonic::Result<()> {
    let (mut grpc, mut request) = (Grpc::new(wire), Request::new(()));
    for (name, value) in metadata {
        request.metadata_mut().insert(*name, value.parse().expect("ASCII"));
    }
    grpc.ready().await.map_err(|error| tonic::Status::unavailable(error.to_string()))?;
    let codec = tonic_prost::ProstCodec::<(), ()>::default();
    grpc.server_streaming(request, PathAndQuery::from_static(method), codec).await.map(drop)
}

async fn wait_for_log(node: &Node, words: &str, times: usize) {
    wait_for(&format!("node {} to log `{words}`", node.id()), async || {
        ensure!(node.log().matches(words).count() >= times);
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_node_without_a_valid_certificate_can_neither_join_nor_vote() -> Result<()> {
    let mut cluster = Cluster::of(3).secured().start().await;
    let (db, (leader, followers)) = (cluster.client().await, cluster.roles().await);
    db.put("secret", "value").await?;
    const HELLO: &str = "/neap.internal.Peer/Hello";
    let on_client_port = peer_call(cluster[leader].channel(), HELLO, &[]).await;
    assert_eq!(on_client_port.unwrap_err().code(), Code::Unimplemented);
    for credentials in [cluster.credentials(), &Credentials::default()] {
        assert!(
            peer_call(credentials.wire(&cluster[leader].peer_address().to_string()), HELLO, &[])
                .await
                .is_err()
        );
    }

    // It trusts the cluster's CA, and has a certificate from another.
    let rogue = cluster.dir().join("rogue");
    Credentials::make(&rogue);
    let turn_rogue = |node: &mut Node| {
        node.set_flag("--tls-cert", &rogue.join("node.crt").display().to_string());
        node.set_flag("--tls-key", &rogue.join("node.key").display().to_string());
        node.start();
    };
    let newcomer = add_learner(&mut cluster).await;
    turn_rogue(&mut cluster[newcomer]);
    wait_for_log(&cluster[newcomer], "waiting for a majority", 1).await;
    wait_for_log(&cluster[leader], "TLS on the peer port failed", 1).await;
    assert!(!cluster[newcomer].log().contains("joined") && !db.status().await?.nodes[3].voter);
    assert_eq!(db.status().await?.nodes[3].role(), Role::Unreachable);

    cluster[followers[0]].kill();
    turn_rogue(&mut cluster[followers[0]]);
    wait_for_log(&cluster[followers[0]], "listening", 2).await;
    cluster[followers[1]].kill();
    let write = cluster[leader].cli(&["put", "key", "value", "--timeout", "6s"]).await;
    assert!(matches!(write.code, Some(5 | 6)), "the rogue made a quorum: {write:?}");
    cluster[followers[1]].start();
    db.put("key", "value").await?;
    Ok(())
}

#[tokio::test]
async fn new_certificates_a_new_ca_and_a_new_root_token_are_taken_up_without_a_restart()
-> Result<()> {
    let mut cluster = Cluster::of(2).secured().start().await;
    let (certs, next) = (cluster.dir().join("certs"), cluster.dir().join("next"));
    let endpoints = cluster.endpoints();
    let before = fs::read(certs.join("node.crt"))?;
    assert_eq!(Credentials::make(&certs).token, cluster.credentials().token);
    assert_ne!(fs::read(certs.join("node.crt"))?, before);
    wait_for_log(&cluster[1], "took up the renewed TLS files", 1).await;
    cluster.cli(&["put", "key", "value"]).await.success();

    let new = Credentials::make(&next);
    assert_fails(new.cli(&endpoints, &["get", "key", "--timeout", "1s"]).await, 5, "certificate");
    fs::copy(next.join("node.crt"), certs.join("node.crt"))?;
    wait_for_log(&cluster[1], "does not go with --tls-cert", 1).await;
    assert_eq!(cluster[1].cli(&["get", "key"]).await.success(), "value");
    fs::copy(next.join("node.key"), certs.join("node.key"))?;
    wait_for_log(&cluster[1], "other nodes would refuse it", 1).await;
    assert_eq!(cluster[1].cli(&["get", "key"]).await.success(), "value");
    for file in ["ca.crt", "root.token"] {
        fs::copy(next.join(file), certs.join(file))?;
    }
    // A node that starts now can make a quorum only with one that has the new files.
    cluster[2].kill();
    cluster[2].start();
    wait_for("the new files to serve", async || {
        ensure!(new.cli(&endpoints[..1], &["put", "key", "new"]).await.code == Some(0));
        Ok(())
    })
    .await;
    assert_fails(cluster[1].cli(&["get", "key"]).await, 7, "unknown");
    Ok(())
}

#[tokio::test]
async fn a_node_refuses_an_open_port_beyond_loopback_and_files_that_it_cannot_use() -> Result<()> {
    let mut cluster = Cluster::of(1).tokens().stopped();
    let token = cluster.dir().join("certs/root.token");
    fs::write(&token, "short")?;
    cluster[1].start();
    assert_exits(&mut cluster[1], 2, &["--root-token-file", "32 characters"]).await;

    cluster[1].unset_flag("--insecure");
    cluster[1].start();
    assert_exits(&mut cluster[1], 2, &["a root token needs TLS"]).await;

    let dir = cluster.dir().join("data").display().to_string();
    for flags in [
        ["--listen=0.0.0.0:0", "--peer-listen=127.0.0.1:0"],
        ["--peer-listen=0.0.0.0:0", "--listen=127.0.0.1:0"],
    ] {
        let refused = Credentials::default()
            .cli(&[], &[&["serve", "--data-dir", &dir], &flags[..]].concat())
            .await;
        assert!(refused.stderr.contains(flags[0].split('=').next().unwrap()), "{refused:?}");
        assert_fails(refused, 2, "--insecure");
    }
    assert!(!cluster.dir().join("data").exists());
    Ok(())
}

#[tokio::test]
async fn a_renewal_must_keep_the_peer_name_and_an_end_that_is_near_shows() -> Result<()> {
    let mut cluster = Cluster::of(1).secured().stopped();
    let certs = cluster.dir().join("certs").display().to_string();
    let renew = async |hosts, days| {
        Credentials::default()
            .cli(&[], &["cert", hosts, "--days", days, "--dir", &certs])
            .await
            .success();
    };
    renew("node,db1.example", "365").await;
    cluster[1].set_flag("--peers", "1=db1.example:7401");
    cluster.start_all().await;
    let node = &cluster[1];
    let end = node.status().await?.certificate_end;
    cluster.wait_for_health(1, Health::Healthy, &[]).await;

    renew("node", "400").await;
    cluster
        .wait_for_health(1, Health::Degraded, &["keeping the earlier TLS files", "db1.example"])
        .await;
    assert!(end.is_some() && node.status().await?.certificate_end == end);

    renew("node,db1.example", "29").await;
    node.hang_up();
    wait_for_log(node, "reread the TLS files", 1).await;
    cluster.wait_for_health(1, Health::Degraded, &["node 1 has a certificate that ends at"]).await;
    Ok(())
}
