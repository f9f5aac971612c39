//! Revisions count the commits that change a key, whichever API makes them.

use std::time::Duration;

use anyhow::Result;
use neap_client::KeyRange;
use neap_cluster_tests::Cluster;
use neap_etcd_proto::{kv_client::KvClient, *};

use super::{Watches, revision, watch_of};

fn from(start_revision: i64) -> WatchCreateRequest {
    WatchCreateRequest { start_revision, ..watch_of("key", "") }
}

#[tokio::test]
async fn only_a_change_of_a_key_takes_a_revision() -> Result<()> {
    let mut cluster = Cluster::of(1).start().await;
    let (db, kv) = (cluster.client().await, KvClient::new(cluster[1].etcd()));
    let newest = async || {
        anyhow::Ok(revision(kv.clone().range(RangeRequest::key("key")).await?.get_ref().header))
    };
    let lease = db.grant_lease(Duration::from_secs(600)).await?;
    db.delete("absent").await?;
    db.delete_range(KeyRange::prefix("absent")).await?;
    assert_eq!(newest().await?, 1);
    db.put_with_lease("leased", "", lease).await?;
    db.revoke_lease(lease).await?;
    db.put_with_ttl("key", "", Duration::from_millis(1)).await?;

    let mut watch = Watches::open(cluster[1].etcd(), from(5), false).await?;
    assert!(watch.next().await?.created);
    let expiry = watch.next().await?.events.remove(0);
    assert_eq!((expiry.r#type(), expiry.kv.unwrap().mod_revision), (EventType::Delete, 5));
    cluster.kill_all();
    cluster.start_all().await;
    assert_eq!(neap_cluster_tests::wait_for("a read", newest).await, 5);
    Ok(())
}

#[tokio::test]
async fn a_watch_is_compacted_only_once_a_later_change_has_been_collected() -> Result<()> {
    let cluster = Cluster::of(1).flag("--history", "5s").start().await;
    let (db, mut kv) = (cluster.client().await, KvClient::new(cluster[1].etcd()));
    db.put("key", "old").await?;
    let last = db.put("key", "last").await?;
    cluster.wait_for_watermark(last.saturating_add(Duration::from_secs(1))).await;
    db.collect().await?;

    let at = |revision| RangeRequest { revision, ..RangeRequest::key("key") };
    assert_eq!(kv.range(at(3)).await?.get_ref().kvs[0].value, "last");
    assert!(kv.range(at(2)).await.unwrap_err().message().ends_with("compacted"));
    let mut watches = Vec::new();
    for start in [3, 4, 6] {
        watches.push(Watches::open(cluster[1].etcd(), from(start), false).await?);
        assert!(watches.last_mut().unwrap().next().await?.created);
    }
    for value in ["4", "5", "6"] {
        db.put("key", value).await?;
    }
    assert_eq!(watches[0].next().await?.compact_revision, 4);
    for (watch, first) in watches[1..].iter_mut().zip(["4", "6"]) {
        assert_eq!(watch.next().await?.events[0].kv.as_ref().unwrap().value, first);
    }
    Ok(())
}
