//! Watches, through the Rust client, stock stubs and the CLI.

use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

use anyhow::{Context, Result, ensure};
use neap_client::{Batch, ErrorKind, KeyRange};
use neap_cluster_tests::{Cluster, neap, stub::refusal, wait_for, within_patience};
use neap_proto::v1;
use serde_json::{Value, json};

use crate::{checks::assert_fails, ttl::next_commit};

#[tokio::test]
async fn a_watch_misses_nothing_when_its_node_freezes_or_stops() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, followers) = cluster.roles().await;
    let (db, watcher) = (
        cluster.client_of(&[leader]).await,
        cluster.client_of(&[followers[0], followers[1], leader]).await,
    );
    let mut watch = watcher.watch(KeyRange::prefix("in/")).await?;

    cluster[followers[0]].freeze();
    db.put("out", "").await?;
    let large =
        (0..5).fold(Batch::new(), |batch, n| batch.put(format!("in/{n}"), vec![n; 1 << 20]));
    let written = db.write(large).await?;
    let commit = next_commit(&mut watch).await?;
    assert_eq!((commit.timestamp, commit.events.len()), (written, 5));
    assert!(
        commit
            .events
            .iter()
            .zip(0..)
            .all(|(event, n)| event.value == Some(vec![n; 1 << 20].into()))
    );

    cluster[followers[0]].thaw();
    assert!(cluster[followers[1]].terminate().await.success());
    let deleted = db.delete_range("in/3"..).await?;
    let commit = next_commit(&mut watch).await?;
    assert_eq!(commit.timestamp, deleted);
    assert!(commit.events.iter().map(|event| &event.key).eq(["in/3", "in/4"]));
    Ok(())
}

#[tokio::test]
async fn a_watcher_that_stops_reading_holds_nothing_back_and_expires() -> Result<()> {
    let cluster = Cluster::of(1).flag("--history", "5s").start().await;
    let db = cluster.client().await;
    let mut stalled = cluster[1].kv().watch(v1::WatchRequest::default()).await?.into_inner();
    let keys = Some(v1::watch_request::Keys::Key("quiet".into()));
    let mut quiet =
        cluster[1].kv().watch(v1::WatchRequest { keys, ..Default::default() }).await?.into_inner();
    let mut written = Vec::new();
    for _ in 0..24 {
        written.push(db.put("key", vec![1; 512 << 10]).await?.get());
    }
    cluster.wait_for_watermark(written[23].into()).await;

    let mut seen = Vec::new();
    let end = loop {
        match stalled.message().await {
            Ok(Some(response)) => {
                seen.extend(response.commits.iter().map(|commit| commit.timestamp))
            }
            end => break end,
        }
    };
    assert_eq!(refusal(end).kind(), ErrorKind::Expired);
    assert!(seen.len() < written.len() && written.starts_with(&seen), "{seen:?}");
    within_patience("a progress mark past the writes", async {
        while quiet
            .message()
            .await?
            .filter(|mark| mark.commits.is_empty())
            .context("no mark")?
            .through
            < written[23]
        {}
        anyhow::Ok(())
    })
    .await?;
    assert_fails(
        cluster.cli(&["watch", "--after", &written[0].to_string()]).await,
        4,
        "Scan again",
    );
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_cli_prints_a_line_for_each_commit_and_ends_with_its_reader() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let after = db.put("p/old", "").await?.to_string();
    let written = db.write(Batch::new().put("p/a", b"\x1b").delete("p/old").put("q", "")).await?;
    let mut command = neap();
    command.args([
        "watch",
        "--prefix",
        "p/",
        "--after",
        &after,
        "--json",
        "--endpoints",
        &cluster[1].endpoint(),
    ]);
    let mut watch = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let line = BufReader::new(watch.stdout.take().context("no pipe")?)
        .lines()
        .next()
        .context("no line")??;
    let events = json!([{ "type": "put", "key": "p/a", "value": "b\"\\x1b\"" }, { "type": "delete", "key": "p/old" }]);
    assert_eq!(
        serde_json::from_str::<Value>(&line)?,
        json!({ "timestamp": written.to_string(), "events": events })
    );
    wait_for("the watch to end", async || {
        ensure!(watch.try_wait()?.is_some_and(|status| status.success()));
        Ok(())
    })
    .await;
    Ok(())
}
