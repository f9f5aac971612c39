//! Access tokens guard every way in.

pub mod every_call;

use std::{fs, os::unix::fs::PermissionsExt};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use neap_client::{Client, ErrorKind, KeyRange, Rights};
use neap_cluster_tests::{
    Cluster,
    stub::{Stub, batch, put, refusal},
    wait_for, within_patience,
};
use neap_proto::v1::{self, admin_client::AdminClient, pipeline_client::PipelineClient};

use crate::checks::assert_fails;

fn on(prefix: &'static str) -> Rights {
    Rights { read: vec![prefix.into()], write: vec![prefix.into()], ..Rights::default() }
}

async fn client_with(cluster: &Cluster, token: &str) -> Client {
    cluster.credentials().with_token(Some(token)).client(&cluster.endpoints()).await
}

#[tokio::test]
async fn rights_end_exactly_at_their_prefix_and_reading_and_writing_are_apart() -> Result<()> {
    let cluster = Cluster::of(1).tokens().start().await;
    let created = cluster
        .cli(&[
            "token", "create", "app", "--read", "a/", "--read", "b/", "--write", "a/", "--write",
            "drop/",
        ])
        .await;
    let db = client_with(&cluster, created.success()).await;
    let written = db.put("a/1", "").await?;
    db.put("drop/1", "").await?;
    assert_eq!(db.snapshot_at(written).await?.scan(KeyRange::prefix("a/")).count().await, 1);
    let denied = [
        db.get("drop/1").await.err(),
        db.get("a").await.err(),
        db.put("b/1", "").await.err(),
        db.scan("a/".."a1").try_next().await.err(),
        db.scan("a/".."b0").try_next().await.err(),
        db.scan("b/"..).try_next().await.err(),
        db.delete_range("a.".."a0").await.err(),
        db.watch(..).await.err(),
        db.add("drop/2", 1).await.err(),
    ];
    assert_eq!(
        denied.map(|error| error.map(|error| error.kind())),
        [Some(ErrorKind::PermissionDenied); 9]
    );

    // A widened read set may join two prefixes, but starts and ends inside them.
    let wire =
        cluster.credentials().with_token(Some(created.success())).wire(&cluster[1].endpoint());
    for (start, end, allowed) in [
        ("a/1", "b/1", true),
        ("a/1", "b0", true),
        ("a/1", "b/", false),
        ("a/1", "b1", false),
        ("a/1", "", false),
        ("a0", "b/1", false),
    ] {
        let ranges = vec![KeyRange { start: start.into(), end: end.into() }];
        let reads = Some(v1::ReadSet {
            snapshot: db.put("a/1", "").await?.get(),
            keys: Vec::new(),
            ranges,
        });
        let result = Stub::new(wire.clone())
            .apply(v1::WriteRequest { reads, ..batch([put("a/2", "")]) })
            .await;
        let failure = result.is_err().then(|| refusal(result).kind());
        assert_eq!(failure, (!allowed).then_some(ErrorKind::PermissionDenied), "{start}..{end}");
    }
    let large = v1::RevokeTokenRequest { name: "x".repeat(1 << 20), ..Default::default() };
    assert_eq!(
        AdminClient::new(wire).revoke_token(large).await.unwrap_err().code(),
        tonic::Code::InvalidArgument
    );

    let (app, backup) =
        (cluster.credentials().with_token(Some(created.success())), cluster.dir().join("backup"));
    assert_fails(
        app.cli(&cluster.endpoints(), &["backup", backup.to_str().unwrap()]).await,
        7,
        "may not read every key",
    );
    assert!(!backup.exists());
    assert_fails(cluster.cli(&["token", "create", "all", "--read", ""]).await, 2, "--read-all");
    assert_fails(cluster.cli(&["token", "create", "app", "--admin"]).await, 2, "already");
    let listed = cluster.cli(&["token", "list"]).await;
    assert!(
        listed.success().ends_with(r#"read "a/", read "b/", write "a/", write "drop/""#),
        "{listed:?}"
    );
    Ok(())
}

#[tokio::test]
async fn revoking_ends_streams_and_transactions_and_no_secret_is_kept_or_logged() -> Result<()> {
    let mut cluster = Cluster::of(3).tokens().flag("--slow-request", "0s").start().await;
    let (root, follower) = (cluster.client().await, cluster.roles().await.1[0]);
    let secret = root.create_token("app", on("app/")).await?;
    let wire = cluster.credentials().with_token(Some(&secret)).wire(&cluster[follower].endpoint());
    let mut kv = Stub::new(wire.clone());
    for n in 0..12 {
        kv.apply(batch([put(format!("app/{n}"), vec![0; 1 << 20])])).await?;
    }
    let app = || Bytes::from("app/");
    let mut watch = kv
        .watch(v1::WatchRequest {
            keys: Some(v1::watch_request::Keys::Prefix(app())),
            ..Default::default()
        })
        .await?
        .into_inner();
    let mut scan = kv
        .scan(v1::ScanRequest {
            keys: Some(v1::scan_request::Keys::Prefix(app())),
            ..Default::default()
        })
        .await?
        .into_inner();
    let mut pipeline = PipelineClient::new(wire).exchange(stream::pending()).await?.into_inner();
    kv.begin_txn().await?;

    cluster.cli(&["token", "revoke", "app"]).await.success();
    root.put("app/late", "").await?;
    assert_eq!(refusal(kv.set("app/1", "").await).kind(), ErrorKind::Unauthenticated);
    wait_for("what it had open to end", async || {
        let open = root.open_transactions().await?.transactions;
        ensure!(open.is_empty(), "{open:?}");
        Ok(())
    })
    .await;
    let ends = within_patience("the streams to end", async {
        let watched =
            (&mut watch).map_ok(|page| assert!(page.commits.is_empty())).try_collect::<()>().await;
        [
            watched,
            (&mut scan).map_ok(drop).try_collect().await,
            (&mut pipeline).map_ok(drop).try_collect().await,
        ]
    })
    .await;
    assert_eq!(ends.map(|end| refusal(end).kind()), [ErrorKind::Unauthenticated; 3]);

    // A node that is started without a root token still honours the cluster's tokens.
    let kept = root.create_token("kept", on("app/")).await?;
    cluster.agreed_contents().await;
    cluster[follower].terminate().await;
    cluster[follower].unset_flag("--root-token-file");
    cluster[follower].start();
    let alone = [cluster[follower].endpoint()];
    let as_kept = cluster.credentials().with_token(Some(&kept));
    assert_eq!(as_kept.cli(&alone, &["get", "app/late", "--timeout", "60s"]).await.success(), "");
    assert_fails(
        as_kept.with_token(None).cli(&alone, &["get", "app/late"]).await,
        7,
        "needs an access token",
    );

    root.revoke_token("kept").await?;
    assert_fails(as_kept.cli(&alone, &["get", "app/late"]).await, 7, "revoked");
    assert_fails(
        as_kept.with_token(None).cli(&alone, &["get", "app/late"]).await,
        7,
        "needs an access token",
    );

    let root_secret = cluster.credentials().token.clone().context("no root token")?;
    assert!(cluster[follower].log().contains("slow request"));
    for node in cluster.nodes() {
        let mut written = node.log().into_bytes();
        for segment in std::fs::read_dir(node.data_dir().join("wal"))? {
            written.extend(std::fs::read(segment?.path())?);
        }
        let written = String::from_utf8_lossy(&written);
        assert!(
            written.contains("kept")
                && ![&secret, &kept, &root_secret].iter().any(|secret| written.contains(*secret))
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_conflict_names_a_key_only_if_it_may_be_read_or_the_request_named_it() -> Result<()> {
    let cluster = Cluster::of(1).tokens().start().await;
    let root = cluster.client().await;
    let secret = root.create_token("writer", Rights { read: Vec::new(), ..on("app/") }).await?;
    let db = cluster.credentials().with_token(Some(&secret)).client(&cluster.endpoints()).await;
    for named in [false, true] {
        let (on_client, on_server) =
            (db.begin().await?, db.begin_on_server(Default::default(), None).await?);
        if named {
            on_client.put("app/theirs", "")?;
            on_server.put("app/theirs", "").await?;
        } else {
            on_client.delete_range(KeyRange::prefix("app/"))?;
            on_server.delete_range(KeyRange::prefix("app/")).await?;
        }
        root.put("app/theirs", "").await?;
        for outcome in
            [on_client.commit().await, on_server.commit().await, on_server.commit().await]
        {
            let error = outcome.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Conflict);
            assert_eq!(
                (error.key().is_some(), error.to_string().contains("theirs")),
                (named, named),
                "{error}"
            );
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_secrets_file_is_private_and_no_failed_run_touches_it() -> Result<()> {
    let (cluster, dir) = (Cluster::of(1).tokens().start().await, tempfile::tempdir()?);
    let create = async |name: &str, file: &str| {
        let path = dir.path().join(file).display().to_string();
        cluster.cli(&["token", "create", name, "--read-all", "--out", &path]).await
    };
    assert_eq!(create("shop", "shop.token").await.success(), "");
    assert_fails(create("shop", "shop.token").await, 2, "left as it is");
    assert_fails(create("shop", "second.token").await, 2, "already");
    assert_fails(create("other", "absent/other.token").await, 2, "cannot write");

    let path = dir.path().join("shop.token");
    assert_eq!(fs::metadata(&path)?.permissions().mode() & 0o777, 0o600);
    assert_eq!(client_with(&cluster, &fs::read_to_string(path)?).await.get("key").await?, None);
    assert_eq!((fs::read_dir(&dir)?.count(), cluster.client().await.tokens().await?.len()), (1, 1));
    Ok(())
}
