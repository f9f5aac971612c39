//! Plain HTTP requests to a node, over the same kind of connection as the gRPC stubs, with its TLS and its token.

use std::io::BufRead;

use anyhow::{Context, Result};
use bytes::{Buf, Bytes};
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
    unread: Bytes,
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
    Ok(Response { status: head.status.as_u16(), headers: head.headers, body, unread: Bytes::new() })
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

    /// The next line, without its end. `None` once the body has ended.
    pub async fn line(&mut self) -> Result<Option<String>> {
        let mut line = Vec::new();
        while line.pop_if(|last| *last == b'\n').is_none() {
            if self.unread.is_empty() {
                match within_patience("a line", self.body.try_next()).await? {
                    Some(piece) => self.unread = piece,
                    None if line.is_empty() => return Ok(None),
                    None => break,
                }
            }
            (&mut self.unread).reader().read_until(b'\n', &mut line)?;
        }
        Ok(Some(String::from_utf8(line)?))
    }

    /// The next server-sent event or progress mark, without its blank line. `None` once the stream has ended.
    pub async fn event(&mut self) -> Result<Option<String>> {
        let mut lines = Vec::new();
        while let Some(line) = self.line().await? {
            if line.is_empty() {
                return Ok(Some(lines.join("\n")));
            }
            lines.push(line);
        }
        Ok(None)
    }
}
