//! Plain HTTP: the JSON gateway, `/version`, the probes and the metrics.
//!
//! The gateway knows no call by name. It takes its paths and its messages from the descriptors, and uses the routes
//! of gRPC.

mod printer;
mod requests;

use std::{collections::HashMap, mem, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, stream};
use neap_proto::Error;
use prost_reflect::{DescriptorPool, MethodDescriptor};
use serde_json::{Value, json};
use tonic::{
    Code, Status,
    body::Body,
    codegen::http::{
        HeaderMap, HeaderName, Method, Request, Response, StatusCode, Uri, Version, header,
        request::Parts,
    },
};

use self::{printer::Printer, requests::Requests};
use super::{route, session, unserved};
use crate::{
    api::{
        Api, ApiError, CALL_OVERHEAD_BYTES, Inbound, Outbound, RequestBody, Wire, etcd::VERSION,
    },
    grpc::parse_timeout,
    host::blocking_if,
    http::{Http, JSON, OwnNames, finish, respond, respond_in_pieces},
};

const CLUSTER_VERSION: &str = "3.5.0";

pub(super) struct Gateway {
    api: Arc<Api>,
    /// By the path after the version.
    methods: HashMap<String, MethodDescriptor>,
    own_names: OwnNames,
    /// For the pages that the client port has too.
    pages: Http,
}

impl Gateway {
    pub fn new(api: &Arc<Api>, own_names: OwnNames) -> Self {
        let pool = DescriptorPool::decode(neap_etcd_proto::DESCRIPTOR)
            .expect("it was compiled with this program");
        let (option, mut methods) =
            (pool.get_extension_by_name("gateway.path").expect("it is imported"), HashMap::new());
        for method in pool.services().flat_map(|service| service.methods().collect::<Vec<_>>()) {
            let paths = method.options().get_extension(&option).into_owned();
            for path in paths.as_list().into_iter().flatten().filter_map(|path| path.as_str()) {
                methods.insert(path.into(), method.clone());
            }
        }
        Self { api: api.clone(), methods, pages: Http::new(api, own_names.clone()), own_names }
    }

    pub async fn serve(&self, request: Request<Body>) -> Response<Body> {
        let (mut head, body) = request.into_parts();
        // Its host has been masked, and needs no check: a browser uses HTTP/2 only with a certificate for that host.
        if head.version == Version::HTTP_2 {
            head.uri = head.uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();
        }
        let mut body = RequestBody::new(body);
        let response = self.route(&head, &mut body).await.unwrap_or_else(|status| {
            let (message, code) = (status.message(), status.code());
            page(
                http_status(code),
                json!({ "error": message, "message": message, "code": code as i32 }),
            )
        });
        finish(&head, body, response).await
    }

    async fn route(&self, head: &Parts, body: &mut RequestBody) -> Result<Response<Body>, Status> {
        // Clients post with any content type, as a form on a web page can. But a browser says where that page is from.
        if head.headers.contains_key(header::ORIGIN) {
            return Err(Status::permission_denied(
                "neap: the gateway takes no requests from web pages",
            ));
        }
        let refuse = |error| Status::permission_denied(format!("neap: {error}"));
        self.own_names.check_on_loopback(&self.api, head).map_err(refuse)?;
        let path = head.uri.path();
        let call = ["/v3/", "/v3beta/"].iter().find_map(|version| path.strip_prefix(version));
        Ok(match (path, call) {
            ("/version", _) => page(
                StatusCode::OK,
                json!({ "etcdserver": VERSION, "etcdcluster": CLUSTER_VERSION }),
            ),
            ("/health", _) => self.health(head.uri.query().unwrap_or_default()).await,
            ("/livez" | "/readyz" | "/metrics", _) => self.pages.serve_page(head).await,
            (_, None) => {
                let paths =
                    "neap: the paths are /v3/..., /version, /health, /livez, /readyz and /metrics";
                return Err(Status::not_found(paths));
            }
            (_, Some(_)) if head.method != Method::POST => page(
                StatusCode::METHOD_NOT_ALLOWED,
                json!({ "error": "neap: use POST", "code": Code::Unimplemented as i32 }),
            ),
            (_, Some(call)) => {
                let method = self.methods.get(call).ok_or_else(|| unserved::refusal(path))?;
                self.call(method, head, body).await.map_err(ApiError::into_etcd_status)?
            }
        })
    }

