//! Money moves between accounts that may be overdrawn, so every audit must total zero. An account
//! with nothing in it is deleted, so audits also meet keys that come and go.

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use neap_client::{Client, Isolation, KeyRange};
use rand::Rng;

use super::Workload;
use crate::{
    check::replay,
    history::{Record, Scan, Step},
    traffic::{Caller, value},
};

pub const BANK: Workload = Workload {
    name: "bank",
    transact: |caller| Box::pin(transact(caller)),
    checks: &[audits_balance, replay::check],
};

const ACCOUNTS: u32 = 20;

async fn transact(caller: &mut Caller) -> Result<()> {
    if caller.rng.random_ratio(1, 4) {
        caller.plain();
        return caller.scan(Scan::all()).await.map(drop);
    }
    // A transfer writes all that it reads, so snapshot isolation is enough.
    let isolation = if caller.rng.random() { Isolation::Serializable } else { Isolation::Snapshot };
    caller.begin(isolation).await?;
    let from = caller.rng.random_range(0..ACCOUNTS);
    let to = (from + caller.rng.random_range(1..ACCOUNTS)) % ACCOUNTS;
    let (from, to) = (from.to_string(), to.to_string());
    let (source, target) = (balance(caller, &from).await?, balance(caller, &to).await?);
    let amount =
        if caller.rng.random_ratio(1, 4) { source } else { caller.rng.random_range(1..100) };
    for (account, balance) in [(from, source - amount), (to, target + amount)] {
        match balance {
            0 => caller.delete(&account).await?,
            _ => caller.put(&account, &balance.to_string()).await?,
        }
    }
    Ok(())
}

async fn balance(caller: &mut Caller, account: &str) -> Result<i64> {
    Ok(caller.get_to_update(account).await?.map_or(Ok(0), |balance| balance.parse())?)
}

/// The sum of the balances that the cluster holds now.
pub async fn total(db: &Client) -> Result<i64> {
    let accounts: Vec<_> =
        db.scan(KeyRange::prefix(format!("{}/", BANK.name))).try_collect().await?;
    ensure!(!accounts.is_empty(), "there is no account");
    accounts.iter().map(|account| Ok(value::text(&account.value)?.parse::<i64>()?)).sum()
}

fn audits_balance(history: &[Record]) -> Result<()> {
    for txn in history {
        if let [Step::Scan { found, .. }] = &txn.steps[..] {
            let total: Result<i64, _> = found.iter().map(|(_, value)| value.parse::<i64>()).sum();
            ensure!(total == Ok(0), "an audit totals {total:?}: {txn:?}");
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::planted::*;

    #[test]
    fn half_a_transfer_is_rejected() {
        audits_balance(&[txn(1, 0, &[scan(&[("1", "-5"), ("2", "5")])])]).unwrap();
        assert!(audits_balance(&[txn(1, 0, &[scan(&[("1", "-5")])])]).is_err());
    }
}
