//! Counts, scans of keys alone, previous values, and what a read tells of a key's life.

use anyhow::Result;
use futures::TryStreamExt;
use neap_client::{Batch, ErrorKind, Isolation, KeyRange};
use neap_cluster_tests::{Cluster, within_patience};

#[tokio::test]
async fn a_count_spans_pages_reads_the_past_and_sees_own_writes() -> Result<()> {
    const KEYS: u64 = 9000;
    let cluster = Cluster::of(1).start().await;
    let (db, all) = (cluster.client().await, || KeyRange::prefix("k/"));
    let full =
        db.write((0..KEYS).fold(Batch::new(), |all, n| all.put(format!("k/{n:04}"), "v"))).await?;
    db.delete_range(KeyRange::prefix("k/1")).await?;
    assert_eq!(db.count(all()).await?, KEYS - 1000);
    assert_eq!(db.snapshot_at(full).await?.count(all()).await?, KEYS);
    let counted = cluster.cli(&["count", "--prefix", "k/", "--at", &full.to_string()]).await;
    assert_eq!(counted.success(), "9000");
    let keys = cluster.cli(&["scan", "--keys-only", "--from", "k/0999", "--to", "k/2001"]).await;
    assert_eq!(keys.success(), "k/0999\nk/2000");
    let entries: Vec<_> = db.scan(all()).keys_only().try_collect().await?;
    assert!(entries.len() == 8000 && entries.iter().all(|entry| entry.value.is_empty()));

    let (held, on_server) =
        (db.begin().await?, db.begin_on_server(Isolation::Serializable, None).await?);
    held.put("k/new", "")?;
    held.delete_range(KeyRange::prefix("k/2"))?;
    on_server.put("k/new", "").await?;
    on_server.delete_range(KeyRange::prefix("k/2")).await?;
    assert_eq!((held.count(all()).await?, on_server.count(all()).await?), (7001, 7001));
    db.put("k/phantom", "").await?;
    assert_eq!(held.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(on_server.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
    Ok(())
}

#[tokio::test]
async fn reads_and_watches_tell_of_creation_writes_leases_and_previous_values() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let lease = db.grant_lease(std::time::Duration::from_secs(600)).await?;
    let start = db.put("other", "").await?;
    let live = db.watch_with_previous(KeyRange::key("key"), None).await?;
    let created = db.put("key", "1").await?;
    db.put_with_lease("key", "2", lease).await?;
    let entry = db.get_entry("key").await?.unwrap();
    assert_eq!((entry.created, entry.writes, entry.lease), (created, 2, Some(lease)));
    db.revoke_lease(lease).await?;
    let again = db.put("key", "3").await?;
    let entry = db.get_entry("key").await?.unwrap();
    assert_eq!((entry.created, entry.writes, entry.lease), (again, 1, None));

    for mut watch in [live, db.watch_with_previous(KeyRange::key("key"), Some(start)).await?] {
        let mut previous = Vec::new();
        while previous.len() < 4 {
            let commit = within_patience("a commit", watch.try_next()).await?.expect("it goes on");
            previous
                .extend(commit.events.into_iter().map(|event| event.previous.map(|old| old.value)));
        }
        assert_eq!(previous, [None, Some("1".into()), Some("2".into()), None]);
    }
    Ok(())
}

#[tokio::test]
async fn usage_groups_keys_by_their_parts_across_pages_and_in_the_past() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let orders = (0..25_000)
        .fold(Batch::new(), |all, n| all.put(format!("orders/{:04}/{}", n / 5, n % 5), "123456"));
    let before = db.write(orders.put("logo", vec![0; 1 << 20]).put("\x1b[2J/", "")).await?;
    // More changes than one page can correct for.
    db.delete_range(KeyRange::new("orders/0001", "orders/5")).await?;
    let groups: Vec<_> = db.snapshot_at(before).await?.usage("orders/", 1).try_collect().await?;
    assert!(
        groups.len() == 5000 && groups.iter().all(|group| (group.keys, group.bytes) == (5, 5 * 19))
    );

    let then = cluster.cli(&["usage", "--at", &before.to_string(), "--limit", "2"]).await;
    assert_eq!(
        then.success(),
        "PREFIX   KEYS   SIZE\nlogo     1      1.0 MiB\norders/  25000  463.9 KiB"
    );
    assert_eq!(then.stderr, "25002 keys and 1.5 MiB in all, with 1 smaller group past --limit\n");
    assert!(!cluster.cli(&["usage"]).await.success().contains('\x1b'));
    let now = cluster.cli(&["usage", "--prefix", "orders", "--json"]).await;
    assert_eq!(now.success(), r#"{"prefix":"orders/0000/","keys":5,"bytes":95}"#);
    Ok(())
}
