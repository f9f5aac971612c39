//! Admission control: charges a request's memory to its caller before the request is read or decoded.

use std::mem;

use bytes::{Bytes, BytesMut};
use futures::{
    FutureExt, StreamExt,
    future::{BoxFuture, OptionFuture},
    stream::{self, BoxStream},
};
use neap_proto::{Error, Result, limits};
use prost::{
    Message,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};
use tonic::codegen::http::request::Parts;

use super::{Admitted, ApiError, Call, Outbound, RequestBody, Session, outbound::Answer};
use crate::{
    caller::{Charge, Resource},
    host::blocking_if,
};

/// What any call takes, however small: its task, its headers and its buffers.
pub(crate) const CALL_OVERHEAD_BYTES: usize = 16 << 10;
/// How deep the messages in a request may be nested. The decoders give up soon after, with no clear cause.
const NESTING: usize = 64;
/// The largest request that is not charged to [`Resource::CallBytes`], unless it is an administrator's.
pub(super) const CONTROL_BYTES: usize = 4 << 10;
/// A request is held as it arrived, decoded, and encoded for the log.
const COPIES: usize = 3;
const DECODED_ITEM_BYTES: usize = 96;
/// A longer request is decoded on a thread that may block.
const QUICK_BYTES: usize = 128 << 10;

/// Answers the requests to one path.
pub(crate) type Route = for<'a> fn(&'a mut Inbound) -> BoxFuture<'a, Result<Outbound, ApiError>>;

/// How a way in finds the requests in a body.
pub(crate) trait Framing: Send {
    /// Returns the next request in protobuf's wire format, or `None` after the last.
    fn next<'a>(
        &'a mut self,
        body: &'a mut RequestBody,
        allowance: Allowance,
    ) -> BoxFuture<'a, Result<Option<(Bytes, Allowance)>>>;

    /// Whether a stream's first request comes before its answer begins.
    fn leads_with_a_request(&self) -> bool {
        false
    }

    /// The transactions that the request which has just been refused was to commit, if it can have any.
    fn commits_in_refused<'a>(&self, _: &'a mut RequestBody) -> Option<BoxFuture<'a, Vec<String>>> {
        None
    }
}

/// The memory that one request may take.
pub(crate) struct Allowance {
    /// The longest that it may be, in protobuf's wire format.
    pub max_bytes: usize,
    charge: Charge,
    /// To refuse a request on a stream would end the stream. Such a request is short, and there is one at a time.
    is_on_stream: bool,
}

impl Allowance {
    /// Charges for `bytes` more of the request.
    pub fn take(&mut self, bytes: usize) -> Result<()> {
        self.take_memory(bytes * COPIES)
    }

    pub fn take_memory(&mut self, bytes: usize) -> Result<()> {
        if self.is_on_stream {
            self.charge.set(self.charge.amount() + bytes);
            return Ok(());
        }
        self.charge.grow(bytes)
    }

    /// Fails if a request is too long. `is` says how long: "is", or "inflates to".
    pub fn check_length(&self, is: &str, bytes: usize) -> Result<()> {
        let limit = match self.max_bytes {
            max if bytes <= max => return Ok(()),
            max @ 0x10_0000.. => format!("{} MiB", max >> 20),
            max => format!("{} KiB", max >> 10),
        };
        Err(Error::limit(format!("the request {is} {bytes} bytes; the limit is {limit}")))
    }
}

/// Which fields of a message are messages whose own fields must be counted too, and the same for each of those.
#[derive(Clone, Copy)]
pub(crate) struct Shape(pub fn(u32) -> Option<Shape>);

impl Shape {
    pub const FLAT: Self = Self(|_| None);
}

/// A request whose caller is known, and whose body has not been read.
pub(crate) struct Inbound {
    pub session: Session,
    pub body: RequestBody,
    framing: Option<Box<dyn Framing>>,
    head_bytes: usize,
    charge: Option<Charge>,
}

