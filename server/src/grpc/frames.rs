//! gRPC's framing: each message is preceded by whether it is compressed, and by its length.
//!
//! That length is charged before the rest is read. A compressed message is charged again as it is inflated.

use std::{
    convert::Infallible,
    io::{self, Read, Write},
    mem,
    time::Duration,
};

use bytes::{Buf, Bytes};
use futures::{FutureExt, Stream, StreamExt, future::BoxFuture, stream};
use http_body::Frame;
use http_body_util::StreamBody;
use neap_proto::{Error, Result, limits};
use prost::encoding::{WireType, decode_key, decode_varint};
use tonic::{
    Status,
    body::Body,
    codegen::http::{HeaderMap, HeaderValue, Request, Response, header},
};

use crate::{
    api::{Allowance, ApiError, Framing, Inbound, PREFIX_BYTES, RequestBody, Route, Session},
    host::blocking,
};

const INFLATE_STEP_BYTES: usize = 64 << 10;

/// Answers one gRPC call. `status` puts an error in the terms of the service.
pub(crate) async fn answer(
    mut session: Session,
    request: Request<Body>,
    route: Route,
    status: fn(ApiError) -> Status,
) -> Result<Response<Body>, Status> {
    let (head, body) = request.into_parts();
    let takes_gzip = match head.headers.get("grpc-encoding").map(HeaderValue::as_bytes) {
        None | Some(b"identity") => false,
        Some(b"gzip") => true,
        Some(_) => {
            let mut refusal = Status::unimplemented("the only compression that is served is gzip");
            refusal
                .metadata_mut()
                .insert("grpc-accept-encoding", "gzip,identity".try_into().expect("it is ASCII"));
            return Err(refusal);
        }
    };
    session.timeout = head.headers.get("grpc-timeout").and_then(parse_timeout);
    let frames = Box::new(Frames { takes_gzip, last_bytes: 0 });
    let mut inbound = Inbound::new(session, &head, RequestBody::new(body), Some(frames));
    let answer = route(&mut inbound).await.map_err(status)?;
    Ok(respond(inbound.admitted().send(answer), status))
}

fn respond(
    pieces: impl Stream<Item = Result<Bytes, ApiError>> + Send + 'static,
    status: fn(ApiError) -> Status,
) -> Response<Body> {
    let trailers = |status: Status| {
        let mut trailers = HeaderMap::new();
        status.add_header(&mut trailers).expect("a status is encoded to fit in headers");
        Frame::trailers(trailers)
    };
    // The connection takes nothing after the first trailers.
    let frames = pieces
        .map(move |piece| piece.map_or_else(|failure| trailers(status(failure)), Frame::data));
    let frames = frames.chain(stream::iter([Status::ok("")]).map(trailers));
    let mut response = Response::new(Body::new(StreamBody::new(frames.map(Ok::<_, Infallible>))));
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

pub(crate) fn parse_timeout(header: &HeaderValue) -> Option<Duration> {
    let (amount, unit) = header.to_str().ok()?.split_at_checked(header.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(amount.parse().ok()?)
}

struct Frames {
    takes_gzip: bool,
    /// The last message stays in the body until the next is asked for, so that one that is refused can be [skimmed](Skim).
    last_bytes: usize,
}

impl Framing for Frames {
    fn next<'a>(
        &'a mut self,
        body: &'a mut RequestBody,
        mut allowance: Allowance,
    ) -> BoxFuture<'a, Result<Option<(Bytes, Allowance)>>> {
        async move {
            body.consume(mem::take(&mut self.last_bytes));
            let Some(prefix) = body.peek(PREFIX_BYTES).await? else { return Ok(None) };
            let (flag, length) = (prefix[0], (&prefix[1..]).get_u32() as usize);
            allowance.check_length("is", length)?;
            allowance.take(length)?;
            let Some(framed) = body.peek(PREFIX_BYTES + length).await? else { return Ok(None) };
            self.last_bytes = PREFIX_BYTES + length;
            let message = framed.slice(PREFIX_BYTES..self.last_bytes);
            match flag {
                0 => Ok(Some((message, allowance))),
                1 if self.takes_gzip => {
                    blocking(move || inflate(&message, allowance)).await.map(Some)
                }
                _ => Err(Error::invalid(
                    "the request is marked as compressed, and `grpc-encoding` is not gzip",
                )),
            }
        }
        .boxed()
    }

    fn leads_with_a_request(&self) -> bool {
        false
    }
}

