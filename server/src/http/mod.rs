//! Plain HTTP as a way in: the API under `/v1/`, and the pages for operators.

mod batch;
mod browsers;
mod exchange;
mod failure;
mod feeds;
mod idempotency;
mod keys;
mod leases;
mod openapi;
mod pages;
mod parameters;
mod preconditions;
mod query;
mod routes;
mod scans;
mod txn;
mod watch;

use std::sync::Arc;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use http_body::{Body as _, Frame};
use http_body_util::{Full, StreamBody};
use serde::Serialize;
use tonic::{
    Status,
    body::Body,
    codegen::http::{
        Extensions, HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode,
        Version, header, request::Parts,
    },
};

pub(crate) use self::browsers::OwnNames;
use self::failure::Reply;
use crate::{
    api::{Api, ApiError, RequestBody, Session},
    caller::Origin,
};

pub(crate) const JSON: &str = "application/json";
/// A browser saves a response of this type, and never shows it.
const BYTES: &str = "application/octet-stream";
const EVENTS: &str = "text/event-stream";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(crate) struct Http {
    api: Arc<Api>,
    own_names: OwnNames,
}

impl Http {
    pub fn new(api: &Arc<Api>, own_names: OwnNames) -> Self {
        Self { api: api.clone(), own_names }
    }

    pub async fn serve(&self, request: Request<Body>) -> Response<Body> {
        let (head, body) = request.into_parts();
        let mut body = RequestBody::new(body);
        let response = match head.uri.path().starts_with("/v1/") {
            true => self.serve_api(&head, &mut body).await,
            false => self.serve_page(&head).await,
        };
        finish(&head, body, response).await
    }

    async fn session(&self, head: &Parts) -> neap_proto::Result<Session> {
        self.api.session(&origin(&head.extensions), secret(&head.headers).as_deref()).await
    }
}

pub(crate) fn origin(extensions: &Extensions) -> Arc<Origin> {
    extensions.get().cloned().expect("each request has its connection's")
}

/// A bearer token, or as a browser sends it, the password of any user.
pub(crate) fn secret(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, value) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("basic") {
        let pair = BASE64_STANDARD.decode(value.trim()).ok()?;
        return pair.splitn(2, |&byte| byte == b':').nth(1).map(Vec::from);
    }
    scheme.eq_ignore_ascii_case("bearer").then(|| value.trim().into())
}

/// The last step of every plain HTTP request, on either port.
pub(crate) async fn finish(
    head: &Parts,
    mut body: RequestBody,
    mut response: Response<Body>,
) -> Response<Body> {
    // Many clients send the whole body before they read. If the node hung up first, they would lose the refusal.
    // To read a body that is waiting for `100 Continue` would only invite it.
    let awaits_consent = head.version == Version::HTTP_11
        && head.headers.contains_key(header::EXPECT)
        && body.is_untouched();
    if !response.status().is_success() && !awaits_consent {
        body.drain(usize::MAX, usize::MAX, |_| true).await;
    }
    if head.method == Method::HEAD {
        let length = std::mem::take(response.body_mut()).size_hint().lower();
        response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    }
    response
}

pub(crate) fn respond(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<Bytes>,
) -> Response<Body> {
    let mut response = Response::new(Body::new(Full::new(body.into())));
    *response.status_mut() = status;
    let challenge = (
        header::WWW_AUTHENTICATE,
        r#"Basic realm="Neap: any name, and an access token as the password""#,
    );
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
    ];
    let headers =
        headers.into_iter().chain((status == StatusCode::UNAUTHORIZED).then_some(challenge));
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// An error among the pieces breaks the connection.
pub(crate) fn respond_in_pieces(
    content_type: &'static str,
    pieces: impl Stream<Item = Result<Bytes, ApiError>> + Send + 'static,
) -> Response<Body> {
    let body =
        StreamBody::new(pieces.map_ok(Frame::data).map_err(|failure| Status::from(failure.error)));
    let mut response = respond(StatusCode::OK, content_type, "").map(|_| Body::new(body));
    // Without this, nginx holds events back until its buffer is full.
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    response
}

fn json_line(json: &impl Serialize) -> Bytes {
    (serde_json::to_string(json).expect("its maps have strings as keys") + "\n").into()
}

/// A short answer.
fn ok(json: impl Serialize) -> Reply {
    Ok(respond(StatusCode::OK, JSON, json_line(&json)))
}
