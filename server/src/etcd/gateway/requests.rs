//! Turns the JSON objects that follow each other in a body into protobuf, by their descriptor.

use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use neap_proto::{Error, Result, limits};
use prost::Message;
use prost_reflect::{DynamicMessage, FieldDescriptor, Kind, MessageDescriptor};
use serde_json::Value;

use crate::{
    api::{Allowance, CALL_OVERHEAD_BYTES, Framing, RequestBody, too_deep},
    host::blocking_if,
};

/// What an object or an element takes once it is parsed, however short.
const ITEM_BYTES: usize = 256;
/// Far more than the largest transaction has.
const ITEMS: usize = 32 * limits::ETCD_TXN_OPERATIONS;
/// Objects and arrays. The parser gives up at 128, with no clear cause.
const NESTING: usize = 100;

pub(super) struct Requests {
    descriptor: MessageDescriptor,
    is_first: bool,
}

impl Requests {
    pub fn new(descriptor: MessageDescriptor) -> Self {
        Self { descriptor, is_first: true }
    }
}

impl Framing for Requests {
    fn next<'a>(
        &'a mut self,
        body: &'a mut RequestBody,
        mut allowance: Allowance,
    ) -> BoxFuture<'a, Result<Option<(Bytes, Allowance)>>> {
        async move {
            let (mut text, mut scanner) = (Vec::new(), Scanner::default());
            let limit = limits::ETCD_JSON_BYTES.min(4 * allowance.max_bytes);
            while !scanner.is_done
                && let Some(piece) = body.peek(1).await?
            {
                let taken = scanner.scan(piece);
                let own = if text.is_empty() {
                    piece[..taken].trim_ascii_start()
                } else {
                    &piece[..taken]
                };
                if text.len() + own.len() > limit {
                    let limit = if limit < 1 << 20 {
                        format!("{} KiB", limit >> 10)
                    } else {
                        format!("{} MiB", limit >> 20)
                    };
                    return Err(Error::limit(format!("the request is longer than {limit}")));
                }
                scanner.check()?;
                allowance.take(own.len())?;
                text.extend_from_slice(own);
                body.consume(taken);
            }
            // An empty body stands for an empty message.
            if std::mem::take(&mut self.is_first) && text.is_empty() {
                text.extend(b"{}");
            }
            if text.is_empty() {
                return Ok(None);
            }
            allowance.take_memory(scanner.items * ITEM_BYTES)?;
            let descriptor = self.descriptor.clone();
            let message =
                blocking_if(text.len() > CALL_OVERHEAD_BYTES, move || parse(descriptor, &text))
                    .await?;
            allowance.check_length("is", message.len())?;
            Ok(Some((message, allowance)))
        }
        .boxed()
    }

    fn leads_with_a_request(&self) -> bool {
        true
    }
}

fn parse(descriptor: MessageDescriptor, text: &[u8]) -> Result<Bytes> {
    let parsed = serde_json::from_slice(text).and_then(|mut request| {
        drop_unknown_fields(&mut request, &descriptor);
        DynamicMessage::deserialize(descriptor, request)
    });
    match parsed {
        Ok(message) => Ok(message.encode_to_vec().into()),
        Err(error) => Err(Error::invalid(format!("the request is not valid: {error}"))),
    }
}

/// etcd ignores these, and clients send some. The parser could ignore them too, but would then read an enum's
/// misspelt value as its default.
fn drop_unknown_fields(json: &mut Value, descriptor: &MessageDescriptor) {
    match json {
        Value::Array(items) => {
            items.iter_mut().for_each(|item| drop_unknown_fields(item, descriptor))
        }
        Value::Object(fields) => fields.retain(|name, value| {
            let field = descriptor
                .get_field_by_json_name(name)
                .or_else(|| descriptor.get_field_by_name(name));
            if let Some(Kind::Message(inner)) = field.as_ref().map(FieldDescriptor::kind) {
                drop_unknown_fields(value, &inner);
            }
            field.is_some()
        }),
        _ => {}
    }
}

/// Finds where an object ends, as its pieces arrive. Parsing at each piece would take quadratic time.
#[derive(Default)]
struct Scanner {
    depth: usize,
    deepest: usize,
    /// About how many objects, fields and elements there have been.
    items: usize,
    is_in_string: bool,
    is_escaped: bool,
    is_done: bool,
}

impl Scanner {
    /// Returns how many bytes of `piece` belong to the object.
    fn scan(&mut self, piece: &[u8]) -> usize {
        for (byte, scanned) in piece.iter().zip(1..) {
            match (byte, self.is_in_string) {
                _ if self.is_escaped => self.is_escaped = false,
                (b'\\', true) => self.is_escaped = true,
                (b'"', _) => self.is_in_string ^= true,
                (b'{' | b'[', false) => {
                    (self.depth, self.items) = (self.depth + 1, self.items + 1);
                    self.deepest = self.deepest.max(self.depth);
                }
                (b',', false) => self.items += 1,
                (b'}' | b']', false) if self.depth <= 1 => {
                    self.is_done = true;
                    return scanned;
                }
                (b'}' | b']', false) => self.depth -= 1,
                _ => {}
            }
        }
        piece.len()
    }

    fn check(&self) -> Result<()> {
        match self {
            Self { deepest, .. } if *deepest > NESTING => Err(too_deep()),
            Self { items, .. } if *items > ITEMS => Err(Error::limit(format!(
                "the request has over {ITEMS} objects and fields; a transaction may have {} compares and operations",
                limits::ETCD_TXN_OPERATIONS
            ))),
            _ => Ok(()),
        }
    }
}
