//! A client's connection survives unread streams, small frames and a slow link.

use std::time::Duration;

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt};
use neap_client::{ErrorKind, KeyRange};
use neap_cluster_tests::{
    Cluster, Outcome, SILENT_NAME, load_sick_library, neap,
    stub::{View, batch, put, refusal},
    within_patience,
};
use neap_proto::{limits, v1::kv_client::KvClient};
use tonic::{Request, client::Grpc, codec::CompressionEncoding, codegen::http::uri::PathAndQuery};

use crate::checks::assert_fails;

#[tokio::test]
async fn unread_watches_delay_no_other_call_and_miss_nothing() -> Result<()> {
    const PUTS: u8 = 12;
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let mut watches = Vec::new();
    for _ in 0..4 {
        watches.push(db.watch(KeyRange::all()).await?);
    }
    assert_eq!(cluster[1].metric("neap_watchers").await?, 4.0);
    for n in 0..PUTS {
        db.put([n], vec![n; 512 << 10]).await?;
    }
    let mut later = db.watch("later".."m").await?;
    let written = db.put("later", "1").await?;
    while later.try_next().await?.context("it ended")?.timestamp < written {}

    for watch in watches.into_iter().take(2) {
        let events = watch
            .map_ok(|commit| futures::stream::iter(commit.events).map(Ok::<_, neap_client::Error>));
        let keys: Vec<_> = events
            .try_flatten()
            .map_ok(|event| event.key[0])
            .take(PUTS.into())
            .try_collect()
            .await?;
        assert_eq!(keys, Vec::from_iter(0..PUTS));
    }
    Ok(())
}

#[tokio::test]
async fn thousands_of_small_frames_wait_for_a_node_that_pauses_on_either_port() -> Result<()> {
    const CALLS: usize = 6000;
    let mut cluster = Cluster::of(1).start().await;
    let cluster_id = cluster[1].cluster_status().await?.cluster_id;
    for (address, path) in [
        (cluster[1].endpoint(), "/neap.v1.Pipeline/Exchange"),
        (cluster[1].peer_address().to_string(), "/neap.internal.Peer/Exchange"),
    ] {
        // An empty call is the smallest frame, and gets a reply like any other.
        let (sender, calls) = futures::channel::mpsc::unbounded();
        let mut request = Request::new(calls);
        let envelope = [
            ("neap-cluster", &*cluster_id),
            ("neap-from", "2"),
            ("neap-to", "1"),
            ("neap-protocols", "1-2"),
        ];
        for (name, value) in envelope {
            request.metadata_mut().insert(name, value.parse()?);
        }
        let (mut grpc, codec) = (
            Grpc::new(cluster.credentials().wire(&address)),
            tonic_prost::ProstCodec::<(), ()>::default(),
        );
        grpc.ready().await?;
        let replies =
            grpc.streaming(request, PathAndQuery::from_static(path), codec).await?.into_inner();
        cluster[1].freeze();
        for _ in 0..CALLS {
            sender.unbounded_send(())?;
            for _ in 0..3 {
                tokio::task::yield_now().await;
            }
        }
        drop(sender);
        cluster[1].thaw();
        let replies: Vec<()> = within_patience("the replies", replies.try_collect()).await?;
        assert_eq!(replies.len(), CALLS, "{path}");
    }
    Ok(())
}

#[tokio::test]
async fn the_largest_value_is_put_read_and_watched_over_a_slow_link() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let value = vec![7; limits::VALUE_BYTES];
    let written = cluster.client().await.put("watched", &value).await?;
    // With two endpoints, an attempt that seems stuck is given up.
    let (slow, slower) = (cluster[1].proxy(), cluster[1].proxy());
    let reader = cluster.credentials().client(&[slow.endpoint(), slow.endpoint()]).await;
    let writer = cluster.credentials().client(&[slower.endpoint(), slower.endpoint()]).await;
    slow.slow_to(500_000);
    slower.slow_to(120_000);
    let read = async {
        let mut watch = reader.watch_after("w".."x", (written.get() - 1).into()).await?;
        let commit = within_patience("the watch", watch.try_next()).await?.context("it ended")?;
        anyhow::Ok([commit.events[0].value.clone(), reader.get("watched").await?])
    };
    let (read, put) = tokio::join!(read, writer.put("put", &value));
    assert!(read?.iter().all(|read| read.as_deref() == Some(&value[..])));
    put?;
    let attempts = cluster[1].metric(r#"neap_request_duration_seconds_count{call="Get"}"#).await?;
    assert_eq!(attempts, 2.0, "one on the pipeline, and one by itself");
    Ok(())
}

#[tokio::test]
async fn a_compressed_call_is_served_and_meets_the_limits_by_its_real_size() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let mut kv = KvClient::new(cluster[1].channel()).send_compressed(CompressionEncoding::Gzip);
    let long = "x".repeat(200_000);
    kv.write(batch([put("short", "1"), put("long", &long)])).await?;
    assert_eq!(cluster[1].kv().read("long", View::Latest).await?, Some(long));
    let bomb = refusal(kv.write(batch([put("bomb", vec![0; limits::REQUEST_BYTES])])).await);
    assert!(bomb.kind() == ErrorKind::Limit && bomb.to_string().contains("inflates"), "{bomb}");
    let status = cluster[1]
        .admin()
        .send_compressed(CompressionEncoding::Gzip)
        .status(neap_proto::v1::StatusRequest::default())
        .await;
    assert_eq!(status?.into_inner().node_id, 1);
    Ok(())
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux")]
async fn a_command_ends_and_blames_the_name_when_the_name_server_is_silent() -> Result<()> {
    let dir = tempfile::tempdir()?;
    for timeout in [Duration::from_millis(300), Duration::from_millis(2500)] {
        let mut command = neap();
        load_sick_library(&mut command, dir.path());
        command.args([
            "get",
            "key",
            &format!("--endpoints={SILENT_NAME}:7400"),
            &format!("--timeout={timeout:?}"),
        ]);
        let outcome = within_patience("the command", Outcome::of(&mut command.into())).await;
        assert!(!outcome.stderr.contains("TLS"), "{outcome:?}");
        assert_fails(
            outcome,
            5,
            &format!("the name server has not answered for \"{SILENT_NAME}\""),
        );
    }
    Ok(())
}
