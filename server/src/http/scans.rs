//! `GET /v1/kv`: a page of keys, or their count.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use neap_proto::{
    Error, KeyRange, Result,
    json::{Encoding, Entry},
    v1::{self, scan_request::Keys},
};
use prost::Message;
use schemars::JsonSchema;
use serde::Serialize;

use super::{exchange::Exchange, failure::Reply, ok, txn::Snapshot};

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
pub(super) enum Scanned {
    /// A page of keys. It may be empty though more follow.
    Page {
        entries: Vec<Entry>,
        /// The timestamp at which it was read.
        snapshot: Snapshot,
        /// The path of the next page, at that snapshot; null after the last.
        next: Option<String>,
    },
    /// With `count`, how many keys there are.
    Count { count: u64, snapshot: Snapshot },
}

pub(super) async fn scan(call: Exchange<'_>) -> Reply {
    let range = match (call.query.range()?, call.query.read("page", range_in)?) {
        (range, None) => range,
        (range, Some(rest)) if range == KeyRange::all() => rest,
        _ => {
            return Err(
                Error::invalid("`page` names the keys by itself: request `next` as it is").into()
            );
        }
    };
    let request = v1::ScanRequest {
        keys: Some(Keys::Range(range)),
        limit: call.query.positive("limit")?.unwrap_or(0),
        reverse: call.query.flag("reverse")?,
        keys_only: call.query.flag("keys-only")?,
        count_only: call.query.flag("count")?,
        txn: call.query.text("txn"),
        at: call.timestamp("at").await?,
        stale: call.query.flag("stale")?,
        peek: call.query.flag("peek")?,
        begin: None,
    };
    if request.count_only {
        return count(&call, request).await;
    }
    let (page, encoding) = (call.call(request.clone()).await?, call.encoding);
    let with_values = !request.keys_only;
    call.answer(page.encoded_len(), move || Scanned::Page {
        entries: page
            .entries
            .iter()
            .map(|entry| Entry::new(entry, with_values, encoding))
            .collect(),
        snapshot: page.snapshot.into(),
        next: page.remaining.map(|rest| next_page(&request, &rest, page.snapshot, encoding)),
    })
    .await
}

async fn count(call: &Exchange<'_>, mut request: v1::ScanRequest) -> Reply {
    let mut count = 0;
    loop {
        let page = call.call(request.clone()).await?;
        count += page.count;
        match request.after(&page) {
            Some(next) => request = next,
            None => return ok(Scanned::Count { count, snapshot: page.snapshot.into() }),
        }
    }
}

/// The path and query that read on, at the same snapshot.
fn next_page(
    request: &v1::ScanRequest,
    rest: &KeyRange,
    snapshot: u64,
    encoding: Encoding,
) -> String {
    let options = [
        (request.limit != 0).then(|| format!("&limit={}", request.limit)),
        request.reverse.then(|| "&reverse".into()),
        request.keys_only.then(|| "&keys-only".into()),
        request.txn.as_ref().map(|txn| format!("&txn={txn}")),
        request.peek.then(|| "&peek".into()),
        (encoding == Encoding::Base64).then(|| "&encoding=base64".into()),
    ];
    let options: String = options.into_iter().flatten().collect();
    // Percent-encoded, two long bounds would not fit in a URL.
    format!(
        "/v1/kv?page={}&at={snapshot}{options}",
        BASE64_URL_SAFE_NO_PAD.encode(rest.encode_to_vec())
    )
}

fn range_in(page: &str) -> Result<KeyRange> {
    let range = BASE64_URL_SAFE_NO_PAD
        .decode(page)
        .ok()
        .and_then(|bytes| KeyRange::decode(&bytes[..]).ok());
    range.ok_or_else(|| Error::invalid("it is not one that `next` gave"))
}
