//! Checks of keys, ranges and mutations against the limits. The client runs them to fail early; the
//! server runs them because any program may call it.

use std::time::Duration;

use crate::{
    Error, KeyRange, Result, append, counter, limits, text,
    v1::{
        Condition, Mutation,
        mutation::{Add, Append, Bound, Kind, Put},
    },
};

pub fn key(key: &[u8]) -> Result<()> {
    if key.is_empty() {
        return Err(Error::invalid("the key is empty"));
    }
    length("key", key.len(), limits::KEY_BYTES)
}

pub fn range(range: &KeyRange) -> Result<()> {
    // A bound just after the longest key is one byte longer than it.
    let longest = range.start.len().max(range.end.len());
    if longest > limits::KEY_BYTES + 1 {
        return length("range bound", longest, limits::KEY_BYTES);
    }
    if !range.end.is_empty() && range.end < range.start {
        let (start, end) = (text::quote(&range.start), text::quote(&range.end));
        return Err(Error::invalid(format!("the range ends at {end}, before its start {start}")));
    }
    Ok(())
}

/// Checks one mutation, and returns the bytes that it counts for in its transaction.
pub fn mutation(mutation: &Mutation) -> Result<usize> {
    match &mutation.kind {
        Some(Kind::Put(put)) => {
            key(&put.key)?;
            length("value", put.value.len(), limits::VALUE_BYTES)
                .map_err(|error| error.with_key(&put.key))?;
            ttl(put).map(|()| put.key.len() + put.value.len())
        }
        Some(
            Kind::Add(Add { key: updated, .. })
            | Kind::Min(Bound { key: updated, .. })
            | Kind::Max(Bound { key: updated, .. }),
        ) => key(updated).map(|()| updated.len() + counter::BYTES),
        Some(Kind::Append(Append { prefix, value })) => {
            if prefix.is_empty() {
                return Err(Error::invalid("the prefix to append to is empty"));
            }
            let key_bytes = prefix.len() + append::SUFFIX_BYTES;
            length("appended key", key_bytes, limits::KEY_BYTES)?;
            length("value", value.len(), limits::VALUE_BYTES).map(|()| key_bytes + value.len())
        }
        Some(Kind::Ack(ack)) => feed_name(&ack.feed).map(|()| ack.feed.len()),
        Some(Kind::Delete(deleted)) => key(deleted).map(|()| deleted.len()),
        Some(Kind::DeleteRange(keys)) if *keys == KeyRange::all() => Err(Error::invalid(
            "refusing to delete with an empty prefix or a range without bounds, which would remove \
             every key",
        )),
        Some(Kind::DeleteRange(keys)) => range(keys).map(|()| keys.start.len() + keys.end.len()),
        None => {
            Err(Error::invalid("a mutation is empty, or of a kind that this node does not know"))
        }
    }
}

fn ttl(put: &Put) -> Result<()> {
    match put.ttl_ms {
        ttl if put.lease != 0 && (ttl.is_some() || put.expires_at != 0) => {
            Err(Error::invalid("a put cannot have both a lease and a TTL"))
        }
        Some(_) if put.expires_at != 0 => {
            Err(Error::invalid("a put cannot have both a TTL and a time to expire at"))
        }
        Some(0) => Err(Error::invalid("the TTL must be above zero")),
        Some(ms) if u128::from(ms) > limits::TTL_MAX.as_millis() => Err(ttl_too_long()),
        _ => Ok(()),
    }
}

pub fn lease_ttl(ttl_ms: u64) -> Result<()> {
    match Duration::from_millis(ttl_ms) {
        ttl if ttl < limits::LEASE_TTL_MIN => Err(Error::invalid(format!(
            "a lease's TTL must be at least {}",
            text::print_duration(limits::LEASE_TTL_MIN)
        ))),
        ttl if ttl > limits::TTL_MAX => Err(ttl_too_long()),
        _ => Ok(()),
    }
}

fn ttl_too_long() -> Error {
    Error::limit("the TTL is too long; the limit is 100 years")
}

fn condition(condition: &Condition) -> Result<usize> {
    if !matches!(condition.version, 0 | u64::MAX) && condition.created != 0 {
        return Err(Error::invalid("a condition cannot name both a version and a creation"));
    }
    key(&condition.key).map(|()| condition.key.len())
}

/// Checks the mutations of one commit with its conditions, and returns their bytes.
pub fn guarded(writes: &[Mutation], conditions: &[Condition]) -> Result<usize> {
    let guards = conditions.iter().map(condition);
    let bytes = writes.iter().map(mutation).chain(guards).sum::<Result<usize>>()?;
    transaction(writes.len() + conditions.len(), bytes).map(|()| bytes)
}

/// Checks the mutations of one commit, and returns their bytes.
pub fn mutations(mutations: &[Mutation]) -> Result<usize> {
    guarded(mutations, &[])
}

pub fn transaction(writes: usize, bytes: usize) -> Result<()> {
    if writes > limits::TXN_WRITES {
        return Err(Error::limit(format!(
            "the transaction has {writes} writes; the limit is {}",
            limits::TXN_WRITES
        )));
    }
    length("transaction", bytes, limits::TXN_BYTES)
}

fn length(what: &str, bytes: usize, limit: usize) -> Result<()> {
    if bytes <= limit {
        return Ok(());
    }
    let (amount, unit) = if limit >= 1 << 20 { (limit >> 20, "MiB") } else { (limit >> 10, "KiB") };
    Err(Error::limit(format!(
        "the {what} is {bytes} bytes; the limit is {amount} {unit} ({limit} bytes)"
    )))
}

pub fn token_name(name: &str) -> Result<()> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    if (1..=64).contains(&name.len()) && name.bytes().all(plain) {
        return Ok(());
    }
    // The start alone, in case it is a secret.
    let start = crate::text::quote(&name.as_bytes()[..name.len().min(12)]);
    Err(Error::invalid(format!(
        "the name that starts {start} is not up to 64 letters, digits, '.', '_' and '-'"
    )))
}

pub fn feed_name(name: &str) -> Result<()> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-:/".contains(&byte);
    if (1..=limits::FEED_NAME_BYTES).contains(&name.len()) && name.bytes().all(plain) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{} is not the name of a feed: use up to {} letters, digits, '.', '_', '-', ':' and '/'",
        text::quote(name.as_bytes()),
        limits::FEED_NAME_BYTES
    )))
}

pub fn feed(name: &str, keys: &KeyRange) -> Result<()> {
    feed_name(name).and_then(|()| range(keys))?;
    length(
        "bound of the feed's range",
        keys.start.len().max(keys.end.len()),
        limits::FEED_BOUND_BYTES,
    )
}

/// Checks the `keep_ms` that a user has chosen. On the wire, 0 would mean that none was.
pub fn feed_keep(keep_ms: u64) -> Result<u64> {
    if keep_ms == 0 {
        Err(Error::invalid("a feed's `keep` must be above zero"))
    } else {
        Ok(keep_ms)
    }
}
