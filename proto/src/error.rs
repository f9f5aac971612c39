//! One error type for the server, the wire and the client.

use std::fmt;

use bytes::Bytes;
use prost::Message;
use tonic::{
    Code, Status,
    metadata::{MetadataMap, MetadataValue},
};

use crate::{RequestId, Timestamp, text, v1};

const TYPE_URL: &str = "type.googleapis.com/neap.v1.Error";

/// A result whose error is Neap's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. [`Error::kind`] tells the caller's next move.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Box<v1::Error>);

/// Declares [`ErrorKind`] with each kind's gRPC code. The variants share their names with the wire's.
macro_rules! error_kinds {
    ($($(#[$doc:meta])* $kind:ident => $code:ident,)*) => {
        /// Kinds of failure, grouped by the caller's next move.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum ErrorKind {
            $($(#[$doc])* $kind,)*
        }

        impl ErrorKind {
            fn code(self) -> Code {
                match self { $(Self::$kind => Code::$code,)* }
            }

            fn to_wire(self) -> v1::ErrorKind {
                match self { $(Self::$kind => v1::ErrorKind::$kind,)* }
            }

            fn from_wire(kind: v1::ErrorKind) -> Self {
                match kind { $(v1::ErrorKind::$kind => Self::$kind,)* }
            }
        }
    };
}

error_kinds! {
    /// The request is malformed: correct it.
    Invalid => InvalidArgument,
    /// The request is past a limit: make it smaller.
    Limit => InvalidArgument,
    /// Another commit won. Nothing was written: run the transaction again.
    Conflict => Aborted,
    /// A condition of the write did not hold. Nothing was written.
    ConditionFailed => FailedPrecondition,
    /// The snapshot is below the watermark, or the transaction is gone. Nothing was written.
    Expired => OutOfRange,
    /// No quorum could be reached in time. Nothing was written.
    Unavailable => Unavailable,
    /// The node is overloaded. Nothing was written: back off and try again.
    Busy => ResourceExhausted,
    /// A disk is nearly full. Nothing was written.
    OutOfSpace => ResourceExhausted,
    /// The write may or may not have committed: resolve [`Error::request_id`].
    OutcomeUnknown => Unknown,
    /// The request id's time is too far behind cluster time. This call wrote nothing.
    StaleRequestId => FailedPrecondition,
    /// The access token is missing, unknown or revoked. Nothing was written.
    Unauthenticated => Unauthenticated,
    /// The access token does not allow this. Nothing was written.
    PermissionDenied => PermissionDenied,
    /// The request id was used for a different write. This call wrote nothing.
    ReusedRequestId => InvalidArgument,
    /// A fault in Neap or its machine.
    Internal => Internal,
}

impl Error {
    /// How much of a key it names. Stock gRPC clients drop a response whose trailers pass 8 KiB.
    #[doc(hidden)]
    pub const KEY_BYTES: usize = 1024;

    /// An error of the given kind, such as one that a transaction's own logic gives up with.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let (kind, message) = (kind.to_wire().into(), message.into());
        Self(Box::new(v1::Error { kind, message, ..Default::default() }))
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        ErrorKind::from_wire(self.0.kind())
    }

    /// The key at fault, if there is one; at most its first 1,024 bytes.
    pub fn key(&self) -> Option<&[u8]> {
        (!self.0.key.is_empty()).then_some(&self.0.key)
    }

    /// The winning commit of a conflict, the version of a key that failed a condition, the watermark
    /// that a snapshot fell below, the position of a feed, or the cluster time that a request id fell behind.
    pub fn timestamp(&self) -> Option<Timestamp> {
        (self.0.timestamp != 0).then_some(self.0.timestamp.into())
    }

    /// The feed at fault, if there is one. Running the transaction again would not help then.
    pub fn feed(&self) -> Option<&str> {
        (!self.0.feed.is_empty()).then_some(&self.0.feed)
    }

    /// The id to resolve, for an unknown outcome.
    pub fn request_id(&self) -> Option<RequestId> {
        self.0.request_id.parse().ok()
    }
}

/// Constructors and conversions for Neap's own crates.
#[doc(hidden)]
impl Error {
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub fn limit(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Limit, message)
    }

    pub fn expired(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Expired, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    pub fn busy(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Busy, message)
    }

    pub fn internal(cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Internal, cause.to_string())
    }

    pub fn conflict(key: &[u8], winner: Timestamp) -> Self {
        let (shown, at) = (text::quote(key), text::print_timestamp(winner));
        let message = format!("conflict on key {shown}: the commit at {at} wrote it first");
        Self::new(ErrorKind::Conflict, message).with_key(key).with_timestamp(winner)
    }

    pub fn below_watermark(snapshot: Timestamp, watermark: Timestamp) -> Self {
        let [at, limit] = [snapshot, watermark].map(text::print_timestamp);
        Self::expired(format!("snapshot {at} has expired: the watermark is at {limit}"))
            .with_timestamp(watermark)
    }

    pub fn outcome_unknown(id: RequestId, cause: impl fmt::Display) -> Self {
        let message = format!("the outcome of request {id} is unknown: {cause}");
        let mut error = Self::new(ErrorKind::OutcomeUnknown, message);
        error.0.request_id = id.to_string();
        error
    }

    /// Whether this is a commit's recorded outcome, which holds for every copy of the commit. Other
    /// errors speak only of the call that got them.
    pub fn is_final(&self) -> bool {
        use ErrorKind::{ConditionFailed, Conflict, Expired, Invalid, Limit};
        matches!(self.kind(), Conflict | ConditionFailed | Expired | Invalid | Limit)
    }

    /// Whether a transaction that meets this in a read or a write can never commit.
    pub fn ends_transaction(&self) -> bool {
        match self.kind() {
            ErrorKind::Conflict | ErrorKind::Expired => true,
            // Only a failed add, min or max is invalid because of what a key holds.
            ErrorKind::Invalid => self.key().is_some(),
            _ => false,
        }
    }

    /// Whether `key` is the key at fault, as far as the error holds that.
    pub fn is_about(&self, key: &[u8]) -> bool {
        self.0.key == key[..key.len().min(Self::KEY_BYTES)]
    }

    pub fn with_key(mut self, key: &[u8]) -> Self {
        self.0.key = Bytes::copy_from_slice(&key[..key.len().min(Self::KEY_BYTES)]);
        self
    }

    pub fn with_feed(mut self, name: &str) -> Self {
        self.0.feed = name.into();
        self
    }

    pub fn with_timestamp(mut self, timestamp: Timestamp) -> Self {
        self.0.timestamp = timestamp.get();
        self
    }

    /// The error that a node put in `status`. `None` means that the status came from the transport,
    /// and so says nothing about whether a write applied.
    pub fn from_status(status: &Status) -> Option<Self> {
        let details = tonic_types::Status::decode(status.details()).ok()?.details;
        let detail = details.iter().find(|detail| detail.type_url == TYPE_URL)?;
        v1::Error::decode(detail.value.as_slice()).ok().map(Self::from)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}

impl From<v1::Error> for Error {
    fn from(error: v1::Error) -> Self {
        Self(Box::new(error))
    }
}

impl From<Error> for v1::Error {
    fn from(error: Error) -> Self {
        *error.0
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = error.kind().code();
        let detail = prost_types::Any { type_url: TYPE_URL.into(), value: error.0.encode_to_vec() };
        let status = tonic_types::Status {
            code: code.into(),
            message: error.0.message.clone(),
            details: vec![detail],
        };
        let mut trailers = MetadataMap::new();
        trailers
            .insert("neap-error-kind", MetadataValue::from_static(error.0.kind().as_str_name()));
        Self::with_details_and_metadata(
            code,
            error.0.message,
            status.encode_to_vec().into(),
            trailers,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_conflict_on_the_longest_key_fits_in_stock_trailers() {
        let error = Error::conflict(&[0xff; crate::limits::KEY_BYTES], 7.into());
        let status = Status::from(error.clone());
        assert_eq!(status.code(), Code::Aborted);
        assert!(status.details().len() * 4 / 3 + status.message().len() * 3 < 8000);
        assert_eq!(Error::from_status(&status), Some(error));
    }

    #[test]
    fn a_transport_status_is_not_a_nodes_error() {
        assert_eq!(Error::from_status(&Status::unavailable("connection reset")), None);
    }
}
