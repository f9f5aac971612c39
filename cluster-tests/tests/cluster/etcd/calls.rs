//! What the differential test leaves out: one keyspace, limits, locks, elections, and the cluster's own state.

use std::time::Duration;

use anyhow::{Result, ensure};
use neap_client::{Batch, KeyRange};
use neap_cluster_tests::{Cluster, wait_for, within_patience};
use neap_etcd_proto::{
    cluster_client::ClusterClient,
    compare::TargetUnion,
    election::{
        CampaignRequest, LeaderRequest, ProclaimRequest, ResignRequest,
        election_client::ElectionClient,
    },
    kv_client::KvClient,
    lease_client::LeaseClient,
    lock::{LockRequest, UnlockRequest, lock_client::LockClient},
    maintenance_client::MaintenanceClient,
    *,
};
use tonic::Code;

use super::{everything, revision};
use crate::locks::wait_for_contenders;

#[tokio::test]
async fn both_apis_share_keys_and_a_compaction_takes_nothing_from_native_readers() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let (db, mut kv) = (cluster.client().await, KvClient::new(cluster[1].etcd()));
    let first = db.put("key", "native").await?;
    let txn = db.begin().await?;
    txn.put("other", txn.get("key").await?.unwrap())?;
    let put =
        kv.put(PutRequest { prev_kv: true, ..PutRequest::new("key", "etcd") }).await?.into_inner();
    assert_eq!(txn.commit().await.unwrap_err().kind(), neap_client::ErrorKind::Conflict);
    let (old, new) = (put.prev_kv.unwrap().mod_revision, revision(put.header));
    assert_eq!((old, new), (2, 3));

    kv.compact(CompactionRequest { revision: new, physical: true }).await?;
    let refused =
        kv.range(RangeRequest { revision: old, ..RangeRequest::key("key") }).await.unwrap_err();
    assert_eq!(refused.code(), Code::OutOfRange);
    assert_eq!(db.snapshot_at(first).await?.get("key").await?.unwrap(), "native");
    Ok(())
}

#[tokio::test]
async fn ranges_span_pages_and_what_is_too_large_is_refused_with_its_cause() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let mut kv = KvClient::new(cluster[1].etcd()).max_decoding_message_size(64 << 20);
    db.write((0..12_000).fold(Batch::new(), |all, n| all.put(format!("k/{n:05}"), "v"))).await?;
    db.put("k/00007", "newest").await?;
    let all = kv.range(everything()).await?.into_inner();
    assert_eq!((all.kvs.len(), all.count, all.more), (12_000, 12_000, false));
    let newest = RangeRequest { limit: 1, sort_order: 2, sort_target: 3, ..everything() };
    let newest = kv.range(newest).await?.into_inner();
    assert_eq!(
        (&newest.kvs[0].value[..], newest.count, newest.more),
        (&b"newest"[..], 12_000, true)
    );

    for n in 0..33 {
        db.put(format!("large/{n}"), vec![0; 2 << 20]).await?;
    }
    let write = TxnRequest {
        success: vec![PutRequest::new("written", "").into()],
        ..TxnRequest::default()
    };
    let of_values = Compare {
        range_end: "m".into(),
        result: 3,
        ..Compare::equal("l", TargetUnion::Value("".into()))
    };
    let refusals = [
        (kv.range(RangeRequest { sort_target: 3, ..everything() }).await.err(), "64 MiB"),
        (kv.txn(TxnRequest { compare: vec![of_values], ..write.clone() }).await.err(), "compares"),
        (
            kv.txn(TxnRequest { failure: vec![everything().into(); 5000], ..write }).await.err(),
            "too many operations",
        ),
    ];
    for (refusal, cause) in refusals {
        let refusal = refusal.expect(cause);
        assert!(
            refusal.code() == Code::InvalidArgument && refusal.message().contains(cause),
            "{refusal:?}"
        );
    }
    assert_eq!(db.count(KeyRange::prefix("written")).await?, 0);
    assert_eq!(
        kv.range(RangeRequest { count_only: true, ..everything() }).await?.get_ref().count,
        12_033
    );
    Ok(())
}

