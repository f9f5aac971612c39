//! How a request to the API fails: with a status, and JSON that has a `kind` and a `message`.

use neap_proto::{Error, ErrorKind, json::with_number, text, v1};
use serde_json::{Value, json};
use tonic::{
    body::Body,
    codegen::http::{HeaderValue, Response, StatusCode, header},
};

use super::respond_json;
use crate::api::ApiError;

pub(super) type Reply = Result<Response<Body>, Failure>;

pub(super) enum Failure {
    Call(Error),
    KeyNotFound(bytes::Bytes),
    NoSuchPath,
    /// With the methods that the path takes.
    WrongMethod(&'static str),
}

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
    pub fn to_json(&self) -> Value {
        let invalid = |message: String| json!({ "kind": "invalid", "message": message });
        match self {
            Self::Call(error) => error_json(error),
            Self::KeyNotFound(key) => {
                let message = format!("key {} not found", text::quote(key));
                json!({ "kind": "not_found", "message": message })
            }
            Self::NoSuchPath => invalid(
                "the paths are /v1/kv, /v1/kv/KEY, /v1/watch, /v1/txn, /v1/txn/TXN/commit and /v1/txn/TXN/rollback".into(),
            ),
            Self::WrongMethod(allowed) => invalid(format!("this path takes {allowed}")),
        }
    }

    pub fn into_response(self) -> Response<Body> {
        let status = match &self {
            Self::Call(error) => status_of(error.kind()),
            Self::KeyNotFound(_) => StatusCode::NOT_FOUND,
            // Not 404, which a program would take for an absent key.
            Self::NoSuchPath => StatusCode::BAD_REQUEST,
            Self::WrongMethod(_) => StatusCode::METHOD_NOT_ALLOWED,
        };
        let mut response = respond_json(status, self.to_json());
        if let Self::WrongMethod(allowed) = self {
            response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(allowed));
        }
        response
    }
}

fn error_json(error: &Error) -> Value {
    let wire = v1::Error::from(error.clone());
    let kind = wire.kind().as_str_name().trim_start_matches("ERROR_KIND_").to_ascii_lowercase();
    let mut json = json!({ "kind": kind, "message": wire.message });
    if let Some(key) = error.key() {
        json["key"] = text::print(key).into();
    }
    if let Some(id) = error.request_id() {
        json["request_id"] = id.to_string().into();
    }
    with_number(json, "timestamp", wire.timestamp)
}

fn status_of(kind: ErrorKind) -> StatusCode {
    match kind {
        ErrorKind::Invalid | ErrorKind::StaleRequestId => StatusCode::BAD_REQUEST,
        ErrorKind::Unauthenticated => StatusCode::UNAUTHORIZED,
        ErrorKind::PermissionDenied => StatusCode::FORBIDDEN,
        ErrorKind::Conflict => StatusCode::CONFLICT,
        ErrorKind::Expired => StatusCode::GONE,
        ErrorKind::ConditionFailed => StatusCode::PRECONDITION_FAILED,
        ErrorKind::Limit => StatusCode::PAYLOAD_TOO_LARGE,
        ErrorKind::Busy => StatusCode::TOO_MANY_REQUESTS,
        ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        ErrorKind::OutcomeUnknown => StatusCode::GATEWAY_TIMEOUT,
        ErrorKind::OutOfSpace => StatusCode::INSUFFICIENT_STORAGE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}
