//! Answers, made piece by piece as the connection takes them.
//!
//! Each piece is charged to its caller until it has been sent. A stream is never ended for lack of room. If its account
//! has none, the stream makes no further piece until its last has gone.

use std::{mem, sync::Arc, task::Poll};

use bytes::{BufMut, Bytes, BytesMut};
use futures::{
    Stream, StreamExt, TryStreamExt, poll,
    stream::{self, BoxStream},
};
use neap_proto::Error;
use prost::{
    Message,
    encoding::{WireType, encode_key, encode_varint},
};
use tokio::sync::oneshot;

use super::{ApiError, CALL_OVERHEAD_BYTES, inbound::memory_for};
use crate::caller::{Account, Charge, Resource};

/// Each message is preceded by a zero byte and its length, as in gRPC.
pub(crate) const PREFIX_BYTES: usize = 5;
/// Shorter bytes are copied, to go out together. Longer ones stay shared with whoever else sends them.
const SHARED_BYTES: usize = 16 << 10;
/// Chunks that are ready go out together until they have this much.
const FRAME_BYTES: usize = 32 << 10;

pub(crate) type Chunks = BoxStream<'static, Result<Wire, ApiError>>;

/// Some bytes of an answer. In protobuf's wire format, no piece of it ends inside a field that is not a message.
#[derive(Default)]
pub(crate) struct Wire {
    pieces: Vec<Bytes>,
    tail: BytesMut,
}

impl Wire {
    pub fn of(message: &impl Message) -> Self {
        let bytes = message.encoded_len();
        let mut wire =
            Self { pieces: Vec::new(), tail: BytesMut::with_capacity(PREFIX_BYTES + bytes) };
        wire.begin_message(bytes);
        message.encode_raw(&mut wire.tail);
        wire
    }

    /// Its fields are to follow, in this chunk or in later ones.
    pub fn begin_message(&mut self, bytes: usize) {
        self.tail.put_u8(0);
        self.tail.put_u32(bytes as u32);
    }

    /// Likewise, for a message that is a field of another.
    pub fn begin_field(&mut self, tag: u32, bytes: usize) {
        encode_key(tag, WireType::LengthDelimited, &mut self.tail);
        encode_varint(bytes as u64, &mut self.tail);
    }

    /// Adds the fields that are set in `message`.
    pub fn put_fields(&mut self, message: &impl Message) {
        message.encode_raw(&mut self.tail);
    }

    pub fn put(&mut self, bytes: impl Into<Bytes>) {
        match bytes.into() {
            short if short.len() < SHARED_BYTES => self.tail.extend_from_slice(&short),
            long => {
                self.end_piece();
                self.pieces.push(long);
            }
        }
    }

    pub fn append(&mut self, other: Self) {
        other.into_pieces().into_iter().for_each(|piece| self.put(piece));
    }

    pub fn len(&self) -> usize {
        self.pieces.iter().map(Bytes::len).sum::<usize>() + self.tail.len()
    }

    fn end_piece(&mut self) {
        if !self.tail.is_empty() {
            self.pieces.push(mem::take(&mut self.tail).freeze());
        }
    }

    pub fn into_pieces(mut self) -> Vec<Bytes> {
        self.end_piece();
        self.pieces
    }

    pub fn into_bytes(self) -> Bytes {
        if self.pieces.is_empty() { self.tail.freeze() } else { self.into_pieces().concat().into() }
    }
}

impl From<Bytes> for Wire {
    fn from(bytes: Bytes) -> Self {
        Self { pieces: vec![bytes], tail: BytesMut::new() }
    }
}

pub(crate) enum Outbound {
    /// One message that is ready.
    Whole(Bytes),
    /// With the resource that its unsent bytes count as.
    Stream(Resource, Chunks),
}

/// What a call returns.
pub(crate) trait Answer: Send {
    /// As far as it is known.
    fn bytes(&self) -> usize;
    fn into_outbound(self) -> Outbound;
}

impl<M: Message> Answer for M {
    fn bytes(&self) -> usize {
        self.encoded_len()
    }

    fn into_outbound(self) -> Outbound {
        Outbound::Whole(Wire::of(&self).into_bytes())
    }
}

impl Answer for Outbound {
    fn bytes(&self) -> usize {
        if let Self::Whole(message) = self { message.len() } else { 0 }
    }

    fn into_outbound(self) -> Self {
        self
    }
}

