//! Every way in is the same product: each test here makes the same calls through all of them.
//!
//! The tests count work and memory, never time.

mod accounting;
mod bulk;
mod caller;
mod large_answers;
mod revocation;
mod rights_and_limits;
mod shared_watches;

use anyhow::Result;
use bytes::Bytes;
use neap_client::{Batch, Rights};
use neap_cluster_tests::Cluster;

const MIB: usize = 1 << 20;

fn value(bytes: usize) -> Bytes {
    vec![b'v'; bytes].into()
}

/// `count` keys under `prefix`, each with a value of this size.
fn pairs(prefix: &str, count: usize, value_bytes: usize) -> Vec<(Bytes, Bytes)> {
    let value = value(value_bytes);
    (0..count).map(|n| (format!("{prefix}{n:06}").into(), value.clone())).collect()
}

/// Stores those, in as many commits as it takes.
async fn store(cluster: &Cluster, prefix: &str, count: usize, value_bytes: usize) -> Result<()> {
    let db = cluster.client().await;
    for part in pairs(prefix, count, value_bytes).chunks((15 * MIB / value_bytes).min(5000)) {
        db.write(part.iter().fold(Batch::new(), |all, (key, value)| all.put(key, value))).await?;
    }
    Ok(())
}

/// The secret of a new token that may read and write every key.
async fn new_token(cluster: &Cluster, name: &str) -> Result<String> {
    let rights = Rights { read: vec!["".into()], write: vec!["".into()], ..Rights::default() };
    Ok(cluster.client().await.create_token(name, rights).await?)
}
