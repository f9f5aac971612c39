//! Tellers move money between a few accounts, and auditors check that the total never changes.
//!
//! A total alone would not notice a lost transfer, so each one also writes a receipt. In the end
//! every acknowledged transfer must have its receipt, no failed one may, and replaying the receipts
//! must give the balances.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use neap_client::{Batch, Client, Entry, Error, ErrorKind, KeyRange};
use tokio::task::JoinSet;

use crate::{wait_for, within_patience};

/// Few enough that the tellers conflict often.
const ACCOUNTS: usize = 10;
const OPENING_BALANCE: i64 = 100;
const TELLERS_PER_CLIENT: usize = 2;
const AUDIT_INTERVAL: Duration = Duration::from_millis(20);

/// The running workload. Dropping it stops the traffic.
pub struct Bank {
    progress: Arc<Progress>,
    workers: JoinSet<Result<Receipts>>,
}

#[derive(Default)]
struct Progress {
    transfers: AtomicUsize,
    audits: AtomicUsize,
    /// Set to close the bank, or by a worker that has found a fault.
    stop: AtomicBool,
}

/// The keys of the receipts, by what their tellers were told.
#[derive(Default)]
struct Receipts {
    acknowledged: BTreeSet<String>,
    unknown: BTreeSet<String>,
}

impl Bank {
    /// Opens the accounts, and starts tellers and an auditor on each client.
    pub async fn open(clients: &[Client]) -> Result<Self> {
        let balance = OPENING_BALANCE.to_string();
        let accounts = (0..ACCOUNTS).fold(Batch::new(), |batch, n| batch.put(account(n), &balance));
        clients[0].write(accounts).await?;

        let mut bank = Self { progress: Arc::default(), workers: JoinSet::new() };
        for db in clients {
            for _ in 0..TELLERS_PER_CLIENT {
                bank.spawn(teller(bank.workers.len(), db.clone(), bank.progress.clone()));
            }
            bank.spawn(auditor(db.clone(), bank.progress.clone()));
        }
        Ok(bank)
    }

    fn spawn(&mut self, work: impl Future<Output = Result<Receipts>> + Send + 'static) {
        let progress = self.progress.clone();
        self.workers
            .spawn(async move { work.await.inspect_err(|_| progress.stop.store(true, Relaxed)) });
    }

    /// Waits for this many more acknowledged transfers, and for an audit. It returns early if a
    /// worker has found a fault, which [`Bank::close`] then reports.
    pub async fn wait_for_transfers(&self, count: usize) {
        let Progress { transfers, audits, stop } = &*self.progress;
        let (goal, audited) = (transfers.load(Relaxed) + count, audits.load(Relaxed));
        wait_for(&format!("{count} more transfers"), async || {
            let missing = goal.saturating_sub(transfers.load(Relaxed));
            let done = missing == 0 && audits.load(Relaxed) > audited;
            ensure!(done || stop.load(Relaxed), "{missing} are missing, or an audit");
            Ok(())
        })
        .await
    }

    /// Stops the traffic and checks the books through `db`.
    pub async fn close(self, db: &Client) -> Result<()> {
        self.progress.stop.store(true, Relaxed);
        let mut told = Receipts::default();
        for worker in within_patience("the tellers to finish", self.workers.join_all()).await {
            let Receipts { acknowledged, unknown } = worker?;
            told.acknowledged.extend(acknowledged);
            told.unknown.extend(unknown);
        }

        let mut receipts = Vec::new();
        for entry in db.scan(KeyRange::prefix("receipt/")).try_collect::<Vec<_>>().await? {
            let transfer = serde_json::from_slice(&entry.value)?;
            receipts.push((String::from_utf8(entry.key.into())?, transfer));
        }
        let accounts: Vec<_> = db.scan(KeyRange::prefix("account/")).try_collect().await?;
        reconcile(&told, &receipts, &balances(&accounts)?)
    }
}

/// From which account, to which, and how much.
type Transfer = (usize, usize, i64);

