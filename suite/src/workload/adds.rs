//! Callers add to a few counters without reading them. No add may conflict, and each counter must end
//! at the sum of the adds that were acknowledged.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use neap_client::{ErrorKind, Isolation};
use rand::Rng;

use super::Workload;
use crate::{
    check::replay,
    history::{Outcome, Record, Step},
    traffic::Caller,
};

pub const ADDS: Workload = Workload {
    name: "adds",
    transact: |caller| Box::pin(transact(caller)),
    checks: &[sums_match, replay::check],
};

const COUNTERS: u32 = 3;

async fn transact(caller: &mut Caller) -> Result<()> {
    match caller.rng.random() {
        true => caller.plain(),
        false => caller.begin(Isolation::Serializable).await?,
    }
    for _ in 0..caller.rng.random_range(1..=2) {
        let (key, delta) =
            (caller.rng.random_range(0..COUNTERS), caller.rng.random_range(-1000..1000));
        caller.add(&key.to_string(), delta).await?;
    }
    Ok(())
}

fn sums_match(history: &[Record]) -> Result<()> {
    let mut told = BTreeMap::new();
    for txn in history {
        ensure!(txn.outcome != Outcome::Failed(ErrorKind::Conflict), "adds conflicted: {txn:?}");
        for step in txn.steps.iter().filter(|_| txn.commit_timestamp().is_some()) {
            if let Step::Add { key, delta } = step {
                *told.entry(key.clone()).or_insert(0) += delta;
            }
        }
    }
    let told: Vec<_> = told.into_iter().map(|(key, sum)| (key, sum.to_string())).collect();
    let Some([Step::Scan { found, .. }]) = history.last().map(|txn| &txn.steps[..]) else {
        bail!("the history does not end with a scan");
    };
    ensure!(*found == told, "the counters are {found:?}, but the acknowledged adds give {told:?}");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::planted::*;

    #[test]
    fn a_wrong_sum_and_a_conflict_are_rejected() {
        let add = |delta| txn(1, 2, &[Step::Add { key: "c".into(), delta }]);
        let end = |sum| txn(9, 0, &[scan(&[("c", sum)])]);
        sums_match(&[add(5), add(-2), end("3")]).unwrap();
        assert!(sums_match(&[add(5), add(-2), end("5")]).is_err(), "lost");
        assert!(sums_match(&[add(5), end("10")]).is_err(), "applied twice");
        assert!(sums_match(&[add(5), add(1).failed(), end("5")]).is_err(), "a conflict");
    }
}
