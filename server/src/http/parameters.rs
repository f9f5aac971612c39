//! What each parameter and header of the [routes](super::routes) means, for the OpenAPI document.

use neap_proto::limits;
use serde_json::{Value, json};

/// The usual forms of a duration, such as `30s` or `1h30m`.
pub(super) const DURATION: &str =
    "^([0-9]{1,4}d)?([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,8}s)?([0-9]{1,9}ms)?$";

/// The schema and the description of the parameter, header or path variable with this name.
pub(super) fn describe(name: &str) -> (Value, &'static str) {
    let (string, flag) = (json!({ "type": "string" }), json!({ "type": "boolean" }));
    let filled = json!({ "type": "string", "minLength": 1 });
    let positive = json!({ "type": "integer", "minimum": 1, "maximum": u64::MAX });
    let duration = json!({ "type": "string", "pattern": DURATION, "minLength": 2, "examples": ["30s", "1h30m"] });
    let age = json!({ "pattern": DURATION.replacen('^', "^-", 1), "minLength": 3 });
    let forms = [json!({ "pattern": "^[0-9]{1,19}$" }), json!({ "format": "date-time" }), age];
    let when = json!({ "type": "string", "anyOf": forms, "examples": ["-1s"] });
    let one_of = |words: &[&str]| json!({ "type": "string", "enum": words });
    match name {
        "key" => (filled, "One key, which may have any bytes."),
        "prefix" => (string, "The keys with this prefix. It does not go with `from` or `to`."),
        "from" => (string, "The keys from this one on."),
        "to" => (string, "The keys before this one."),
        "page" => (string, "Where a scan goes on. Request the path in `next`, which has it."),
        "limit" => (positive, "At most this many keys."),
        "reverse" => (flag, "Go from the last key to the first."),
        "keys-only" => (flag, "Leave out the values."),
        "count" => (flag, "Count the keys, and do not list them."),
        "txn" => (filled, "The token of an open transaction."),
        "at" => (when, "Read as of a timestamp, an RFC 3339 time, or an age such as -30s."),
        "stale" => {
            (flag, "Read what this node has, with no quorum. It does not go with `txn` or `at`.")
        }
        "for-update" => {
            (flag, "In a transaction: wait for a turn at the key, so as not to conflict on it.")
        }
        "peek" => {
            (flag, "In a transaction: do not depend on this read, so that it causes no conflict.")
        }
        "isolation" => (
            one_of(&["serializable", "snapshot", "read-committed"]),
            "The new transaction's level.",
        ),
        "encoding" => (
            one_of(&["text", "base64"]),
            r#"How JSON holds keys and values. As text, what is not printable UTF-8 has the form b"\xff"."#,
        ),
        "ttl" => (duration, "How long the key or the lease lasts. A new lease needs one."),
        "lease" => (positive, "The id of a lease."),
        "start" => (positive, "List the leases from this id on."),
        "after" => (
            when,
            "A timestamp, an RFC 3339 time, or an age such as -30s. A watch begins after it. An ack is refused unless the feed has reached it.",
        ),
        "previous" => (flag, "Give each event what its key held before."),
        "feed" => (
            json!({ "type": "string", "pattern": feed_name() }),
            "The feed's name. Write a slash in it as %2F.",
        ),
        "keep" => (duration, "The most that the feed may lag. The default is 24h."),
        "timestamp" => (positive, "The timestamp of the last commit that has been processed."),
        "created" => (
            positive,
            "When the feed was created. The ack is refused if it has been created again since.",
        ),
        "Idempotency-Key" => (
            filled,
            "A string made for this request, such as a UUID. For an hour, the same request with it gets the first outcome.",
        ),
        "If-Match" => (string, "The key must have one of these ETags, or with * be present."),
        "If-None-Match" => (string, "The key must have none of these ETags, or with * be absent."),
        "Last-Event-ID" => (string, "Resume after the event with this id."),
        _ => unreachable!("the parameter {name} is not described"),
    }
}

/// The pattern of a feed's name.
pub(super) fn feed_name() -> String {
    format!("^[A-Za-z0-9._:/-]{{1,{}}}$", limits::FEED_NAME_BYTES)
}
