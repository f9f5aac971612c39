//! The one way from a request to the node: check the caller's rights, run it, and count it.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use neap_proto::{Error, Result};
use tokio::time::Instant;
use tonic::{Request, Response, Status};

use super::{Answer, Service, admission, audit, guard::Guarded};
use crate::{
    auth::{Access, Caller},
    node::Node,
};

/// For a call that names no deadline.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_TIMEOUT: Duration = Duration::from_secs(60 * 60);

/// One call's circumstances.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub node: &'a Arc<Node>,
    pub caller: &'a Caller,
    /// A little before the caller's own, so that it gets a typed error rather than silence.
    pub deadline: Instant,
    began: Instant,
}

/// What is kept of a request while it runs.
pub(crate) struct Named {
    /// The first key, for the log.
    pub first_key: Bytes,
    unreadable_keys: Option<Vec<Bytes>>,
}

impl Named {
    /// For a read, which names no key that its caller may not read.
    pub fn key(first_key: Bytes) -> Self {
        Self { first_key, unreadable_keys: Some(Vec::new()) }
    }
}

impl<'a> Context<'a> {
    pub fn new(node: &'a Arc<Node>, caller: &'a Caller, timeout: Option<Duration>) -> Self {
        let (began, timeout) =
            (Instant::now(), timeout.map_or(DEFAULT_TIMEOUT, |timeout| timeout.min(MAX_TIMEOUT)));
        Self {
            node,
            caller,
            began,
            deadline: began + timeout - (timeout / 10).min(Duration::from_millis(250)),
        }
    }

    pub async fn run<Q: Guarded, A, F: Future<Output = Result<A>>>(
        self,
        request: Q,
        work: impl FnOnce(Self, Q) -> F,
    ) -> Result<A> {
        let named = self.named_in(&request);
        let mut allowed = self.authorize(&request);
        if Q::ADMINISTERS && allowed.is_ok() {
            allowed = Box::pin(
                self.node.authenticator.confirm_access(&self.caller.access, self.deadline),
            )
            .await;
        }
        let result = match allowed {
            Ok(()) => {
                let change = request.change();
                let result = work(self, request).await;
                change.inspect(|change| audit::log(change, self.caller, &result));
                result
            }
            Err(error) => Err(error),
        };
        self.finish::<Q, A>(&named, result)
    }

    pub fn named_in(self, request: &impl Guarded) -> Named {
        let first_key = request.first_key().cloned().unwrap_or_default();
        Named { first_key, unreadable_keys: request.unreadable_keys(&self.caller.access) }
    }

    /// The first half of [`Context::run`], for a call that is run together with others.
    pub fn authorize(self, request: &impl Guarded) -> Result<()> {
        let access = &self.caller.access;
        self.node.authenticator.check_access(access).and_then(|()| request.authorize(access))
    }

    /// The second half.
    pub fn finish<Q: Guarded, A>(self, named: &Named, mut result: Result<A>) -> Result<A> {
        let Self { node, caller, .. } = self;
        // By now a linearizable read has applied any revocation that came before it.
        if Q::METHOD.is_read() {
            result = node.authenticator.check_access(&caller.access).and(result);
        }
        let took = self.began.elapsed();
        node.activity.record_call(Q::METHOD, &named.first_key, caller, took, result.as_ref().err());
        result.map_err(|error| match &named.unreadable_keys {
            Some(keys) => caller.access.without_foreign_key(error, keys),
            None => error,
        })
    }
}

/// A gRPC request, taken apart.
pub(crate) struct Received<'a> {
    node: &'a Arc<Node>,
    pub caller: Caller,
    timeout: Option<Duration>,
}

impl Received<'_> {
    pub fn context(&self) -> Context<'_> {
        Context::new(self.node, &self.caller, self.timeout)
    }

    pub async fn answer<'a, Q: Guarded, A, F: Future<Output = Result<A>>>(
        &'a self,
        request: Q,
        work: impl FnOnce(Context<'a>, Q) -> F,
    ) -> Answer<A> {
        Ok(Response::new(self.context().run(request, work).await?))
    }
}

impl Service {
    pub(crate) fn receive<Q>(&self, mut request: Request<Q>) -> Result<(Received<'_>, Q)> {
        let caller = request
            .extensions_mut()
            .remove()
            .ok_or_else(|| Error::internal("the call was not authenticated"))?;
        let header = request.metadata().get("grpc-timeout").and_then(|value| value.to_str().ok());
        let timeout = header.and_then(parse_timeout);
        Ok((Received { node: self.node()?, caller, timeout }, request.into_inner()))
    }

    /// Ends a stream with an error when its token is revoked, or when the node stops.
    pub(crate) fn until_revoked_or_stopped<T: Send + 'static>(
        &self,
        access: Arc<Access>,
        items: impl Stream<Item = Result<T>> + Send + 'static,
    ) -> BoxStream<'static, Result<T, Status>> {
        self.while_allowed(access, items).map(|item| item.map_err(Status::from)).boxed()
    }

    /// The same, with the errors as they are.
    pub(crate) fn while_allowed<T: Send + 'static>(
        &self,
        access: Arc<Access>,
        items: impl Stream<Item = Result<T>> + Send + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let next = |(mut items, service, access): (
            BoxStream<'static, Result<T>>,
            Self,
            Arc<Access>,
        )| async move {
            let item = tokio::select! {
                biased;
                () = service.0.stopping.cancelled() => Some(Err(Error::unavailable("the node is stopping"))),
                () = access.revoked.cancelled() => None,
                item = items.next() => item,
            };
            service.node()?.authenticator.check_access(&access)?;
            Ok(item.transpose()?.map(|item| (item, (items, service, access))))
        };
        stream::try_unfold((items.boxed(), self.clone(), access), next).boxed()
    }

    /// Charges for a large response until it has been sent: its caller may never read it.
    pub(crate) fn charged<A: prost::Message>(&self, mut response: Response<A>) -> Answer<A> {
        let bytes = response.get_ref().encoded_len();
        if bytes > admission::CALL_OVERHEAD_BYTES {
            response.extensions_mut().insert(Arc::new(self.0.call_bytes.charge(2 * bytes)?));
        }
        Ok(response)
    }
}

fn parse_timeout(header: &str) -> Option<Duration> {
    let (amount, unit) = header.split_at_checked(header.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(amount.parse().ok()?)
}
