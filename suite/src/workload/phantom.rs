//! Transactions scan a small, shifting set of keys, and then insert into it or delete from it.
//!
//! What one writes usually lies in a span that another has scanned but on no key that it saw: a
//! phantom. Scans run both ways, stop at limits, and cover the transaction's own writes.

use std::ops::Range;

use anyhow::Result;
use neap_client::Isolation;
use rand::Rng;

use super::Workload;
use crate::{check::replay, history::Scan, traffic::Caller};

pub const PHANTOM: Workload = Workload {
    name: "phantom",
    transact: |caller| Box::pin(transact(caller)),
    checks: &[replay::check],
};

const KEYS: u32 = 40;

async fn transact(caller: &mut Caller) -> Result<()> {
    if caller.rng.random_ratio(1, 6) {
        caller.plain();
        write(caller).await?;
        return write(caller).await;
    }
    let strict = caller.rng.random_ratio(3, 4);
    caller.begin(if strict { Isolation::Serializable } else { Isolation::Snapshot }).await?;
    for _ in 0..caller.rng.random_range(1..=2) {
        let keys = span(caller, KEYS / 2);
        let limit = caller.rng.random_ratio(1, 3).then(|| caller.rng.random_range(1..5));
        let reverse = caller.rng.random();
        caller.scan(Scan { keys, reverse, limit }).await?;
        write(caller).await?;
    }
    Ok(())
}

async fn write(caller: &mut Caller) -> Result<()> {
    let keys = span(caller, 6);
    match caller.rng.random_range(0..10) {
        0 => caller.delete_range(keys).await,
        1..4 => caller.delete(&keys.start).await,
        _ => caller.put(&keys.start, &caller.turn.to_string()).await,
    }
}

fn span(caller: &mut Caller, max_keys: u32) -> Range<String> {
    let start = caller.rng.random_range(0..KEYS);
    format!("{start:02}")..format!("{:02}", start + caller.rng.random_range(1..=max_keys))
}
