//! The batched stream, as a generated client sees it.

use std::collections::BTreeMap;

use anyhow::Result;
use futures::{TryStreamExt, stream};
use neap_cluster_tests::{
    Cluster,
    stub::{batch, put},
};
use neap_proto::v1::{self, call::Kind, pipeline_client::PipelineClient, reply};

#[tokio::test]
async fn each_call_gets_its_own_answer_and_a_large_one_is_sent_elsewhere() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    db.put("large", vec![1; 100_000]).await?;
    db.put("small", "1").await?;
    let get = |key: &'static str| {
        Some(Kind::Get(v1::GetRequest { key: key.into(), ..Default::default() }))
    };
    let kinds =
        [get("large"), get("small"), get(""), None, Some(Kind::Write(batch([put("new", "2")])))];
    let calls = (0..).zip(kinds).map(|(id, kind)| v1::Call { id, timeout_ms: 60_000, kind });
    let replies =
        PipelineClient::new(cluster[1].channel()).exchange(stream::iter(calls)).await?.into_inner();
    let replies: BTreeMap<_, _> =
        replies.map_ok(|reply| (reply.id, reply.kind)).try_collect().await?;

    use reply::Kind::{Error, Get, TooLarge, Write};
    let replies: Vec<_> = replies.into_values().flatten().collect();
    let [TooLarge(true), Get(small), Error(empty), Error(_), Write(written)] = &replies[..] else {
        panic!("{replies:?}")
    };
    assert_eq!((small.value.clone(), empty.kind()), (Some("1".into()), v1::ErrorKind::Invalid));
    assert_eq!(
        db.get_entry("new").await?.map(|entry| entry.version.get()),
        Some(written.timestamp)
    );
    assert_eq!(db.get("large").await?.map(|value| value.len()), Some(100_000));
    Ok(())
}
