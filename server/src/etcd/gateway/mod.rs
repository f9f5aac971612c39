//! Plain HTTP: the JSON gateway, `/version` and `/health`.
//!
//! The gateway knows no call by name. It takes its routes and its messages from the descriptors, and makes a gRPC call
//! to this same port, in memory.

mod json;

use std::{collections::HashMap, convert::Infallible};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future, stream};
use http_body::Frame;
use http_body_util::StreamBody;
use prost_reflect::MethodDescriptor;
use serde_json::{Value, json};
use tokio::sync::oneshot;
use tonic::{
    Code, Status,
    body::Body,
    client::Grpc,
    codegen::http::{
        HeaderMap, HeaderName, Method, Request, Response, StatusCode, header, request::Parts,
    },
    metadata::MetadataMap,
};

use self::json::{Encoded, Requests};
use super::{
    CLUSTER_VERSION, VERSION,
    port::{EtcdPort, path_of},
    unserved,
};
use crate::rpc::{OwnNames, Service, respond};

const JSON: &str = "application/json";

pub(super) struct Gateway {
    service: Service,
    /// By the path after the version.
    routes: HashMap<String, MethodDescriptor>,
    own_names: OwnNames,
}

impl Gateway {
    pub fn new<'a>(
        service: Service,
        methods: impl Iterator<Item = &'a MethodDescriptor>,
        own_names: OwnNames,
    ) -> Self {
        let mut routes = HashMap::new();
        for method in methods {
            let option =
                method.parent_pool().get_extension_by_name("gateway.path").expect("it is imported");
            let paths = method.options().get_extension(&option).into_owned();
            for path in paths.as_list().into_iter().flatten().filter_map(|path| path.as_str()) {
                routes.insert(path.into(), method.clone());
            }
        }
        Self { service, routes, own_names }
    }

    pub async fn serve(&self, port: &EtcdPort, request: Request<Body>) -> Response<Body> {
        let (head, body) = request.into_parts();
        self.route(port, head, body).await.unwrap_or_else(|status| {
            let (message, code) = (status.message(), status.code());
            page(
                http_status(code),
                json!({ "error": message, "message": message, "code": code as i32 }),
            )
        })
    }

    async fn route(
        &self,
        port: &EtcdPort,
        head: Parts,
        body: Body,
    ) -> Result<Response<Body>, Status> {
        // Clients post with any content type, as a form on a web page can. But a browser says where that page is from.
        if head.headers.contains_key(header::ORIGIN) {
            return Err(Status::permission_denied(
                "neap: the gateway takes no requests from web pages",
            ));
        }
        let refuse = |error| Status::permission_denied(format!("neap: {error}"));
        self.service.check_host(&head, &self.own_names).map_err(refuse)?;
        let path = head.uri.path();
        let call = ["/v3/", "/v3beta/"].iter().find_map(|version| path.strip_prefix(version));
        Ok(match (path, call) {
            ("/version", _) => page(
                StatusCode::OK,
                json!({ "etcdserver": VERSION, "etcdcluster": CLUSTER_VERSION }),
            ),
            ("/health", _) => match async { self.service.node()?.readiness.check().await }.await {
                Ok(()) => page(StatusCode::OK, json!({ "health": "true", "reason": "" })),
                Err(why) => page(
                    StatusCode::SERVICE_UNAVAILABLE,
                    json!({ "health": "false", "reason": why.to_string() }),
                ),
            },
            (_, None) => {
                return Err(Status::not_found("neap: the paths are /v3/..., /version and /health"));
            }
            (_, Some(_)) if head.method != Method::POST => page(
                StatusCode::METHOD_NOT_ALLOWED,
                json!({ "error": "neap: use POST", "code": Code::Unimplemented as i32 }),
            ),
            (_, Some(call)) => {
                let method = self.routes.get(call).ok_or_else(|| unserved::refusal(path))?;
                self.call(port, method, head, body).await?
            }
        })
    }

    async fn call(
        &self,
        port: &EtcdPort,
        method: &MethodDescriptor,
        mut head: Parts,
        body: Body,
    ) -> Result<Response<Body>, Status> {
        let path = path_of(method);
        head.headers = metadata(&head.headers);
        port.admit(&path, &mut head).await?;
        let budget = port.budget_for(&path).clone();
        let mut requests = Requests::new(body, method.input(), budget.clone())?;
        let first = requests.first().await?;

        // A request that cannot be read ends the responses, with its error.
        let (fail, failure) = oneshot::channel();
        let rest = stream::unfold((requests, fail), async |(mut requests, fail)| {
            match requests.next().await {
                Ok(request) => Some((request?, (requests, fail))),
                Err(status) => fail.send(status).map_or(None, |()| None),
            }
        });
        let requests = stream::iter([first]).chain(rest).take(if method.is_client_streaming() {
            usize::MAX
        } else {
            1
        });
        let request = tonic::Request::from_parts(
            MetadataMap::from_headers(head.headers),
            head.extensions,
            requests,
        );
        let mut grpc = Grpc::new(port.clone()).max_decoding_message_size(usize::MAX);
        let path = path.try_into().map_err(|_| Status::internal("a method has no path"))?;
        let mut responses = grpc.streaming(request, path, Encoded).await?.into_inner();

        let output = method.output();
        if !method.is_server_streaming() {
            let response =
                responses.message().await?.ok_or_else(|| Status::internal("no response"))?;
            return Ok(respond(
                StatusCode::OK,
                JSON,
                json::print(&output, response, ["", ""], &budget)?,
            ));
        }
        let failure =
            stream::once(failure).filter_map(|status| future::ready(status.ok().map(Err)));
        let results = responses.and_then(move |response| {
            future::ready(json::print(&output, response, ["{\"result\":", "}\n"], &budget))
        });
        let lines =
            stream::unfold(Some(stream::select(results, failure).boxed()), async |results| {
                let mut results = results?;
                Some(match results.next().await? {
                    Ok(line) => (line, Some(results)),
                    Err(status) => (error_line(status), None),
                })
            });
        let body = StreamBody::new(lines.map(|line| Ok::<_, Infallible>(Frame::data(line))));
        Ok(respond(StatusCode::OK, JSON, "").map(|_| Body::new(body)))
    }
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
