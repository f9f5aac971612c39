//! The leader answers for leases, but the revision in the answer is that of the node which was called.

use anyhow::Result;
use neap_cluster_tests::Cluster;
use neap_etcd_proto::{kv_client::KvClient, lease_client::LeaseClient, *};

use super::revision;

#[tokio::test]
async fn a_followers_answer_about_a_lease_is_never_older_than_its_last_put() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let (_, followers) = cluster.roles().await;
    let wire = cluster[followers[0]].etcd();
    let (mut kv, mut leases) = (KvClient::new(wire.clone()), LeaseClient::new(wire));
    let id = leases.lease_grant(LeaseGrantRequest { ttl: 1000, id: 0 }).await?.into_inner().id;
    for round in 0..600 {
        let put = revision(kv.put(PutRequest::new("key", "value")).await?.into_inner().header);
        let header = match round % 3 {
            0 => {
                let renewal = futures::stream::iter([LeaseKeepAliveRequest { id }]);
                let mut renewed = leases.lease_keep_alive(renewal).await?.into_inner();
                renewed.message().await?.unwrap_or_default().header
            }
            1 => {
                let request = LeaseTimeToLiveRequest { id, keys: false };
                leases.lease_time_to_live(request).await?.into_inner().header
            }
            _ => leases.lease_leases(LeaseLeasesRequest {}).await?.into_inner().header,
        };
        assert!(revision(header) >= put, "the revision went back in round {round}");
    }
    Ok(())
}
