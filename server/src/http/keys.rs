//! `/v1/kv`: one key as raw bytes with its version as the `ETag`, or a page of keys as JSON.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use bytes::Bytes;
use neap_proto::{
    Error, ErrorKind, KeyRange, Result, Timestamp, json as to_json, text,
    v1::{self, Mutation, scan_request::Keys},
};
use prost::Message;
use serde_json::json;
use tonic::{
    body::Body,
    codegen::http::{HeaderValue, Response, StatusCode, header},
};

use super::{
    JSON,
    failure::{Failure, Reply},
    preconditions::NO_VERSION,
    respond,
    routes::Exchange,
    txn,
};
use crate::{api::CALL_OVERHEAD_BYTES, host::blocking_if};

/// A browser saves a response of this type, and never shows it.
const BYTES: &str = "application/octet-stream";

pub(super) async fn get(call: Exchange<'_>, key: Bytes) -> Reply {
    // To send the value is always safe, so a malformed `If-None-Match` is ignored.
    let (wanted, known) = (call.if_match()?, call.if_none_match().unwrap_or(None));
    let request = v1::GetRequest {
        key: key.clone(),
        txn: call.query.text("txn"),
        at: call.timestamp("at").await?,
        stale: call.query.flag("stale")?,
        for_update: call.query.flag("for-update")?,
        ..Default::default()
    };
    let v1::GetResponse { value, version, .. } = call.call(request).await?;
    let Some(value) = value else { return Err(Failure::KeyNotFound(key)) };
    if wanted.is_some_and(|wanted| !wanted.has(version)) {
        return Err(unmet(&key, version.into()));
    }
    let response = match known.is_some_and(|known| known.has(version)) {
        true => respond(StatusCode::NOT_MODIFIED, BYTES, ""),
        false => respond(StatusCode::OK, BYTES, call.admitted.send_whole(value)),
    };
    Ok(tagged(response, version))
}

pub(super) async fn put(call: Exchange<'_>, key: Bytes, value: Bytes) -> Reply {
    let put = match (call.query.read("ttl", text::parse_duration)?, call.query.positive("lease")?) {
        (None, None) => Mutation::put(key.clone(), value),
        (Some(ttl), None) => Mutation::put_with_ttl(key.clone(), value, ttl),
        (None, Some(lease)) => Mutation::put_with_lease(key.clone(), value, lease),
        (Some(_), Some(_)) => {
            return Err(Error::invalid("a put cannot have both a lease and a TTL").into());
        }
    };
    let timestamp = write(&call, key, put).await?;
    Ok(tagged(txn::written(timestamp), timestamp))
}

pub(super) async fn delete(call: Exchange<'_>, key: Bytes) -> Reply {
    write(&call, key.clone(), Mutation::delete(key)).await.map(txn::written)
}

async fn write(call: &Exchange<'_>, key: Bytes, mutation: Mutation) -> Result<u64, Failure> {
    let request_id =
        call.header("idempotency-key").map(|id| unquoted(&id).parse::<neap_proto::RequestId>());
    let request = v1::WriteRequest {
        mutations: vec![mutation],
        conditions: Vec::from_iter(call.condition(&key).await?),
        txn: call.query.text("txn"),
        request_id: request_id.transpose()?.map(|id| id.to_string()).unwrap_or_default(),
        ..Default::default()
    };
    let cannot_match = request.conditions.iter().any(|condition| condition.version == NO_VERSION);
    match call.call(request).await {
        Err(Failure::Call(error)) if cannot_match && error.kind() == ErrorKind::ConditionFailed => {
            Err(unmet(&key, error.timestamp().unwrap_or(Timestamp::ZERO)))
        }
        written => Ok(written?.timestamp),
    }
}

/// `version` is the key's, or zero if it is absent.
fn unmet(key: &[u8], version: Timestamp) -> Failure {
    let why = format!("key {} does not meet If-Match or If-None-Match", text::quote(key));
    Error::new(ErrorKind::ConditionFailed, why).with_key(key).with_timestamp(version).into()
}

fn unquoted(text: &str) -> &str {
    text.strip_prefix('"').and_then(|text| text.strip_suffix('"')).unwrap_or(text)
}

/// A transaction's pending write has no version yet.
fn tagged(mut response: Response<Body>, version: u64) -> Response<Body> {
    if version != 0 {
        let tag = HeaderValue::try_from(format!("\"{version}\"")).expect("it is digits in quotes");
        response.headers_mut().insert(header::ETAG, tag);
    }
    response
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
        txn: call.query.text("txn"),
        at: call.timestamp("at").await?,
        stale: call.query.flag("stale")?,
        ..Default::default()
    };
    let page = call.call(request.clone()).await?;
    // Escapes can make the text five times as long as the page.
    let (is_large, _printing) =
        (page.encoded_len() > CALL_OVERHEAD_BYTES, call.admitted.hold(page.encoded_len()));
    let print = move || {
        let entries: Vec<_> = page
            .entries
            .iter()
            .map(|entry| to_json::entry(entry, !request.keys_only).to_string())
            .collect();
        let next = page.remaining.map(|rest| next_page(&request, &rest, page.snapshot));
        format!(
            "{{\"entries\":[{}],\"snapshot\":\"{}\",\"next\":{}}}\n",
            entries.join(","),
            page.snapshot,
            json!(next)
        )
    };
    Ok(respond(
        StatusCode::OK,
        JSON,
        call.admitted.send_whole(blocking_if(is_large, print).await.into()),
    ))
}

/// The path and query that read on, at the same snapshot.
fn next_page(request: &v1::ScanRequest, rest: &KeyRange, snapshot: u64) -> String {
    let options = [
        (request.limit != 0).then(|| format!("&limit={}", request.limit)),
        request.reverse.then(|| "&reverse".into()),
        request.keys_only.then(|| "&keys-only".into()),
        request.txn.as_ref().map(|txn| format!("&txn={txn}")),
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
