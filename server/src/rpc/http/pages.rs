//! The probes, the metrics and the status page. All of it is read-only.

use bytes::Bytes;
use neap_proto::{Error, ErrorKind, Result};
use tonic::{
    body::Body,
    codegen::http::{Method, Response, StatusCode, request::Parts},
};

use super::respond;
use crate::rpc::{Service, secret};

const TEXT: &str = "text/plain; charset=utf-8";

impl Service {
    pub(super) async fn serve_page(&self, request: Parts) -> Response<Body> {
        if !matches!(request.method, Method::GET | Method::HEAD) {
            return respond(
                StatusCode::METHOD_NOT_ALLOWED,
                TEXT,
                "this port takes gRPC over HTTP/2, the HTTP API under /v1/, and GET\n",
            );
        }
        let page = async {
            self.check_host(&request, &self.0.own_names).map(|()| self.get_page(&request))?.await
        };
        match page.await {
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
        let monitor = async || {
            let access =
                self.authenticate(secret(&request.headers), request.extensions.get()).await?.access;
            access.monitor().map_err(|error| self.refused(error, &access.name, request))?;
            Result::<_>::Ok(access)
        };
        let file = async |content_type, text: &'static str| {
            monitor().await.map(|_| (content_type, Bytes::from(text)))
        };
        Ok(Some(match request.uri.path() {
            "/livez" => (TEXT, "live\n".into()),
            "/readyz" if self.0.stopping.is_cancelled() => {
                return Err(Error::unavailable("the node is stopping"));
            }
            "/readyz" => self.node()?.readiness.check().await.map(|()| (TEXT, "ready\n".into()))?,
            "/metrics" => {
                monitor().await?;
                let connections = [
                    self.0.client_connections.used() + self.0.etcd_connections.used(),
                    self.0.peer_connections.used(),
                ];
                (
                    "application/openmetrics-text; version=1.0.0; charset=utf-8",
                    self.node()?.metrics.render(connections).await.into(),
                )
            }
            "/overview.json" => {
                let access = monitor().await?;
                ("application/json", self.node()?.overview.get(&access).await.to_string().into())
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
