//! A connection to one node's etcd port. Calls time out, and their errors get Neap's kinds.

use std::{net::SocketAddr, time::Duration};

use futures::channel::mpsc::{self, UnboundedReceiver, UnboundedSender};
use hyper_util::rt::TokioIo;
use neap_client::{Error, ErrorKind};
use neap_etcd_proto::{TxnRequest, TxnResponse, kv_client::KvClient};
use tonic::{
    Code, Request, Response, Status, Streaming,
    transport::{Channel, Endpoint},
};

const CALL_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Door {
    channel: Channel,
    token: Option<String>,
}

/// A stream in both directions. Dropping it ends the call.
pub struct Duplex<Q, A> {
    requests: UnboundedSender<Q>,
    responses: Streaming<A>,
}

impl Door {
    pub fn new(address: SocketAddr, token: Option<String>) -> Self {
        let connect =
            move |_| async move { neap_proto::net::net().connect(address).await.map(TokioIo::new) };
        let endpoint = Endpoint::from_static("http://neap").connect_timeout(CALL_TIMEOUT);
        Self { channel: endpoint.connect_with_connector_lazy(tower::service_fn(connect)), token }
    }

    fn request<Q>(&self, message: Q) -> Request<Q> {
        let mut request = Request::new(message);
        if let Some(token) = &self.token {
            request.metadata_mut().insert("token", token.parse().expect("a token is ASCII"));
        }
        request
    }

    /// Makes a unary call with `method`.
    pub async fn call<Q, A, F: Future<Output = Result<Response<A>, Status>>>(
        &self,
        message: Q,
        method: impl FnOnce(Channel, Request<Q>) -> F,
    ) -> Result<A, Error> {
        let mut request = self.request(message);
        request.set_timeout(CALL_TIMEOUT);
        in_time(method(self.channel.clone(), request)).await.map(Response::into_inner)
    }

    /// Opens a stream with `method`.
    pub async fn open<Q, A, F: Future<Output = Result<Response<Streaming<A>>, Status>>>(
        &self,
        method: impl FnOnce(Channel, Request<UnboundedReceiver<Q>>) -> F,
    ) -> Result<Duplex<Q, A>, Error> {
        let (requests, receiver) = mpsc::unbounded();
        let opened = in_time(method(self.channel.clone(), self.request(receiver))).await?;
        Ok(Duplex { requests, responses: opened.into_inner() })
    }

    pub async fn txn(&self, txn: TxnRequest) -> Result<TxnResponse, Error> {
        self.call(txn, |channel, txn| async { KvClient::new(channel).txn(txn).await }).await
    }
}

impl<Q, A> Duplex<Q, A> {
    /// If the stream has broken, [`Self::receive`] says so.
    pub fn send(&self, request: Q) {
        self.requests.unbounded_send(request).ok();
    }

    pub async fn receive(&mut self) -> Result<A, Error> {
        let response = in_time(self.responses.message()).await?;
        response.ok_or_else(|| Error::unavailable("the stream has ended"))
    }
}

async fn in_time<T>(answer: impl Future<Output = Result<T, Status>>) -> Result<T, Error> {
    let answer = tokio::time::timeout(CALL_TIMEOUT, answer).await;
    answer.unwrap_or_else(|_| Err(Status::unavailable("no answer"))).map_err(|status| {
        let says = |words| status.message().contains(words);
        let kind = match status.code() {
            // What has a source arose in the connection.
            _ if std::error::Error::source(&status).is_some() => ErrorKind::Unavailable,
            Code::Unavailable | Code::Cancelled | Code::DeadlineExceeded => ErrorKind::Unavailable,
            Code::ResourceExhausted => ErrorKind::Busy,
            Code::OutOfRange if says("compacted") => ErrorKind::Expired,
            Code::NotFound if says("lease not found") => ErrorKind::Expired,
            Code::Unknown if says("session is expired") => ErrorKind::Expired,
            _ => ErrorKind::Internal,
        };
        Error::new(kind, status.to_string())
    })
}
