//! Errors as etcd gives them. Its clients tell them apart by code and text.

use neap_proto::{Error, ErrorKind};
use tonic::{Code, Status};

/// One of etcd's own errors, with the kind under which it is counted.
#[derive(Clone, Copy)]
pub(super) struct Known(ErrorKind, Code, pub &'static str);

macro_rules! known {
    ($($name:ident: $kind:ident, $code:ident, $text:literal;)*) => {
        $(pub(super) const $name: Known = Known(ErrorKind::$kind, Code::$code, $text);)*
        const ALL: &[Known] = &[$($name),*];
    };
}

known! {
    NO_KEY: Invalid, InvalidArgument, "etcdserver: key is not provided";
    KEY_NOT_FOUND: Invalid, InvalidArgument, "etcdserver: key not found";
    VALUE_PROVIDED: Invalid, InvalidArgument, "etcdserver: value is provided";
    LEASE_PROVIDED: Invalid, InvalidArgument, "etcdserver: lease is provided";
    TOO_MANY_OPERATIONS: Limit, InvalidArgument, "etcdserver: too many operations in txn request";
    DUPLICATE_KEY: Invalid, InvalidArgument, "etcdserver: duplicate key given in txn request";
    INVALID_SORT: Invalid, InvalidArgument, "etcdserver: invalid sort option";
    COMPACTED: Expired, OutOfRange, "etcdserver: mvcc: required revision has been compacted";
    FUTURE_REVISION: Invalid, OutOfRange, "etcdserver: mvcc: required revision is a future revision";
    NO_SPACE: OutOfSpace, ResourceExhausted, "etcdserver: mvcc: database space exceeded";
    LEASE_NOT_FOUND: Expired, NotFound, "etcdserver: requested lease not found";
    LEASE_EXISTS: Invalid, FailedPrecondition, "etcdserver: lease already exists";
    TTL_TOO_LARGE: Limit, OutOfRange, "etcdserver: too large lease TTL";
    TOO_MANY_REQUESTS: Busy, ResourceExhausted, "etcdserver: too many requests";
    NO_LEADER: Unavailable, Unavailable, "etcdserver: no leader";
    TIMED_OUT: Unavailable, Unavailable, "etcdserver: request timed out";
    AUTH_NOT_ENABLED: Invalid, FailedPrecondition, "etcdserver: authentication is not enabled";
    AUTH_FAILED: Unauthenticated, InvalidArgument, "etcdserver: authentication failed, invalid user ID or password";
    NO_USER: Unauthenticated, InvalidArgument, "etcdserver: user name is empty";
    INVALID_TOKEN: Unauthenticated, Unauthenticated, "etcdserver: invalid auth token";
    PERMISSION_DENIED: PermissionDenied, PermissionDenied, "etcdserver: permission denied";
    SESSION_EXPIRED: Expired, Unknown, "mutex: session is expired";
    NOT_ELECTED: ConditionFailed, Unknown, "election: not leader";
    NONE_ELECTED: ConditionFailed, Unknown, "election: no leader";
    NO_LEADER_KEY: Invalid, Unknown, "\"leader\" field must be provided";
}

impl From<Known> for Error {
    fn from(Known(kind, _, text): Known) -> Self {
        Self::new(kind, text)
    }
}

impl From<Known> for Status {
    fn from(Known(_, code, text): Known) -> Self {
        Self::new(code, text)
    }
}

pub(super) fn status(error: Error) -> Status {
    let message = error.to_string();
    let known = ALL.iter().find(|known| known.2 == message).copied();
    let code = match error.kind() {
        ErrorKind::Invalid | ErrorKind::Limit => Code::InvalidArgument,
        ErrorKind::Internal => Code::Internal,
        _ => Code::Unavailable,
    };
    let counterpart = || {
        Some(match error.kind() {
            // Of the two things that expire here, only a snapshot's error tells of the watermark.
            ErrorKind::Expired if error.timestamp().is_some() => COMPACTED,
            ErrorKind::Expired => LEASE_NOT_FOUND,
            ErrorKind::ConditionFailed => KEY_NOT_FOUND,
            ErrorKind::OutcomeUnknown => TIMED_OUT,
            ErrorKind::OutOfSpace => NO_SPACE,
            ErrorKind::Busy => TOO_MANY_REQUESTS,
            ErrorKind::Unauthenticated => INVALID_TOKEN,
            ErrorKind::PermissionDenied => PERMISSION_DENIED,
            _ => return None,
        })
    };
    known
        .or_else(counterpart)
        .map_or_else(|| Status::new(code, format!("neap: {message}")), Status::from)
}
