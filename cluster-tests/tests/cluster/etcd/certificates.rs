//! Login by client certificate.

use std::{fs, path::Path};

use anyhow::Result;
use neap_client::Rights;
use neap_cluster_tests::{Cluster, Credentials, Wire, neap};
use neap_etcd_proto::{PutRequest, kv_client::KvClient};
use neap_proto::v1;
use tonic::{
    Code, Status,
    transport::{Certificate, ClientTlsConfig, Endpoint, Identity},
};

use crate::{checks::assert_exits, tls::peer_call};

/// Presents the certificate `certs/STEM.crt`, and `token` if there is one.
fn wire(cluster: &Cluster, endpoint: &str, stem: &str, token: Option<&str>) -> Result<Wire> {
    let read = |name: &str| fs::read(cluster.dir().join("certs").join(name));
    let identity = Identity::from_pem(read(&format!("{stem}.crt"))?, read(&format!("{stem}.key"))?);
    let tls = ClientTlsConfig::new()
        .ca_certificate(Certificate::from_pem(read("ca.crt")?))
        .identity(identity);
    let channel =
        Endpoint::from_shared(format!("https://{endpoint}"))?.tls_config(tls)?.connect_lazy();
    Ok(cluster.credentials().with_token(token).over(channel))
}

async fn put(wire: &Wire, key: &'static str) -> Result<(), Status> {
    KvClient::new(wire.clone()).put(PutRequest::new(key, "")).await.map(drop)
}

#[tokio::test]
async fn a_certificate_has_the_rights_of_the_token_with_its_name_and_only_on_etcds_port()
-> Result<()> {
    let cluster = Cluster::of(1).etcd_clients(&["shop"]).start().await;
    let (db, port) = (cluster.client().await, cluster[1].etcd_endpoint());
    let shop = wire(&cluster, &port, "client-shop", None)?;
    assert!(put(&shop, "shop/a").await.unwrap_err().message().contains("no access token is named"));

    db.create_token("shop", Rights { write: vec!["shop/".into()], ..Rights::default() }).await?;
    put(&shop, "shop/a").await?;
    assert_eq!(put(&shop, "other").await.unwrap_err().message(), "etcdserver: permission denied");
    put(&wire(&cluster, &port, "client-shop", cluster.credentials().token.as_deref())?, "other")
        .await?;
    put(&cluster[1].etcd(), "with no certificate").await?;
    let nobody = cluster.credentials().with_token(None).wire(&port);
    assert_eq!(
        put(&nobody, "shop/a").await.unwrap_err().message(),
        "etcdserver: user name is empty"
    );

    // A node's certificate is of another CA, whatever its name.
    db.create_token("node", Rights { admin: true, ..Rights::default() }).await?;
    put(&wire(&cluster, &port, "node", None)?, "shop/b").await.unwrap_err();
    let mut native =
        v1::kv_client::KvClient::new(wire(&cluster, &cluster[1].endpoint(), "client-shop", None)?);
    let refused = native.put(v1::PutRequest { key: "shop/b".into(), ..Default::default() }).await;
    assert_eq!(refused.unwrap_err().code(), Code::Unauthenticated);
    for (stem, is_trusted) in [("node", true), ("client-shop", false)] {
        let peers = wire(&cluster, &cluster[1].peer_address().to_string(), stem, None)?;
        assert_eq!(
            peer_call(peers, "/neap.internal.Peer/Hello", &[]).await.is_ok(),
            is_trusted,
            "{stem}"
        );
    }
    assert_eq!(db.get("shop/b").await?, None);

    db.revoke_token("shop").await?;
    assert_eq!(put(&shop, "shop/a").await.unwrap_err().code(), Code::PermissionDenied);
    Ok(())
}

#[tokio::test]
async fn a_renewed_ca_is_taken_up_but_never_one_that_the_peer_port_trusts() -> Result<()> {
    let mut cluster = Cluster::of(1).etcd_clients(&["root"]).start().await;
    let (certs, other) = (cluster.dir().join("certs"), cluster.dir().join("other"));
    let (ca, port) = (certs.join("etcd-client-ca.crt"), cluster[1].etcd_endpoint());
    assert!(
        neap()
            .args(["cert", "--etcd-client", "root", "--dir"])
            .arg(&other)
            .output()?
            .status
            .success()
    );
    let renewed = Path::new("../other/client-root").to_string_lossy();
    put(&wire(&cluster, &port, &renewed, None)?, "key").await.unwrap_err();
    fs::copy(other.join("etcd-client-ca.crt"), &ca)?;
    neap_cluster_tests::wait_for("the new CA", async || {
        Ok(put(&wire(&cluster, &port, &renewed, None)?, "key").await?)
    })
    .await;
    put(&wire(&cluster, &port, "client-root", None)?, "key").await.unwrap_err();

    cluster[1].kill();
    fs::copy(Credentials::in_dir(&certs).ca.expect("it has one"), &ca)?;
    cluster[1].start();
    assert_exits(&mut cluster[1], 2, &["--etcd-client-ca", "could act as nodes"]).await;
    Ok(())
}
