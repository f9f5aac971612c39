//! Leases as replicated state: which there are, whose they are, and which keys go with each.
//!
//! Nothing here knows how much time a lease has left. The leader keeps that, and proposes a [`Lapse`].

use std::{collections::BTreeMap, io, time::Duration};

use bytes::Bytes;
use neap_proto::{Error, ErrorKind, Result, Timestamp, limits, v1};
use prost::Message;

use super::{
    Store,
    apply::Applier,
    effects::Effects,
    read::cached,
    state::{Reader, Table, split_number},
    well_formed::unknown,
    writer::{NewVersion, Writer},
};
use crate::{
    ids::{LeaseId, TokenId},
    pb::{ChangeLease, Lapse, StoredLease, change_lease::Change},
    storage::{
        btree::{Access, Entry},
        damage::{damaged, decode},
    },
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Lease {
    pub id: LeaseId,
    /// Tells it from an earlier lease with the same id.
    pub granted: u64,
    pub stored: StoredLease,
}

impl Lease {
    fn in_entry(entry: Entry) -> io::Result<Self> {
        let id = split_number(entry.key)?.0.into();
        Ok(Self { id, granted: entry.stamp, stored: decode(entry.value)? })
    }

    pub fn ttl(&self) -> Duration {
        Duration::from_millis(self.stored.ttl_ms)
    }

    pub fn owner(&self) -> TokenId {
        self.stored.owner.into()
    }

    /// Fails unless the stored access token with this id made it.
    pub fn check_owner(&self, token: TokenId) -> Result<()> {
        let foreign = || format!("lease {} belongs to another access token", self.id);
        match self.owner() == token {
            true => Ok(()),
            false => Err(Error::new(ErrorKind::PermissionDenied, foreign())),
        }
    }
}

pub(crate) fn lease_ended(id: LeaseId) -> Error {
    Error::expired(format!("lease {id} has expired: it lapsed, was revoked, or was never granted"))
}

fn leased_key(lease: LeaseId, key: &[u8]) -> Vec<u8> {
    [&lease.get().to_be_bytes(), key].concat()
}

impl Store {
    fn read_newest<T>(
        &self,
        access: Access,
        read: impl FnOnce(Reader) -> io::Result<T>,
    ) -> Result<T> {
        let state = self.state();
        self.read(&state, state.meta.applied.into(), access, read)
    }

    pub fn lease(&self, id: LeaseId) -> Result<Option<Lease>> {
        self.read_newest(Access::Disk, |reader| reader.lease(id))
    }

    /// As [`Store::lease`], if memory can tell. It never waits for the disk.
    pub fn lease_cached(&self, id: LeaseId) -> Result<Option<Option<Lease>>> {
        self.read_newest(Access::Memory, |reader| cached(reader.lease(id)))
    }

    /// Up to `limit` of the leases that were granted after `after`, from the id `start` on.
    pub fn leases(&self, after: Timestamp, start: LeaseId, limit: usize) -> Result<Vec<Lease>> {
        self.read_newest(Access::Disk, |reader| {
            let (start, mut leases) = (start.get().to_be_bytes(), Vec::new());
            let mut entries = reader.range(Table::Leases, &start, &[]).later_than(after.get());
            while leases.len() < limit
                && let Some(entry) = entries.next()?
            {
                leases.push(Lease::in_entry(entry)?);
            }
            Ok(leases)
        })
    }

    pub fn leased_keys(&self, id: LeaseId) -> Result<Vec<Bytes>> {
        self.read_newest(Access::Disk, |reader| reader.leased_keys(id))
    }

    pub fn lease_count(&self) -> u64 {
        self.published.read().meta.leases
    }

    /// The highest epoch of any [`Lapse`] so far.
    pub fn lease_epoch(&self) -> u64 {
        self.published.read().meta.lease_epoch
    }
}

impl Reader<'_> {
    fn lease(self, id: LeaseId) -> io::Result<Option<Lease>> {
        let found = self.find(Table::Leases, &id.get().to_be_bytes())?;
        found.map(|found| Lease::in_entry(found.entry())).transpose()
    }

    /// Why the leases that `effects` name cannot take its keys. Each must be `token`'s, if there is one.
    pub(super) fn refusal_by_leases(
        self,
        effects: &Effects,
        token: Option<TokenId>,
    ) -> io::Result<Option<Error>> {
        if effects.writes.iter().all(|(_, new)| new.attributes.lease == LeaseId::NONE) {
            return Ok(None);
        }
        // For each lease, how many keys and bytes it gains.
        let mut gains = BTreeMap::<LeaseId, (i64, i64)>::new();
        for (key, new) in &effects.writes {
            let old = self.with_version(key, u64::MAX, |old| Ok(old.attributes.lease))?;
            if old != new.attributes.lease {
                for (id, sign) in [(old, -1), (new.attributes.lease, 1)] {
                    let (keys, bytes) = gains.entry(id).or_default();
                    (*keys, *bytes) = (*keys + sign, *bytes + sign * key.len() as i64);
                }
                let id = new.attributes.lease;
                let refusal = match self.lease(id)? {
                    None => (id != LeaseId::NONE).then(|| lease_ended(id)),
                    Some(lease) => token.and_then(|token| lease.check_owner(token).err()),
                };
                if refusal.is_some() {
                    return Ok(refusal);
                }
            }
        }
        for (id, (keys, bytes)) in gains {
            if let Some(Lease { stored, .. }) = self.lease(id)?
                && (stored.keys.saturating_add_signed(keys) > limits::LEASE_KEYS as u64
                    || stored.key_bytes.saturating_add_signed(bytes) > limits::TXN_BYTES as u64)
            {
                return Ok(Some(Error::limit(format!(
                    "lease {id} would have more keys than one commit can delete; the limit is {} keys or \
                     {} MiB of keys",
                    limits::LEASE_KEYS,
                    limits::TXN_BYTES >> 20,
                ))));
            }
        }
        Ok(None)
    }

    fn leased_keys(self, id: LeaseId) -> io::Result<Vec<Bytes>> {
        let (start, mut keys) = (id.get().to_be_bytes(), Vec::new());
        let mut entries = self.range(Table::LeasedKeys, &start, &[]);
        while let Some(key) = entries.next()?.and_then(|entry| entry.key.strip_prefix(&start)) {
            keys.push(Bytes::copy_from_slice(key));
        }
        Ok(keys)
    }
}

