//! gRPC's framing: each message is preceded by whether it is compressed, and by its length.
//!
//! That length is charged before the rest is read. A compressed message is charged again as it is inflated.

use std::{convert::Infallible, io::Read, mem, time::Duration};

use bytes::{Buf, Bytes};
use futures::{FutureExt, Stream, StreamExt, future::BoxFuture, stream};
use http_body::Frame;
use http_body_util::StreamBody;
use neap_proto::{Error, Result};

use tonic::{
    Status,
    body::Body,
    codegen::http::{HeaderMap, HeaderValue, Request, Response, header},
};

use super::skim;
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
    let frames =
        Box::new(Frames { takes_gzip, writes_at: skim::writes_in(head.uri.path()), last_bytes: 0 });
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
    writes_at: Option<&'static [u32]>,
    /// The last message stays in the body until the next is asked for, so that one that is refused can be [skimmed](skim).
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

    fn commits_in_refused<'a>(
        &self,
        body: &'a mut RequestBody,
    ) -> Option<BoxFuture<'a, Vec<String>>> {
        Some(skim::commits_in(body, self.writes_at?).boxed())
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
