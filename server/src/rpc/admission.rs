//! Admission control: bounds the memory that calls take, before they are decoded.
//!
//! gRPC announces each message's length ahead of it. That length is charged to the node's budget, and
//! the call is answered *busy*, or with the limit's error, without the rest being read. A compressed
//! message is charged again as it is inflated.

use std::{
    io::Read,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::{Buf, Bytes, BytesMut};

use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, Full};
use neap_proto::{Error, Result, limits};
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use tokio::time::{Instant, timeout_at};
use tonic::{
    Status,
    body::Body,
    codegen::http::{Request, Response, request::Parts},
};

use crate::budget::{Budget, Charge};

/// What any call takes, however small: its task, its headers and its buffers.
pub(crate) const CALL_OVERHEAD_BYTES: usize = 16 << 10;
/// A request is held as it arrived, decoded, and encoded for the log.
const COPIES: usize = 3;
const DECODED_ITEM_BYTES: usize = 96;
const PREFIX_BYTES: usize = 5;
/// A caller that announces a message and does not send it holds its charge for this long.
const RECEIVE_TIMEOUT: Duration = Duration::from_secs(60);
/// Each time that this much arrives, the caller has a second more.
const SLOW_LINK_BYTES_PER_S: usize = 8 << 10;
const INFLATE_STEP_BYTES: usize = 64 << 10;
const DISCARD_TIMEOUT: Duration = Duration::from_secs(1);

/// Which fields of a message are messages whose own fields must be counted too, and the same for each of those.
#[derive(Clone, Copy)]
pub(crate) struct Shape(pub fn(u32) -> Option<Shape>);

impl Shape {
    pub const FLAT: Self = Self(|_| None);
}

/// Has `serve` answer a call with one request, if the budget allows.
pub(crate) async fn serve_within_budget<F: Future<Output = Response<Body>>>(
    request: Request<Body>,
    budget: &Arc<Budget>,
    shape: Shape,
    serve: impl FnOnce(Request<Body>) -> F,
) -> Result<Response<Body>> {
    let takes_gzip = request.headers().get("grpc-encoding").is_some_and(|name| name == "gzip");
    let (head, body) = request.into_parts();
    let (message, charge) = receive(body, charge_for(&head, budget)?, shape, takes_gzip).await?;
    let response = serve(Request::from_parts(head, Body::new(Full::new(message)))).await;
    Ok(charged_until_sent(response, charge))
}

/// What a call takes before any of its body is read.
pub(super) fn charge_for(head: &Parts, budget: &Arc<Budget>) -> Result<Charge> {
    let url = head.uri.path_and_query().map_or(0, |url| url.as_str().len());
    let headers: usize =
        head.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    budget.charge(CALL_OVERHEAD_BYTES + url * COPIES + headers)
}

/// `charge` is that of the request, which is no longer held.
pub(super) fn charged_until_sent(
    mut response: Response<Body>,
    mut charge: Charge,
) -> Response<Body> {
    // Less than before, so that all the watches that may be open leave room for other calls.
    charge.set(CALL_OVERHEAD_BYTES / 2);
    let _charges = (charge, response.extensions_mut().remove());
    response.map(|body| Body::new(Charged { body, _charges }))
}

fn incomplete() -> Error {
    Error::unavailable("the request did not arrive whole")
}

/// Reads the request's one message, prefix included.
async fn receive(
    mut body: Body,
    mut charge: Charge,
    shape: Shape,
    takes_gzip: bool,
) -> Result<(Bytes, Charge)> {
    let mut message = fill(&mut body, Bytes::new(), PREFIX_BYTES).await?;
    let length = (&message[1..]).get_u32() as usize;
    if length > limits::REQUEST_BYTES {
        let limit = limits::REQUEST_BYTES >> 20;
        return Err(Error::limit(format!(
            "the request is {length} bytes; the limit is {limit} MiB"
        )));
    }
    charge.grow(length * COPIES)?;
    message = fill(&mut body, message, PREFIX_BYTES + length).await?.slice(..PREFIX_BYTES + length);
    if takes_gzip && message[0] == 1 {
        (message, charge) =
            crate::host::blocking(move || inflate(&message[PREFIX_BYTES..], charge)).await?;
    }
    if message.len() > CALL_OVERHEAD_BYTES / DECODED_ITEM_BYTES {
        let items = count_items(&message[PREFIX_BYTES..], shape, 0);
        if items > limits::REQUEST_ITEMS {
            let limit = limits::REQUEST_ITEMS;
            return Err(Error::limit(format!(
                "the request has {items} keys, ranges and mutations; the limit is {limit}"
            )));
        }
        charge.grow(items * DECODED_ITEM_BYTES)?;
    }
    Ok((message, charge))
}

