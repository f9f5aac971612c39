//! The outcome of each HTTP request that came with an `Idempotency-Key`.
//!
//! Unlike a [request id](super::outcomes), such a key carries no time, and a caller may send it again with another
//! request by mistake. So its outcome is filed under the *period* in which it was first seen, with a fingerprint of the
//! request. A lookup tries this period and the last, and collection removes the periods before those.

use std::io;

use neap_proto::{Error, ErrorKind, Result, Timestamp, limits};
use prost::Message;

use super::{
    state::{Reader, Table},
    writer::Writer,
};
use crate::{
    pb::{IdempotencyKey, KeyedOutcome},
    storage::{btree::Entry, damage::decode},
};

fn period(now: u64) -> u64 {
    Timestamp::from(now).unix_ms() / limits::IDEMPOTENCY_KEY_RETENTION.as_millis() as u64
}

/// The key below which outcomes are forgotten.
pub(super) fn removable_below(now: u64) -> [u8; 8] {
    period(now).saturating_sub(1).to_be_bytes()
}

fn table_key(period: u64, key: &IdempotencyKey) -> Vec<u8> {
    [&period.to_be_bytes(), &key.id[..]].concat()
}

impl Reader<'_> {
    /// The answer to a request whose key has been seen before: the first outcome, or an error if the request differs.
    pub(super) fn keyed_outcome(
        self,
        key: &IdempotencyKey,
    ) -> io::Result<Option<Result<Timestamp>>> {
        let now = period(self.state.meta.applied);
        for period in [now, now.saturating_sub(1)] {
            let Some(found) = self.find(Table::IdempotencyKeys, &table_key(period, key))? else {
                continue;
            };
            let first: KeyedOutcome = decode(found.entry().value)?;
            return Ok(Some(match first.failure {
                _ if first.fingerprint != key.fingerprint => Err(Error::new(
                    ErrorKind::ReusedRequestId,
                    "the Idempotency-Key was used for a different request: give each request a key of its own",
                )),
                Some(failure) => Err(failure.into()),
                None => Ok(first.applied.into()),
            }));
        }
        Ok(None)
    }
}

impl Writer {
    pub(super) fn record_keyed_outcome(
        &mut self,
        key: &IdempotencyKey,
        outcome: Result<Timestamp>,
    ) -> io::Result<()> {
        let outcome = KeyedOutcome {
            fingerprint: key.fingerprint.clone(),
            applied: outcome.as_ref().map_or(0, |timestamp| timestamp.get()),
            failure: outcome.err().map(Into::into),
        };
        let (key, value) =
            (table_key(period(self.state.meta.applied), key), outcome.encode_to_vec());
        self.insert(Table::IdempotencyKeys, Entry { key: &key, stamp: 0, value: &value })
    }
}
