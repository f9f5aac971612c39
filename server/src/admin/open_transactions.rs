//! Lets an operator find and end what holds back the watermark, on any node.

use std::{sync::Arc, time::Duration};

use neap_proto::{
    Error, Result, Timestamp, text,
    v1::{ListTransactionsResponse, OpenTransaction},
};
use tokio::time::Instant;

use crate::{
    NodeId,
    cluster::{Router, time_left},
    pb::{self, call},
    snapshots::{OpenSnapshots, Pins},
    transport::Lane,
    txn::Transactions,
};

const LISTED_PER_NODE: usize = 1000;
const ASK_TIMEOUT: Duration = Duration::from_millis(1500);

#[derive(derive_new::new)]
pub(crate) struct OpenTransactions {
    router: Arc<Router>,
    snapshots: Arc<OpenSnapshots>,
    pins: Arc<Pins>,
    transactions: Arc<Transactions>,
}

impl OpenTransactions {
    pub fn list_here(&self) -> ListTransactionsResponse {
        let listed = self.snapshots.list(LISTED_PER_NODE).into_iter().map(|(snapshot, owner)| {
            OpenTransaction {
                id: format!("{}-{:x}", self.router.id, owner.number),
                kind: owner.kind.into(),
                node_id: self.router.id.get(),
                snapshot: (snapshot < Timestamp::MAX).then_some(snapshot.get()),
                age_ms: owner.since.elapsed().as_millis() as u64,
                token: owner.caller.access.name.clone(),
                address: owner.caller.address.to_string(),
            }
        });
        ListTransactionsResponse { transactions: listed.collect(), unreachable: Vec::new() }
    }

    pub async fn list(&self, deadline: Instant) -> ListTransactionsResponse {
        let (call, timeout) =
            (call::Kind::Holders(pb::Empty {}), ASK_TIMEOUT.min(time_left(deadline)));
        let mut all = self.list_here();
        for (id, answer) in
            self.router.ask_others::<ListTransactionsResponse>(Lane::Data, call, timeout).await
        {
            match answer {
                Ok(theirs) => all.transactions.extend(theirs.transactions),
                Err(_) => all.unreachable.push(id.get()),
            }
        }
        all.transactions.sort_by_key(|open| open.snapshot.unwrap_or(u64::MAX));
        all
    }

    /// Returns whether it was open.
    pub async fn abort(&self, id: &str, deadline: Instant) -> Result<bool> {
        let parse = || {
            let (node, number) = id.split_once('-')?;
            Some((NodeId::from(node.parse::<u64>().ok()?), u64::from_str_radix(number, 16).ok()?))
        };
        // The start alone, in case it is a transaction's token.
        let start = text::quote(&id.as_bytes()[..id.len().min(16)]);
        match parse().ok_or_else(|| {
            Error::invalid(format!("{start} is not an id that `neap txn list` printed"))
        })? {
            (node, number) if node == self.router.id => Ok(self.abort_here(number)),
            (node, _) if !self.router.others().contains(&node) => Ok(false),
            (node, number) => {
                self.router
                    .ask(node, Lane::Data, call::Kind::Abort(number), time_left(deadline))
                    .await
            }
        }
    }

    pub fn abort_here(&self, number: u64) -> bool {
        let found = self.snapshots.abort(number);
        self.transactions.expire();
        self.pins.expire();
        found
    }
}
