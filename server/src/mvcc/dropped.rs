//! The state of a replica that has dropped its data, to make room on its disk for a copy from the leader.
//!
//! It keeps its place in the log, the settings and the access tokens. It serves no read, is never copied, and
//! passes over the commands that it is given, until a copy replaces it.

use neap_proto::{Error, Result, Timestamp};
use prost::Message;

use super::{Store, state::Table};
use crate::pb::{Manifest, Meta, Record, Records, record::Kind};

pub(super) fn awaits_copy() -> Error {
    Error::unavailable("this node has dropped its state to make room for a copy, and awaits that")
}

impl Store {
    pub fn is_dropped(&self) -> bool {
        self.published.read().meta.dropped
    }

    /// The timestamp at this state's place in the log. A dropped state's has stood still, so it has none to give.
    pub fn applied_unless_dropped(&self) -> Result<Timestamp> {
        if self.is_dropped() { Err(awaits_copy()) } else { Ok(self.applied()) }
    }

    /// What to [import](super::Import) for a state that stands in for this one.
    pub fn without_data(&self) -> (Manifest, Records) {
        let state = self.state();
        let Meta { position, applied, watermark, history_ms, protocol, revisions, .. } =
            state.meta.clone();
        let kept = Meta {
            position,
            applied,
            watermark,
            history_ms,
            protocol,
            revisions,
            ..Meta::default()
        };
        let tokens = state.tokens.tokens.iter().map(|token| Record {
            kind: Kind::Entry.into(),
            table: Table::Tokens as u32,
            key: token.id().get().to_be_bytes().to_vec().into(),
            value: token.encode_to_vec().into(),
            number: 0,
        });
        let meta = Some(Meta { dropped: true, ..kept });
        (Manifest { meta, ..Manifest::default() }, Records { records: tokens.collect() })
    }
}
