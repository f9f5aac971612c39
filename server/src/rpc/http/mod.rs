//! Plain HTTP on the client port: the API under `/v1/`, and the pages for operators.
//!
//! The API only translates. Each route makes a call of the `Kv` service, which checks rights and limits and counts it.

mod api;
mod browsers;
mod failure;
mod keys;
mod pages;
mod query;
mod txn;
mod watch;

use bytes::Bytes;
use http_body_util::Full;
use tonic::{
    body::Body,
    codegen::http::{HeaderName, HeaderValue, Request, Response, StatusCode, header},
};

pub(crate) use self::browsers::OwnNames;
use super::Service;

const JSON: &str = "application/json";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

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

/// One line of JSON.
fn respond_json(status: StatusCode, json: serde_json::Value) -> Response<Body> {
    respond(status, JSON, format!("{json}\n"))
}

impl Service {
    pub(super) async fn serve_http(&self, request: Request<Body>) -> Response<Body> {
        let (head, body) = request.into_parts();
        match head.uri.path().starts_with("/v1/") {
            true => self.serve_api(head, body).await,
            false => self.serve_page(head).await,
        }
    }
}
