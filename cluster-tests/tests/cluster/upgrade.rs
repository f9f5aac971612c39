//! A cluster of the last release, as `.ci/last-release` builds it, becomes one of this release, and that release's
//! programs work with this one. The fault suite upgrades a cluster under traffic.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use neap_client::{Batch, Bytes, Client, KeyRange, Timestamp};
use neap_cluster_tests::{Cluster, Outcome, http, last_release, wait_for, within_patience};
use neap_etcd_proto::{
    CompactionRequest, Compare, PutRequest, RangeRequest, TxnRequest, WatchCreateRequest,
    compare::TargetUnion, kv_client::KvClient,
};
use neap_proto::v1::status_response::Health;
use tokio::process::Command;

use crate::{
    checks::{assert_verified, outrun_the_log},
    etcd::{Watches, revision, watch_of},
};

type Contents = Vec<(Bytes, Bytes, Timestamp, Option<Timestamp>)>;

async fn contents_at(db: &Client, at: Timestamp) -> Result<Contents> {
    let entries = db.snapshot_at(at).await?.scan(KeyRange::prefix("data/"));
    Ok(entries
        .map_ok(|entry| (entry.key, entry.value, entry.version, entry.expires_at))
        .try_collect()
        .await?)
}

/// Writes short, long and expiring values, overwrites and deletes. Returns the data at some moments of that.
async fn write_a_history(db: &Client, keys: usize) -> Result<Vec<(Timestamp, Contents)>> {
    let mut moments = Vec::new();
    for round in 0..3_u8 {
        let put = |batch: Batch, n: usize| match (format!("data/{n:05}"), n % 100) {
            (key, 0) => batch.put(key, vec![round; 9000]),
            (key, 1) => batch.put_with_ttl(key, [round], Duration::from_secs(3600)),
            (key, _) => batch.put(key, vec![round; 40]),
        };
        moments.push(db.write((0..keys).fold(Batch::new(), put)).await?);
        moments.push(db.delete_range(KeyRange::prefix(format!("data/000{round}"))).await?);
    }
    let mut history = Vec::new();
    for at in moments {
        history.push((at, contents_at(db, at).await?));
    }
    Ok(history)
}