impl Outbound {
    pub(super) fn messages<M: Message + 'static>(
        resource: Resource,
        messages: impl Stream<Item = Result<M, ApiError>> + Send + 'static,
    ) -> Self {
        Self::Stream(resource, messages.map_ok(|message| Wire::of(&message)).boxed())
    }

    /// The one message in it, for a call that is a step of another.
    pub(super) async fn decode<M: Message + Default>(self) -> Result<M, ApiError> {
        let append = async |mut whole: Wire, chunk| {
            whole.append(chunk);
            Ok(whole)
        };
        let whole = match self {
            Self::Whole(message) => message,
            Self::Stream(_, chunks) => chunks.try_fold(Wire::default(), append).await?.into_bytes(),
        };
        Ok(M::decode(whole.slice(PREFIX_BYTES..)).map_err(Error::internal)?)
    }
}

/// A call that has been let in, and the way out for its answer.
pub(crate) struct Admitted {
    pub(super) account: Arc<Account>,
    pub(super) charge: Option<Charge>,
}

impl Admitted {
    /// Charges for a request that has been read and is about to be decoded.
    pub fn charge_for_items(&mut self, items: usize) -> Result<(), Error> {
        let bytes = memory_for(items)?;
        self.charge.iter_mut().try_for_each(|charge| charge.grow(bytes))
    }

    /// Charges for memory that the answer takes before it is sent.
    pub fn hold(&self, bytes: usize) -> Charge {
        self.account.overdraw(Resource::CallBytes, bytes)
    }

    /// Charges for an answer until it has been sent. It is too late to refuse one, as it may tell of a write.
    pub fn send_whole(&self, answer: Bytes) -> Bytes {
        self.account.add_bytes(answer.len());
        let charge = self.hold(answer.len());
        Bytes::from_owner(Held(answer, charge))
    }

    /// The call stays charged until the last of these bytes has been taken.
    pub fn send(mut self, answer: Outbound) -> impl Stream<Item = Result<Bytes, ApiError>> + Send {
        // Less than before, so that all the watches that may be open leave room for other calls.
        self.charge.iter_mut().for_each(|charge| charge.set(CALL_OVERHEAD_BYTES / 2));
        let sender = match answer {
            Outbound::Whole(message) => {
                return stream::iter([Ok(self.send_whole(message))]).left_stream();
            }
            Outbound::Stream(resource, chunks) => {
                Sender { call: self, resource, chunks: chunks.fuse(), last_sent: None }
            }
        };
        let frames = stream::unfold(Some(sender), |sender| async {
            let mut sender = sender?;
            let (pieces, failure) = sender.next().await?;
            let sender = failure.is_none().then_some(sender);
            Some((stream::iter(pieces.into_iter().map(Ok).chain(failure.map(Err))), sender))
        });
        frames.flatten().boxed().right_stream()
    }
}

struct Sender {
    call: Admitted,
    resource: Resource,
    chunks: stream::Fuse<Chunks>,
    /// Completes once the last frame has been sent.
    last_sent: Option<oneshot::Receiver<()>>,
}

impl Sender {
    /// The pieces of the next frame, and the error that follows them, if any.
    async fn next(&mut self) -> Option<(Vec<Bytes>, Option<ApiError>)> {
        if let Some(sent) = self
            .last_sent
            .take()
            .filter(|_| !self.call.account.has_room(self.resource, FRAME_BYTES))
        {
            sent.await.ok();
        }
        let (mut frame, mut failure) = match self.chunks.next().await? {
            Ok(chunk) => (chunk, None),
            Err(failure) => return Some((Vec::new(), Some(failure))),
        };
        while frame.len() < FRAME_BYTES
            && failure.is_none()
            && let Poll::Ready(Some(chunk)) = poll!(self.chunks.next())
        {
            failure = chunk.map(|chunk| frame.append(chunk)).err();
        }
        self.call.account.add_bytes(frame.len());
        let (charge, (unsent, sent)) =
            (self.call.account.overdraw(self.resource, frame.len()), oneshot::channel::<()>());
        self.last_sent = Some(sent);
        let mut pieces = frame.into_pieces();
        pieces.retain(|piece| !piece.is_empty());
        if let Some(last) = pieces.last_mut() {
            *last = Bytes::from_owner(Held(mem::take(last), (charge, unsent)));
        }
        Some((pieces, failure))
    }
}

/// Bytes that keep something else until the last of them has been sent or dropped.
struct Held<T>(Bytes, T);

impl<T> AsRef<[u8]> for Held<T> {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
