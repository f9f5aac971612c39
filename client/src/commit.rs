//! Commits a write exactly once, and never reports one that applied as failed.
//!
//! A write keeps one request id through all of its attempts, so the cluster applies it at most once.
//! What is left is to report it truly. Once an attempt may have applied unseen, the write is *in
//! doubt*, and a later refusal such as *busy* speaks for its own attempt alone. Only a recorded
//! outcome (a timestamp, a conflict, a failed condition or an expiry) or `Resolve` ends the doubt. Failing those, the
//! answer is *unknown*.

use std::{
    sync::atomic::{AtomicI64, Ordering::Relaxed},
    time::{SystemTime, UNIX_EPOCH},
};

use neap_proto::{
    Error, ErrorKind, RequestId, Result, Timestamp, check,
    v1::{self, ResolveRequest, WriteRequest, WriteResponse, resolve_response},
};

use crate::{
    Client,
    transport::{Call, Rpc, is_transient},
};

/// What became of a write. See [`Client::resolve`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Resolution {
    /// It committed at this timestamp.
    Committed(Timestamp),
    /// It did not commit, and now it never will.
    NotCommitted,
    /// The outcome is forgotten. If the write has not committed, it never will.
    TooOld,
}

/// The response to a request that goes through the log.
pub(crate) trait Applied {
    fn timestamp(&self) -> Timestamp;
}

impl Applied for WriteResponse {
    fn timestamp(&self) -> Timestamp {
        self.timestamp.into()
    }
}

impl Applied for v1::GrantLeaseResponse {
    fn timestamp(&self) -> Timestamp {
        self.timestamp.into()
    }
}

/// A request that the cluster applies once for each request id.
pub(crate) trait Once: Rpc<Response: Applied> {
    fn set_id(&mut self, id: RequestId);
}

macro_rules! once {
    ($($request:ident),*) => {$(
        impl Once for v1::$request {
            fn set_id(&mut self, id: RequestId) {
                self.request_id = id.to_string();
            }
        }
    )*};
}

once!(WriteRequest, RestoreRequest, CreateTokenRequest, RevokeTokenRequest);
once!(GrantLeaseRequest, RevokeLeaseRequest, CreateFeedRequest, DeleteFeedRequest);

/// Makes request ids that carry cluster time, however wrong the local clock is.
#[derive(Default)]
pub(crate) struct RequestIds {
    /// Cluster time minus the local clock.
    offset_ms: AtomicI64,
}

impl RequestIds {
    pub fn set_clock(&self, cluster_time: Timestamp) {
        self.offset_ms.store(cluster_time.unix_ms() as i64 - local_ms(), Relaxed);
    }

    /// Cluster time, as far as it is known.
    pub fn now(&self) -> Timestamp {
        Timestamp::from_unix_ms(
            local_ms().saturating_add(self.offset_ms.load(Relaxed)).max(0) as u64
        )
    }

    pub fn make(&self) -> RequestId {
        RequestId::new(self.now())
    }
}

fn local_ms() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}

/// The error for a commit that may have been sent before this call, by anyone. That no node could serve this
/// call says nothing of those.
pub(crate) fn if_sent_before(error: Error, id: Option<RequestId>) -> Error {
    if !matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Busy) {
        return error;
    }
    let cause = format!("this attempt did not commit it, but an earlier one may have: {error}");
    match id {
        Some(id) => Error::outcome_unknown(id, cause),
        None => Error::new(ErrorKind::OutcomeUnknown, format!("the outcome is unknown: {cause}")),
    }
}

impl Client {
    /// Settles what became of the write with this request id, for good. Outcomes are kept for at
    /// least 10 minutes.
    ///
    /// ```no_run
    /// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
    /// # use neap_client::Resolution;
    /// if let Err(error) = db.put("orders/17", "paid").await
    ///     && let Some(id) = error.request_id()
    /// {
    ///     let written = matches!(db.resolve(id).await?, Resolution::Committed(_));
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn resolve(&self, id: RequestId) -> Result<Resolution> {
        let answer = self.call(ResolveRequest { request_id: id.to_string() }).await?;
        match answer.resolution() {
            resolve_response::Resolution::Committed => {
                Ok(Resolution::Committed(answer.timestamp.into()))
            }
            resolve_response::Resolution::NotCommitted => Ok(Resolution::NotCommitted),
            resolve_response::Resolution::TooOld => Ok(Resolution::TooOld),
            resolve_response::Resolution::Unspecified => {
                Err(Error::internal("the node gave a resolution that this client does not know"))
            }
        }
    }

    /// Commits under the caller's id, or else under a new one.
    pub(crate) async fn commit(
        &self,
        request: WriteRequest,
        callers_id: Option<RequestId>,
    ) -> Result<Timestamp> {
        let bytes = check::guarded(&request.mutations, &request.conditions)?;
        self.apply_once(request, bytes, callers_id).await
    }

    pub(crate) async fn apply_once(
        &self,
        mut request: impl Once,
        bytes: usize,
        callers_id: Option<RequestId>,
    ) -> Result<Timestamp> {
        let mut call = Call::new(self.timeout).carrying(bytes);
        let mut renewals = 0..3;
        loop {
            let id = callers_id.unwrap_or_else(|| self.shared.request_ids.make());
            request.set_id(id);
            match self.send_until_known(&request, Some(id), &mut call).await {
                // `send_until_known` returns this only when the id is known not to have committed.
                Err(error) if error.kind() == ErrorKind::StaleRequestId && callers_id.is_none() => {
                    if let Some(cluster_time) = error.timestamp() {
                        self.shared.request_ids.set_clock(cluster_time);
                    }
                    if renewals.next().is_none() || call.time_left().is_zero() {
                        return Err(error);
                    }
                    call.in_doubt = false;
                }
                Err(error) if callers_id.is_some() => {
                    return Err(if_sent_before(error, callers_id));
                }
                outcome => return outcome,
            }
        }
    }

    /// Sends a commit until its outcome is known. Any error but *unknown* means that it did not
    /// apply. The `id` is missing only for a token of a form that this client does not know.
    pub(crate) async fn send_until_known<R: Rpc<Response: Applied>>(
        &self,
        request: &R,
        id: Option<RequestId>,
        call: &mut Call,
    ) -> Result<Timestamp> {
        let error = match self.shared.transport.run(request, call).await {
            Ok(response) => return Ok(response.timestamp()),
            Err(error) => error,
        };
        if !call.in_doubt || error.ends_transaction() || error.kind() == ErrorKind::ConditionFailed
        {
            return Err(error);
        }
        let Some(id) = id.or(error.request_id()) else {
            let message = format!(
                "the outcome of the commit is unknown: {error}; commit the same transaction again \
                 to learn it"
            );
            return Err(Error::new(ErrorKind::OutcomeUnknown, message));
        };
        // After a transient error the transport has used up the time already.
        if !is_transient(&error) {
            match Box::pin(self.with_timeout(call.time_left()).resolve(id)).await {
                Ok(Resolution::Committed(timestamp)) => return Ok(timestamp),
                Ok(Resolution::NotCommitted) => return Err(error),
                Ok(Resolution::TooOld) | Err(_) => {}
            }
        }
        Err(match error.kind() {
            ErrorKind::OutcomeUnknown if error.request_id() == Some(id) => error,
            // A node's refusal says "nothing was written", which holds for its own attempt alone.
            _ if call.answered_by.is_some() => Error::outcome_unknown(
                id,
                format!("one attempt went unconfirmed; another got: {error}"),
            ),
            _ => Error::outcome_unknown(id, error),
        })
    }
}
