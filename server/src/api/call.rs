//! The one way from a request to the node: check the caller's rights, run it, and count it.

use std::{
    sync::Arc,
    task::{Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures::{
    Stream, StreamExt,
    stream::{self, FuturesUnordered},
};
use neap_proto::{Error, Result, v1::Load};
use tokio::time::Instant;

use super::{
    Api, CALL_OVERHEAD_BYTES, etcd::Cause, guard::Guarded, inbound::Shape, outbound::Answer,
    stopping,
};
use crate::{
    caller::{Caller, Resource, audit},
    node::Node,
};

/// For a call that names no deadline.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_TIMEOUT: Duration = Duration::from_secs(60 * 60);

#[derive(Debug)]
pub(crate) struct ApiError {
    pub error: Error,
    /// Set if etcd has an error of its own for this, which its clients look for.
    pub cause: Option<Cause>,
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        Self { error, cause: None }
    }
}

/// A request that can be answered.
pub(crate) trait Call: prost::Message + Default + 'static {
    type Answer: Answer;
    const SHAPE: Shape = Shape::FLAT;
    /// What its memory counts as.
    const RESOURCE: Resource = Resource::CallBytes;

    fn call(self, session: &Session)
    -> impl Future<Output = Result<Self::Answer, ApiError>> + Send;
}

/// Implements [`Call`] for [`Guarded`] requests, each with the work that answers it once it is allowed.
macro_rules! calls {
    ($($request:ty => $answer:ty $(, in $resource:ident)? $(, shaped $shape:expr)?,
        |$cx:pat_param, $this:pat_param| $work:expr;)*) => {$(
        impl $crate::api::Call for $request {
            type Answer = $answer;
            $(const RESOURCE: $crate::caller::Resource = $crate::caller::Resource::$resource;)?
            $(const SHAPE: $crate::api::inbound::Shape = $shape;)?

            async fn call(self, session: &$crate::api::Session) -> Result<$answer, $crate::api::ApiError> {
                session.context().run(self, |$cx, $this| async move { Ok($work) }).await
            }
        }
    )*};
}
pub(super) use calls;

/// An authenticated caller, for the length of one call or stream.
#[derive(Clone)]
pub(crate) struct Session {
    pub(super) api: Arc<Api>,
    pub(super) node: Arc<Node>,
    pub(super) caller: Caller,
    /// How long the caller will wait.
    pub timeout: Option<Duration>,
    /// Whether a stream, or a wait for a lock, is to end if this node loses touch with the leader.
    pub requires_leader: bool,
}

impl Session {
    pub(super) fn context(&self) -> Context<'_> {
        self.step(self.timeout)
    }

    /// For one step of a stream, or of a call that outlasts the time that a step may take.
    pub(super) fn step(&self, timeout: Option<Duration>) -> Context<'_> {
        let (began, timeout) =
            (Instant::now(), timeout.map_or(DEFAULT_TIMEOUT, |timeout| timeout.min(MAX_TIMEOUT)));
        let deadline = began + timeout - (timeout / 10).min(Duration::from_millis(250));
        Context { node: &self.node, caller: &self.caller, began, deadline }
    }

    /// Counts and logs a refusal that comes before the call is made.
    pub fn refuse(&self, error: Error) -> Error {
        self.node.activity.record_error(&error, &self.caller.access.name, self.caller.address);
        error
    }

    /// Ends a stream with an error when its token is revoked, or when the node stops.
    pub(super) fn guard<T: Send, S: Stream<Item = Result<T, ApiError>> + Send + 'static>(
        &self,
        items: S,
    ) -> impl Stream<Item = Result<T, ApiError>> + Send + use<T, S> {
        let (session, mut items) = (self.clone(), items.boxed().fuse());
        let (stop, revoked) = (self.api.stopping.clone(), self.caller.access.revoked.clone());
        let end = async move {
            tokio::select! {
                biased;
                () = stop.cancelled() => Some(Err(stopping().into())),
                () = revoked.cancelled() => None,
            }
        };
        // This polls it only once it has been woken. Each poll takes locks that every stream shares.
        let mut end = FuturesUnordered::from_iter([end]);
        let mut has_failed = false;
        stream::poll_fn(move |cx| {
            let item = match end.poll_next_unpin(cx) {
                _ if has_failed => return Poll::Ready(None),
                Poll::Ready(last) => last.flatten(),
                Poll::Pending => ready!(items.poll_next_unpin(cx)),
            };
            let access = session.node.authenticator.check_access(&session.caller.access);
            let item = access.map_or_else(|error| Some(Err(error.into())), |()| item);
            has_failed = matches!(item, Some(Err(_)));
            Poll::Ready(item)
        })
    }
}

