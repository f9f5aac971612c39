//! Takes a call in a server-held transaction to the node that holds it.

use std::{sync::Arc, time::Duration};

use neap_proto::{Error, Result};
use tokio::time::{Instant, sleep};

use super::{
    ending::{answer_after_end, doubt},
    handle::Handle,
    transactions::Transactions,
};
use crate::{
    cluster::{RETRY_DELAY, Router, time_left},
    pb::{RollbackLost, TxnCall, call, reply, txn_call},
    transport::{CallError, FromReply, Lane},
};

/// How long a transaction's node may be out of reach before the transaction is given up.
const HOLDER_PATIENCE: Duration = Duration::from_secs(1);

#[derive(derive_new::new)]
pub(crate) struct TxnRouter {
    router: Arc<Router>,
    transactions: Arc<Transactions>,
}

impl TxnRouter {
    /// Makes a call in the transaction with this token. Of a write, a commit and a rollback, only the commit has a
    /// timestamp to return.
    pub async fn call<T: FromReply>(
        &self,
        token: String,
        call: txn_call::Kind,
        deadline: Instant,
    ) -> Result<T> {
        Ok(T::from_reply(Box::pin(self.route(token, call, deadline)).await?)?)
    }

    /// Has every node that can be reached roll back the transactions whose tokens never got to their caller.
    pub async fn roll_back_lost(&self, request: RollbackLost, deadline: Instant) {
        self.transactions.roll_back_lost(&request);
        let (call, timeout) =
            (call::Kind::RollbackLost(request), HOLDER_PATIENCE.min(time_left(deadline)));
        self.router.ask_others::<()>(Lane::Data, call, timeout).await;
    }

    async fn route(
        &self,
        text: String,
        call: txn_call::Kind,
        deadline: Instant,
    ) -> Result<reply::Kind> {
        let handle: Handle = text.parse()?;
        if handle.node == self.router.id {
            return self.transactions.call(handle, call, deadline).await;
        }
        // Part of the time is kept for abandoning the transaction if its node does not answer.
        let forward_until = deadline - (time_left(deadline) / 3).min(Duration::from_secs(2));
        let retry_until = forward_until.min(Instant::now() + HOLDER_PATIENCE);
        let request = call::Kind::Txn(TxnCall { token: text, kind: Some(call.clone()) });
        let mut in_doubt = false;
        while Instant::now() < retry_until {
            if let Ok(holder) = self.router.peer(handle.node) {
                match holder.data.call(request.clone(), time_left(forward_until)).await {
                    Ok(reply::Kind::TxnError(error)) => match Error::from(error) {
                        error if in_doubt && !error.is_final() => {
                            return Err(doubt(handle, &call, error));
                        }
                        error => return Err(error),
                    },
                    Ok(reply) => return Ok(reply),
                    // It is tried again at once, since its process may have ended.
                    Err(CallError::Lost(_)) if !std::mem::replace(&mut in_doubt, true) => continue,
                    Err(CallError::Lost(_)) => {}
                    // The transaction was only in the memory of a process that is gone.
                    Err(CallError::Failed(_)) if holder.data.was_refused() => break,
                    Err(CallError::Failed(_)) => {}
                }
            }
            sleep(5 * RETRY_DELAY).await;
        }
        let why = format!(
            "the transaction has expired: node {}, which held it, does not answer",
            handle.node
        );
        match self.transactions.abandon(handle, &why, deadline).await {
            Ok(result) => answer_after_end(&call, result),
            Err(error) => Err(doubt(handle, &call, error)),
        }
    }
}
