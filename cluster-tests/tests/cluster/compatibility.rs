//! What earlier releases stored still opens, and what later ones store is left alone.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use anyhow::Result;
use futures::TryStreamExt;
use neap_cluster_tests::{Cluster, Credentials, ENGINES, fixture};
use tonic::Code;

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

async fn assert_keeps_its_lease(db: &neap_client::Client, format: &Path) -> Result<()> {
    if !format.ends_with("format-1") {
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
        assert!(contents(db.scan(..)).await? == fixture::contents(), "{format:?} on {engine}");
        assert_eq!(
            db.versions("deleted/0")
                .map_ok(|version| version.value.map(|value| value.len()))
                .try_collect::<Vec<_>>()
                .await?,
            [None, Some(2 << 20)]
        );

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
            contents(cluster.client().await.scan(..)).await? == fixture::contents(),
            "{format:?}"
        );
        assert_keeps_its_lease(&cluster.client().await, &format).await?;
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
async fn a_node_works_with_a_newer_one_only_if_they_share_a_protocol() -> Result<()> {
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
    call(format!("{own}-{}", own + 1)).await?;
    let refused = call(format!("{}-{}", own + 1, own + 2)).await.unwrap_err();
    assert!(
        refused.code() == Code::FailedPrecondition
            && refused.message().contains("one release at a time"),
        "{refused}"
    );
    Ok(())
}
