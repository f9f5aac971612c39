//! How a write comes to carry the `Idempotency-Key` of its HTTP request.

use std::sync::Arc;

use neap_proto::Result;
use ring::digest::{Context, SHA256};

use super::Session;
use crate::{mvcc::PROTOCOL_3, pb::IdempotencyKey};

/// Half of the SHA-256 of some parts, each with its length.
pub(crate) fn hash(parts: &[&[u8]]) -> [u8; 16] {
    let mut digest = Context::new(&SHA256);
    for part in parts {
        digest.update(&(part.len() as u64).to_be_bytes());
        digest.update(part);
    }
    *digest.finish().as_ref().first_chunk().expect("it has 32 bytes")
}

impl Session {
    /// A hash of `key` that differs for each access token, so that no caller can take another's key.
    pub fn hash_for_caller(&self, key: &[u8]) -> [u8; 16] {
        hash(&[&self.caller.access.id.get().to_be_bytes(), key])
    }

    /// A session for one write, whose outcome is kept under `key`.
    pub fn with_idempotency_key(&self, key: IdempotencyKey) -> Result<Self> {
        self.node.protocol_switch.require_protocol(PROTOCOL_3)?;
        let mut session = self.clone();
        session.caller.idempotency_key = Some(Arc::new(key));
        Ok(session)
    }
}
