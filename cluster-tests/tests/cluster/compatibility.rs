//! What earlier releases stored still opens, and what later ones store is left alone. Nodes work together
//! only if they share a peer protocol.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    fs,
    path::{Path, PathBuf},
    task::{self, Poll},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use futures::{FutureExt, TryStreamExt, future};
use neap_cluster_tests::{Cluster, Credentials, ENGINES, fixture, wait_for};
use tonic::{
    Code,
    body::Body,
    codegen::{Service, http},
    server::{Grpc, UnaryService},
    transport::{Server, server::TcpIncoming},
};

use crate::{
    backups::contents,
    checks::{assert_exits, assert_fails},
    tls::peer_call,
};

fn formats() -> Result<Vec<PathBuf>> {
    let formats = fs::read_dir(fixture::root())?
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<Vec<_>>>()?;
    assert!(!formats.is_empty());
    Ok(formats)
}

fn files(dir: &Path) -> Result<BTreeMap<PathBuf, Vec<u8>>> {
    let mut all = BTreeMap::new();
    for path in fs::read_dir(dir)?.map(|entry| entry.map(|entry| entry.path())) {
        match path? {
            dir if dir.is_dir() => all.extend(files(&dir)?),
            file => drop(all.insert(file.clone(), fs::read(file)?)),
        }
    }
    Ok(all)
}

/// Checks the keys of a fixture's data directory, and some of their history.
async fn assert_whole(db: &neap_client::Client, format: &Path) -> Result<()> {
    ensure!(contents(db.scan(..)).await? == fixture::contents(format), "the keys differ");
    let sizes = db.versions("deleted/0").map_ok(|version| version.value.map(|value| value.len()));
    let sizes: Vec<_> = sizes.try_collect().await?;
    ensure!(sizes == [None, Some(2 << 20)], "the versions have sizes {sizes:?}");
    // The counts come from the tree's pages, to which a migration adds them.
    let groups: Vec<_> = db.snapshot().await?.usage("", 1).try_collect().await?;
    let bytes: u64 = fixture::contents(format)
        .iter()
        .map(|(key, value, _)| (key.len() + value.len()) as u64)
        .sum();
    ensure!(groups.iter().map(|group| group.bytes).sum::<u64>() == bytes, "{groups:?}");
    Ok(())
}

async fn assert_keeps_its_lease(db: &neap_client::Client, format: &Path) -> Result<()> {
    if fixture::number(format) >= 2 {
        let (key, ttl) = fixture::LEASED;
        let lease = db.get_entry(key).await?.and_then(|entry| entry.lease).expect("it has one");
        assert_eq!(db.renew_lease(lease).await?, ttl);
        db.revoke_lease(lease).await?;
        assert_eq!(db.get(key).await?, None);
    }
    Ok(())
}

#[tokio::test]
async fn every_released_data_directory_opens_whole_and_takes_writes() -> Result<()> {
    for (format, engine) in
        formats()?.iter().flat_map(|format| ENGINES.map(|engine| (format, engine)))
    {
        let mut cluster = Cluster::of(1).tokens().flag("--engine", engine).stopped();
        fixture::unpack(&format.join(format!("{engine}.tar.zst")), cluster[1].data_dir())?;
        cluster.start_all().await;
        let db = cluster.client().await;
        assert_whole(&db, format).await.with_context(|| format!("{format:?} on {engine}"))?;

        db.add("kept/counter", 1).await?;
        let reader = cluster
            .credentials()
            .with_token(Some(fixture::READER_SECRET))
            .client(&cluster.endpoints())
            .await;
        let counts: Vec<_> = reader
            .versions("kept/counter")
            .map_ok(|version| version.value.unwrap_or_default())
            .try_collect()
            .await?;
        assert_eq!(counts, ["4", "3", "2", "1"]);
        assert_keeps_its_lease(&db, format).await?;
        if fixture::number(format) >= 3 {
            let waiting =
                db.feed(fixture::FEED).await?.try_next().await?.context("it has ended")?;
            assert_eq!(waiting.events[0].key, "kept/only in the log");
        }
    }
    Ok(())
}

