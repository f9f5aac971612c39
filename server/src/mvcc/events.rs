//! What watches read: the keys that the history has changes of, and each change's values.

use std::ops::ControlFlow;

use bytes::Bytes;
use neap_proto::{Result, Timestamp, v1::Event};

use super::{Place, Store, Version, read::cached, state::Reader, version::Attributes};
use crate::storage::btree::Access;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ChangeKind {
    Put,
    Delete,
    /// A delete of a key that was absent.
    IdleDelete,
}

impl Store {
    /// Offers `take` the changes from `first` on, until it declines one. Returns the place of that change, or the
    /// place after all that is applied. Returns `None` if it needs the disk and `access` forbids that.
    pub fn changes(
        &self,
        first: Place,
        access: Access,
        mut take: impl FnMut(Place, &[u8], ChangeKind) -> bool,
    ) -> Result<Option<Place>> {
        let state = self.state();
        let declined = self.read(&state, first.through(), access, |reader| {
            cached(reader.changes_from(first, |place, change| {
                let kind = match change.deleted {
                    false => ChangeKind::Put,
                    true if change.replaced.is_some_and(|old| old.is_present()) => {
                        ChangeKind::Delete
                    }
                    true => ChangeKind::IdleDelete,
                };
                match take(place, change.key, kind) {
                    true => ControlFlow::Continue(()),
                    false => ControlFlow::Break(place),
                }
            }))
        })?;
        Ok(declined.map(|place| place.unwrap_or(Place::after(state.meta.applied.into()))))
    }

    /// What the commit at `timestamp` did to `key`. Returns `None` if it needs the disk and `access` forbids that.
    pub fn event(
        &self,
        key: &[u8],
        timestamp: Timestamp,
        with_previous: bool,
        access: Access,
    ) -> Result<Option<Event>> {
        let before = timestamp.get() - 1;
        let read = |reader: Reader| {
            let Version { value, attributes, .. } = reader.get(key, timestamp.get())?;
            let Attributes { expires_at, created, writes, lease, mod_revision, create_revision } =
                attributes;
            let previous = with_previous.then(|| reader.get(key, before)).transpose()?;
            let key = Bytes::copy_from_slice(key);
            let previous = previous.and_then(|previous| previous.into_entry(key.clone()));
            Ok(Event {
                key,
                value,
                expires_at,
                created,
                writes,
                lease: lease.get(),
                previous,
                mod_revision,
                create_revision,
            })
        };
        self.read(&self.state(), before.into(), access, |reader| cached(read(reader)))
    }
}
