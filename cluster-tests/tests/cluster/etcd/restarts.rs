//! A node never serves older data than it has served before.

use anyhow::Result;
use neap_client::ErrorKind;
use neap_cluster_tests::{Cluster, wait_for};
use neap_etcd_proto::{kv_client::KvClient, *};
use neap_proto::v1::TakeSnapshotRequest;
use tonic::Code;

use super::revision;

fn serializable(revision: i64) -> RangeRequest {
    RangeRequest { serializable: true, revision, ..RangeRequest::key("key") }
}

#[tokio::test]
async fn a_follower_has_a_put_once_it_has_answered_it_or_is_asked_for_its_revision() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let (_, followers) = cluster.roles().await;
    let [mut writer, mut other] = [0, 1].map(|n| KvClient::new(cluster[followers[n]].etcd()));
    for round in 0..200 {
        let put =
            revision(writer.put(PutRequest::new("key", round.to_string())).await?.get_ref().header);
        let (kv, at) = match round % 3 {
            0 => (&mut writer, 0),
            1 => (&mut writer, put),
            _ => (&mut other, put),
        };
        assert_eq!(kv.range(serializable(at)).await?.get_ref().kvs[0].value, round.to_string());
    }
    Ok(())
}

#[tokio::test]
async fn with_no_quorum_a_stale_read_is_served_after_a_clean_stop_and_not_after_a_crash()
-> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    cluster.client().await.put("key", "last").await?;
    cluster.leader().await;
    cluster[1].terminate().await;
    cluster.kill_all();
    for is_clean in [true, false] {
        cluster[1].start();
        wait_for("the node to start", async || cluster[1].status().await).await;
        let native = cluster[1].kv().take_snapshot(TakeSnapshotRequest { stale: true }).await;
        let native = native
            .map(drop)
            .map_err(|status| neap_proto::Error::from_status(&status).unwrap().kind());
        let read = KvClient::new(cluster[1].etcd()).range(serializable(0)).await;
        let read =
            read.map(|read| read.into_inner().kvs.remove(0).value).map_err(|status| status.code());
        match is_clean {
            true => assert_eq!((native, read), (Ok(()), Ok("last".into()))),
            false => {
                assert_eq!((native, read), (Err(ErrorKind::Unavailable), Err(Code::Unavailable)))
            }
        }
        cluster[1].kill();
    }

    // The call is held until the node has caught up.
    (1..=3).for_each(|id| cluster[id].start());
    let read = wait_for("a read", async || {
        Ok(KvClient::new(cluster[1].etcd()).range(serializable(0)).await?)
    })
    .await;
    assert_eq!(read.get_ref().kvs[0].value, "last");
    Ok(())
}
