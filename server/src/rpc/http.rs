//! Plain HTTP on the client port: the probes, the metrics and the status page. All of it is read-only.

use std::net::IpAddr;

use bytes::Bytes;
use http_body_util::Full;
use neap_proto::{Error, ErrorKind, Result, text};
use tonic::{
    body::Body,
    codegen::http::{
        HeaderValue, Method, Response, StatusCode, header, request::Parts, uri::Authority,
    },
};

use super::Service;

const TEXT: &str = "text/plain; charset=utf-8";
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
        let page = async {
            self.check_host(&request, &self.0.loopback_names)
                .map(|()| self.get_page(&request))?
                .await
        };
        match page.await {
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

    /// With no token to ask for, a node on loopback is private only because other machines cannot reach it. But a
    /// web page elsewhere can point its own name there, and a browser then lets it read the answers.
    pub(crate) fn check_host(
        &self,
        request: &Parts,
        loopback_names: &Option<Vec<String>>,
    ) -> Result<()> {
        let names = loopback_names.as_ref().filter(|_| self.0.credentials.root().is_none());
        let header = request.headers.get(header::HOST).map(HeaderValue::as_bytes);
        let named = request.uri.authority().map(|named| named.as_str().as_bytes()).or(header);
        let (Some(names), Some(named)) = (names, named) else { return Ok(()) };
        let is_own = |host: &str| {
            let host = host.trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase();
            host.parse::<IpAddr>().is_ok()
                || host.rsplit('.').next() == Some("localhost")
                || names.iter().any(|name| name.eq_ignore_ascii_case(&host))
        };
        if Authority::try_from(named).is_ok_and(|named| is_own(named.host())) {
            return Ok(());
        }
        let why = format!(
            "this node has no access token, so it answers only under localhost, an IP address, or the host in \
             --listen or --advertise; not under {}",
            text::quote(named)
        );
        Err(self.refused(Error::new(ErrorKind::PermissionDenied, why), "", request))
    }

    fn refused(&self, error: Error, token: &str, request: &Parts) -> Error {
        if let (Ok(node), Some(&from)) = (self.node(), request.extensions.get()) {
            node.activity.record_error(&error, token, from);
        }
        error
    }

    async fn get_page(&self, request: &Parts) -> Result<Option<(&'static str, Bytes)>> {
        let monitor = async || {
            let access = self
                .authenticate(super::secret(&request.headers), request.extensions.get())
                .await?
                .access;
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
