//! The probes, the metrics and the status page. All of it is read-only.

use bytes::Bytes;
use neap_proto::{ErrorKind, Result};
use tonic::{
    body::Body,
    codegen::http::{Method, Response, StatusCode, request::Parts},
};

use super::{Http, JSON, respond};

const TEXT: &str = "text/plain; charset=utf-8";
const METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

impl Http {
    pub async fn serve_page(&self, request: &Parts) -> Response<Body> {
        if !matches!(request.method, Method::GET | Method::HEAD) {
            return respond(
                StatusCode::METHOD_NOT_ALLOWED,
                TEXT,
                "this port takes gRPC over HTTP/2, the HTTP API under /v1/, and GET\n",
            );
        }
        match self.get_page(request).await {
            Ok(Some((content_type, body))) => respond(StatusCode::OK, content_type, body),
            Ok(None) => respond(
                StatusCode::NOT_FOUND,
                TEXT,
                "the pages are /, /metrics, /livez and /readyz, and the API is under /v1/\n",
            ),
            Err(error) => {
                let status = match error.kind() {
                    ErrorKind::Unauthenticated => StatusCode::UNAUTHORIZED,
                    ErrorKind::PermissionDenied => StatusCode::FORBIDDEN,
                    _ => StatusCode::SERVICE_UNAVAILABLE,
                };
                respond(status, TEXT, format!("{error}\n"))
            }
        }
    }

    async fn get_page(&self, request: &Parts) -> Result<Option<(&'static str, Bytes)>> {
        self.own_names.check_on_loopback(&self.api, request)?;
        let file = async |content_type, text: &'static str| {
            self.session(request)
                .await?
                .check_may_monitor()
                .map(|()| (content_type, Bytes::from(text)))
        };
        Ok(Some(match request.uri.path() {
            "/livez" => (TEXT, "live\n".into()),
            "/readyz" => self.api.check_ready().await.map(|()| (TEXT, "ready\n".into()))?,
            "/metrics" => (METRICS, self.session(request).await?.metrics().await?.into()),
            "/overview.json" => {
                (JSON, self.session(request).await?.overview().await?.to_string().into())
            }
            "/" => file("text/html; charset=utf-8", include_str!("page/index.html")).await?,
            "/page.css" => file("text/css; charset=utf-8", include_str!("page/page.css")).await?,
            "/page.js" => {
                file("text/javascript; charset=utf-8", include_str!("page/page.js")).await?
            }
            _ => return Ok(None),
        }))
    }
}
