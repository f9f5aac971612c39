//! Lets an operator find and end what holds back the watermark, on any node.

use std::time::Duration;

use futures::future::join_all;
use neap_proto::{
    Error, Result, Timestamp, text,
    v1::{ListTransactionsResponse, OpenTransaction},
};
use tokio::time::Instant;

use super::{Node, time_left};
use crate::{
    NodeId,
    pb::{self, call},
    transport::expect_reply,
};

const LISTED_PER_NODE: usize = 1000;
const ASK_TIMEOUT: Duration = Duration::from_millis(1500);

impl Node {
    pub(super) fn own_holders(&self) -> ListTransactionsResponse {
        let listed = self.holds.list(LISTED_PER_NODE).into_iter().map(|(snapshot, holder)| {
            OpenTransaction {
                id: format!("{}-{:x}", self.id, holder.number),
                kind: holder.kind.into(),
                node_id: self.id.get(),
                snapshot: (snapshot < Timestamp::MAX).then_some(snapshot.get()),
                age_ms: holder.since.elapsed().as_millis() as u64,
                token: holder.caller.access.name.clone(),
                address: holder.caller.address.to_string(),
            }
        });
        ListTransactionsResponse { transactions: listed.collect(), unreachable: Vec::new() }
    }

    pub async fn list_holders(&self, deadline: Instant) -> ListTransactionsResponse {
        let ask = |id: NodeId| async move {
            let reply = self
                .peer(id)?
                .data
                .call(call::Kind::Holders(pb::Empty {}), ASK_TIMEOUT.min(time_left(deadline)))
                .await;
            Result::<_>::Ok(expect_reply!(reply, Holders)?)
        };
        let (mut all, others) = (self.own_holders(), self.others());
        for (id, answer) in others.iter().zip(join_all(others.iter().copied().map(ask)).await) {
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
            (node, number) if node == self.id => Ok(self.abort_here(number)),
            (node, _) if !self.others().contains(&node) => Ok(false),
            (node, number) => {
                let reply = self
                    .peer(node)?
                    .data
                    .call(call::Kind::Abort(number), time_left(deadline))
                    .await;
                Ok(expect_reply!(reply, Number)? != 0)
            }
        }
    }

    pub(super) fn abort_here(&self, number: u64) -> bool {
        let found = self.holds.abort(number);
        self.expire_txns();
        self.pins.expire();
        found
    }
}