fn reconcile(told: &Receipts, receipts: &[(String, Transfer)], balances: &[i64]) -> Result<()> {
    let mut missing = told.acknowledged.clone();
    let mut replayed = [OPENING_BALANCE; ACCOUNTS];
    for (key, (from, to, amount)) in receipts {
        let expected = missing.remove(key) || told.unknown.contains(key);
        ensure!(expected, "{key} committed, but its teller was told that it failed");
        replayed[*from] -= amount;
        replayed[*to] += amount;
    }
    ensure!(missing.is_empty(), "acknowledged transfers were lost: {missing:?}");
    ensure!(balances == replayed, "the balances are {balances:?}; the receipts give {replayed:?}");
    Ok(())
}

async fn teller(id: usize, db: Client, progress: Arc<Progress>) -> Result<Receipts> {
    let mut receipts = Receipts::default();
    for serial in (0_u64..).take_while(|_| !progress.stop.load(Relaxed)) {
        let receipt = format!("receipt/{id}/{serial}");
        let from = rand::random_range(0..ACCOUNTS);
        let to = (from + rand::random_range(1..ACCOUNTS)) % ACCOUNTS;
        let amount = rand::random_range(1..=20);
        let transfer = db.transact(async |txn| {
            for (key, change) in [(account(from), -amount), (account(to), amount)] {
                let balance = txn.get(&key).await?.with_context(|| format!("{key} is gone"))?;
                txn.put(&key, (parse(&balance)? + change).to_string())?;
            }
            txn.put(&receipt, serde_json::to_vec(&(from, to, amount))?)?;
            anyhow::Ok(())
        });
        match transfer.await {
            Ok(()) => {
                receipts.acknowledged.insert(receipt);
                progress.transfers.fetch_add(1, Relaxed);
            }
            Err(error) => match error.downcast_ref().map(Error::kind) {
                Some(ErrorKind::OutcomeUnknown) => drop(receipts.unknown.insert(receipt)),
                Some(ErrorKind::Unavailable) => {}
                _ => return Err(error.context(receipt)),
            },
        }
    }
    Ok(receipts)
}

async fn auditor(db: Client, progress: Arc<Progress>) -> Result<Receipts> {
    while !progress.stop.load(Relaxed) {
        tokio::time::sleep(AUDIT_INTERVAL).await;
        let accounts: Vec<_> = match db.scan(KeyRange::prefix("account/")).try_collect().await {
            Err(error) if error.kind() == ErrorKind::Unavailable => continue,
            accounts => accounts?,
        };
        let total: i64 = balances(&accounts)?.iter().sum();
        ensure!(total == ACCOUNTS as i64 * OPENING_BALANCE, "an audit found {total}: {accounts:?}");
        progress.audits.fetch_add(1, Relaxed);
    }
    Ok(Receipts::default())
}

fn account(number: usize) -> String {
    format!("account/{number:02}")
}

fn balances(accounts: &[Entry]) -> Result<Vec<i64>> {
    accounts.iter().map(|entry| parse(&entry.value)).collect()
}

fn parse(balance: &[u8]) -> Result<i64> {
    Ok(str::from_utf8(balance)?.parse()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn planted_faults_are_caught() {
        let moved = |amount| {
            let mut balances = [OPENING_BALANCE; ACCOUNTS];
            balances[0] -= amount;
            balances[1] += amount;
            balances
        };
        let receipt = [("r".to_string(), (0, 1, 5))];
        let acknowledged = Receipts { acknowledged: ["r".into()].into(), ..Default::default() };
        let unknown = Receipts { unknown: ["r".into()].into(), ..Default::default() };

        assert!(reconcile(&acknowledged, &receipt, &moved(5)).is_ok());
        assert!(reconcile(&unknown, &receipt, &moved(5)).is_ok());
        assert!(reconcile(&unknown, &[], &moved(0)).is_ok());

        assert!(reconcile(&acknowledged, &[], &moved(0)).is_err(), "lost");
        assert!(reconcile(&acknowledged, &receipt, &moved(10)).is_err(), "applied twice");
        assert!(reconcile(&acknowledged, &receipt, &moved(0)).is_err(), "applied in part");
        assert!(reconcile(&Receipts::default(), &receipt, &moved(5)).is_err(), "reported failed");
    }
}
