//! Export and import.

use std::{fs, io::Write, process::Stdio, time::Duration};

use anyhow::{Context, Result};
use neap_client::{Batch, Bytes, KeyRange};
use neap_cluster_tests::{Cluster, Etcd, neap};

use crate::{backups::contents, checks::assert_fails};

#[tokio::test]
async fn an_export_imports_exactly_and_a_bad_line_says_what_was_written() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let every_byte: Vec<u8> = (0..=255).collect();
    let awkward = Batch::new()
        .put(&every_byte, &every_byte)
        .put("b\"x\"", "b\"\\n\"")
        .put("empty", "")
        .put("🐢", "\u{feff}\r\n");
    let awkward = awkward.put_with_ttl("ttl", vec![1; 2 << 20], Duration::from_secs(3600));
    db.write((0..5000).fold(awkward, |batch, n| batch.put(format!("key/{n}"), "v"))).await?;
    let before = contents(db.scan(..)).await?;
    let (exported, path) = (cluster.cli(&["export"]).await, cluster.dir().join("all.jsonl"));
    let file = path.to_str().unwrap();
    db.delete_range(KeyRange::new([0], [])).await?;

    let broken = format!("{}\n{{\"key\": \"last\"}}\n", exported.success());
    fs::write(file, &broken)?;
    let refused = cluster.cli(&["import", file]).await;
    assert!(
        refused.stderr.contains("Nothing was written") && contents(db.scan(..)).await?.is_empty()
    );
    assert_fails(refused, 2, "line 5006");

    let mut piped = neap();
    piped
        .args(["import", "-", "--endpoints", &cluster[1].endpoint()])
        .stdin(Stdio::piped())
        .stderr(Stdio::piped());
    let mut piped = piped.spawn()?;
    piped.stdin.take().context("no pipe")?.write_all(broken.as_bytes())?;
    let stderr = String::from_utf8(piped.wait_with_output()?.stderr)?;
    assert!(stderr.contains("line 5006") && stderr.contains("the first 5005 keys"), "{stderr}");
    assert!(contents(db.scan(..)).await? == before);

    db.delete_range(KeyRange::new([0], [])).await?;
    fs::write(file, exported.stdout)?;
    cluster.cli(&["import", file]).await.success();
    assert!(contents(db.scan(..)).await? == before);
    Ok(())
}

#[tokio::test]
#[ignore = "needs etcd and etcdctl"]
async fn what_a_real_etcd_exports_imports_exactly() -> Result<()> {
    let (cluster, etcd) = (Cluster::of(1).start().await, Etcd::start("etcd".as_ref(), 1).await?);
    let long = "long ".repeat(20_000);
    let mut expected = vec![
        ("/registry/a", "{\"json\": 1}"),
        ("b\"x\"", "\x01\n\x7f"),
        ("empty", ""),
        ("long", &long),
        ("żółw", "🐢"),
    ];
    expected.sort();
    for (key, value) in &expected {
        etcd.ctl(&["put", key, value]).await.success();
    }
    let file = cluster.dir().join("etcd.json");
    fs::write(&file, etcd.ctl(&["get", "--prefix", "", "-w", "json"]).await.success())?;
    cluster.cli(&["import", file.to_str().unwrap()]).await.success();
    let owned = |text: &str| Bytes::from(text.to_owned());
    let expected: Vec<_> =
        expected.into_iter().map(|(key, value)| (owned(key), owned(value), None)).collect();
    assert!(contents(cluster.client().await.scan(..)).await? == expected);
    Ok(())
}
