//! Messages from and to JSON, by their descriptors.

use std::{sync::Arc, time::Duration};

use bytes::{Buf, BufMut, Bytes};
use http_body_util::BodyExt;
use neap_proto::limits;
use prost::Message;
use prost_reflect::{DeserializeOptions, DynamicMessage, MessageDescriptor, SerializeOptions};
use tokio::time::timeout;
use tonic::{
    Status,
    body::Body,
    codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder},
};

use crate::{
    budget::{Budget, Charge},
    etcd::errors,
    rpc::CALL_OVERHEAD_BYTES,
};

/// A request is held as it arrived, parsed, and encoded.
const COPIES: usize = 3;
/// What an object or an element takes once it is parsed, however short.
const ITEM_BYTES: usize = 256;
const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(60);

/// The JSON objects that follow each other in a body.
pub(super) struct Requests {
    body: Body,
    descriptor: MessageDescriptor,
    unread: Bytes,
    charge: Charge,
}

fn invalid(why: impl std::fmt::Display) -> Status {
    Status::invalid_argument(format!("neap: the request is not valid: {why}"))
}

impl Requests {
    pub fn new(
        body: Body,
        descriptor: MessageDescriptor,
        budget: Arc<Budget>,
    ) -> Result<Self, Status> {
        let charge = budget.charge(CALL_OVERHEAD_BYTES).map_err(errors::status)?;
        Ok(Self { body, descriptor, unread: Bytes::new(), charge })
    }

    /// An empty body stands for an empty message.
    pub async fn first(&mut self) -> Result<Bytes, Status> {
        let first = timeout(FIRST_REQUEST_TIMEOUT, self.next()).await;
        Ok(first.map_err(|_| invalid("it did not arrive in time"))??.unwrap_or_default())
    }

    /// The next one, encoded.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        let (mut text, mut scanner) = (Vec::new(), Scanner::default());
        self.charge.set(0);
        while !scanner.is_done {
            while self.unread.is_empty() {
                match self.body.frame().await.transpose()? {
                    Some(frame) => self.unread = frame.into_data().unwrap_or_default(),
                    None if text.trim_ascii().is_empty() => return Ok(None),
                    None => return self.parse(&text).map(Some),
                }
            }
            let (bytes, items) = scanner.scan(&self.unread);
            self.charge.grow(bytes * COPIES + items * ITEM_BYTES).map_err(errors::status)?;
            text.put(self.unread.split_to(bytes));
            if text.len() > limits::ETCD_JSON_BYTES {
                return Err(invalid(format_args!(
                    "it is longer than {} MiB",
                    limits::ETCD_JSON_BYTES >> 20
                )));
            }
        }
        self.parse(&text).map(Some)
    }

    fn parse(&self, text: &[u8]) -> Result<Bytes, Status> {
        let options = DeserializeOptions::new().deny_unknown_fields(false);
        let mut source = serde_json::Deserializer::from_slice(text);
        let message = DynamicMessage::deserialize_with_options(
            self.descriptor.clone(),
            &mut source,
            &options,
        );
        Ok(message.map_err(invalid)?.encode_to_vec().into())
    }
}

/// Finds where an object ends, as its pieces arrive. Parsing at each piece would take quadratic time.
#[derive(Default)]
struct Scanner {
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
    is_done: bool,
}

impl Scanner {
    /// How many bytes of `piece` belong to the object, and about how many items those hold.
    fn scan(&mut self, piece: &[u8]) -> (usize, usize) {
        let mut items = 0;
        for (byte, scanned) in piece.iter().zip(1..) {
            match (byte, self.is_in_string) {
                _ if self.is_escaped => self.is_escaped = false,
                (b'\\', true) => self.is_escaped = true,
                (b'"', _) => self.is_in_string ^= true,
                (b'{', false) => (self.depth, items) = (self.depth + 1, items + 1),
                (b',', false) => items += 1,
                (b'}', false) if self.depth <= 1 => {
                    self.is_done = true;
                    return (scanned, items);
                }
                (b'}', false) => self.depth -= 1,
                _ => {}
            }
        }
        (piece.len(), items)
    }
}

/// The message as JSON, between two texts. It is charged for until it has been sent.
pub(super) fn print(
    descriptor: &MessageDescriptor,
    encoded: Bytes,
    [before, after]: [&str; 2],
    budget: &Arc<Budget>,
) -> Result<Bytes, Status> {
    let internal = |error: &dyn std::fmt::Display| Status::internal(error.to_string());
    let message =
        DynamicMessage::decode(descriptor.clone(), encoded).map_err(|error| internal(&error))?;
    let (mut text, options) =
        (Vec::from(before), SerializeOptions::new().use_proto_field_name(true));
    let printed =
        message.serialize_with_options(&mut serde_json::Serializer::new(&mut text), &options);
    printed.map_err(|error| internal(&error))?;
    text.extend(after.as_bytes());
    // The call has taken effect, so this is no time to refuse it.
    Ok(budget.overdraw(text.len()).hold(text.into()))
}

/// The codec of messages that are encoded already, and stay so.
pub(super) struct Encoded;

impl Codec for Encoded {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Encoded {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, to: &mut EncodeBuf<'_>) -> Result<(), Status> {
        to.put(message);
        Ok(())
    }
}

impl Decoder for Encoded {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, from: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(from.copy_to_bytes(from.remaining())))
    }
}
