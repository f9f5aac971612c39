//! Errors as etcd gives them. Its clients tell them apart by code and text.

use neap_proto::{Error, ErrorKind};
use tonic::{Code, Status};

use crate::api::ApiError;

macro_rules! causes {
    ($($name:ident: $kind:ident, $code:ident, $text:literal;)*) => {
        /// etcd's own errors.
        #[derive(Clone, Copy, Debug)]
        pub(crate) enum Cause { $($name),* }

        impl Cause {
            /// The kind under which it is counted, its code and its text.
            fn parts(self) -> (ErrorKind, Code, &'static str) {
                match self { $(Self::$name => (ErrorKind::$kind, Code::$code, $text)),* }
            }
        }
    };
}

causes! {
    NoKey: Invalid, InvalidArgument, "etcdserver: key is not provided";
    KeyNotFound: Invalid, InvalidArgument, "etcdserver: key not found";
    ValueProvided: Invalid, InvalidArgument, "etcdserver: value is provided";
    LeaseProvided: Invalid, InvalidArgument, "etcdserver: lease is provided";
    TooManyOperations: Limit, InvalidArgument, "etcdserver: too many operations in txn request";
    DuplicateKey: Invalid, InvalidArgument, "etcdserver: duplicate key given in txn request";
    InvalidSort: Invalid, InvalidArgument, "etcdserver: invalid sort option";
    Compacted: Expired, OutOfRange, "etcdserver: mvcc: required revision has been compacted";
    FutureRevision: Invalid, OutOfRange, "etcdserver: mvcc: required revision is a future revision";
    NoSpace: OutOfSpace, ResourceExhausted, "etcdserver: mvcc: database space exceeded";
    LeaseNotFound: Expired, NotFound, "etcdserver: requested lease not found";
    LeaseExists: Invalid, FailedPrecondition, "etcdserver: lease already exists";
    TtlTooLarge: Limit, OutOfRange, "etcdserver: too large lease TTL";
    TooManyRequests: Busy, ResourceExhausted, "etcdserver: too many requests";
    NoLeader: Unavailable, Unavailable, "etcdserver: no leader";
    TimedOut: Unavailable, Unavailable, "etcdserver: request timed out";
    AuthNotEnabled: Invalid, FailedPrecondition, "etcdserver: authentication is not enabled";
    AuthFailed: Unauthenticated, InvalidArgument, "etcdserver: authentication failed, invalid user ID or password";
    NoUser: Unauthenticated, InvalidArgument, "etcdserver: user name is empty";
    InvalidToken: Unauthenticated, Unauthenticated, "etcdserver: invalid auth token";
    PermissionDenied: PermissionDenied, PermissionDenied, "etcdserver: permission denied";
    SessionExpired: Expired, Unknown, "mutex: session is expired";
    NotElected: ConditionFailed, Unknown, "election: not leader";
    NoneElected: ConditionFailed, Unknown, "election: no leader";
    NoLeaderKey: Invalid, Unknown, "\"leader\" field must be provided";
    BadTransferee: Invalid, FailedPrecondition, "etcdserver: bad leader transferee";
    UnknownCertificate: PermissionDenied, PermissionDenied,
        "neap: no access token is named as the client certificate's common name; see `neap token create`";
    AlarmsAreAutomatic: Invalid, Unimplemented, "neap: alarms come and go by themselves; see `neap status`";
}

impl Cause {
    pub(super) fn text(self) -> &'static str {
        self.parts().2
    }

    /// The one that stands for an error of Neap's own, if any does.
    fn of(error: &Error) -> Option<Self> {
        Some(match error.kind() {
            // Of the two things that expire here, only a snapshot's error tells of the watermark.
            ErrorKind::Expired if error.timestamp().is_some() => Self::Compacted,
            ErrorKind::Expired => Self::LeaseNotFound,
            ErrorKind::ConditionFailed => Self::KeyNotFound,
            ErrorKind::OutcomeUnknown => Self::TimedOut,
            ErrorKind::OutOfSpace => Self::NoSpace,
            ErrorKind::Busy => Self::TooManyRequests,
            ErrorKind::Unauthenticated => Self::InvalidToken,
            ErrorKind::PermissionDenied => Self::PermissionDenied,
            _ => return None,
        })
    }
}

impl From<Cause> for ApiError {
    fn from(cause: Cause) -> Self {
        Self { error: Error::new(cause.parts().0, cause.text()), cause: Some(cause) }
    }
}

impl ApiError {
    pub fn into_etcd_status(self) -> Status {
        let code = match self.error.kind() {
            ErrorKind::Invalid | ErrorKind::Limit => Code::InvalidArgument,
            ErrorKind::Internal => Code::Internal,
            _ => Code::Unavailable,
        };
        match self.cause.or_else(|| Cause::of(&self.error)).map(Cause::parts) {
            Some((_, code, text)) => Status::new(code, text),
            None => Status::new(code, format!("neap: {}", self.error)),
        }
    }
}
