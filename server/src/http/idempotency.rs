//! The `Idempotency-Key` header, which makes a request safe to send again.
//!
//! The cluster keeps a write's outcome under a hash of its key, with a fingerprint of the request. So the same request
//! gets the first outcome, and another request with that key gets an error.

use std::time::Duration;

use neap_proto::{Error, ErrorKind, RequestId, Result, v1};

use super::{exchange::Exchange, failure::Failure};
use crate::{
    api::{Call, hash},
    pb::IdempotencyKey,
};

/// What a node that hangs can add to each request that begins a transaction.
const CLEAN_UP_TIMEOUT: Duration = Duration::from_millis(250);

const UNKNOWN: &str = "the outcome is unknown: to learn it, send the same request again with the same Idempotency-Key";

struct Key {
    hash: [u8; 16],
    /// A key that is a version 7 UUID is the write's request id too, so `neap resolve` takes it.
    request_id: Option<RequestId>,
}

impl Exchange<'_> {
    fn key(&self) -> Result<Option<Key>> {
        let Some(given) = self.header("idempotency-key") else { return Ok(None) };
        let given = given.strip_prefix('"').and_then(|key| key.strip_suffix('"')).unwrap_or(&given);
        if given.is_empty() {
            return Err(Error::invalid("the Idempotency-Key is empty"));
        }
        let request_id = given.parse::<RequestId>().ok();
        let canonical = request_id.map_or_else(|| given.into(), |id| id.to_string());
        Ok(Some(Key { hash: self.session.hash_for_caller(canonical.as_bytes()), request_id }))
    }

    /// A number between 1 and 2^53 that each copy of this request has; 0 if it has no key.
    pub fn number_from_key(&self) -> Result<u64> {
        let Some(key) = self.key()? else { return Ok(0) };
        Ok(((u128::from_be_bytes(hash(&[&key.hash, &self.fingerprint()])) >> 75) as u64).max(1))
    }

    /// Makes the request's one write. `request` is given its request id, which may be empty.
    pub async fn call_once<Q: Call>(
        &self,
        request: impl FnOnce(String) -> Q,
    ) -> Result<Q::Answer, Failure> {
        let Some(key) = self.key()? else { return self.call(request(String::new())).await };
        if self.query.bytes("txn").is_some() {
            // A transaction tells its writes apart by their request ids, whatever times those carry.
            let id = key.request_id.unwrap_or_else(|| RequestId::from_hash(key.hash));
            return self.call(request(id.to_string())).await;
        }
        let request = request(key.request_id.map(|id| id.to_string()).unwrap_or_default());
        let keyed =
            IdempotencyKey { id: key.hash.to_vec().into(), fingerprint: self.fingerprint() };
        match self.session.with_idempotency_key(keyed) {
            Ok(session) => {
                request.call(&session).await.map_err(|failure| match failure.error.kind() {
                    // The request id that the node has made says nothing of other attempts with this key.
                    ErrorKind::OutcomeUnknown if key.request_id.is_none() => {
                        Error::new(ErrorKind::OutcomeUnknown, UNKNOWN).into()
                    }
                    _ => failure.into(),
                })
            }
            // Until the cluster has been upgraded, a request id does the job, though with no fingerprint.
            Err(_) if key.request_id.is_some() => self.call(request).await,
            Err(not_upgraded) => Err(not_upgraded.into()),
        }
    }

    fn fingerprint(&self) -> bytes::Bytes {
        let (method, url) = (&self.head.method, self.head.uri.path_and_query());
        let conditions = ["if-match", "if-none-match"].map(|name| self.header(name));
        hash(&[format!("{method} {url:?} {conditions:?}").as_bytes(), &self.body]).to_vec().into()
    }

    /// Applies mutations once, in the transaction that the URL names, if any. Returns the commit's timestamp, or 0.
    pub async fn write(&self, request: v1::WriteRequest) -> Result<u64, Failure> {
        let txn = self.query.text("txn");
        Ok(self
            .call_once(|request_id| v1::WriteRequest { request_id, txn, ..request })
            .await?
            .timestamp)
    }

    /// Ends any transaction that an earlier copy of this request began, since that one's answer must have been lost.
    /// It comes before this copy begins its own, and so never ends that of a later copy.
    pub async fn roll_back_lost(&self, begin: &v1::BeginRequest) {
        if begin.id != 0 {
            let mut session = self.session.clone();
            session.timeout = Some(CLEAN_UP_TIMEOUT);
            v1::RollbackLostRequest { id: begin.id, keep: String::new() }.call(&session).await.ok();
        }
    }
}