#[tokio::test]
async fn every_released_backup_restores_whole_and_a_newer_one_is_refused() -> Result<()> {
    for format in formats()? {
        let (cluster, backup) = (Cluster::of(1).start().await, format.join("backup.neap"));
        let (mut bytes, newer) = (fs::read(&backup)?, cluster.dir().join("newer.neap"));
        bytes[b"NEAPBACKUP\n".len() + 3] = 200;
        fs::write(&newer, bytes)?;
        assert_fails(cluster.cli(&["restore", newer.to_str().unwrap()]).await, 2, "format 200");
        cluster.cli(&["restore", backup.to_str().unwrap()]).await.success();
        assert!(
            contents(cluster.client().await.scan(..)).await? == fixture::contents(&format),
            "{format:?}"
        );
        assert_keeps_its_lease(&cluster.client().await, &format).await?;
        assert_eq!(
            cluster.client().await.feeds().await?.len(),
            usize::from(fixture::number(&format) >= 3)
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_data_directory_of_a_newer_format_is_refused_untouched() -> Result<()> {
    let mut cluster = Cluster::of(1).stopped();
    let dir = cluster[1].data_dir().to_owned();
    fixture::unpack(&fixture::root().join("format-1/sled.tar.zst"), &dir)?;
    fs::write(dir.join("identity.json"), r#"{"format": 200, "engine": "yet unknown"}"#)?;
    let before = files(&dir)?;
    cluster[1].start();
    assert_exits(&mut cluster[1], 2, &["format 200", "newer release"]).await;
    assert!(files(&dir)? == before);
    Ok(())
}

#[tokio::test]
async fn a_node_works_with_another_release_only_if_they_share_a_protocol() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let status = cluster[1].cluster_status().await?;
    let own = status.nodes[0].protocol;
    let call = async |protocols: String| {
        let envelope = [
            ("neap-cluster", &status.cluster_id[..]),
            ("neap-from", "2"),
            ("neap-to", "1"),
            ("neap-protocols", &protocols),
        ];
        peer_call(
            Credentials::default().wire(&cluster[1].peer_address().to_string()),
            "/neap.internal.Peer/Exchange",
            &envelope,
        )
        .await
    };
    for shared in [format!("{own}-{}", own + 1), "1-2".into()] {
        call(shared).await?;
    }
    for unshared in [format!("{}-{}", own + 1, own + 2), "1-1".into()] {
        let refused = call(unshared).await.unwrap_err();
        assert!(
            refused.code() == Code::FailedPrecondition
                && refused.message().contains("one release at a time"),
            "{refused}"
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_new_cluster_is_on_protocol_3_from_its_first_commit_even_if_a_founder_is_down()
-> Result<()> {
    let mut cluster = Cluster::of(3).stopped();
    (1..=2).for_each(|id| cluster[id].start());
    cluster.leader().await;
    let db = cluster.client_of(&[1, 2]).await;
    let first = db.put("key", "first").await?;
    db.put("key", "second").await?;
    // Under protocol 1, each write counts as its key's creation.
    assert_eq!(db.get_entry("key").await?.map(|entry| entry.created), Some(first));
    assert_eq!(db.revision().await?, 3);
    cluster.wait_for_protocol(3).await;
    Ok(())
}

/// Stands in for node 2 of the first release, which speaks only protocol 1. It answers every call with its hello.
#[derive(Clone, prost::Message)]
struct OldHello {
    #[prost(uint64, tag = "1")]
    node_id: u64,
    #[prost(uint32, tag = "4")]
    oldest_protocol: u32,
    #[prost(uint32, tag = "5")]
    newest_protocol: u32,
}

impl UnaryService<()> for OldHello {
    type Response = Self;
    type Future = future::Ready<tonic::Result<tonic::Response<Self>>>;

    fn call(&mut self, _: tonic::Request<()>) -> Self::Future {
        future::ok(self.clone().into())
    }
}

impl Service<http::Request<Body>> for OldHello {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = future::BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut task::Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let (hello, codec) = (self.clone(), tonic_prost::ProstCodec::<Self, ()>::default());
        async { Ok(Grpc::new(codec).unary(hello, request).await) }.boxed()
    }
}

#[tokio::test]
async fn a_node_that_skipped_a_release_says_so_before_it_migrates() -> Result<()> {
    let mut cluster = Cluster::of(2).flag("--engine", "sled").stopped();
    let hello = OldHello { node_id: 2, oldest_protocol: 1, newest_protocol: 1 };
    let incoming = TcpIncoming::bind(cluster[2].peer_address())?;
    tokio::spawn(Server::builder().serve_with_incoming(hello, incoming));
    let dir = cluster[1].data_dir().to_owned();
    fixture::unpack(&fixture::root().join("format-1/sled.tar.zst"), &dir)?;
    let before = files(&dir)?;
    cluster[1].start();
    assert_exits(&mut cluster[1], 2, &["the other 1-1", "one release at a time"]).await;
    assert!(files(&dir)? == before);
    Ok(())
}

async fn migrates_through_power_cuts(engine: &str) -> Result<()> {
    let builder = Cluster::of(1).tokens().volumes(256 << 20).flag("--engine", engine);
    let mut cluster = builder.flag("--log-retain", "1MiB").flag("--min-free", "1MiB").stopped();
    let dir = cluster[1].data_dir().to_owned();
    fixture::unpack(&fixture::root().join(format!("format-1/{engine}.tar.zst")), &dir)?;
    rustix::fs::sync();

    // Without the space, the directory stays in format 1.
    let identity = fs::read(dir.join("identity.json"))?;
    cluster[1].fill_disk(50 << 20);
    cluster[1].start();
    assert_exits(&mut cluster[1], 8, &["from format 1 needs", "of free space"]).await;
    assert_eq!(fs::read(dir.join("identity.json"))?, identity);
    cluster[1].free_disk();

    // Each run gets a little further, until one has ended the migration.
    let count = |cluster: &Cluster, words| cluster[1].log().matches(words).count();
    let mut cuts = 0;
    while count(&cluster, "migrated the state") == 0 {
        let begun = count(&cluster, "migrating the state");
        cluster[1].start();
        wait_for("the migration to begin", async || {
            (count(&cluster, "migrating the state") > begun).then_some(()).context("not yet")
        })
        .await;
        tokio::time::sleep(Duration::from_millis(20 * cuts * cuts)).await;
        cluster.cut_power(&[1]);
        cuts += 1;
    }
    assert!(cuts > 1, "no migration was cut short");
    cluster.start_all().await;
    assert_whole(&cluster.client().await, "format-1".as_ref()).await?;
    let generations = fs::read_dir(dir.join("state"))?;
    assert_eq!(generations.flatten().filter(|entry| entry.path().is_dir()).count(), 1);
    Ok(())
}

#[tokio::test]
#[ignore = "needs root to mount a volume"]
async fn the_migration_checks_for_space_and_survives_power_cuts() -> Result<()> {
    for engine in ENGINES {
        migrates_through_power_cuts(engine).await?;
    }
    Ok(())
}