/// The message as if it had not been compressed, prefix included.
fn inflate(compressed: &[u8], mut charge: Charge) -> Result<(Bytes, Charge)> {
    let mut source = flate2::bufread::MultiGzDecoder::new(compressed);
    let mut message = vec![0; PREFIX_BYTES];
    loop {
        let step = source.by_ref().take(INFLATE_STEP_BYTES as u64).read_to_end(&mut message);
        let step = step
            .map_err(|error| Error::invalid(format!("the request is not valid gzip: {error}")))?;
        let length = message.len() - PREFIX_BYTES;
        if length > limits::REQUEST_BYTES {
            let limit = limits::REQUEST_BYTES >> 20;
            return Err(Error::limit(format!(
                "the request inflates to more than the limit of {limit} MiB"
            )));
        }
        charge.grow(step * COPIES)?;
        if step < INFLATE_STEP_BYTES {
            message[1..PREFIX_BYTES].copy_from_slice(&(length as u32).to_be_bytes());
            return Ok((message.into(), charge));
        }
    }
}

/// Extends `start` from `body` until it has at least `bytes`.
async fn fill(body: &mut Body, mut start: Bytes, bytes: usize) -> Result<Bytes> {
    let began = Instant::now();
    let mut next = async |so_far| next_piece(body, began, so_far).await?.ok_or_else(incomplete);
    if start.is_empty() {
        start = next(0).await?;
    }
    if start.len() >= bytes {
        return Ok(start);
    }
    let mut whole = BytesMut::with_capacity(bytes);
    whole.extend_from_slice(&start);
    while whole.len() < bytes {
        whole.extend_from_slice(&next(whole.len()).await?);
    }
    Ok(whole.freeze())
}

/// `None` at the end of the body.
async fn next_piece(body: &mut Body, began: Instant, so_far: usize) -> Result<Option<Bytes>> {
    let earned = Duration::from_secs((so_far / SLOW_LINK_BYTES_PER_S) as u64);
    let deadline = (began + earned).min(Instant::now()) + RECEIVE_TIMEOUT;
    let frame = timeout_at(deadline, body.frame()).await.map_err(|_| incomplete())?;
    Ok(frame.transpose().map_err(|_| incomplete())?.and_then(|frame| frame.into_data().ok()))
}

/// Reads the body of a plain HTTP request, which need not announce its length. The largest is a value.
pub(super) async fn receive_plain(body: &mut Body, charge: &mut Charge) -> Result<Bytes> {
    let (began, mut whole) = (Instant::now(), BytesMut::new());
    loop {
        let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        if whole.len().saturating_add(announced) > limits::VALUE_BYTES {
            return Err(Error::limit(format!(
                "the body is too long; the limit on a value is {} MiB ({} bytes)",
                limits::VALUE_BYTES >> 20,
                limits::VALUE_BYTES
            )));
        }
        let Some(piece) = next_piece(body, began, whole.len()).await? else {
            return Ok(whole.freeze());
        };
        charge.grow(piece.len() * COPIES)?;
        whole.extend_from_slice(&piece);
    }
}

/// Drops what is left of a refused request's body, unless that is long in coming.
pub(super) async fn discard(mut body: Body) {
    let rest = async { while let Some(Ok(_)) = body.frame().await {} };
    timeout_at(Instant::now() + DISCARD_TIMEOUT, rest).await.ok();
}

/// Counts a message's fields, and those nested in it. It stops at a fault, or too deep, as decoding will.
fn count_items(mut message: &[u8], shape: Shape, depth: u32) -> usize {
    let mut items = 0;
    while let Ok((tag, wire_type)) = decode_key(&mut message) {
        items += 1;
        if let Some(inner) =
            shape.0(tag).filter(|_| wire_type == WireType::LengthDelimited && depth <= 100)
        {
            let mut rest = message;
            let nested =
                decode_varint(&mut rest).ok().and_then(|length| rest.get(..length as usize));
            items += count_items(nested.unwrap_or_default(), inner, depth + 1);
        }
        if skip_field(wire_type, tag, &mut message, DecodeContext::default()).is_err() {
            break;
        }
    }
    items
}

/// A response body that keeps its call charged until it has been sent or dropped.
struct Charged {
    body: Body,
    _charges: (Charge, Option<Arc<Charge>>),
}

impl http_body::Body for Charged {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> http_body::SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use neap_proto::v1::{Mutation, ReadSet, WriteRequest};
    use prost::Message;

    use super::*;

    #[test]
    fn items_are_counted_inside_the_read_set_but_not_inside_values() {
        let reads = ReadSet { keys: vec![Bytes::new(); 500], ..Default::default() };
        let put = Mutation::put("k".into(), reads.encode_to_vec().into());
        let request =
            WriteRequest { mutations: vec![put; 3], reads: Some(reads), ..Default::default() };
        assert_eq!(
            count_items(
                &request.encode_to_vec(),
                Shape(|tag| (tag == 2).then_some(Shape::FLAT)),
                0
            ),
            3 + 1 + 500
        );
    }
}
