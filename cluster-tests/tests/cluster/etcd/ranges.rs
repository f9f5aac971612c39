//! Ranges that are too large to hold in memory.

use anyhow::Result;
use futures::TryStreamExt;
use neap_client::Batch;
use neap_cluster_tests::Cluster;
use neap_etcd_proto::{kv_client::KvClient, *};

use super::{everything, revision};

const VALUES: usize = 100;
const VALUE_BYTES: usize = 1 << 20;

#[tokio::test]
async fn a_range_of_any_size_comes_whole_or_says_that_there_is_more() -> Result<()> {
    let cluster = Cluster::of(1).flag("--cache", "16MiB").start().await;
    let (db, mut kv) = (
        cluster.client().await,
        KvClient::new(cluster[1].etcd()).max_decoding_message_size(usize::MAX),
    );
    for n in 0..VALUES {
        db.put(format!("{n:03}"), vec![n as u8; VALUE_BYTES]).await?;
    }
    let numbers = |kvs: &[KeyValue]| -> Vec<_> {
        assert!(
            kvs.iter()
                .all(|kv| kv.value.len() == VALUE_BYTES && kv.key == format!("{:03}", kv.value[9]))
        );
        kvs.iter().map(|kv| usize::from(kv.value[0])).collect()
    };
    let before = cluster[1].memory_bytes("VmHWM")?;
    let whole = kv.range(everything()).await?.into_inner();
    assert_eq!(
        (numbers(&whole.kvs), whole.more, whole.count),
        (Vec::from_iter(0..VALUES), false, 100)
    );
    let filtered = RangeRequest { min_mod_revision: 12, sort_order: 2, ..everything() };
    let filtered = kv.range(filtered).await?.into_inner();
    assert_eq!((numbers(&filtered.kvs), filtered.count), (Vec::from_iter((10..VALUES).rev()), 100));
    let limited = kv.range(RangeRequest { limit: 500, ..everything() }).await?.into_inner();
    assert_eq!(
        (numbers(&limited.kvs), limited.more, limited.count),
        (Vec::from_iter(0..64), true, 100)
    );
    let grown = cluster[1].memory_bytes("VmHWM")?.saturating_sub(before);
    assert!(grown < (VALUES * VALUE_BYTES / 2) as u64, "the node has grown by {grown} bytes");
    Ok(())
}

#[tokio::test]
async fn a_stream_has_what_a_range_has_in_messages_of_the_usual_size() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let (db, mut kv) = (cluster.client().await, KvClient::new(cluster[1].etcd()));
    for part in 0..3 {
        db.write(
            (0..2000).fold(Batch::new(), |all, n| all.put(format!("{n:04}/{part}"), [part; 1000])),
        )
        .await?;
    }
    for request in [
        everything(),
        RangeRequest { limit: 2500, revision: 3, ..everything() },
        RangeRequest { sort_order: 2, max_create_revision: 3, limit: 3000, ..everything() },
        RangeRequest { sort_target: 3, limit: 5, ..everything() },
        RangeRequest { keys_only: true, ..everything() },
        RangeRequest { count_only: true, ..everything() },
        RangeRequest::key("0007/1"),
        RangeRequest::key("absent"),
    ] {
        let whole = kv
            .clone()
            .max_decoding_message_size(usize::MAX)
            .range(request.clone())
            .await?
            .into_inner();
        let stream = kv.range_stream(request.clone()).await?.into_inner();
        // It is no part of the answer.
        db.put("0000/later", "").await?;
        let mut parts: Vec<_> =
            stream.map_ok(|part| part.range_response.unwrap_or_default()).try_collect().await?;
        db.delete("0000/later").await?;
        let last = parts.pop().expect("there is a last");
        assert!(parts.iter().all(|part| (part.header, part.more, part.count) == (None, false, 0)));
        assert_eq!(
            (revision(last.header), last.more, last.count),
            (revision(whole.header), whole.more, whole.count)
        );
        assert!(
            parts.iter().chain([&last]).flat_map(|part| &part.kvs).eq(&whole.kvs),
            "{request:?}"
        );
    }
    Ok(())
}
