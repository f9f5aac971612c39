//! Finds the transactions that a message was to commit, when the message has been refused before it was decoded.

use std::io::{self, Write};

use bytes::Buf;
use neap_proto::limits;
use prost::encoding::{WireType, decode_key, decode_varint};

use crate::api::{PREFIX_BYTES, RequestBody};

/// The fields `txn` and `commit` of a `WriteRequest`.
const TXN_TAG: u32 = 3;
const COMMIT_TAG: u32 = 7;
/// Enough for a transaction's token.
const HEAD_BYTES: usize = 256;

/// The tags that lead from a message of this call to the `WriteRequest`s in it, if it can have any.
pub(super) fn writes_in(path: &str) -> Option<&'static [u32]> {
    match path {
        "/neap.v1.Kv/Write" => Some(&[]),
        "/neap.v1.Pipeline/Exchange" => Some(&[6]),
        "/neap.v1.BatchPipeline/Exchange" => Some(&[1, 6]),
        _ => None,
    }
}

/// Reads the next message of `body`, and holds none of it.
pub(super) async fn commits_in(body: &mut RequestBody, writes_at: &'static [u32]) -> Vec<String> {
    let Some(mut prefix) = body.take_soon(PREFIX_BYTES).await else { return Vec::new() };
    let (is_compressed, length) = (prefix.get_u8() == 1, prefix.get_u32() as usize);
    let mut skim = Skim { writes_at, ..Skim::default() };
    if is_compressed {
        // A step may inflate to a thousand times its size.
        let mut inflater = flate2::write::MultiGzDecoder::new(&mut skim);
        body.drain(length, 256, |piece| inflater.write_all(piece).is_ok()).await;
    } else {
        body.drain(length, 64 << 10, |piece| skim.write_all(piece).is_ok()).await;
    }
    skim.end_write();
    skim.found
}

#[derive(Default)]
struct Skim {
    writes_at: &'static [u32],
    passed: usize,
    /// Where each message that has been entered ends.
    ends: Vec<usize>,
    /// The start of a field.
    head: Vec<u8>,
    to_skip: usize,
    txn: Option<String>,
    commits: bool,
    found: Vec<String>,
}

impl Skim {
    /// Takes in the field that `head` starts, if enough of it has come.
    fn take_field(&mut self) -> Option<()> {
        let mut rest = &self.head[..];
        let (tag, wire_type) = decode_key(&mut rest).ok()?;
        let mut number = || decode_varint(&mut rest).ok().map(|number| number as usize);
        match (self.writes_at.get(self.ends.len()), tag, wire_type) {
            (None, COMMIT_TAG, WireType::Varint) => self.commits = number()? != 0,
            (None, TXN_TAG, WireType::LengthDelimited) => {
                let length = number()?;
                self.txn = Some(String::from_utf8_lossy(rest.get(..length)?).into());
            }
            (Some(&inward), _, WireType::LengthDelimited) if tag == inward => {
                self.ends.push(self.passed.saturating_add(number()?))
            }
            (.., WireType::LengthDelimited) => self.to_skip = number()?,
            (.., WireType::SixtyFourBit) => self.to_skip = 8,
            (.., WireType::ThirtyTwoBit) => self.to_skip = 4,
            _ => drop(number()?),
        }
        self.head.clear();
        Some(())
    }

    fn end_write(&mut self) {
        let (txn, commits) = (self.txn.take(), std::mem::take(&mut self.commits));
        self.found.extend(txn.filter(|_| commits));
    }
}

impl Write for Skim {
    /// It takes nothing more once the message is malformed, or far past its limits.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.is_empty()
            || self.head.len() > HEAD_BYTES
            || self.passed > 8 * limits::REQUEST_BYTES
            || self.found.len() > 8 * limits::PIPELINE_MESSAGE_CALLS
        {
            return Ok(0);
        }
        let taken = self.to_skip.clamp(1, bytes.len());
        self.passed += taken;
        if self.to_skip > 0 {
            self.to_skip -= taken;
        } else {
            self.head.push(bytes[0]);
            self.take_field();
        }
        while self.ends.pop_if(|end| *end <= self.passed).is_some() {
            self.end_write();
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use neap_proto::v1::{Call, Calls, Mutation, WriteRequest, call::Kind};
    use tonic::body::Body;

    use super::*;
    use crate::api::Wire;

    #[tokio::test]
    async fn it_finds_each_write_with_the_commit_flag_among_the_calls_of_a_pipeline() {
        let call = |(txn, commit): (&str, bool)| {
            let mutations = vec![Mutation::put("k".into(), vec![0x38; 100_000].into())];
            let write = WriteRequest {
                mutations,
                txn: Some(txn.into()),
                commit,
                turn_id: 7,
                ..Default::default()
            };
            Call { id: 1, timeout_ms: 7, kind: Some(Kind::Write(write)) }
        };
        let message =
            Wire::of(&Calls { calls: [("a", true), ("b", false), ("c", true)].map(call).into() });
        let mut body = RequestBody::new(Body::new(http_body_util::Full::new(message.into_bytes())));
        let writes_at = writes_in("/neap.v1.BatchPipeline/Exchange").unwrap();
        assert_eq!(commits_in(&mut body, writes_at).await, ["a", "c"]);
    }
}