impl Writer {
    fn put_lease(&mut self, Lease { id, granted, stored }: Lease) -> io::Result<()> {
        let (key, value) = (id.get().to_be_bytes(), stored.encode_to_vec());
        self.insert(Table::Leases, Entry { key: &key, stamp: granted, value: &value })
    }

    /// Takes `key` off one lease and puts it on another. Either may be [`LeaseId::NONE`].
    pub(super) fn move_between_leases(
        &mut self,
        key: &[u8],
        from: LeaseId,
        to: LeaseId,
    ) -> io::Result<()> {
        self.add_to_digest(&[], &[from.get(), to.get()]);
        for (id, sign) in [(from, -1), (to, 1)].into_iter().filter(|(id, _)| *id != LeaseId::NONE) {
            let missing = || damaged(format_args!("a key goes with lease {id}, which is missing"));
            let mut lease = self.reader(Access::Disk).lease(id)?.ok_or_else(missing)?;
            let StoredLease { keys, key_bytes, .. } = &mut lease.stored;
            *keys = keys.saturating_add_signed(sign);
            *key_bytes = key_bytes.saturating_add_signed(sign * key.len() as i64);
            self.put_lease(lease)?;
            let key = &leased_key(id, key);
            match id == from {
                true => self.remove(Table::LeasedKeys, key)?,
                false => self.insert(Table::LeasedKeys, Entry { key, stamp: 0, value: &[] })?,
            }
        }
        Ok(())
    }
}