/// One call's circumstances.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub node: &'a Arc<Node>,
    pub caller: &'a Caller,
    /// A little before the caller's own, so that it gets a typed error rather than silence.
    pub deadline: Instant,
    began: Instant,
}

/// What is kept of a request while it runs.
pub(super) struct Named {
    pub first_key: Bytes,
    unreadable_keys: Option<Vec<Bytes>>,
    /// If the call is counted by its key: how many calls it stands for, and the request's size.
    sample: Option<(u64, usize)>,
}

impl Context<'_> {
    pub async fn run<Q: Guarded, A: Answer, F: Future<Output = Result<A, ApiError>>>(
        self,
        request: Q,
        work: impl FnOnce(Self, Q) -> F,
    ) -> Result<A, ApiError> {
        let named = self.named_in(&request);
        let mut allowed = self.authorize(&request);
        if Q::ADMINISTERS && allowed.is_ok() {
            allowed = Box::pin(
                self.node.authenticator.confirm_access(&self.caller.access, self.deadline),
            )
            .await;
        }
        let action = request.audit().filter(|_| allowed.is_ok());
        let result = match allowed {
            Ok(()) => work(self, request).await,
            Err(error) => Err(error.into()),
        };
        if let Some(action) = action.filter(|_| result.is_ok() || Q::ADMINISTERS) {
            audit::log(&action, self.caller, result.as_ref().err().map(|failure| &failure.error));
        }
        self.finish::<Q, A>(&named, result)
    }

    pub fn named_in(self, request: &impl Guarded) -> Named {
        Named {
            first_key: request.first_key().cloned().unwrap_or_default(),
            unreadable_keys: request.unreadable_keys(&self.caller.access),
            sample: self.node.activity.usage.sample().map(|calls| (calls, request.encoded_len())),
        }
    }

    /// The first half of [`Context::run`], for a call that is run together with others.
    pub fn authorize(self, request: &impl Guarded) -> Result<()> {
        let access = &self.caller.access;
        self.node.authenticator.check_access(access).and_then(|()| request.authorize(access))
    }

    /// The second half.
    pub fn finish<Q: Guarded, A: Answer>(
        self,
        named: &Named,
        mut result: Result<A, ApiError>,
    ) -> Result<A, ApiError> {
        let Self { node, caller, .. } = self;
        // By now a linearizable read has applied any revocation that came before it.
        if Q::METHOD.tells_of_data()
            && let Err(revoked) = node.authenticator.check_access(&caller.access)
        {
            result = Err(revoked.into());
        }
        let (took, error) =
            (self.began.elapsed(), result.as_ref().err().map(|failure| &failure.error));
        node.activity.record_call(Q::METHOD, &named.first_key, caller, took, error);
        if let Some((calls, bytes)) = named.sample {
            let bytes = calls * (bytes + result.as_ref().map_or(0, A::bytes)) as u64;
            let load =
                Load { calls, bytes, conflicts: 0, waited_us: calls * took.as_micros() as u64 };
            node.activity.usage.count_key(&named.first_key, load);
        }
        result.map_err(|failure| match &named.unreadable_keys {
            Some(keys) => ApiError {
                error: caller.access.without_foreign_key(failure.error, keys),
                ..failure
            },
            None => failure,
        })
    }

    /// Refuses the large answer of a read if its caller, who may never take it, has no room for it.
    pub fn afford<A: Answer>(self, answer: A) -> Result<A> {
        match answer.bytes() {
            ..=CALL_OVERHEAD_BYTES => Ok(answer),
            bytes => self.caller.account.charge(Resource::CallBytes, 2 * bytes).map(|_| answer),
        }
    }
}
