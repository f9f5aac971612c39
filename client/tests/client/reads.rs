//! Reads of several pages see one snapshot, on whichever node they carry on.

use futures::{StreamExt, TryStreamExt};
use neap_client::{Batch, Client, ErrorKind, Scan};

use crate::mock::{Fault, cluster};

/// Sets each letter of `keys` to itself.
pub async fn fill(db: &Client, keys: &str) {
    let batch = keys.bytes().fold(Batch::new(), |batch, key| batch.put([key], [key]));
    db.write(batch).await.unwrap();
}

pub async fn keys(scan: Scan) -> String {
    scan.map(|entry| char::from(entry.unwrap().key[0])).collect().await
}

#[tokio::test]
async fn scans_take_ranges_limits_and_either_direction() {
    let (db, [_]) = cluster().await;
    fill(&db, "abcdefgh").await;
    assert_eq!(keys(db.scan(..)).await, "abcdefgh");
    assert_eq!(keys(db.scan("b".."g").reverse()).await, "fedcb");
    assert_eq!(keys(db.scan("c"..).limit(4)).await, "cdef");
    assert_eq!(keys(db.scan(..).limit(0)).await, "");
    let mut backwards = db.scan("z".."a");
    assert_eq!(backwards.try_next().await.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(backwards.try_next().await, Ok(None));
}

#[tokio::test]
async fn a_scan_keeps_its_snapshot_on_another_node() {
    let (db, [a, _]) = cluster().await;
    fill(&db, "abcdefgh").await;
    let mut scan = db.scan(..);
    scan.try_next().await.unwrap();
    db.delete_range("a"..).await.unwrap();
    a.state().then = Some(Fault::LoseRequest);
    assert_eq!(keys(scan).await, "bcdefgh");
}

#[tokio::test]
async fn multi_get_follows_pages_and_keeps_the_order() {
    let (db, [_]) = cluster().await;
    fill(&db, "abcd").await;
    let values = db.multi_get(["d", "x", "a", "a", "c"]).await.unwrap();
    assert_eq!(
        values,
        [Some("d"), None, Some("a"), Some("a"), Some("c")].map(|v| v.map(Into::into))
    );
    assert_eq!(db.multi_get([""; 0]).await, Ok(Vec::new()));
}
