//! One endpoint: its connections, one attempt at a call, and what a failed attempt proves.

use std::{error::Error as _, sync::Arc, time::Duration};

use hyper_util::rt::TokioIo;
use neap_proto::{
    Error, ErrorKind, Result,
    net::{Dialer, PING_TIMEOUT, WINDOW_BYTES_MAX},
    text,
    v1::reply,
};
use tokio::time::{Instant, timeout_at};
use tonic::{
    Code, ConnectError, Status,
    transport::{Channel, Endpoint},
};

use super::{
    Rpc, Security,
    pipeline::{Pipeline, Sent},
};

/// Under the usual first attempt, so that an unreachable host is known to have been sent nothing.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const PING_INTERVAL: Duration = Duration::from_secs(2);
const SILENCE_LIMIT: Duration = Duration::from_secs(7);
/// As many of these as a node allows streams fit in a connection's window.
const WATCH_WINDOW_BYTES: u32 = WINDOW_BYTES_MAX / 4096;
/// A request of this size can take longer to send than an attempt is given.
const LARGE_REQUEST_BYTES: usize = 64 << 10;

pub(super) struct Node {
    pub address: String,
    calls: Connection,
    /// Watches have their own, so that their data never stands in front of a reply.
    watches: Connection,
    pipeline: Pipeline,
    security: Security,
}

struct Connection {
    channel: Channel,
    dialer: Arc<Dialer>,
}

impl Connection {
    /// It connects on first use, and again after each failure, looking the name up anew.
    fn new(endpoint: Endpoint, address: &str) -> Self {
        let dialer = Arc::new(Dialer::new(address, CONNECT_TIMEOUT, SILENCE_LIMIT));
        let own = dialer.clone();
        let connect = tower::service_fn(move |_| {
            let dialer = own.clone();
            async move { dialer.dial().await.map(TokioIo::new) }
        });
        let channel = endpoint
            .initial_connection_window_size(WINDOW_BYTES_MAX)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_while_idle(true)
            .keep_alive_timeout(PING_TIMEOUT)
            .connect_with_connector_lazy(connect);
        Self { channel, dialer }
    }
}

/// Why one attempt failed.
pub(super) enum Miss {
    /// The node answered with an error.
    Answered(Error),
    /// The request never reached a node.
    NotSent(String),
    /// The request may have reached the node, but no answer came back.
    Lost(String),
}

impl Node {
    pub fn new(address: &str, security: &Security) -> Result<Self> {
        let address = address.trim();
        let endpoint = parse(security.scheme(), address).ok_or_else(|| {
            Error::invalid(format!(
                "{} is not an endpoint: expected HOST:PORT, such as db1:7400 or [::1]:7400",
                text::quote(address.as_bytes())
            ))
        })?;
        let endpoint = security.secure(endpoint)?;
        Ok(Self {
            address: address.into(),
            calls: Connection::new(endpoint.clone(), address),
            watches: Connection::new(
                endpoint.initial_stream_window_size(WATCH_WINDOW_BYTES),
                address,
            ),
            pipeline: Pipeline::default(),
            security: security.clone(),
        })
    }

    /// It takes up to `time`. While a large request or response is in transit it goes on, until `limit`.
    pub async fn attempt<R: Rpc>(
        &self,
        message: &R,
        time: Duration,
        limit: Instant,
    ) -> Result<R::Response, Miss> {
        let deadline = Instant::now() + time;
        if let Some(call) = message.as_small_call()
            && let Some(session) = self.pipeline.session(&self.calls.channel, &self.security)
        {
            match session.call(call, time, deadline).await {
                Sent::Replied(reply::Kind::Error(error)) => {
                    return Err(Miss::Answered(error.into()));
                }
                Sent::Replied(reply::Kind::TooLarge(_)) | Sent::No => {}
                Sent::Replied(reply) => {
                    return R::from_reply(reply)
                        .ok_or_else(|| Miss::Lost("a reply of the wrong kind".into()));
                }
                Sent::Late => return Err(Miss::Lost(NO_ANSWER.into())),
                Sent::Lost => return Err(Miss::Lost("the connection broke".into())),
            }
        }
        // Boxed, so that the usual call's future is small.
        Box::pin(self.call_alone(message, deadline, limit)).await
    }

    async fn call_alone<R: Rpc>(
        &self,
        message: &R,
        deadline: Instant,
        limit: Instant,
    ) -> Result<R::Response, Miss> {
        let Connection { channel, dialer } = if R::IS_WATCH { &self.watches } else { &self.calls };
        let mut request = self.security.request(message.clone());
        // The node's time runs from the first byte to the start of its response.
        let nodes_deadline =
            if message.encoded_len() > LARGE_REQUEST_BYTES { limit } else { deadline };
        request.set_timeout(nodes_deadline.saturating_duration_since(Instant::now()));
        let time = deadline.saturating_duration_since(Instant::now());
        let answer = dialer.while_transferring(time, R::send(request, channel.clone()));
        let miss = match timeout_at(limit, answer).await {
            Ok(Some(Ok(response))) => return Ok(response),
            Ok(Some(Err(status))) => Miss::from(&status),
            Ok(None) | Err(_) => Miss::Lost(NO_ANSWER.into()),
        };
        Err(match (miss, dialer.pending_lookup()) {
            (Miss::Lost(_), Some(lookup)) => Miss::Lost(lookup),
            (miss, _) => miss,
        })
    }
}

const NO_ANSWER: &str = "no answer in time";

fn parse(scheme: &str, address: &str) -> Option<Endpoint> {
    let endpoint = Endpoint::from_shared(format!("{scheme}://{address}")).ok()?;
    let (host, port) = (endpoint.uri().host()?, endpoint.uri().port_u16()?);
    (!host.is_empty() && address == format!("{host}:{port}")).then_some(endpoint)
}

impl Miss {
    /// Whether the request may have taken effect all the same.
    pub fn is_ambiguous(&self) -> bool {
        match self {
            Self::Answered(error) => {
                matches!(error.kind(), ErrorKind::OutcomeUnknown | ErrorKind::Internal)
            }
            Self::NotSent(_) => false,
            Self::Lost(_) => true,
        }
    }
}

impl From<&Status> for Miss {
    fn from(status: &Status) -> Self {
        if let Some(error) = Error::from_status(status) {
            return Self::Answered(error);
        }
        let causes = || std::iter::successors(status.source(), |&cause| cause.source());
        let cause = causes().last().map_or_else(|| status.message().into(), ToString::to_string);
        // Whatever listens at the address may have chosen these words.
        let cause = text::print(cause.as_bytes()).into_owned();
        match status.code() {
            _ if causes().any(|cause| cause.is::<ConnectError>()) => Self::NotSent(cause),
            Code::Unimplemented => Self::NotSent("this is not a Neap client port".into()),
            _ if causes().any(|cause| cause.is::<tonic::TimeoutExpired>()) => {
                Self::Lost(NO_ANSWER.into())
            }
            _ => Self::Lost(cause),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_is_a_host_and_a_port() {
        for good in ["127.0.0.1:7400", "neap_1.example:1", "[::1]:7400"] {
            assert!(parse("http", good).is_some(), "{good}");
        }
        for bad in ["", "db", ":7400", "::1:7400", "db:99999", "db:1/x", "me@db:1", "http://db:1"] {
            assert!(parse("http", bad).is_none(), "{bad}");
        }
    }
}
