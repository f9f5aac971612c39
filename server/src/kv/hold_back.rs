//! Keeps a transaction that has no turn from beating the one that has.
//!
//! While any turn is taken, the leader looks into each batch before it proposes it. It leaves out the commits
//! that would overwrite a key in another's turn. Each is answered at once, so that the rest of its batch is not
//! delayed, and the node that it came from waits for that turn to end and proposes it again.

use bytes::Bytes;
use neap_proto::{Error, ErrorKind, v1::Mutation};
use prost::Message;

use super::turn_queues::{Flight, KeyHash, TurnQueues};
use crate::pb::{self, command, outcome};

/// The commits that were left out of a batch, each with its place in it and the key that it has to wait at.
#[derive(Default)]
pub(super) struct HeldBack(Vec<(usize, Bytes)>);

impl HeldBack {
    /// Takes them out of the encoded `batch`, and tells `flight` what is left.
    pub fn take_from(batch: &mut Bytes, queues: &TurnQueues, flight: &mut Flight) -> Self {
        let decoded = (!queues.is_empty()).then(|| pb::Batch::decode(batch.clone()));
        let Some(Ok(pb::Batch { stamp, commands })) = decoded else { return Self::default() };
        let (mut held, mut kept, mut writes, mut ending) = (vec![], vec![], vec![], vec![]);
        for (place, command) in commands.into_iter().enumerate() {
            if let Some(command::Kind::Commit(commit)) = &command.kind {
                if let Some(key) = key_to_wait_at(commit, queues) {
                    held.push((place, key.clone()));
                    continue;
                }
                writes.extend(
                    commit.mutations.iter().filter_map(Mutation::key).map(|key| KeyHash::of(key)),
                );
                ending.extend((commit.turn_id != 0).then_some(commit.turn_id));
            }
            kept.push(command);
        }
        flight.describe(writes, ending);
        if !held.is_empty() {
            *batch = pb::Batch { stamp, commands: kept }.encode_to_vec().into();
        }
        Self(held)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Puts their answers among the outcomes of the rest.
    pub fn answer(self, outcomes: &mut Vec<pb::Outcome>) {
        for (place, key) in self.0 {
            let busy = Error::busy("another transaction has its turn at the key").with_key(&key);
            let kind = Some(outcome::Kind::Refused(busy.into()));
            outcomes.insert(place.min(outcomes.len()), pb::Outcome { kind, deleted: None });
        }
    }
}

/// The key at which the commit with this outcome was held back, if it was.
pub(super) fn held_back_at(outcome: &outcome::Kind) -> Option<Bytes> {
    let outcome::Kind::Refused(error) = outcome else { return None };
    let error = Error::from(error.clone());
    error.key().filter(|_| error.kind() == ErrorKind::Busy).map(Bytes::copy_from_slice)
}

/// A blind write never waits.
pub(super) fn may_be_held_back(commit: &pb::Commit) -> bool {
    commit.reads.is_some() && !commit.has_waited
}

fn key_to_wait_at<'a>(commit: &'a pb::Commit, queues: &TurnQueues) -> Option<&'a Bytes> {
    let must_wait = |key: &Bytes| queues.turn_ahead_of(KeyHash::of(key), commit.turn_id).is_some();
    let keys = commit.mutations.iter().filter_map(Mutation::overwritten_key);
    keys.take_while(|_| may_be_held_back(commit)).find(|key| must_wait(key))
}