async fn assert_has(db: &Client, history: &[(Timestamp, Contents)]) -> Result<()> {
    for (at, expected) in history {
        ensure!(contents_at(db, *at).await? == *expected, "the data at {at} differs");
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs the last release's binary"]
async fn copies_of_the_state_pass_both_ways_between_the_releases() -> Result<()> {
    let mut cluster =
        Cluster::of(3).binary(last_release()).flag("--log-retain", "64KiB").start().await;
    let db = cluster.client().await;
    let lease = db.grant_lease(Duration::from_secs(3600)).await?;
    db.write(Batch::new().put_with_lease("leased", "", lease)).await?;
    let mut history = Vec::new();
    // Node 3 is upgraded and gets a copy from an old leader. Then it leads, and node 2 gets a copy from it.
    for (absent, leader) in [(3, 1), (2, 3)] {
        db.transfer_leader(Some(leader)).await?;
        cluster[absent].terminate().await;
        history.extend(write_a_history(&db, 300).await?);
        let id = neap_client::RequestId::new(db.cluster_time().await?);
        let add = || db.write(Batch::new().add("counter", 1).request_id(id));
        let added = add().await?;
        outrun_the_log(&cluster).await?;
        cluster[3].binary = None;
        cluster[absent].start();
        assert_verified(&cluster).await;
        assert!(cluster[absent].log().contains("received a copy of the state"));
        assert_has(&cluster.client_of(&[absent]).await, &history).await?;
        db.transfer_leader(Some(absent)).await?;
        assert_eq!(add().await?, added, "the outcome did not come with the copy");
    }

    db.revoke_lease(lease).await?;
    assert_eq!(db.get("leased").await?, None, "the lease did not come with the copies");

    // The old nodes collect what they were sent.
    db.set_history(Duration::from_secs(5)).await?;
    wait_for("every replica to collect", async || {
        let nodes = cluster.statuses().await?;
        ensure!(nodes.iter().all(|node| node.versions == node.keys), "{nodes:?}");
        Ok(())
    })
    .await;
    assert_verified(&cluster).await;
    Ok(())
}

#[tokio::test]
#[ignore = "needs the last release's binary"]
async fn a_cluster_that_never_switched_names_the_member_that_it_waits_for() -> Result<()> {
    // The last release does not switch while a member has never been up.
    let mut cluster = Cluster::of(5).binary(last_release()).stopped();
    (1..=4).for_each(|id| cluster[id].start());
    cluster.leader().await;
    let db = cluster.client_of(&[1, 2, 3]).await;
    let history = write_a_history(&db, 300).await?;
    assert_eq!(cluster[1].cluster_status().await?.protocol, 1);

    // After a kill, the nodes replay entries of protocol 1. For all that they know, node 4 speaks no other.
    (1..=4).for_each(|id| cluster[id].kill());
    for id in 1..=3 {
        cluster[id].binary = None;
        cluster[id].start();
    }
    let advice = "start, upgrade or remove node 4";
    cluster.wait_for_health(cluster.leader().await, Health::Degraded, &[advice]).await;
    // The error is *unavailable*, or *outcome unknown* if the deadline cuts the last attempt short.
    db.clone().with_timeout(Duration::from_secs(2)).put("new", "").await.unwrap_err();
    assert_eq!(db.get("new").await?, None);
    assert_has(&db, &history).await?;

    // Node 5 is not waited for: it will be admitted only if it speaks the cluster's protocol.
    cluster[4].start();
    db.grant_lease(Duration::from_secs(10)).await?;
    cluster.start_all().await;
    assert_verified(&cluster).await;
    assert_has(&cluster.client_of(&[5]).await, &history).await
}

#[tokio::test]
#[ignore = "needs the last release's binary"]
async fn the_building_blocks_wait_until_every_member_is_upgraded() -> Result<()> {
    let mut cluster = Cluster::of(3).binary(last_release()).start().await;
    cluster.wait_for_protocol(2).await;
    for upgraded in 1..=3 {
        cluster[upgraded].kill();
        cluster[upgraded].binary = None;
        cluster.start_all().await;
        if upgraded == 3 {
            cluster.wait_for_protocol(3).await;
        }
        let db = cluster.client_of(&[1]).await;
        let version_7 = neap_client::RequestId::new(db.put("plain", "").await?).to_string();
        let hasty = if upgraded < 3 { db.with_timeout(Duration::from_secs(1)) } else { db };
        let keyed = async |key: &str| {
            let put = http::send(
                cluster[1].channel(),
                "PUT /v1/kv/keyed",
                &[("idempotency-key", key)],
                "",
            )
            .await;
            put.map(|response| response.status)
        };
        let served = [
            hasty.append("log", "").await.is_ok(),
            hasty.max("high", 1).await.is_ok(),
            hasty.create_feed("feed", .., None).await.is_ok(),
            keyed("any text").await? == 200,
        ];
        assert_eq!((served, keyed(&version_7).await?), ([upgraded == 3; 4], 200));
        assert_verified(&cluster).await;
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs the last release's binary"]
async fn revisions_never_go_back_and_a_watch_resumes_from_an_older_one() -> Result<()> {
    let mut cluster = Cluster::of(3).binary(last_release()).start().await;
    // The tree has inner pages, which the migration rewrites.
    write_a_history(&cluster.client().await, 3000).await?;
    let mut written = Vec::new();
    // Through each node in turn, and only if the key has the revision that the last one gave.
    let mut write_through_each = async |cluster: &Cluster| {
        for node in cluster.nodes() {
            let last = written.last().copied().unwrap_or(0);
            let txn = TxnRequest {
                compare: vec![Compare::equal("key", TargetUnion::ModRevision(last))],
                success: vec![PutRequest::new("key", written.len().to_string()).into()],
                failure: Vec::new(),
            };
            let done = KvClient::new(node.etcd()).txn(txn).await?.into_inner();
            ensure!(done.succeeded && revision(done.header) > last, "{done:?} after {last}");
            written.push(revision(done.header));
        }
        anyhow::Ok(written[1])
    };
    let second = write_through_each(&cluster).await?;
    KvClient::new(cluster[1].etcd())
        .compact(CompactionRequest { revision: second, physical: false })
        .await?;
    for id in 1..=3 {
        // One replays its log.
        if id == 2 {
            cluster[id].kill();
        } else {
            cluster[id].terminate().await;
        }
        cluster[id].binary = None;
        cluster.start_all().await;
        write_through_each(&cluster).await?;
    }
    cluster.wait_for_protocol(3).await;
    write_through_each(&cluster).await?;
    assert_eq!(
        written[written.len() - 1],
        written[written.len() - 3] + 2,
        "they count commits now"
    );

    for node in cluster.nodes() {
        let (mut kv, at) = (KvClient::new(node.etcd()), |revision| RangeRequest {
            revision,
            ..RangeRequest::key("key")
        });
        assert!(kv.range(at(written[0])).await.unwrap_err().message().ends_with("compacted"));
        for (n, &revision) in written.iter().enumerate().skip(1) {
            let found = kv.range(at(revision)).await?.into_inner().kvs.remove(0);
            assert_eq!(
                (found.create_revision, found.mod_revision, found.value),
                (written[0], revision, n.to_string().into())
            );
        }
        let resume = WatchCreateRequest { start_revision: second + 1, ..watch_of("key", "") };
        let (mut watch, mut seen) = (Watches::open(node.etcd(), resume, false).await?, Vec::new());
        while seen.len() < written.len() - 2 {
            let response = watch.next().await?;
            ensure!(!response.canceled, "{response:?}");
            seen.extend(
                response.events.into_iter().filter_map(|event| Some(event.kv?.mod_revision)),
            );
        }
        assert_eq!(seen, written[2..]);
        assert_eq!(
            cluster.client_of(&[node.id()]).await.count(KeyRange::prefix("data/")).await?,
            2990
        );
    }
    assert_verified(&cluster).await;
    Ok(())
}

/// The name and output of each of the last release's examples.
const EXAMPLES: [(&str, &str); 5] = [
    ("bank", "3 of 8 transfers went through: 10 left, 90 saved"),
    ("cache", "example/cache/colour = blue\nexample/cache/size = large"),
    ("election", "the leader is blue\nthe leader is green\nthere is no leader"),
    ("lock", "first wrote the report\nsecond wrote the report\nfirst was fenced off"),
    ("queue", "20 jobs done, 210 bytes counted"),
];

/// Runs one of the last release's programs against `cluster`.
async fn run_old(cluster: &Cluster, program: &str, arguments: &[&str]) -> Outcome {
    let mut command = Command::new(last_release().with_file_name(program));
    command.args(arguments).env_clear().env("NEAP_ENDPOINTS", cluster.endpoints().join(","));
    within_patience(program, Outcome::of(&mut command)).await
}

#[tokio::test]
#[ignore = "needs the last release's binary"]
async fn programs_built_against_the_last_release_pass_unchanged() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    for (name, printed) in EXAMPLES {
        assert_eq!(run_old(&cluster, name, &[]).await.success(), printed);
    }

    let old = async |arguments: &[&str]| run_old(&cluster, "neap", arguments).await;
    old(&["put", "key", "value"]).await.success();
    assert_eq!(old(&["get", "key"]).await.success(), "value");
    assert_eq!(old(&["get", "absent"]).await.code, Some(1));
    assert!(old(&["verify"]).await.success().starts_with("equal"));
    old(&["status"]).await.success();
    let scanned = old(&["scan", "--json"]).await;
    assert_eq!(scanned.success(), cluster.cli(&["scan", "--json"]).await.success());

    let (backup, spare) = (cluster.dir().join("backup.neap"), Cluster::of(1).start().await);
    let backup = backup.to_str().expect("the path is UTF-8");
    cluster.cli(&["backup", backup]).await.success();
    old(&["backup", "--check", backup]).await.success();
    old(&["backup", backup]).await.success();
    run_old(&spare, "neap", &["restore", backup]).await.success();
    assert_eq!(run_old(&spare, "neap", &["get", "key"]).await.success(), "value");
    Ok(())
}