fn inflate(compressed: &[u8], mut allowance: Allowance) -> Result<(Bytes, Allowance)> {
    let (mut source, mut message) = (flate2::bufread::MultiGzDecoder::new(compressed), Vec::new());
    loop {
        let step = source.by_ref().take(INFLATE_STEP_BYTES as u64).read_to_end(&mut message);
        let step = step
            .map_err(|error| Error::invalid(format!("the request is not valid gzip: {error}")))?;
        allowance.check_length("inflates to at least", message.len())?;
        allowance.take(step)?;
        if step < INFLATE_STEP_BYTES {
            return Ok((message.into(), allowance));
        }
    }
}

/// Goes through a `WriteRequest` that was refused before it was decoded. Returns the transaction that it was to commit.
pub(super) async fn skim_for_commit(body: &mut RequestBody) -> Option<String> {
    let is_compressed = body.peek(PREFIX_BYTES).now_or_never()?.ok()??[0] == 1;
    body.consume(PREFIX_BYTES);
    let mut skim = Skim::default();
    if is_compressed {
        let mut inflater = flate2::write::MultiGzDecoder::new(&mut skim);
        body.drain(|piece| inflater.write_all(piece).is_ok()).await;
    } else {
        body.drain(|piece| skim.write_all(piece).is_ok()).await;
    }
    skim.txn.filter(|_| skim.commits)
}

/// Finds the fields `txn` and `commit` as the bytes of a `WriteRequest` pass, and keeps no others.
#[derive(Default)]
struct Skim {
    /// The start of a field.
    head: Vec<u8>,
    to_skip: usize,
    passed: usize,
    txn: Option<String>,
    commits: bool,
}

impl Skim {
    const TXN_TAG: u32 = 3;
    const COMMIT_TAG: u32 = 7;
    /// Enough for a transaction's token.
    const HEAD_BYTES: usize = 256;

    /// Takes in the field that `head` starts, if enough of it has come.
    fn take_field(&mut self) -> Option<()> {
        let mut rest = &self.head[..];
        match decode_key(&mut rest).ok()? {
            (Self::COMMIT_TAG, WireType::Varint) => {
                self.commits = decode_varint(&mut rest).ok()? != 0
            }
            (Self::TXN_TAG, WireType::LengthDelimited) => {
                let length = decode_varint(&mut rest).ok()? as usize;
                self.txn = Some(String::from_utf8_lossy(rest.get(..length)?).into());
            }
            (_, WireType::LengthDelimited) => {
                self.to_skip = decode_varint(&mut rest).ok()? as usize
            }
            (_, WireType::SixtyFourBit) => self.to_skip = 8,
            (_, WireType::ThirtyTwoBit) => self.to_skip = 4,
            _ => drop(decode_varint(&mut rest).ok()?),
        }
        self.head.clear();
        Some(())
    }
}

impl Write for Skim {
    /// It takes nothing more once the request is malformed, or far past its limit.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = match bytes.first() {
            _ if self.head.len() > Self::HEAD_BYTES || self.passed > 8 * limits::REQUEST_BYTES => 0,
            Some(&byte) if self.to_skip == 0 => {
                self.head.push(byte);
                self.take_field();
                1
            }
            _ => {
                let skipped = self.to_skip.min(bytes.len());
                self.to_skip -= skipped;
                skipped
            }
        };
        self.passed += taken;
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
