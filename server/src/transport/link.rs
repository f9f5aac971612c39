//! Many calls to one peer over one long-lived stream, which is far cheaper than a gRPC call each.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::TryFutureExt;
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
    was_refused: AtomicBool,
}

#[derive(Clone)]
struct Session {
    calls: mpsc::Sender<Call>,
    waiting: Arc<Pending<reply::Kind>>,
}

impl Link {
    pub(super) fn new(peer: NodeId, client: Client) -> Self {
        Self { peer, client, session: tokio::sync::Mutex::default(), was_refused: false.into() }
    }

    /// Whether the last attempt to connect found nothing listening at the peer's address.
    pub fn was_refused(&self) -> bool {
        self.was_refused.load(Relaxed)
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
        // A channel keeps a dial whose caller gave up, and hands its failure to the next caller, however much later.
        self.was_refused.store(false, Relaxed);
        let fresh = self.open().or_else(|_| self.open()).await;
        self.was_refused.store(fresh.as_ref().is_err_and(is_refusal), Relaxed);
        Ok(session.insert(fresh?).clone())
    }

    async fn open(&self) -> Result<Session, tonic::Status> {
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
        Ok(fresh)
    }
}

fn is_refusal(status: &tonic::Status) -> bool {
    let causes =
        std::iter::successors(Some(status as &dyn std::error::Error), |error| error.source());
    let mut causes = causes.filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.any(|cause| cause.kind() == io::ErrorKind::ConnectionRefused)
}

#[cfg(test)]
mod tests {
    use hyper_util::rt::TokioIo;
    use tokio::{io::DuplexStream, sync::Notify};
    use tonic::transport::Endpoint;

    use super::*;
    use crate::{
        pb::{Empty, peer_client::PeerClient},
        transport::{Envelope, Protocols},
    };

    #[tokio::test]
    async fn a_call_does_not_inherit_the_failure_of_an_abandoned_dial() {
        let (healed, mut dials) = (Arc::new(Notify::new()), 0);
        let healing = healed.clone();
        let dial = move |_| {
            dials += 1;
            let (number, healing) = (dials, healing.clone());
            async move {
                if number == 1 {
                    healing.notified().await;
                }
                Err::<TokioIo<DuplexStream>, _>(io::Error::other(format!("dial {number} failed")))
            }
        };
        let channel = Endpoint::from_static("http://peer")
            .connect_with_connector_lazy(tower::service_fn(dial));
        let (cluster_id, from, to) = (0.into(), 1.into(), 2.into());
        let envelope = Envelope { cluster_id, from, to, protocols: Protocols::OWN };
        let link = Link::new(to, PeerClient::with_interceptor(channel, envelope));
        let failure = async |timeout| {
            link.call(call::Kind::CurrentVote(Empty {}), timeout).await.unwrap_err().to_string()
        };

        assert_eq!(failure(Duration::from_millis(50)).await, "cannot reach node 2: timed out");
        healed.notify_one();
        assert_eq!(failure(CONNECT_TIMEOUT).await, "cannot reach node 2: dial 2 failed");
    }
}
