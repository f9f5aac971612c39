//! One endpoint: its connection, one attempt at a call, and what a failed attempt proves.

use std::{error::Error as _, time::Duration};

use neap_proto::{Error, ErrorKind, Result, text, v1::reply};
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
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Node {
    pub address: String,
    channel: Channel,
    pipeline: Pipeline,
    security: Security,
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
    /// Connects on first use, and again after each failure, looking the name up anew.
    pub fn new(address: &str, security: &Security) -> Result<Self> {
        let address = address.trim();
        let endpoint = parse(security.scheme(), address).ok_or_else(|| {
            Error::invalid(format!(
                "{} is not an endpoint: expected HOST:PORT, such as db1:7400 or [::1]:7400",
                text::quote(address.as_bytes())
            ))
        })?;
        let channel = security
            .secure(endpoint)?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .connect_lazy();
        Ok(Self {
            address: address.into(),
            channel,
            pipeline: Pipeline::default(),
            security: security.clone(),
        })
    }

    pub async fn attempt<R: Rpc>(&self, message: &R, time: Duration) -> Result<R::Response, Miss> {
        let deadline = Instant::now() + time;
        if let Some(call) = message.as_small_call()
            && let Some(session) = self.pipeline.session(&self.channel, &self.security)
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
        Box::pin(self.call_alone(message, deadline)).await
    }

    async fn call_alone<R: Rpc>(
        &self,
        message: &R,
        deadline: Instant,
    ) -> Result<R::Response, Miss> {
        let mut request = self.security.request(message.clone());
        request.set_timeout(deadline.saturating_duration_since(Instant::now()));
        match timeout_at(deadline, R::send(request, self.channel.clone())).await {
            Ok(answer) => answer.map_err(|status| Miss::from(&status)),
            Err(_) => Err(Miss::Lost(NO_ANSWER.into())),
        }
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
