//! A transaction that begins with its first read.
//!
//! Invariant: a transaction whose token is not in a response is rolled back, since no one else could end it.

use std::{sync::Arc, time::Duration};

use neap_proto::{Error, Result, v1};
use tokio::time::Instant;

use super::transactions::Transactions;
use crate::{
    caller::Caller,
    pb::{Empty, txn_call},
};

const ROLLBACK_TIMEOUT: Duration = Duration::from_secs(10);

/// A read that can ask for a new transaction.
pub(crate) trait FirstRead {
    fn take_begin(&mut self) -> Option<v1::BeginRequest>;
    fn chooses_its_snapshot(&self) -> bool;
    fn set_txn(&mut self, token: String);
}

macro_rules! first_reads {
    ($($request:ident),*) => {$(
        impl FirstRead for v1::$request {
            fn take_begin(&mut self) -> Option<v1::BeginRequest> {
                self.begin.take()
            }

            fn chooses_its_snapshot(&self) -> bool {
                self.txn.is_some() || self.at.is_some() || self.stale
            }

            fn set_txn(&mut self, token: String) {
                self.txn = Some(token);
            }
        }
    )*};
}

first_reads!(GetRequest, MultiGetRequest, ScanRequest);

/// A transaction that its caller does not know of yet. Dropping it rolls it back.
pub(crate) struct Begun {
    transactions: Arc<Transactions>,
    /// `None` once it is handed over.
    response: Option<v1::BeginResponse>,
}

impl Begun {
    /// Begins the transaction that `read` asks for, if any, and makes the read a part of it.
    pub async fn if_asked(
        transactions: &Arc<Transactions>,
        read: &mut impl FirstRead,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<Option<Self>> {
        let Some(request) = read.take_begin() else { return Ok(None) };
        if read.chooses_its_snapshot() {
            return Err(Error::invalid("a read with `begin` cannot have `txn`, `at` or `stale`"));
        }
        let response = Box::pin(transactions.begin(request, caller, deadline)).await?;
        read.set_txn(response.txn.clone());
        Ok(Some(Self { transactions: transactions.clone(), response: Some(response) }))
    }

    /// `snapshot` is that of the read, which moves the transaction's if it is for update.
    pub fn hand_over(mut self, snapshot: u64) -> v1::BeginResponse {
        v1::BeginResponse { snapshot, ..self.response.take().expect("it is handed over once") }
    }
}

impl Drop for Begun {
    fn drop(&mut self) {
        let Some(Ok(handle)) = self.response.take().map(|begun| begun.txn.parse()) else { return };
        let (transactions, deadline) =
            (self.transactions.clone(), Instant::now() + ROLLBACK_TIMEOUT);
        tokio::spawn(async move {
            transactions.call(handle, txn_call::Kind::Rollback(Empty {}), deadline).await.ok();
        });
    }
}
