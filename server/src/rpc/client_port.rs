//! The client port: sorts gRPC from plain HTTP, and authenticates before any body is read.

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::Arc,
    task::{Context, Poll},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use futures::future::BoxFuture;
use neap_proto::{
    Error, Result,
    v1::{admin_server::AdminServer, kv_server::KvServer},
};
use tonic::{
    Status,
    body::Body,
    codegen::http::{HeaderMap, Request, Response, Version, header},
    service::Routes,
};
use tower::Service as _;

use super::{Service, Shape, admission};
use crate::auth::Caller;

#[derive(Clone)]
pub(super) struct ClientPort(pub Arc<Services>);

pub(super) struct Services {
    pub service: Service,
    pub kv: KvServer<Service>,
    /// For administrators, whose restores are large. Other callers find it in `others`.
    pub admin: AdminServer<Service>,
    /// Every other gRPC service.
    pub others: Routes,
}

impl tower::Service<Request<Body>> for ClientPort {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let services = self.0.clone();
        if !is_grpc(&request) {
            return Box::pin(async move { Ok(services.service.serve_http(request).await) });
        }
        Box::pin(async move {
            Ok(services.grpc(request).await.unwrap_or_else(|error| Status::from(error).into_http()))
        })
    }
}

/// A web page can make a browser post any bytes to a local port, but not with this type.
pub(crate) fn is_grpc(request: &Request<Body>) -> bool {
    let content_type = request.headers().get(header::CONTENT_TYPE);
    request.version() == Version::HTTP_2
        && content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}

impl Services {
    async fn grpc(&self, request: Request<Body>) -> Result<Response<Body>> {
        let (mut head, body) = request.into_parts();
        // Health and reflection say nothing of the data, and load balancers have no token.
        if !head.uri.path().starts_with("/grpc.") {
            let caller =
                self.service.authenticate(secret(&head.headers), head.extensions.get()).await?;
            let administers =
                caller.access.is_admin() && head.uri.path().starts_with("/neap.v1.Admin/");
            head.extensions.insert(caller);
            if administers {
                let Ok(response) = self.admin.clone().call(Request::from_parts(head, body)).await;
                return Ok(response);
            }
        }
        let request = Request::from_parts(head, body);
        // Health checks and the operator's calls must get through to a node that is flooded.
        if !request.uri().path().starts_with("/neap.v1.Kv/") {
            let Ok(response) = self.others.clone().call(request).await;
            return Ok(response);
        }
        // These have a read set.
        let shape = match request.uri().path() {
            "/neap.v1.Kv/Write" => Shape(|tag| (tag == 2).then_some(Shape::FLAT)),
            "/neap.v1.Kv/Get" => Shape(|tag| (tag == 7).then_some(Shape::FLAT)),
            _ => Shape::FLAT,
        };
        admission::serve_within_budget(
            request,
            &self.service.0.call_bytes,
            shape,
            |request| async {
                let Ok(response) = self.kv.clone().call(request).await;
                response
            },
        )
        .await
    }
}

impl Service {
    pub(crate) async fn authenticate(
        &self,
        secret: Option<Vec<u8>>,
        from: Option<&SocketAddr>,
    ) -> Result<Caller> {
        let (node, address) =
            (self.node()?, *from.ok_or_else(|| Error::internal("the connection has no address"))?);
        let access = node.authenticator.authenticate(secret.as_deref()).await;
        Ok(Caller {
            access: access.inspect_err(|error| node.activity.record_error(error, "", address))?,
            address,
        })
    }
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
