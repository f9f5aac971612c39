//! The last check of a command, as it is applied.
//!
//! A node checks a request before it proposes it, so nothing should fail here. But the log is replayed at every
//! start, and an entry that stopped one replica would stop them all for good. These are the bounds that the
//! storage relies on, and no more: they are part of the verdict, so they can never be tightened.

use neap_proto::{
    Error, RequestId, Result, append, check, limits,
    v1::{Feed, mutation::Kind, restore_request::Step},
};

use crate::pb::{IdempotencyKey, change_feed::Change, command};

/// In the year 6429. It leaves room for every later commit.
pub(crate) const LATEST_TIMESTAMP: u64 = i64::MAX as u64;
/// Far above any real revision. It leaves room for every later commit.
pub(super) const HIGHEST_REVISION: u64 = 1 << 61;
/// Twice what a token's rights may take, which leaves room for its name and its hash.
const TOKEN_BYTES: usize = 2 * limits::TOKEN_RIGHTS_BYTES;

pub(super) fn unknown(what: &str) -> Error {
    Error::invalid(format!("the log holds a {what} of an unknown kind"))
}

/// The id under which the command's outcome is recorded; `None` for one that has no record.
pub(super) fn request_id(command: &command::Kind) -> Option<Result<RequestId>> {
    let bytes = match command {
        command::Kind::Commit(commit) => &commit.request_id,
        command::Kind::Resolve(id) => id,
        command::Kind::ChangeTokens(change) => &change.request_id,
        command::Kind::ChangeLease(change) => &change.request_id,
        command::Kind::ChangeFeed(change) => &change.request_id,
        command::Kind::Restore(request) => return Some(request.request_id.parse()),
        _ => return None,
    };
    let id = bytes[..].try_into().map(RequestId::from_bytes);
    Some(id.map_err(|_| Error::invalid("a request id is not 16 bytes")))
}

pub(super) fn check_idempotency_key(key: &IdempotencyKey) -> Result<()> {
    match key.id.len().max(key.fingerprint.len()) {
        ..=64 => Ok(()),
        _ => Err(Error::invalid("the hash of an idempotency key is too long")),
    }
}

pub(super) fn check(command: &command::Kind) -> Result<()> {
    let entry = |key: &[u8], value: &[u8]| match value.len() > limits::VALUE_BYTES {
        true => Err(Error::limit("a value is too long")),
        false => check::key(key),
    };
    let feed = |feed: &Feed| check::feed(&feed.name, &feed.key_range());
    match command {
        command::Kind::ChangeFeed(change) => match &change.change {
            Some(Change::Create(new)) => feed(new),
            Some(Change::Delete(name)) => check::feed_name(name),
            None => Ok(()),
        },
        command::Kind::Commit(commit) => {
            commit.possible_mutations().try_for_each(|mutation| match &mutation.kind {
                Some(Kind::Put(put)) => entry(&put.key, &put.value),
                Some(Kind::Add(add)) => check::key(&add.key),
                Some(Kind::Min(bound) | Kind::Max(bound)) => check::key(&bound.key),
                Some(Kind::Append(new)) => {
                    entry(&append::key(&new.prefix, 0.into(), 0), &new.value)
                }
                Some(Kind::Ack(ack)) => check::feed_name(&ack.feed),
                Some(Kind::Delete(key)) => check::key(key),
                Some(Kind::DeleteRange(range)) => check::range(range),
                None => Err(unknown("mutation")),
            })
        }
        command::Kind::Restore(request) => match &request.step {
            Some(Step::Begin(taken_at)) if *taken_at > LATEST_TIMESTAMP => {
                Err(Error::invalid(format!("no backup can have been taken at {taken_at}")))
            }
            Some(Step::BeginImport(revision)) if *revision > HIGHEST_REVISION => {
                Err(Error::invalid(format!("revision {revision} is too high")))
            }
            Some(Step::Replay(replay)) => replay.revisions.iter().try_for_each(|revision| {
                revision.puts.iter().try_for_each(|put| entry(&put.key, &put.value))?;
                revision.deletes.iter().try_for_each(|key| check::key(key))
            }),
            Some(Step::LoadFeeds(loaded)) => loaded.feeds.iter().try_for_each(feed),
            Some(Step::Load(load)) => {
                load.entries.iter().try_for_each(|loaded| entry(&loaded.key, &loaded.value))
            }
            _ => Ok(()),
        },
        command::Kind::ChangeTokens(change)
            if prost::Message::encoded_len(change) > TOKEN_BYTES =>
        {
            Err(Error::limit("the token is too large"))
        }
        _ => Ok(()),
    }
}