impl Applier<'_> {
    pub(super) fn change_lease(&mut self, request: &ChangeLease) -> io::Result<Result<Timestamp>> {
        let (id, token, change) = (request.id.into(), request.token.into(), request.change);
        if let Err(refusal) = self.check_writable(token) {
            return Ok(Err(refusal));
        }
        match (change, self.reader().lease(id)?) {
            (Some(Change::GrantTtlMs(ttl_ms)), None) => self.grant(id, ttl_ms, token),
            (Some(Change::GrantTtlMs(_)), Some(_)) => {
                Ok(Err(Error::invalid(format!("there is a lease {id} already"))))
            }
            (Some(Change::Revoke(of_anyone)), Some(lease)) => match lease.check_owner(token) {
                Err(foreign) if !of_anyone => Ok(Err(foreign)),
                _ => self.end_lease(id).map(Ok),
            },
            (Some(Change::Revoke(_)), None) => Ok(Err(lease_ended(id))),
            (None, _) => Ok(Err(unknown("lease change"))),
        }
    }

    fn grant(&mut self, id: LeaseId, ttl_ms: u64, owner: TokenId) -> io::Result<Result<Timestamp>> {
        if !(1..=i64::MAX as u64).contains(&id.get()) {
            return Ok(Err(Error::invalid("a lease's id must be above 0 and below 2^63")));
        }
        let meta = self.meta();
        if meta.leases >= limits::LEASES as u64 {
            let message = format!("the cluster is at its limit of {} leases", limits::LEASES);
            return Ok(Err(Error::limit(message)));
        }
        meta.leases += 1;
        let (granted, stored) =
            (meta.tick(), StoredLease { ttl_ms, owner: owner.get(), ..Default::default() });
        self.writer.put_lease(Lease { id, granted, stored })?;
        Ok(Ok(granted.into()))
    }

    /// Deletes the lease, and its keys as one commit.
    fn end_lease(&mut self, id: LeaseId) -> io::Result<Timestamp> {
        let keys = self.reader().leased_keys(id)?;
        self.range_deleted_keys += keys.iter().map(|key| 1 + key.len() / 256).sum::<usize>();
        let writes = keys.into_iter().map(|key| (key, NewVersion::default())).collect();
        let timestamp = self.take_effect(Effects { writes, ranges: Vec::new() })?;
        self.meta().leases -= 1;
        self.writer.remove(Table::Leases, &id.get().to_be_bytes()).map(|()| timestamp)
    }

    /// Ends the lease, unless it has keys or is not there.
    pub(super) fn end_lease_if_empty(&mut self, id: LeaseId) -> io::Result<()> {
        match self.reader().lease(id)? {
            Some(lease) if lease.stored.keys == 0 => self.end_lease(id).map(drop),
            _ => Ok(()),
        }
    }

    /// Ends the leases that are due. One entry deletes a limited number of keys, so the leader proposes any remaining
    /// leases again.
    pub(super) fn lapse(&mut self, Lapse { epoch, leases }: &Lapse) -> io::Result<()> {
        let meta = self.meta();
        meta.lease_epoch = meta.lease_epoch.max(*epoch);
        // A restore counts its keys at the end, so none may go meanwhile. An import leaves lapses to etcd.
        if *epoch < meta.lease_epoch || !meta.restoring.is_empty() || meta.is_importing() {
            return Ok(());
        }
        for due in leases {
            if self.range_deleted_keys < limits::RANGE_DELETE_KEYS
                && self
                    .reader()
                    .lease(due.id.into())?
                    .is_some_and(|lease| lease.granted == due.granted)
            {
                self.end_lease(due.id.into())?;
            }
        }
        Ok(())
    }

    /// Grants the leases of a backup. Each goes to the token that has its owner's name, or else to the root token.
    pub(super) fn load_leases(&mut self, leases: &[v1::Lease]) -> io::Result<Result<()>> {
        let tokens = self.writer.state.tokens.clone();
        for lease in leases {
            let owner = tokens.tokens.iter().find(|token| token.name() == lease.owner);
            // A restore that is run again loads them again.
            if self.reader().lease(lease.id.into())?.is_none()
                && let Err(error) = self.grant(
                    lease.id.into(),
                    lease.ttl_ms,
                    owner.map_or(TokenId::ANYONE, |token| token.id()),
                )?
            {
                return Ok(Err(error));
            }
        }
        Ok(Ok(()))
    }
}