impl Inbound {
    pub fn new(
        session: Session,
        head: &Parts,
        body: RequestBody,
        framing: Option<Box<dyn Framing>>,
    ) -> Self {
        let url = head.uri.path_and_query().map_or(0, |url| url.as_str().len());
        let headers = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len());
        let head_bytes = CALL_OVERHEAD_BYTES + url * COPIES + headers.sum::<usize>();
        Self { session, body, framing, head_bytes, charge: None }
    }

    /// The [`Route`] of a call with one request.
    pub fn unary<Q: Call>(&mut self) -> BoxFuture<'_, Result<Outbound, ApiError>> {
        async { Ok(self.one::<Q>().await?.call(&self.session).await?.into_outbound()) }.boxed()
    }

    /// Reads the call's one request.
    pub async fn one<Q: Call>(&mut self) -> Result<Q> {
        let may_be_long =
            matches!(Q::RESOURCE, Resource::CallBytes) || self.session.caller.access.is_admin();
        let max_bytes = if may_be_long { limits::REQUEST_BYTES } else { CONTROL_BYTES };
        let read = async {
            let (message, allowance) = self.first(Q::RESOURCE, max_bytes).await?;
            let (request, charge) = blocking_if(message.len() > QUICK_BYTES, move || {
                let charge = charge_for_items(&message, Q::SHAPE, allowance)?;
                Ok::<_, Error>((decode(message)?, charge))
            })
            .await?;
            self.charge = Some(charge);
            Ok(request)
        };
        match read.await {
            Ok(request) => Ok(request),
            Err(error) => {
                let commits = self
                    .framing
                    .as_ref()
                    .and_then(|framing| framing.commits_in_refused(&mut self.body));
                Err(Box::pin(refuse(&self.session, error, commits)).await)
            }
        }
    }

    async fn first(&mut self, resource: Resource, max_bytes: usize) -> Result<(Bytes, Allowance)> {
        let account = &self.session.caller.account;
        let allowance = Allowance {
            max_bytes,
            charge: account.charge(resource, self.head_bytes)?,
            is_on_stream: false,
        };
        let framing = self.framing.as_mut().ok_or_else(has_no_messages)?;
        let first = framing.next(&mut self.body, allowance).await?;
        let first = first.ok_or_else(|| Error::invalid("the call has no request"))?;
        account.add_bytes(first.0.len());
        Ok(first)
    }

    /// The requests of a stream, each of up to `max_bytes`.
    pub async fn many<Q: Message + Default + 'static>(
        &mut self,
        resource: Resource,
        max_bytes: usize,
    ) -> Result<BoxStream<'static, Result<Q>>> {
        let session = self.session.clone();
        let open = async {
            let first =
                match self.framing.as_ref().is_some_and(|framing| framing.leads_with_a_request()) {
                    true => Some(decode(self.first(resource, max_bytes).await?.0)?),
                    false => None,
                };
            self.charge = Some(session.caller.account.charge(resource, CALL_OVERHEAD_BYTES / 2)?);
            Ok((first, self.framing.take().ok_or_else(has_no_messages)?))
        };
        let (first, framing) = open.await.map_err(|error| session.refuse(error))?;
        let body = mem::take(&mut self.body).without_timeout();
        let rest = stream::try_unfold(
            (framing, body, session),
            move |(mut framing, mut body, session)| async move {
                let account = &session.caller.account;
                let allowance = Allowance {
                    max_bytes,
                    charge: account.overdraw(resource, 0),
                    is_on_stream: true,
                };
                let message = match framing.next(&mut body, allowance).await {
                    Ok(Some((message, _))) => message,
                    Ok(None) => return Ok(None),
                    Err(error) => {
                        return Err(Box::pin(refuse(
                            &session,
                            error,
                            framing.commits_in_refused(&mut body),
                        ))
                        .await);
                    }
                };
                account.add_bytes(message.len());
                Ok(Some((
                    decode(message).map_err(|error| session.refuse(error))?,
                    (framing, body, session),
                )))
            },
        );
        Ok(stream::iter(first.map(Ok)).chain(rest).boxed())
    }

    /// Reads a body that has no messages, and need not announce its length. `what` it holds is for the error.
    pub async fn whole(&mut self, what: &str, max_bytes: usize) -> Result<Bytes> {
        let (account, body) = (&self.session.caller.account, &mut self.body);
        let read = async {
            let (mut charge, mut value) =
                (account.charge(Resource::CallBytes, self.head_bytes)?, BytesMut::new());
            while value.len().saturating_add(body.announced()) <= max_bytes {
                let Some(piece) = body.peek(1).await?.cloned() else {
                    return Ok((value.freeze(), charge));
                };
                charge.grow(piece.len() * COPIES)?;
                value.extend_from_slice(&piece);
                body.consume(piece.len());
            }
            let mib = max_bytes >> 20;
            Err(Error::limit(format!(
                "the body is too long; the limit on {what} is {mib} MiB ({max_bytes} bytes)"
            )))
        };
        let (value, charge) = read.await.map_err(|error| self.session.refuse(error))?;
        account.add_bytes(value.len());
        self.charge = Some(charge);
        Ok(value)
    }

    /// Takes the charge for the request that has been read.
    pub fn admitted(&mut self) -> Admitted {
        Admitted { account: self.session.caller.account.clone(), charge: self.charge.take() }
    }
}

