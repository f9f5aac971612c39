//! Plain HTTP requests to a node, over the same kind of connection as the gRPC stubs, with its TLS and its token.

use anyhow::{Context, Result};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future::poll_fn, stream::BoxStream};
use http_body_util::{BodyExt, Full};
use serde_json::Value;
use tonic::{
    body::Body,
    codegen::{
        Service,
        http::{HeaderMap, Request},
    },
};

use crate::{Wire, within_patience};

/// A response whose body is still to be read.
pub struct Response {
    pub status: u16,
    headers: HeaderMap,
    body: BoxStream<'static, Result<Bytes>>,
    unread: Vec<u8>,
}

/// `request` is a method and a path, as in `GET /v1/kv`.
pub async fn send(
    mut wire: Wire,
    request: &str,
    headers: &[(&str, &str)],
    body: impl AsRef<[u8]>,
) -> Result<Response> {
    let (method, path) = request.split_once(' ').context("no method")?;
    let head = Request::builder().method(method).uri(path);
    let head = headers.iter().fold(head, |head, &(name, value)| head.header(name, value));
    let request = head.body(Body::new(Full::new(Bytes::copy_from_slice(body.as_ref()))))?;
    poll_fn(|cx| Service::<Request<Body>>::poll_ready(&mut wire, cx)).await?;
    let (head, body) = wire.call(request).await?.into_parts();
    let body = body.into_data_stream().err_into().boxed();
    Ok(Response { status: head.status.as_u16(), headers: head.headers, body, unread: Vec::new() })
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub async fn bytes(self) -> Result<Vec<u8>> {
        Ok(within_patience("the body", self.body.try_collect::<Vec<_>>()).await?.concat())
    }

    pub async fn json(self) -> Result<Value> {
        Ok(serde_json::from_slice(&self.bytes().await?)?)
    }

    /// The next server-sent event or progress mark, without its blank line. `None` once the stream has ended.
    pub async fn event(&mut self) -> Result<Option<String>> {
        let mut searched = 0;
        loop {
            if let Some(at) = self.unread[searched..].windows(2).position(|pair| pair == b"\n\n") {
                let event = String::from_utf8(self.unread.drain(..searched + at + 2).collect())?;
                return Ok(Some(event.trim_end().into()));
            }
            searched = self.unread.len().saturating_sub(1);
            match within_patience("an event", self.body.try_next()).await? {
                Some(piece) => self.unread.extend(piece),
                None => return Ok(None),
            }
        }
    }
}
