//! Expiry: a key whose TTL has run out is deleted by a commit like any other.
//!
//! Each live version with a TTL has an entry in a table ordered by when it expires. The leader reads the
//! front of that table and proposes the keys that are due. Applying that deletes only those that are still
//! due, so an overwrite in between wins.

use std::io;

use bytes::Bytes;
use neap_proto::{Timestamp, limits, v1::Mutation};

use super::{
    PROTOCOL_2, Store,
    apply::Applier,
    state::{Reader, Table, split_number},
};
use crate::{ids::TokenId, pb::Expire, storage::btree::Access};

/// The most keys in one proposal.
const PROPOSAL_KEYS: usize = 4096;

impl Store {
    /// What to propose for the keys that expired before `now`, with whether more are due; `None` if there
    /// is nothing to do.
    pub fn due(&self, now: Timestamp) -> io::Result<Option<(Expire, bool)>> {
        let state = self.state();
        self.check_sound()?;
        if !state.meta.restoring.is_empty() {
            return Ok(None);
        }
        let end = now.get().to_be_bytes();
        let reader = Reader { state: &state, files: &self.files, access: Access::Disk };
        let mut entries = reader.range(Table::Expiries, &[], &end);
        let (mut keys, mut bytes) = (Vec::new(), 0);
        while let Some(entry) = entries.next().inspect_err(|error| self.note_damage(error))?
            && keys.len() < PROPOSAL_KEYS
            && bytes < limits::PAGE_BYTES
        {
            bytes += entry.key.len();
            keys.push(Bytes::copy_from_slice(split_number(entry.key)?.1));
        }
        let more = entries.current().is_some();
        Ok((!keys.is_empty()).then(|| (Expire { keys, now: now.get(), ..Expire::default() }, more)))
    }
}

impl Applier<'_> {
    pub(super) fn expire(&mut self, expire: &Expire) -> io::Result<()> {
        // A restore counts its keys at the end, so none may go meanwhile.
        if !self.meta().restoring.is_empty() {
            return Ok(());
        }
        // Cluster time may have gone back since the search, and the delete must not be dated before the TTL's end.
        // An entry from before the switch must replay as it was first applied.
        let now = match self.meta().protocol >= PROTOCOL_2 {
            true => expire.now.min(self.meta().applied + 1),
            false => expire.now,
        };
        let mut deletes = Vec::new();
        for key in &expire.keys {
            let expires_at = self
                .reader()
                .with_version(key, u64::MAX, |newest| Ok(newest.attributes.expires_at))?;
            if (1..now).contains(&expires_at) {
                deletes.push(Mutation::delete(key.clone()));
            }
        }
        if !deletes.is_empty() {
            self.mutate(&deletes, TokenId::ANYONE)?.map_err(io::Error::other)?;
        }
        Ok(())
    }
}
