//! `POST /v1/batch`: conditions and writes as one commit. The comments on its types are their descriptions in the OpenAPI
//! document.

use bytes::Bytes;
use neap_proto::{
    KeyRange, Result, append,
    counter::Update,
    json::{Encoding, Number},
    text,
    v1::{self, Mutation, mutation},
    whole_ms,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    exchange::Exchange,
    failure::Reply,
    parameters::{DURATION, feed_name},
    txn::Written,
};

/// Writes that apply together, or not at all.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Batch {
    /// Unless all of these hold, the answer is 412. A transaction cannot have any: read the keys in it instead.
    #[serde(default)]
    conditions: Vec<Condition>,
    /// They apply in order.
    #[serde(default)]
    writes: Vec<Write>,
    /// With `txn`: commit the transaction, with these as its last writes. That is safe to send again.
    #[serde(default)]
    commit: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
enum Condition {
    /// The key is absent.
    Absent { key: Key },
    /// The key has this version.
    Version { key: Key, version: Number },
    /// The key is present, and has been since this timestamp. That is how a lock fences a write.
    Created { key: Key, created: Number },
}

#[derive(Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
enum Write {
    /// Sets a key. It can have a TTL such as `30s`, or else a lease.
    Put {
        key: Key,
        value: String,
        #[schemars(pattern(DURATION), length(min = 2))]
        ttl: Option<String>,
        lease: Option<Number>,
    },
    /// Deletes a key, present or not.
    Delete { key: Key },
    /// Deletes the keys with a prefix.
    DeletePrefix { prefix: Key },
    /// Deletes the keys from one up to another, which stays.
    DeleteRange { from: String, to: String },
    /// Adds to a value that is a decimal integer. An absent key takes the number.
    Add { key: Key, number: Integer },
    /// Lowers such a value to the number, if it is higher.
    Min { key: Key, number: Integer },
    /// Raises such a value to the number, if it is lower.
    Max { key: Key, number: Integer },
    /// Sets a new key at the end of a prefix.
    Append { prefix: Key, value: String },
    /// Acknowledges a feed's commits up to `timestamp`. The batch gets 409 if they have been already. With `after`, the
    /// commit that was received before that one, it is refused if it would skip any. With `created`, it is refused if
    /// the feed has been deleted and created again.
    Ack {
        #[schemars(pattern(feed_name()))]
        feed: String,
        timestamp: Number,
        after: Option<Number>,
        created: Option<Number>,
    },
}

/// A key or a prefix.
#[derive(Deserialize, JsonSchema)]
struct Key(#[schemars(length(min = 1))] String);

/// A 64-bit integer. Beyond 2^53 it must be written with no fraction and no exponent.
#[derive(Deserialize, JsonSchema)]
#[serde(try_from = "serde_json::Number")]
#[schemars(!try_from)]
struct Integer(#[schemars(range(min = i64::MIN, max = i64::MAX))] i64);

impl TryFrom<serde_json::Number> for Integer {
    type Error = String;

    /// Many languages write a whole number as `5.0`.
    fn try_from(number: serde_json::Number) -> Result<Self, String> {
        let exact =
            number.as_f64().filter(|float| float.fract() == 0.0 && float.abs() < 2_f64.powi(53));
        let integer = number.as_i64().or(exact.map(|float| float as i64));
        integer.map(Self).ok_or_else(|| format!("{number} is not exactly a 64-bit integer"))
    }
}

/// A batch that has been accepted.
#[derive(Serialize, JsonSchema)]
pub(super) struct BatchWritten {
    #[serde(flatten)]
    written: Written,
    /// The keys that its appends wrote, if it had any and was no part of a transaction.
    #[serde(skip_serializing_if = "Option::is_none")]
    appended: Option<Vec<String>>,
}

impl Batch {
    fn into_request(self, encoding: Encoding) -> Result<v1::WriteRequest> {
        let conditions = self.conditions.into_iter().map(|condition| condition.decode(encoding));
        let mutations = self.writes.into_iter().map(|write| write.decode(encoding));
        Ok(v1::WriteRequest {
            conditions: conditions.collect::<Result<_>>()?,
            mutations: mutations.collect::<Result<_>>()?,
            commit: self.commit,
            ..Default::default()
        })
    }
}

impl Condition {
    fn decode(self, encoding: Encoding) -> Result<v1::Condition> {
        let (Self::Absent { key } | Self::Version { key, .. } | Self::Created { key, .. }) = &self;
        let key = encoding.parse(&key.0)?;
        Ok(match self {
            Self::Absent { .. } => v1::Condition { key, version: 0, created: 0 },
            Self::Version { version, .. } => v1::Condition { key, version: version.0, created: 0 },
            Self::Created { created, .. } => v1::Condition::created(key, created.0.into()),
        })
    }
}

impl Write {
    fn decode(self, encoding: Encoding) -> Result<Mutation> {
        let bytes = |string: String| encoding.parse(&string);
        let or_zero = |number: Option<Number>| number.map_or(0, |number| number.0);
        Ok(match self {
            Self::Put { key, value, ttl, lease } => Mutation::from(mutation::Put {
                key: bytes(key.0)?,
                value: bytes(value)?,
                ttl_ms: ttl.as_deref().map(text::parse_duration).transpose()?.map(whole_ms),
                lease: or_zero(lease),
                expires_at: 0,
            }),
            Self::Delete { key } => Mutation::delete(bytes(key.0)?),
            Self::DeletePrefix { prefix } => {
                Mutation::delete_range(KeyRange::prefix(bytes(prefix.0)?))
            }
            Self::DeleteRange { from, to } => {
                Mutation::delete_range(KeyRange::new(bytes(from)?, bytes(to)?))
            }
            Self::Add { key, number } => Update::Add(number.0).to_mutation(bytes(key.0)?),
            Self::Min { key, number } => Update::Min(number.0).to_mutation(bytes(key.0)?),
            Self::Max { key, number } => Update::Max(number.0).to_mutation(bytes(key.0)?),
            Self::Append { prefix, value } => Mutation::append(bytes(prefix.0)?, bytes(value)?),
            Self::Ack { feed, timestamp, after, created } => Mutation::ack(mutation::Ack {
                feed,
                timestamp: timestamp.0,
                after: or_zero(after),
                created: or_zero(created),
            }),
        })
    }
}

pub(super) async fn write(mut call: Exchange<'_>) -> Reply {
    let request = call.json(Batch::into_request).await?;
    // An append's place in a transaction depends on the requests before this one.
    let stands_alone = call.query.bytes("txn").is_none();
    let prefixes = request.mutations.iter().filter_map(|mutation| match &mutation.kind {
        Some(mutation::Kind::Append(new)) if stands_alone => Some(new.prefix.clone()),
        _ => None,
    });
    let prefixes: Vec<_> = prefixes.collect();
    let (timestamp, encoding) = (call.write(request).await?, call.encoding);
    let key = move |(prefix, place): (&Bytes, _)| {
        encoding.print(&append::key(prefix, timestamp.into(), place))
    };
    call.answer(
        prefixes.iter().map(|prefix| prefix.len() + append::SUFFIX_BYTES).sum(),
        move || BatchWritten {
            written: Written::at(timestamp),
            appended: (!prefixes.is_empty()).then(|| prefixes.iter().zip(0..).map(key).collect()),
        },
    )
    .await
}
