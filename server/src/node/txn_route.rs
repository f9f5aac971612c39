//! Takes a call in a server-held transaction to the node that holds it.

use std::time::Duration;

use neap_proto::{Error, ErrorKind, Result, Timestamp};
use tokio::time::{Instant, sleep};

use super::{
    Node, RETRY_DELAY, commit::Resolution, time_left, token::Token, txn::answer_after_end,
};
use crate::{
    pb::{TxnCall, call, reply, txn_call},
    transport::{CallError, expect_reply},
};

/// How long a transaction's node may be out of reach before the transaction is given up.
const HOLDER_PATIENCE: Duration = Duration::from_secs(1);

impl Node {
    /// A write, commit or rollback. Only a commit has a timestamp to return.
    pub async fn txn_step(
        &self,
        token: String,
        call: txn_call::Kind,
        deadline: Instant,
    ) -> Result<Timestamp> {
        let reply = Box::pin(self.txn_call(token, call, deadline)).await?;
        Ok(expect_reply!(Ok(reply), Number)?.into())
    }

    pub(super) async fn txn_call(
        &self,
        text: String,
        call: txn_call::Kind,
        deadline: Instant,
    ) -> Result<reply::Kind> {
        let token: Token = text.parse()?;
        if token.node == self.id {
            return self.txn_call_here(token, call, deadline).await;
        }
        // Part of the time is kept for settling the transaction if its node does not answer.
        let forward_until = deadline - (time_left(deadline) / 3).min(Duration::from_secs(2));
        let retry_until = forward_until.min(Instant::now() + HOLDER_PATIENCE);
        let request = call::Kind::Txn(TxnCall { token: text, kind: Some(call.clone()) });
        let mut in_doubt = false;
        while Instant::now() < retry_until {
            if let Ok(holder) = self.peer(token.node) {
                match holder.data.call(request.clone(), time_left(forward_until)).await {
                    Ok(reply::Kind::TxnError(error)) => match Error::from(error) {
                        error if in_doubt && !error.is_final() => {
                            return Err(doubt(token, &call, error));
                        }
                        error => return Err(error),
                    },
                    Ok(reply) => return Ok(reply),
                    Err(CallError::Lost(_)) => in_doubt = true,
                    Err(CallError::Failed(_)) => {}
                }
            }
            sleep(5 * RETRY_DELAY).await;
        }
        let why = format!(
            "the transaction has expired: node {}, which held it, does not answer",
            token.node
        );
        match self.settle(token, &why, deadline).await {
            Ok(result) => answer_after_end(&call, result),
            Err(error) => Err(doubt(token, &call, error)),
        }
    }

    /// Makes sure that the transaction cannot commit from now on, and returns how it ended.
    pub(super) async fn settle(
        &self,
        token: Token,
        why: &str,
        deadline: Instant,
    ) -> Result<Result<Timestamp>> {
        let id = token.request_id;
        match self.resolve(id, deadline).await {
            Ok(Resolution::Committed(timestamp)) => Ok(Ok(timestamp)),
            Ok(Resolution::NotCommitted(error)) if error.kind() != ErrorKind::Expired => {
                Ok(Err(self.without_unreadable_key(error, token.owner)))
            }
            Ok(Resolution::NotCommitted(_)) => Ok(Err(Error::expired(why))),
            Ok(Resolution::TooOld) => {
                Ok(Err(Error::outcome_unknown(id, "the transaction ended too long ago to tell")))
            }
            Err(error) => Err(error),
        }
    }
}

/// A commit whose transaction could not be settled may have applied.
pub(super) fn doubt(token: Token, call: &txn_call::Kind, error: Error) -> Error {
    match (call, error.kind()) {
        (txn_call::Kind::Commit(_), kind) if kind != ErrorKind::OutcomeUnknown => {
            Error::outcome_unknown(token.request_id, error)
        }
        _ => error,
    }
}
