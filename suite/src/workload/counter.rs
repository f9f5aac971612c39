//! Callers add one to a counter, which must end equal to the number that were told they had.
//!
//! Its fault is `lost-replies`: a commit that is sent again must count once, and must not be
//! reported as having lost to itself.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use neap_client::Isolation;
use rand::Rng;

use super::Workload;
use crate::{
    check::replay,
    history::{Record, Step},
    traffic::Caller,
};

pub const COUNTER: Workload = Workload {
    name: "counter",
    transact: |caller| Box::pin(transact(caller)),
    checks: &[counts_match, replay::check],
};

const COUNTERS: u32 = 10;

async fn transact(caller: &mut Caller) -> Result<()> {
    let key = caller.rng.random_range(0..COUNTERS).to_string();
    caller.begin(Isolation::Serializable).await?;
    let count: u64 = caller.get_to_update(&key).await?.map_or(Ok(0), |count| count.parse())?;
    caller.put(&key, &(count + 1).to_string()).await
}

fn counts_match(history: &[Record]) -> Result<()> {
    let mut told = BTreeMap::new();
    for txn in history.iter().filter(|txn| txn.commit_timestamp().is_some()) {
        if let Some(Step::Put { key, .. }) = txn.steps.last() {
            *told.entry(key.clone()).or_insert(0_u64) += 1;
        }
    }
    let told: Vec<_> = told.into_iter().map(|(key, count)| (key, count.to_string())).collect();
    let Some([Step::Scan { found, .. }]) = history.last().map(|txn| &txn.steps[..]) else {
        bail!("the history does not end with a scan");
    };
    ensure!(*found == told, "the counters are {found:?}, but the callers were told {told:?}");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::planted::*;

    #[test]
    fn a_miscount_is_rejected() {
        let add = || txn(1, 2, &[put("c", "1")]);
        let end = |count| txn(9, 0, &[scan(&[("c", count)])]);
        counts_match(&[add(), add().failed(), end("1")]).unwrap();
        assert!(counts_match(&[add(), add(), end("1")]).is_err(), "lost");
        assert!(counts_match(&[add(), end("2")]).is_err(), "applied twice");
        assert!(counts_match(&[add(), add().failed(), end("2")]).is_err(), "reported as failed");
    }
}
