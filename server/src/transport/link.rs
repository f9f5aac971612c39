//! Many calls to one peer over one long-lived stream, which is far cheaper than a gRPC call each.

use std::{sync::Arc, time::Duration};

use neap_proto::{Error, pending::Pending};
use tokio::{
    sync::mpsc,
    time::{Instant, timeout_at},
};
use tokio_stream::wrappers::ReceiverStream;

use super::{CONNECT_TIMEOUT, Client, FromReply};
use crate::{
    NodeId,
    pb::{Call, call, reply},
};

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum CallError {
    /// The peer never got the call, or answered with this error.
    #[error("{0}")]
    Failed(Error),
    /// The peer may have acted on the call.
    #[error("node {0} did not answer")]
    Lost(NodeId),
}

impl From<CallError> for Error {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Failed(error) => error,
            lost @ CallError::Lost(_) => Self::unavailable(lost.to_string()),
        }
    }
}

pub(crate) struct Link {
    peer: NodeId,
    client: Client,
    session: tokio::sync::Mutex<Option<Session>>,
}

#[derive(Clone)]
struct Session {
    calls: mpsc::Sender<Call>,
    waiting: Arc<Pending<reply::Kind>>,
}

impl Link {
    pub(super) fn new(peer: NodeId, client: Client) -> Self {
        Self { peer, client, session: tokio::sync::Mutex::default() }
    }

    /// Makes a call whose reply is a `T`.
    pub async fn ask<T: FromReply>(
        &self,
        kind: call::Kind,
        timeout: Duration,
    ) -> Result<T, CallError> {
        T::from_reply(self.call(kind, timeout).await?)
    }

    pub async fn call(
        &self,
        kind: call::Kind,
        timeout: Duration,
    ) -> Result<reply::Kind, CallError> {
        let deadline = Instant::now() + timeout;
        let unreachable = |why: &str| {
            CallError::Failed(Error::unavailable(format!("cannot reach node {}: {why}", self.peer)))
        };
        let session =
            timeout_at(deadline.min(Instant::now() + CONNECT_TIMEOUT), self.session()).await;
        let Session { calls, waiting } = session
            .map_err(|_| unreachable("timed out"))?
            .map_err(|status| unreachable(status.message()))?;
        let slot = timeout_at(deadline, calls.reserve()).await;
        let slot =
            slot.ok().and_then(Result::ok).ok_or_else(|| unreachable("it takes no calls"))?;

        let ticket = waiting.expect(None).ok_or_else(|| unreachable("the connection broke"))?;
        let timeout_ms = timeout.as_millis().try_into().unwrap_or(u32::MAX);
        slot.send(Call { id: ticket.id, timeout_ms, kind: Some(kind) });
        match timeout_at(deadline, ticket.reply()).await {
            Ok(Some(reply::Kind::Error(error))) => Err(CallError::Failed(error.into())),
            Ok(Some(reply::Kind::InDoubt(_)) | None) | Err(_) => Err(CallError::Lost(self.peer)),
            Ok(Some(reply)) => Ok(reply),
        }
    }

    async fn session(&self) -> Result<Session, tonic::Status> {
        let mut session = self.session.lock().await;
        if let Some(live) = session.as_ref().filter(|session| !session.waiting.has_ended()) {
            return Ok(live.clone());
        }
        let (calls, outgoing) = mpsc::channel(256);
        let mut replies =
            self.client.clone().exchange(ReceiverStream::new(outgoing)).await?.into_inner();
        let waiting = Arc::<Pending<_>>::default();
        let fresh = Session { calls, waiting: waiting.clone() };
        tokio::spawn(async move {
            while let Ok(Some(reply)) = replies.message().await {
                waiting.answer(
                    reply.id,
                    reply.kind.unwrap_or(reply::Kind::InDoubt(Default::default())),
                );
            }
            waiting.end();
        });
        Ok(session.insert(fresh).clone())
    }
}
