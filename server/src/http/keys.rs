//! Reads and writes of keys by name. One key travels as raw bytes with its version as the `ETag`, and many as JSON.

use neap_proto::{
    Error, ErrorKind, Result, Timestamp,
    json::Entry,
    text,
    v1::{self, Mutation},
};
use prost::Message;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tonic::{
    body::Body,
    codegen::http::{HeaderValue, Response, StatusCode, header},
};

use super::{
    BYTES,
    exchange::Exchange,
    failure::{Failure, Reply},
    ok,
    preconditions::NO_VERSION,
    respond,
    txn::{Snapshot, Written},
};

pub(super) async fn get(call: Exchange<'_>) -> Reply {
    // To send the value is always safe, so a malformed `If-None-Match` is ignored.
    let (wanted, known) = (call.if_match()?, call.if_none_match().unwrap_or(None));
    let request = v1::GetRequest {
        key: call.subject.clone(),
        txn: call.query.text("txn"),
        at: call.timestamp("at").await?,
        stale: call.query.flag("stale")?,
        for_update: call.query.flag("for-update")?,
        peek: call.query.flag("peek")?,
        ..Default::default()
    };
    let v1::GetResponse { value, version, .. } = call.call(request).await?;
    let Some(value) = value else { return Err(Failure::KeyNotFound(call.subject)) };
    if wanted.is_some_and(|wanted| !wanted.has(version)) {
        return Err(unmet(&call.subject, version.into()));
    }
    let response = match known.is_some_and(|known| known.has(version)) {
        true => respond(StatusCode::NOT_MODIFIED, BYTES, ""),
        false => respond(StatusCode::OK, BYTES, call.admitted.send_whole(value)),
    };
    Ok(tagged(response, version))
}

pub(super) async fn put(call: Exchange<'_>) -> Reply {
    let put = v1::mutation::Put {
        key: call.subject.clone(),
        value: call.body.clone(),
        ttl_ms: call.query.milliseconds("ttl")?,
        lease: call.query.positive("lease")?.unwrap_or(0),
        expires_at: 0,
    };
    let timestamp = write(&call, put.into()).await?;
    Ok(tagged(ok(Written::at(timestamp))?, timestamp))
}

pub(super) async fn delete(call: Exchange<'_>) -> Reply {
    ok(Written::at(write(&call, Mutation::delete(call.subject.clone())).await?))
}

pub(super) async fn delete_range(call: Exchange<'_>) -> Reply {
    let mutations = vec![Mutation::delete_range(call.query.range()?)];
    ok(Written::at(call.write(v1::WriteRequest { mutations, ..Default::default() }).await?))
}

/// Writes the key in the path, if it meets the request's preconditions.
async fn write(call: &Exchange<'_>, mutation: Mutation) -> Result<u64, Failure> {
    let conditions = Vec::from_iter(call.condition(&call.subject).await?);
    let cannot_match = conditions.iter().any(|condition| condition.version == NO_VERSION);
    let request = v1::WriteRequest { mutations: vec![mutation], conditions, ..Default::default() };
    match call.write(request).await {
        Err(Failure::Call(error)) if cannot_match && error.kind() == ErrorKind::ConditionFailed => {
            Err(unmet(&call.subject, error.timestamp().unwrap_or(Timestamp::ZERO)))
        }
        written => written,
    }
}

/// `version` is the key's, or zero if it is absent.
fn unmet(key: &[u8], version: Timestamp) -> Failure {
    let why = format!("key {} does not meet If-Match or If-None-Match", text::quote(key));
    Error::new(ErrorKind::ConditionFailed, why).with_key(key).with_timestamp(version).into()
}

/// A transaction's pending write has no version yet.
fn tagged(mut response: Response<Body>, version: u64) -> Response<Body> {
    if version != 0 {
        let tag = HeaderValue::try_from(format!("\"{version}\"")).expect("it is digits in quotes");
        response.headers_mut().insert(header::ETAG, tag);
    }
    response
}

/// The keys to read.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    #[schemars(inner(length(min = 1)))]
    keys: Vec<String>,
    /// Begin a transaction, and make this its first read.
    #[serde(default)]
    begin: bool,
}

/// What the keys held.
#[derive(Serialize, JsonSchema)]
pub(super) struct Found {
    /// One for each key, in the request's order; null for a key that is absent.
    entries: Vec<Option<Entry>>,
    /// The timestamp at which they were read.
    snapshot: Snapshot,
    /// The answer is full, at about 1 MiB, so it has only the first keys. Ask for the rest with `txn`, or with `snapshot`
    /// as `at`.
    more: bool,
    /// With `begin`, the token of the new transaction.
    #[serde(skip_serializing_if = "Option::is_none")]
    txn: Option<String>,
}

pub(super) async fn get_many(mut call: Exchange<'_>) -> Reply {
    let decoded = call.json(|Wanted { keys, begin }, encoding| {
        Ok((keys.iter().map(|key| encoding.parse(key)).collect::<Result<Vec<_>>>()?, begin))
    });
    let (keys, begins) = decoded.await?;
    if !begins && call.query.bytes("isolation").is_some() {
        return Err(Error::invalid("`isolation` goes only with \"begin\": true").into());
    }
    let begin = call.begin_request().await?;
    if begins {
        call.roll_back_lost(&begin).await;
    }
    let request = v1::MultiGetRequest {
        keys: keys.clone(),
        txn: call.query.text("txn"),
        at: begin.at.filter(|_| !begins),
        stale: call.query.flag("stale")?,
        peek: call.query.flag("peek")?,
        begin: begins.then_some(begin),
    };
    let (found, encoding) = (call.call(request).await?, call.encoding);
    let entry = move |(key, lookup): (_, v1::Lookup)| {
        Some(Entry::new(&lookup.into_entry(key)?, true, encoding))
    };
    call.answer(found.encoded_len() + call.body.len(), move || Found {
        entries: keys.into_iter().zip(found.results).map(entry).collect(),
        snapshot: found.snapshot.into(),
        more: found.more,
        txn: found.begun.map(|begun| begun.txn),
    })
    .await
}
