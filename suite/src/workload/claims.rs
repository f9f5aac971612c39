//! Callers take and renew locks, with conditional puts that have a short TTL.
//!
//! A renewal must follow the very claim that it names. A lock may be taken as absent only once the
//! last claim's time is up. The watches check the expiries themselves.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use neap_client::Timestamp;
use rand::Rng;

use super::Workload;
use crate::{
    history::{CLAIM_TTL, Record, Step},
    traffic::Caller,
};

pub const CLAIMS: Workload = Workload {
    name: "claims",
    transact: |caller| Box::pin(transact(caller)),
    checks: &[conditions_held, locks_expired],
};

const LOCKS: u32 = 8;

async fn transact(caller: &mut Caller) -> Result<()> {
    caller.plain();
    let (key, renew) = (caller.rng.random_range(0..LOCKS).to_string(), caller.rng.random());
    let version = if renew { caller.version(&key).await? } else { Timestamp::ZERO };
    caller.claim(&key, &caller.turn.to_string(), version);
    Ok(())
}

/// Each claim that committed, in order: its timestamp, the version it named, and the one before it.
fn claims(history: &[Record]) -> Vec<(Timestamp, Timestamp, Option<Timestamp>)> {
    let claim = |txn: &Record| match &txn.steps[..] {
        [Step::Claim { key, if_version, .. }] => {
            Some((txn.commit_timestamp()?, key.clone(), *if_version))
        }
        _ => None,
    };
    let mut claims: Vec<_> = history.iter().filter_map(claim).collect();
    claims.sort();
    let mut last = HashMap::new();
    claims.into_iter().map(|(at, key, named)| (at, named, last.insert(key, at))).collect()
}

fn conditions_held(history: &[Record]) -> Result<()> {
    for (at, named, before) in claims(history) {
        let held = match named {
            Timestamp::ZERO => before.is_none_or(|before| before.saturating_add(CLAIM_TTL) < at),
            named => before == Some(named),
        };
        ensure!(held, "the claim at {at} asked for version {named}, and followed {before:?}");
    }
    Ok(())
}

fn locks_expired(history: &[Record]) -> Result<()> {
    let retaken = claims(history)
        .iter()
        .any(|(_, named, before)| *named == Timestamp::ZERO && before.is_some());
    ensure!(retaken, "no lock ever expired");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::planted::*;

    #[test]
    fn a_stolen_lock_a_stale_renewal_and_no_expiry_are_rejected() {
        let claim = |at, named: u64| {
            txn(
                0,
                at,
                &[Step::Claim { key: "k".into(), value: String::new(), if_version: named.into() }],
            )
        };
        let sound = [claim(1, 0), claim(2, 1), claim(1 << 40, 0)];
        conditions_held(&sound).and(locks_expired(&sound)).unwrap();
        assert!(conditions_held(&[claim(1, 0), claim(2, 0)]).is_err(), "stolen");
        assert!(conditions_held(&[claim(1, 0), claim(2, 1), claim(3, 1)]).is_err(), "stale");
        assert!(locks_expired(&sound[..2]).is_err());
    }
}
