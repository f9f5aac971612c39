//! Plain HTTP on the client port: the probes, the metrics and the status page. All of it is read-only.

use bytes::Bytes;
use http_body_util::Full;
use neap_proto::{Error, ErrorKind, Result};
use tonic::{
    body::Body,
    codegen::http::{HeaderValue, Method, Response, StatusCode, header, request::Parts},
};

use super::Service;

const TEXT: &str = "text/plain; charset=utf-8";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

fn respond(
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
    ];
    let headers =
        headers.into_iter().chain((status == StatusCode::UNAUTHORIZED).then_some(challenge));
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

impl Service {
    pub(super) async fn serve_http(&self, request: Parts) -> Response<Body> {
        if !matches!(request.method, Method::GET | Method::HEAD) {
            return respond(
                StatusCode::METHOD_NOT_ALLOWED,
                TEXT,
                "this port takes gRPC over HTTP/2, and GET\n",
            );
        }
        match self.get_page(&request).await {
            Ok(Some((content_type, body))) => respond(StatusCode::OK, content_type, body),
            Ok(None) => respond(
                StatusCode::NOT_FOUND,
                TEXT,
                "the pages are /, /metrics, /livez and /readyz\n",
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
                self.authenticate(&request.headers, request.extensions.get()).await?.access;
            access.monitor().map(|()| access)
        };
        let file = async |content_type, text: &'static str| {
            monitor().await.map(|_| (content_type, Bytes::from(text)))
        };
        Ok(Some(match request.uri.path() {
            "/livez" => (TEXT, "live\n".into()),
            "/readyz" => match !self.0.stopping.is_cancelled() && self.node()?.is_ready().await {
                true => (TEXT, "ready\n".into()),
                false => {
                    return Err(Error::unavailable(
                        "the node cannot serve linearizable reads just now",
                    ));
                }
            },
            "/metrics" => {
                monitor().await?;
                (
                    "application/openmetrics-text; version=1.0.0; charset=utf-8",
                    self.node()?.metrics().await.into(),
                )
            }
            "/overview.json" => {
                let access = monitor().await?;
                ("application/json", self.node()?.overview(&access).await.to_string().into())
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