    /// With `serializable=true` it asks about this node alone, and needs no quorum.
    async fn health(&self, query: &str) -> Response<Body> {
        let checked = match query.split('&').any(|pair| pair == "serializable=true") {
            true => self.api.check_well(),
            false => self.api.check_ready().await,
        };
        match checked {
            Ok(()) => page(StatusCode::OK, json!({ "health": "true", "reason": "" })),
            Err(why) => page(
                StatusCode::SERVICE_UNAVAILABLE,
                json!({ "health": "false", "reason": why.to_string() }),
            ),
        }
    }

    async fn call(
        &self,
        method: &MethodDescriptor,
        head: &Parts,
        body: &mut RequestBody,
    ) -> Result<Response<Body>, ApiError> {
        let (path, metadata) = (
            format!("/{}/{}", method.parent_service().full_name(), method.name()),
            metadata(&head.headers),
        );
        let route = route(&path).ok_or_else(|| Error::internal("a method has no route"))?;
        let mut session = session(&self.api, &path, &metadata, &head.extensions).await?;
        session.timeout = metadata.get("grpc-timeout").and_then(parse_timeout);

        let mut inbound = Inbound::new(
            session,
            head,
            mem::take(body),
            Some(Box::new(Requests::new(method.input()))),
        );
        let (answer, admitted) = (route(&mut inbound).await, inbound.admitted());
        *body = mem::take(&mut inbound.body);
        let is_stream = method.is_server_streaming();
        let printer = Printer::new(
            method.output(),
            if is_stream { ["{\"result\":", "}\n"] } else { ["", ""] },
        );
        let (resource, chunks) = match answer? {
            Outbound::Whole(message) => {
                return Ok(respond(
                    StatusCode::OK,
                    JSON,
                    admitted.send_whole(print(printer, message.into()).await?.0),
                ));
            }
            Outbound::Stream(resource, chunks) => (resource, chunks),
        };
        let texts = stream::try_unfold(Some((chunks, printer)), move |rest| async move {
            let Some((mut chunks, printer)) = rest else { return Ok(None) };
            match chunks.next().await {
                None => Ok(None),
                Some(Ok(chunk)) => {
                    let (text, printer) = print(printer, chunk).await?;
                    Ok(Some((text.into(), Some((chunks, printer)))))
                }
                // Only a broken connection can tell the caller that a message will not end.
                Some(Err(failure)) if printer.is_inside_a_message() => Err(failure),
                Some(Err(failure)) => {
                    Ok(Some((error_line(failure.into_etcd_status()).into(), None)))
                }
            }
        });
        Ok(respond_in_pieces(JSON, admitted.send(Outbound::Stream(resource, texts.boxed()))))
    }
}

async fn print(mut printer: Printer, chunk: Wire) -> Result<(Bytes, Printer), Error> {
    blocking_if(chunk.len() > CALL_OVERHEAD_BYTES, move || {
        let mut text = Vec::with_capacity(chunk.len() * 3 / 2);
        let printed =
            chunk.into_pieces().iter().try_for_each(|piece| printer.print(piece, &mut text));
        printed.ok_or_else(|| Error::internal("a response does not fit its descriptor"))?;
        Ok((text.into_boxed_slice().into(), printer))
    })
    .await
}

/// The headers that go on to the call.
fn metadata(headers: &HeaderMap) -> HeaderMap {
    let passed_on = headers.iter().filter_map(|(name, value)| {
        let name = name.as_str().strip_prefix("grpc-metadata-").unwrap_or(name.as_str());
        let known = ["authorization", "token", "hasleader", "grpc-timeout"]
            .into_iter()
            .find(|known| *known == name)?;
        Some((HeaderName::from_static(known), value.clone()))
    });
    passed_on.collect()
}

fn page(status: StatusCode, content: Value) -> Response<Body> {
    respond(status, JSON, content.to_string())
}

fn error_line(status: Status) -> Bytes {
    let http = http_status(status.code());
    let error = json!({
        "grpc_code": status.code() as i32,
        "http_code": http.as_u16(),
        "message": status.message(),
        "http_status": http.canonical_reason(),
    });
    format!("{}\n", json!({ "error": error })).into()
}

fn http_status(code: Code) -> StatusCode {
    match code {
        Code::InvalidArgument | Code::OutOfRange => StatusCode::BAD_REQUEST,
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::FailedPrecondition => StatusCode::PRECONDITION_FAILED,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}
