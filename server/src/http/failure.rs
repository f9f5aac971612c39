//! How a request to the API fails: with a status, and JSON that has a `kind` and a `message`.

use neap_proto::{
    Error, ErrorKind,
    json::{Encoding, Number},
    text, v1,
};
use schemars::JsonSchema;
use serde::Serialize;
use tonic::{
    body::Body,
    codegen::http::{HeaderValue, Response, StatusCode, header},
};

use super::{JSON, json_line, respond};
use crate::api::ApiError;

pub(super) type Reply = Result<Response<Body>, Failure>;

pub(super) enum Failure {
    Call(Error),
    KeyNotFound(bytes::Bytes),
    NoSuchPath,
    /// With the methods that the path takes.
    WrongMethod(String),
}

/// Why a request failed.
#[derive(Default, Serialize, JsonSchema)]
#[schemars(rename = "Error")]
pub(super) struct Description {
    /// A word for programs, such as `conflict` or `limit`.
    kind: String,
    /// The cause, for people.
    message: String,
    /// The key at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    /// The feed at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    feed: Option<String>,
    /// For an unknown outcome, the id to resolve.
    #[serde(skip_serializing_if = "Option::is_none")]
    request_id: Option<String>,
    /// The commit that conflicted, the version that failed a condition, or the feed's position.
    #[serde(skip_serializing_if = "Option::is_none")]
    timestamp: Option<Number>,
}

/// The status of each kind of error, with what it means. Any other kind is a 500.
pub(super) const STATUSES: [(&[ErrorKind], StatusCode, &str); 13] = {
    use ErrorKind::*;
    [
        (&[Invalid, StaleRequestId], StatusCode::BAD_REQUEST, "The request is wrong."),
        (&[Unauthenticated], StatusCode::UNAUTHORIZED, "The access token is missing or unknown."),
        (
            &[PermissionDenied],
            StatusCode::FORBIDDEN,
            "The access token lacks the right, or a web page asked.",
        ),
        (&[Conflict], StatusCode::CONFLICT, "Another commit came first."),
        (&[Expired], StatusCode::GONE, "The snapshot, transaction, lease or feed is gone."),
        (&[ConditionFailed], StatusCode::PRECONDITION_FAILED, "A condition did not hold."),
        (&[Limit], StatusCode::PAYLOAD_TOO_LARGE, "The request is past a limit."),
        (
            &[ReusedRequestId],
            StatusCode::UNPROCESSABLE_ENTITY,
            "The Idempotency-Key was used for another request.",
        ),
        (&[Busy], StatusCode::TOO_MANY_REQUESTS, "The node is busy. Nothing was written."),
        (&[Internal], StatusCode::INTERNAL_SERVER_ERROR, "The node has a fault."),
        (
            &[Unavailable],
            StatusCode::SERVICE_UNAVAILABLE,
            "The node cannot serve now. Nothing was written.",
        ),
        (
            &[OutcomeUnknown],
            StatusCode::GATEWAY_TIMEOUT,
            "The write may or may not have committed.",
        ),
        (
            &[OutOfSpace],
            StatusCode::INSUFFICIENT_STORAGE,
            "The cluster is full. Nothing was written.",
        ),
    ]
};

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Call(error)
    }
}

impl From<ApiError> for Failure {
    fn from(failure: ApiError) -> Self {
        Self::Call(failure.error)
    }
}

impl Failure {
    pub fn describe(&self, encoding: Encoding) -> Description {
        let plain =
            |kind: &str, message| Description { kind: kind.into(), message, ..Default::default() };
        match self {
            Self::Call(error) => {
                let wire = v1::Error::from(error.clone());
                Description {
                    kind: wire
                        .kind()
                        .as_str_name()
                        .trim_start_matches("ERROR_KIND_")
                        .to_ascii_lowercase(),
                    message: wire.message,
                    key: error.key().map(|key| encoding.print(key)),
                    feed: error.feed().map(String::from),
                    request_id: error.request_id().map(|id| id.to_string()),
                    timestamp: Number::unless_zero(wire.timestamp),
                }
            }
            Self::KeyNotFound(key) => {
                plain("not_found", format!("key {} not found", text::quote(key)))
            }
            Self::NoSuchPath => {
                plain("invalid", "there is no such path: /v1/openapi.json lists them".into())
            }
            Self::WrongMethod(allowed) => plain("invalid", format!("this path takes {allowed}")),
        }
    }

    pub fn into_response(self, encoding: Encoding) -> Response<Body> {
        let status = match &self {
            Self::Call(error) => {
                let row = STATUSES.iter().find(|(kinds, ..)| kinds.contains(&error.kind()));
                row.map_or(StatusCode::INTERNAL_SERVER_ERROR, |&(_, status, _)| status)
            }
            Self::KeyNotFound(_) => StatusCode::NOT_FOUND,
            // Not 404, which a program would take for an absent key.
            Self::NoSuchPath => StatusCode::BAD_REQUEST,
            Self::WrongMethod(_) => StatusCode::METHOD_NOT_ALLOWED,
        };
        let mut response = respond(status, JSON, json_line(&self.describe(encoding)));
        if let Self::WrongMethod(allowed) = self {
            let allowed = HeaderValue::try_from(allowed).expect("it names methods");
            response.headers_mut().insert(header::ALLOW, allowed);
        }
        response
    }
}
