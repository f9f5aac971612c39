//! Follows an etcd cluster whose keys have been [loaded](super::restore): each of its later revisions becomes one commit
//! with the same revision.
//!
//! Any other change would take a revision that etcd has given to something else. So while an import is under way, the
//! store takes no other write and lets no lease lapse. That ends with the import's last step, or by itself once no step
//! has come for a while, so that an importer that dies leaves a cluster that works.

use std::{collections::BTreeMap, io, time::Duration};

use neap_proto::{
    Error, Result, Timestamp,
    v1::{
        Entry,
        restore_request::{Replay, replay::Revision},
    },
};

use super::{
    Store, apply::Applier, effects::Effects, state::State, version::Attributes, writer::NewVersion,
};
use crate::pb::Meta;

const EXCLUSIVE_FOR: Duration = Duration::from_secs(15);

pub(crate) fn importing() -> Error {
    Error::unavailable(
        "an import from etcd is under way, and no other write is taken until it has ended",
    )
}

impl Meta {
    pub(super) fn is_importing(&self) -> bool {
        self.import.as_ref().is_some_and(|import| self.applied < import.exclusive_until)
    }
}

impl State {
    pub(super) fn check_not_importing(&self) -> Result<()> {
        if self.meta.is_importing() { Err(importing()) } else { Ok(()) }
    }
}

impl Store {
    pub fn is_importing(&self) -> bool {
        self.published.read().meta.is_importing()
    }
}

impl Applier<'_> {
    pub(super) fn replay(
        &mut self,
        source: &[u8],
        replay: &Replay,
    ) -> io::Result<Result<Timestamp>> {
        let meta = self.meta();
        let Some(import) = meta
            .import
            .as_ref()
            .filter(|import| import.source == source && meta.restoring.is_empty())
        else {
            return Ok(Err(Error::invalid("this cluster holds no import from that etcd cluster")));
        };
        let (reached, newest) = (import.revision, meta.revision());
        if [newest, replay.after] != [reached; 2] {
            return Ok(Err(Error::invalid(format!(
                "the import cannot go on after revision {}: it has reached {reached}, and other writes have \
                 taken the cluster to {newest}",
                replay.after
            ))));
        }
        // A failure leaves the revisions before it, and the import can go on from there.
        if let Err(error) = self.load_leases(&replay.leases)? {
            return Ok(Err(error));
        }
        for revision in &replay.revisions {
            let effects = effects_of(revision);
            if let Some(error) = self.reader().refusal_by_leases(&effects, None)? {
                return Ok(Err(error));
            }
            let timestamp = self.take_effect(effects)?;
            // In etcd it is a revision even if it put and deleted one key, and so changed nothing.
            let reached = self.writer.revise(timestamp.get())?;
            self.meta().import.iter_mut().for_each(|import| import.revision = reached);
        }
        replay.ended_leases.iter().try_for_each(|&id| self.end_lease_if_empty(id.into()))?;
        match replay.is_last {
            true => self.meta().import.iter_mut().for_each(|import| import.exclusive_until = 0),
            false => self.extend_import(),
        }
        Ok(Ok(self.meta().applied.into()))
    }

    /// Gives the import, if there is one, the store to itself for a while longer.
    pub(super) fn extend_import(&mut self) {
        let until = Timestamp::from(self.meta().applied).saturating_add(EXCLUSIVE_FOR).get();
        self.meta().import.iter_mut().for_each(|import| import.exclusive_until = until);
    }
}

fn effects_of(Revision { puts, deletes }: &Revision) -> Effects {
    let put = |&Entry { ref key, ref value, writes, lease, create_revision, .. }| {
        let attributes =
            Attributes { writes, lease: lease.into(), create_revision, ..Attributes::default() };
        (key.clone(), NewVersion { value: Some(value.clone()), attributes })
    };
    let deletes = deletes.iter().map(|key| (key.clone(), NewVersion::default()));
    let writes: BTreeMap<_, _> = puts.iter().map(put).chain(deletes).collect();
    Effects { writes: writes.into_iter().collect(), ranges: Vec::new() }
}
