//! What operators' scripts and probes call.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use neap_client::{Batch, KeyRange};
use neap_cluster_tests::{Cluster, Outcome, etcdctl_at, program, wait_for};
use neap_etcd_proto::{kv_client::KvClient, maintenance_client::MaintenanceClient, *};
use serde_json::Value;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use super::{everything, gateway::send, revision};

#[tokio::test]
async fn a_snapshot_is_a_backup_that_keeps_keys_leases_and_revisions() -> Result<()> {
    let (cluster, spare) = (Cluster::of(1).start().await, Cluster::of(1).start().await);
    let db = cluster.client().await;
    let lease = db.grant_lease(Duration::from_secs(600)).await?;
    db.write((0..5000).fold(Batch::new(), |all, n| all.put(format!("k/{n}"), "v"))).await?;
    db.put_with_lease("k/7", "leased", lease).await?;
    let blobs =
        MaintenanceClient::new(cluster[1].etcd()).snapshot(SnapshotRequest {}).await?.into_inner();
    let file = cluster.dir().join("snapshot.db");
    std::fs::write(&file, blobs.map_ok(|part| part.blob.to_vec()).try_concat().await?)?;
    spare.cli(&["restore", file.to_str().unwrap()]).await.success();

    let before = KvClient::new(cluster[1].etcd()).range(everything()).await?.into_inner();
    let after = KvClient::new(spare[1].etcd()).range(everything()).await?.into_inner();
    assert!(after.kvs == before.kvs && revision(after.header) > revision(before.header));
    assert_eq!(spare.client().await.renew_lease(lease).await?, Duration::from_secs(600));
    Ok(())
}

#[tokio::test]
async fn defragment_gives_space_back_and_status_has_both_sizes() -> Result<()> {
    const MIB: i64 = 1 << 20;
    let cluster = Cluster::of(1).flag("--history", "5s").start().await;
    let (db, maintenance) = (cluster.client().await, MaintenanceClient::new(cluster[1].etcd()));
    let sizes = async || {
        let status = maintenance.clone().status(StatusRequest {}).await?.into_inner();
        anyhow::Ok((status.db_size / MIB, status.db_size_in_use / MIB))
    };
    // So much stays that the node would not rewrite its files by itself.
    for n in 0..78 {
        db.put(format!("{}/{n}", if n < 40 { "kept" } else { "deleted" }), vec![n; MIB as usize])
            .await?;
    }
    db.collect().await?;
    assert!(matches!(sizes().await?, (78.., 78)));
    cluster.wait_for_watermark(db.delete_range(KeyRange::prefix("deleted/")).await?).await;
    db.collect().await?;
    let (before, in_use) = sizes().await?;
    assert_eq!(in_use, 40);
    maintenance.clone().defragment(DefragmentRequest {}).await?;
    wait_for("the old files to go", async || {
        let (after, _) = sizes().await?;
        ensure!(after < before - 25, "{after} MiB, from {before}");
        Ok(())
    })
    .await;
    assert_eq!(db.count(..).await?, 40);
    Ok(())
}

#[tokio::test]
async fn probes_and_metrics_are_on_etcds_port_too() -> Result<()> {
    let mut cluster = Cluster::of(3).tokens().start().await;
    let root =
        format!("Authorization: Bearer {}\r\n", cluster.credentials().token.as_ref().unwrap());
    let probes = ["/livez", "/health?exclude=NOSPACE&serializable=true", "/readyz", "/health"];
    for (statuses, serving) in
        [([200; 4], ServingStatus::Serving), ([200, 200, 503, 503], ServingStatus::NotServing)]
    {
        wait_for("the probes", async || {
            for (path, status) in probes.iter().zip(statuses) {
                ensure!(
                    send(&cluster[1], &format!("GET {path}"), "", "").await?.status == status,
                    "{path}"
                );
            }
            let health =
                HealthClient::new(cluster[1].etcd()).check(HealthCheckRequest::default()).await?;
            ensure!(health.get_ref().status() == serving);
            Ok(())
        })
        .await;
        for (header, status) in [("", 401), (&root, 200)] {
            assert_eq!(send(&cluster[1], "GET /metrics", header, "").await?.status, status);
        }
        (2..=3).for_each(|id| cluster[id].kill());
    }
    let version = send(&cluster[1], "GET /version", "", "").await?.json().await?;
    assert_eq!(version["etcdserver"], "3.5.24", "kubeadm takes no older one");
    Ok(())
}

#[tokio::test]
#[ignore = "needs etcdctl 3.5, from .ci/programs"]
async fn etcdctl_saves_hashes_defragments_disarms_and_moves_the_leader() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let run = async |endpoints: &[String], words: &str| {
        Outcome::of(etcdctl_at(&program("etcdctl"), endpoints).args(words.split(' '))).await
    };
    let all = cluster.etcd_endpoints();
    let hashes = async |words: &str| {
        let nodes: Vec<Value> = serde_json::from_str(
            run(&all, &format!("endpoint hashkv -w json{words}")).await.success(),
        )?;
        let hashes: Vec<_> = nodes.iter().map(|node| node["HashKV"]["hash"].as_u64()).collect();
        ensure!(hashes == [hashes[0]; 3], "{nodes:?}");
        hashes[0].context("no hash")
    };
    run(&all, "put key one").await.success();
    let first = hashes("").await?;
    run(&all, "put key two").await.success();
    assert!(hashes("").await? != first && hashes(" --rev 2").await? == first);

    let file = cluster.dir().join("snapshot.db").display().to_string();
    run(&all[..1], &format!("snapshot save {file}")).await.success();
    assert!(cluster.cli(&["backup", "--check", &file]).await.stderr.contains("whole: 1 key"));
    assert_eq!(run(&all, "defrag --command-timeout 60s").await.success().lines().count(), 3);
    assert_eq!(
        [run(&all, "alarm list").await.success(), run(&all, "alarm disarm").await.success()],
        [""; 2]
    );

    let (_, followers) = cluster.roles().await;
    assert!(run(&all, "move-leader 9").await.stderr.contains("bad leader transferee"));
    run(&all, &format!("move-leader {}", followers[0])).await.success();
    assert_eq!(cluster.leader().await, followers[0]);
    Ok(())
}
