//! Brings a copy of the state to a replica that needs entries which were trimmed, or whose own state is damaged.
//!
//! The sender *offers* a checkpoint, and the receiver [pulls](crate::mvcc::Pull) what it lacks of that. A broken
//! connection costs one request. If the offer ends, as it does when the leader changes, the receiver keeps what it has
//! for the next.
//!
//! The receiver's own state stays whole until the copy is, unless the disk cannot hold both. Even then it stays, unless
//! the copy is sure to fit without it.

mod receive;
mod room;
mod send;
mod stream;

use std::{io, time::Duration};

use prost::Message;

pub(super) use self::{receive::Receiver, send::Offers};
use crate::pb;

/// How long either side waits for the other to take or give one part: longer than the largest takes on the
/// slowest link. A connection that has died is noticed much sooner.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);
/// How long either side goes on trying to reach the other.
const BREAK_PATIENCE: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

impl pb::Manifest {
    fn position(&self) -> io::Result<pb::Position> {
        Ok(pb::Position::decode(self.meta.clone().unwrap_or_default().position)?)
    }
}

fn checksum(request: &pb::CopyRequest, part: &[u8]) -> u32 {
    let mut checksum = crc32fast::Hasher::new();
    checksum.update(&request.encode_to_vec());
    checksum.update(part);
    checksum.finalize()
}

/// Whether the peer runs the last release, which can only [stream] a copy.
fn is_too_old(status: &tonic::Status) -> bool {
    status.code() == tonic::Code::Unimplemented
}
