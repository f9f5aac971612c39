//! The batched stream, as a generated client sees it.

use std::collections::BTreeMap;

use anyhow::Result;
use futures::{TryStreamExt, stream};
use neap_cluster_tests::{
    Cluster,
    stub::{batch, put, refusal},
};
use neap_proto::v1::{
    self, batch_pipeline_client::BatchPipelineClient, call::Kind, pipeline_client::PipelineClient,
    reply,
};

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

#[tokio::test]
async fn the_calls_of_one_message_share_a_log_entry_and_succeed_or_fail_each_by_itself()
-> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let (db, (_, followers)) = (cluster.client().await, cluster.roles().await);
    let (node, now) = (&cluster[followers[0]], db.put("taken", "1").await?);
    let exchange = async |kinds: Vec<Kind>| {
        let calls = (0..).zip(kinds).map(|(id, kind)| v1::Call {
            id,
            timeout_ms: 60_000,
            kind: Some(kind),
        });
        let message = stream::iter([v1::Calls { calls: calls.collect() }]);
        let messages =
            BatchPipelineClient::new(node.channel()).exchange(message).await?.into_inner();
        let mut replies = messages.map_ok(|message| message.replies).try_concat().await?;
        replies.sort_by_key(|reply| reply.id);
        anyhow::Ok(replies.into_iter().filter_map(|reply| reply.kind).collect::<Vec<_>>())
    };
    let write = |key: &str| {
        let conditions = vec![v1::Condition { key: key.to_owned().into(), version: 0, created: 0 }];
        let request_id = neap_client::RequestId::new(now).to_string();
        Kind::Write(v1::WriteRequest { request_id, conditions, ..batch([put(key, key)]) })
    };
    let keys: Vec<_> = ["taken".into(), String::new()]
        .into_iter()
        .chain((2..200).map(|n| n.to_string()))
        .collect();

    let written = exchange(keys.iter().map(|key| write(key)).collect()).await?;
    let [reply::Kind::Error(taken), reply::Kind::Error(empty), rest @ ..] = &written[..] else {
        panic!("{written:?}")
    };
    assert_eq!(
        (taken.kind(), empty.kind()),
        (v1::ErrorKind::ConditionFailed, v1::ErrorKind::Invalid)
    );
    let get =
        |key: &String| Kind::Get(v1::GetRequest { key: key.clone().into(), ..Default::default() });
    let (mut versions, read) = (Vec::new(), exchange(keys[2..].iter().map(get).collect()).await?);
    for ((key, written), read) in keys[2..].iter().zip(rest).zip(read) {
        let (reply::Kind::Write(written), reply::Kind::Get(read)) = (written, read) else {
            panic!("{key}")
        };
        assert_eq!((read.value, read.version), (Some(key.clone().into()), written.timestamp));
        versions.push(read.version);
    }
    assert!(
        versions.iter().copied().eq(versions[0]..versions[0] + 198),
        "they took more than one entry"
    );
    Ok(())
}

#[tokio::test]
async fn a_message_past_a_limit_ends_the_stream_with_that_after_the_replies_before_it() -> Result<()>
{
    let cluster = Cluster::of(1).start().await;
    let write = |bytes| {
        let kind = Some(Kind::Write(batch([put("key", vec![0; bytes])])));
        v1::Call { id: 1, timeout_ms: 60_000, kind }
    };
    let calls = stream::iter([write(1), write(70_000)]);
    let mut replies = PipelineClient::new(cluster[1].channel()).exchange(calls).await?.into_inner();
    assert!(matches!(
        replies.message().await?.and_then(|reply| reply.kind),
        Some(reply::Kind::Write(_))
    ));
    assert_eq!(refusal(replies.message().await).kind(), neap_client::ErrorKind::Limit);

    let crowded = stream::iter([v1::Calls { calls: vec![write(1); 257] }]);
    let ended = async {
        BatchPipelineClient::new(cluster[1].channel())
            .exchange(crowded)
            .await?
            .into_inner()
            .message()
            .await
    };
    assert_eq!(refusal(ended.await).kind(), neap_client::ErrorKind::Limit);
    Ok(())
}
