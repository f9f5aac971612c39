//! A response that is encoded piece by piece, as the connection takes it.
//!
//! etcd's responses are never paged, and gRPC needs a message's length before its first byte. So a long range is read
//! twice at its snapshot: once to measure it, and again page by page while it is sent.

use std::{collections::VecDeque, vec};

use futures::{StreamExt, stream};
use neap_etcd_proto::KeyValue;
use neap_proto::{Error, Result};
use prost::{Message, encoding::message};

use super::{
    pages::{Hold, Pages},
    range::Found,
};
use crate::{
    api::{ApiError, Outbound, Wire, call::Context},
    caller::{Charge, Resource},
};

/// A response of up to this size goes in one piece, and a longer one in chunks of about this size.
const CHUNK_BYTES: usize = 256 << 10;

/// Keys that have been measured, and are to be read again.
pub(super) struct Span {
    pub pages: Pages,
    /// Their size as fields of the response.
    pub bytes: usize,
}

/// The fields of a message.
#[derive(Default)]
pub(super) struct Draft {
    parts: VecDeque<Part>,
    bytes: usize,
}

enum Part {
    Encoded(Wire),
    /// Each with the tag of the field that they repeat.
    Keys(u32, vec::IntoIter<KeyValue>),
    Span(u32, Box<Span>),
}

/// The size of `kv` as a field of a response, whose tags are all short.
pub(super) fn field_bytes(kv: &KeyValue) -> usize {
    message::encoded_len(1, kv)
}

fn put_key(wire: &mut Wire, tag: u32, kv: &KeyValue) {
    wire.begin_field(tag, kv.encoded_len());
    wire.put_fields(kv);
}

impl Draft {
    fn encode(&mut self, encode: impl FnOnce(&mut Wire)) {
        if !matches!(self.parts.back(), Some(Part::Encoded(_))) {
            self.parts.push_back(Part::Encoded(Wire::default()));
        }
        if let Some(Part::Encoded(wire)) = self.parts.back_mut() {
            let before = wire.len();
            encode(wire);
            self.bytes += wire.len() - before;
        }
    }

    /// Adds the fields that are set in `message`.
    pub fn with(mut self, message: &impl Message) -> Self {
        self.encode(|wire| wire.put_fields(message));
        self
    }

    pub fn with_message(mut self, tag: u32, inner: Self) -> Self {
        self.encode(|wire| wire.begin_field(tag, inner.bytes));
        self.bytes += inner.bytes;
        self.parts.extend(inner.parts);
        self
    }

    pub fn with_keys(mut self, tag: u32, Found { kvs, span, .. }: Found) -> Self {
        self.bytes +=
            kvs.iter().map(field_bytes).chain(span.iter().map(|span| span.bytes)).sum::<usize>();
        self.parts.push_back(Part::Keys(tag, kvs.into_iter()));
        self.parts.extend(span.map(|span| Part::Span(tag, span.into())));
        self
    }

    /// `charge` is for the keys that it has in memory.
    pub fn into_outbound(mut self, cx: Context<'_>, charge: Charge) -> Result<Outbound> {
        let mut first = Wire::default();
        first.begin_message(self.bytes);
        self.fill(&mut first);
        if self.parts.is_empty() && first.len() <= CHUNK_BYTES {
            return cx.afford(Outbound::Whole(first.into_bytes()));
        }
        let snapshots = self.parts.iter().filter_map(|part| match part {
            Part::Span(_, span) => span.pages.oldest_snapshot(),
            _ => None,
        });
        let hold = snapshots.min().map(|oldest| Hold::new(cx, oldest)).transpose()?;
        let rest = Rest { draft: self, hold, _charge: charge };
        let rest = stream::try_unfold(rest, |mut rest| async move {
            Ok(rest.next().await?.map(|wire| (wire, rest)))
        });
        Ok(Outbound::Stream(Resource::ScanBytes, stream::iter([Ok(first)]).chain(rest).boxed()))
    }

    /// Encodes what is in memory, until `wire` is full or a span is next.
    fn fill(&mut self, wire: &mut Wire) {
        while wire.len() < CHUNK_BYTES
            && let Some(part) = self.parts.front_mut()
        {
            match part {
                Part::Span(..) => return,
                Part::Encoded(encoded) => wire.append(std::mem::take(encoded)),
                Part::Keys(tag, kvs) => {
                    if let Some(kv) = kvs.next() {
                        put_key(wire, *tag, &kv);
                        continue;
                    }
                }
            }
            self.parts.pop_front();
        }
    }
}

/// What is left to send.
struct Rest {
    draft: Draft,
    hold: Option<Hold>,
    _charge: Charge,
}

impl Rest {
    async fn next(&mut self) -> Result<Option<Wire>, ApiError> {
        let mut wire = Wire::default();
        match self.draft.parts.front_mut() {
            None => return Ok(None),
            Some(Part::Span(tag, span)) => {
                self.hold.iter().try_for_each(Hold::touch)?;
                let page = span.pages.next().await?;
                page.iter().flatten().for_each(|kv| put_key(&mut wire, *tag, kv));
                match (span.bytes.checked_sub(wire.len()), page) {
                    (Some(0), _) => drop(self.draft.parts.pop_front()),
                    (Some(left), Some(_)) => span.bytes = left,
                    _ => return Err(Error::internal("a snapshot has changed").into()),
                }
            }
            Some(_) => self.draft.fill(&mut wire),
        }
        tokio::task::consume_budget().await;
        Ok(Some(wire))
    }
}
