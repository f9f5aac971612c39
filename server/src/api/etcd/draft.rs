//! A response that is encoded piece by piece, as the connection takes it.
//!
//! etcd's responses are never paged, and gRPC needs a message's length before its first byte. So a long range is read
//! twice at its snapshot: once to measure it, and again page by page while it is sent.

use std::{collections::VecDeque, sync::Arc, vec};

use futures::{StreamExt, stream};
use neap_etcd_proto::KeyValue;
use neap_proto::{Error, Result, Timestamp, buffer::PageQuery, v1::open_transaction::Kind};
use prost::{Message, encoding::message};

use super::range::{Found, key_value};
use crate::{
    api::{ApiError, Outbound, Wire, call::Context},
    caller::{Account, Charge, Resource},
    kv::StoreReader,
    snapshots::OpenScan,
};

/// A response of up to this size goes in one piece, and a longer one in chunks of about this size.
const CHUNK_BYTES: usize = 256 << 10;

/// Keys that have been measured, and are to be read again.
pub(super) struct Span {
    /// Its limit is the exact number of keys.
    pub query: PageQuery,
    pub snapshot: Timestamp,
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
    Span(u32, Span),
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

    pub fn with_keys(mut self, tag: u32, Found { kvs, spans, .. }: Found) -> Self {
        self.bytes +=
            kvs.iter().map(field_bytes).chain(spans.iter().map(|span| span.bytes)).sum::<usize>();
        self.parts.push_back(Part::Keys(tag, kvs.into_iter()));
        self.parts.extend(spans.into_iter().map(|span| Part::Span(tag, span)));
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
            Part::Span(_, span) => Some(span.snapshot),
            _ => None,
        });
        let open = snapshots.min().map(|oldest| {
            let slot = cx.caller.account.charge(Resource::Scans, 1)?;
            let open = cx.node.snapshots.open(Kind::Scan, cx.caller, || oldest);
            Ok::<_, Error>((OpenScan::new(open, &cx.node.config), slot))
        });
        let (reader, account) = (cx.node.reader.clone(), cx.caller.account.clone());
        let rest = Rest { draft: self, reader, account, open: open.transpose()?, _charge: charge };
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
    reader: Arc<StoreReader>,
    account: Arc<Account>,
    open: Option<(OpenScan, Charge)>,
    _charge: Charge,
}

impl Rest {
    async fn next(&mut self) -> Result<Option<Wire>, ApiError> {
        let mut wire = Wire::default();
        match self.draft.parts.front_mut() {
            None => return Ok(None),
            Some(Part::Span(tag, Span { query, snapshot, .. })) => {
                // To etcd's clients, *expired* would speak of a lease.
                let touched = self.open.iter().try_for_each(|(open, _)| open.touch());
                touched.map_err(|error| Error::unavailable(error.to_string()))?;
                let page = self.reader.read_page(query.clone(), *snapshot, &self.account).await?;
                query.limit -= page.entries.len();
                page.entries
                    .into_iter()
                    .for_each(|entry| put_key(&mut wire, *tag, &key_value(entry)));
                match page.remaining {
                    _ if query.limit == 0 => drop(self.draft.parts.pop_front()),
                    Some(remaining) => query.range = remaining,
                    None => return Err(Error::internal("a snapshot has lost keys").into()),
                }
            }
            Some(_) => self.draft.fill(&mut wire),
        }
        tokio::task::consume_budget().await;
        Ok(Some(wire))
    }
}