#[tokio::test]
async fn a_lock_is_shared_with_native_holders_and_a_waiter_that_leaves_takes_its_key() -> Result<()>
{
    let cluster = Cluster::of(3).start().await;
    let (db, wire) = (cluster.client().await, cluster[cluster.roles().await.1[0]].etcd());
    let session = db.session(Duration::from_secs(60)).await?;
    let native = session.lock("lock").await?;
    let mut waiters = Vec::new();
    for id in 1..=2 {
        LeaseClient::new(wire.clone()).lease_grant(LeaseGrantRequest { ttl: 600, id }).await?;
        let mut locks = LockClient::new(wire.clone());
        waiters.push(tokio::spawn(async move {
            locks.lock(LockRequest { name: "lock".into(), lease: id }).await
        }));
        wait_for_contenders(&db, 1 + id as u64).await;
    }
    waiters.remove(0).abort();
    wait_for_contenders(&db, 2).await;
    assert!(!waiters[0].is_finished());

    native.unlock().await?;
    let key = within_patience("the lock", waiters.remove(0)).await??.into_inner().key;
    assert!(key == "lock/2" && session.try_lock("lock").await?.is_none());
    LockClient::new(wire).unlock(UnlockRequest { key }).await?;
    assert!(session.try_lock("lock").await?.is_some());
    Ok(())
}

#[tokio::test]
async fn an_election_is_observed_through_proclamations_and_a_resignation() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let (db, mut election) = (cluster.client().await, ElectionClient::new(cluster[1].etcd()));
    let name = || LeaderRequest { name: "lock".into() };
    assert_eq!(election.leader(name()).await.unwrap_err().message(), "election: no leader");
    let mut observed = election.observe(name()).await?.into_inner();
    let stand = |value: &'static str| CampaignRequest {
        name: "lock".into(),
        lease: 0,
        value: value.into(),
    };
    let leader = election.campaign(stand("one")).await?.into_inner().leader;
    let mut rival = election.clone();
    let rival = tokio::spawn(async move { rival.campaign(stand("two")).await });
    wait_for_contenders(&db, 2).await;

    let proclaim = ProclaimRequest { leader: leader.clone(), value: "one, ready".into() };
    election.proclaim(proclaim.clone()).await?;
    assert_eq!(db.leader("lock").await?.unwrap().value, "one, ready");
    election.resign(ResignRequest { leader }).await?;
    within_patience("the rival", rival).await??;
    assert_eq!(election.proclaim(proclaim).await.unwrap_err().message(), "election: not leader");
    for value in ["one", "one, ready", "two"] {
        let seen = within_patience(value, observed.message()).await?;
        assert_eq!(seen.and_then(|seen| seen.kv).unwrap().value, value);
    }
    Ok(())
}

#[tokio::test]
async fn members_and_status_tell_where_to_go_also_of_a_node_that_is_down() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, followers) = cluster.roles().await;
    let wire = cluster[followers[0]].etcd();
    let urls: Vec<_> =
        cluster.nodes().iter().map(|node| format!("http://{}", node.etcd_endpoint())).collect();
    let listed = async || {
        let members =
            ClusterClient::new(wire.clone()).member_list(MemberListRequest::default()).await?;
        let found: Vec<_> = members
            .into_inner()
            .members
            .into_iter()
            .flat_map(|member| member.client_ur_ls)
            .collect();
        ensure!(found == urls, "{found:?}");
        Ok(())
    };
    wait_for("every member's address", listed).await;
    cluster[followers[1]].kill();
    listed().await?;

    let mut maintenance = MaintenanceClient::new(wire.clone());
    let status = maintenance.status(StatusRequest {}).await?.into_inner();
    assert!(
        status.leader == leader && status.db_size > 0 && status.errors.is_empty(),
        "{status:?}"
    );
    assert_eq!(maintenance.alarm(AlarmRequest::default()).await?.get_ref().alarms, []);
    Ok(())
}

#[tokio::test]
async fn a_node_that_is_out_of_space_raises_the_alarm() -> Result<()> {
    let cluster = Cluster::of(1).flag("--min-free", "1000000GiB").start().await;
    let refused =
        KvClient::new(cluster[1].etcd()).put(PutRequest::new("key", "value")).await.unwrap_err();
    assert_eq!(refused.message(), "etcdserver: mvcc: database space exceeded");
    let mut maintenance = MaintenanceClient::new(cluster[1].etcd());
    let disarm = AlarmRequest { action: 2, member_id: 1, alarm: AlarmType::Nospace.into() };
    assert_eq!(maintenance.alarm(disarm).await.unwrap_err().message(), refused.message());
    let alarms = maintenance.alarm(AlarmRequest::default()).await?;
    assert_eq!(
        alarms.get_ref().alarms,
        [AlarmMember { member_id: 1, alarm: AlarmType::Nospace.into() }]
    );
    Ok(())
}
