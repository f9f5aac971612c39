//! Watches as server-sent events.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use neap_client::{Batch, Timestamp};
use neap_cluster_tests::{Cluster, http, within_patience};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use super::{send, string};

/// The data of the next event that is no progress mark.
async fn next_data(watch: &mut http::Response) -> Result<Value> {
    loop {
        let event = watch.event().await?.context("the watch has ended")?;
        if let Some(error) = event.strip_prefix("event: error\ndata: ") {
            return Ok(serde_json::from_str(error)?);
        }
        if let Some((data, id)) =
            event.strip_prefix("data: ").and_then(|rest| rest.split_once("\nid: "))
        {
            let commit: Value = serde_json::from_str(data)?;
            ensure!(commit["timestamp"] == id, "the id is {id}");
            return Ok(commit);
        }
        event.strip_prefix("id: ").context("it is no progress mark")?.parse::<Timestamp>()?;
    }
}

#[tokio::test]
async fn a_watch_gives_whole_commits_and_resumes_on_another_node() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let (db, (leader, followers)) = (cluster.client().await, cluster.roles().await);
    let before = db.put("w/0", "old").await?;
    let request = format!("GET /v1/watch?prefix=w/&previous&after={before}");
    let mut watch = send(&cluster[followers[0]], &request, "").await?;
    assert_eq!(watch.header("content-type"), Some("text/event-stream"));

    // Many times what the store gives at once, with values that look like the end of an event.
    let value = "\n\nid: 1\n\n".repeat(4000);
    let large = (0..30)
        .fold(Batch::new().put("unwatched", ""), |batch, n| batch.put(format!("w/{n}"), &value));
    let written = db.write(large).await?;
    let commit = next_data(&mut watch).await?;
    let events = commit["events"].as_array().context("no events")?;
    assert_eq!((string(&commit["timestamp"]), events.len()), (&written.to_string()[..], 30));
    assert!(
        events.iter().all(|event| event["value"] == *neap_proto::text::print(value.as_bytes()))
    );
    assert_eq!(
        (&events[0]["previous"]["value"], &events[1]["previous"]),
        (&json!("old"), &Value::Null)
    );

    cluster[followers[0]].terminate().await;
    assert_eq!(next_data(&mut watch).await?["kind"], "unavailable");
    assert_eq!(watch.event().await?, None);
    let missed = db.delete("w/absent").await?;
    let last_id = [("last-event-id", string(&commit["timestamp"]))];
    let mut resumed = http::send(cluster[leader].channel(), &request, &last_id, "").await?;
    let events = [json!({ "type": "delete", "key": "w/absent", "previous": null })];
    assert_eq!(
        next_data(&mut resumed).await?,
        json!({ "timestamp": missed.to_string(), "events": events })
    );
    Ok(())
}

#[tokio::test]
async fn a_watch_cannot_start_below_the_watermark() -> Result<()> {
    let cluster = Cluster::of(1).flag("--history", "5s").start().await;
    let old = cluster.client().await.put("key", "").await?;
    cluster.wait_for_watermark(old.next()).await;
    assert_eq!(send(&cluster[1], &format!("GET /v1/watch?after={old}"), "").await?.status, 410);
    Ok(())
}

#[tokio::test]
async fn a_watch_over_http_1_outlasts_the_limit_on_silence() -> Result<()> {
    const PAST_THE_LIMIT: Duration = Duration::from_secs(65);
    let cluster = Cluster::of(1).start().await;
    let until = cluster.client().await.cluster_time().await?.saturating_add(PAST_THE_LIMIT);
    let mut stream = TcpStream::connect(cluster[1].endpoint()).await?;
    stream.write_all(b"GET /v1/watch HTTP/1.1\r\nHost: localhost\r\n\r\n").await?;
    let mut lines = BufReader::new(stream).lines();
    loop {
        let line = within_patience("a line", lines.next_line()).await?.context("it was closed")?;
        if line.strip_prefix("id: ").map(str::parse).transpose()? > Some(until) {
            return Ok(());
        }
    }
}