async fn refuse(
    session: &Session,
    error: Error,
    commits: Option<BoxFuture<'_, Vec<String>>>,
) -> Error {
    for txn in OptionFuture::from(commits).await.unwrap_or_default() {
        session.note_refused_commit(txn, &error).await;
    }
    session.refuse(error)
}

fn has_no_messages() -> Error {
    Error::internal("the body has no messages")
}

fn decode<Q: Message + Default>(message: Bytes) -> Result<Q> {
    Q::decode(message).map_err(|error| Error::invalid(format!("cannot read the request: {error}")))
}

pub(crate) fn too_deep() -> Error {
    let limit = limits::ETCD_TXN_DEPTH;
    Error::limit(format!("the request is nested too deep: transactions may be nested {limit} deep"))
}

/// A short item takes far more memory decoded than on the wire.
fn charge_for_items(message: &[u8], shape: Shape, mut allowance: Allowance) -> Result<Charge> {
    if message.len() > CALL_OVERHEAD_BYTES / DECODED_ITEM_BYTES {
        allowance.take_memory(memory_for(count_items(message, shape, 0)?)?)?;
    }
    Ok(allowance.charge)
}

/// What so many items take once they are decoded, unless they are too many.
pub(super) fn memory_for(items: usize) -> Result<usize> {
    match limits::REQUEST_ITEMS {
        limit if items <= limit => Ok(items * DECODED_ITEM_BYTES),
        limit => Err(Error::limit(format!(
            "the request has {items} keys, ranges and mutations; the limit is {limit}"
        ))),
    }
}

/// Counts a message's fields, and those nested in it. It stops at a fault, as decoding will.
fn count_items(mut message: &[u8], shape: Shape, depth: usize) -> Result<usize> {
    if depth > NESTING {
        return Err(too_deep());
    }
    let mut items = 0;
    while let Ok((tag, wire_type)) = decode_key(&mut message) {
        items += 1;
        if let Some(inner) = shape.0(tag).filter(|_| wire_type == WireType::LengthDelimited) {
            let mut rest = message;
            let nested =
                decode_varint(&mut rest).ok().and_then(|length| rest.get(..length as usize));
            items += count_items(nested.unwrap_or_default(), inner, depth + 1)?;
        }
        if skip_field(wire_type, tag, &mut message, DecodeContext::default()).is_err() {
            break;
        }
    }
    Ok(items)
}

#[cfg(test)]
mod tests {
    use neap_proto::v1::{Mutation, ReadSet, WriteRequest};

    use super::*;

    #[test]
    fn items_are_counted_inside_the_read_set_but_not_inside_values() {
        let reads = ReadSet { keys: vec![Bytes::new(); 500], ..Default::default() };
        let put = Mutation::put("k".into(), reads.encode_to_vec().into());
        let request =
            WriteRequest { mutations: vec![put; 3], reads: Some(reads), ..Default::default() };
        assert_eq!(count_items(&request.encode_to_vec(), WriteRequest::SHAPE, 0), Ok(3 + 1 + 500));
    }
}
