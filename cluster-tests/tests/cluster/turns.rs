//! Reads for update, and the turns that they take.

use std::time::Instant;

use anyhow::Result;
use futures::future::try_join_all;
use neap_client::{Client, Entry, ErrorKind, Isolation, limits};
use neap_cluster_tests::{Cluster, within_patience};

fn plus_one(entry: Option<Entry>) -> String {
    let count = entry.map_or(0, |entry| str::from_utf8(&entry.value).unwrap().parse().unwrap());
    (count + 1_u64).to_string()
}

/// Separate clients, spread over the nodes.
async fn clients(cluster: &Cluster, count: u64) -> Vec<Client> {
    let mut clients = Vec::new();
    for n in 0..count {
        clients.push(cluster.client_of(&[1 + n % 3]).await);
    }
    clients
}

#[tokio::test]
async fn a_read_for_update_waits_for_the_one_before_and_sees_its_commit() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let db = cluster.client_of(&cluster.roles().await.1).await;
    let (held, on_server) =
        (db.begin().await?, db.begin_on_server(Isolation::Serializable, None).await?);
    assert_eq!((held.get("other").await?, on_server.get("other").await?), (None, None));
    let written = db.put("key", "1").await?;

    // Neither conflicts with the commits since it began, as those change nothing that it has read.
    held.put("key", plus_one(held.get_for_update("key").await?))?;
    assert!(held.snapshot() >= Some(written));
    db.put("blind", "a plain write needs no turn").await?;
    let committed = held.commit().await?;
    on_server.put("key", plus_one(on_server.get_for_update("key").await?)).await?;
    assert!(on_server.snapshot() >= Some(committed));
    on_server.commit().await?;
    assert_eq!(db.get("key").await?.unwrap(), "3");
    Ok(())
}

#[tokio::test]
async fn a_snapshot_never_moves_past_a_change_to_what_was_read() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    for isolation in [Isolation::Serializable, Isolation::Snapshot] {
        db.write(neap_client::Batch::new().put("a", "old").put("b", "old")).await?;
        let txn = db.begin_with(isolation).await?;
        assert_eq!(txn.get("a").await?.unwrap(), "old");
        db.write(neap_client::Batch::new().put("a", "new").put("b", "new")).await?;
        match txn.get_for_update("b").await {
            Ok(entry) => assert_eq!(entry.unwrap().value, "old"),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Conflict),
        }
        txn.put("b", "lost update").ok();
        assert_eq!(txn.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
    }
    Ok(())
}

#[tokio::test]
async fn transactions_that_take_turns_in_opposite_orders_all_finish() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let clients = clients(&cluster, 12).await;
    let work = async |(n, db): (usize, &Client)| {
        for _ in 0..10 {
            db.transact(async |txn| {
                for key in if n % 2 == 0 { ["a", "b"] } else { ["b", "a"] } {
                    txn.put(key, plus_one(txn.get_for_update(key).await?))?;
                }
                anyhow::Ok(())
            })
            .await?;
        }
        anyhow::Ok(())
    };
    within_patience("the transactions", try_join_all(clients.iter().enumerate().map(work))).await?;
    assert_eq!(clients[0].multi_get(["a", "b"]).await?, [Some("120".into()), Some("120".into())]);
    Ok(())
}

#[tokio::test]
async fn a_client_that_dies_in_its_turn_loses_it_after_the_bound() -> Result<()> {
    // Turns must work from the first election, before the leader has heard from every member.
    let mut cluster = Cluster::of(3).stopped();
    cluster[1].start();
    cluster[2].start();
    cluster.leader().await;
    let (dead, db) = (cluster.client_of(&[1]).await, cluster.client_of(&[2]).await);
    let (stuck, next, began) = (dead.begin().await?, db.begin().await?, Instant::now());
    stuck.get_for_update("key").await?;

    next.put("key", plus_one(next.get_for_update("key").await?))?;
    assert!(began.elapsed() >= limits::TURN, "it did not wait");
    next.commit().await?;
    stuck.put("key", "late")?;
    assert_eq!(stuck.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
    Ok(())
}

#[tokio::test]
async fn transactions_without_turns_do_not_starve_one_that_waits() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let clients = clients(&cluster, 9).await;
    let barge = async |db: &Client| -> Result<()> {
        loop {
            let txn = db.begin().await?;
            txn.put("key", plus_one(txn.get_entry("key").await?))?;
            txn.commit().await.ok();
        }
    };
    let wait = async {
        for _ in 0..20 {
            // The pause lets the others commit several times, unless they are held back.
            let update = async |txn: &neap_client::Transaction| {
                let entry = txn.get_entry("key").await?;
                tokio::time::sleep(limits::TURN / 10).await;
                txn.put("key", plus_one(entry))
            };
            clients[0].transact(update).await?;
        }
        anyhow::Ok(())
    };
    tokio::select! {
        barged = try_join_all(clients[1..].iter().map(barge)) => barged.map(drop),
        waited = within_patience("the slow transactions", wait) => waited,
    }
}
