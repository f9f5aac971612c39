//! Writes, scans and deletes runs of long keys, until the tables are trees of three levels and hundreds of pages.
//!
//! The other workloads fit in a few pages, and so seldom split or merge one, or free part of a tree.

use anyhow::Result;
use neap_client::Isolation;
use rand::Rng;

use super::Workload;
use crate::{check::replay, history::Scan, traffic::Caller};

/// It is not among the [`WORKLOADS`](super::WORKLOADS): at the rate of real processes, it would swamp a slow link.
pub const BULK: Workload = Workload {
    name: "bulk",
    transact: |caller| Box::pin(transact(caller)),
    checks: &[replay::check],
};

const KEYS: u32 = 9000;
const MOST_PUTS: u32 = 24;
/// The most keys in a scan or a range delete: several pages of them.
const MOST_SPANNED: u32 = 100;

/// Neighbours differ only at their ends, so the keys in inner pages are long too.
fn key(number: u32) -> String {
    format!("{:02}{:->160}", number / 100, format!("{:02}", number % 100))
}

async fn transact(caller: &mut Caller) -> Result<()> {
    let start = caller.rng.random_range(0..KEYS);
    let keys = key(start)..key(start + caller.rng.random_range(1..=MOST_SPANNED));
    if caller.rng.random() {
        caller.plain();
    } else {
        caller.begin(Isolation::Serializable).await?;
        let reverse = caller.rng.random();
        caller.scan(Scan { keys: keys.clone(), reverse, limit: None }).await?;
    }
    if caller.rng.random_ratio(1, 8) {
        return caller.delete_range(keys).await;
    }
    for number in start..start + caller.rng.random_range(1..=MOST_PUTS) {
        caller.put_small(&key(number), &caller.turn.to_string()).await?;
    }
    Ok(())
}
