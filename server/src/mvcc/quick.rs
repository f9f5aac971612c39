//! Keeps the disk out of an apply: reads the pages of a batch ahead, and tells whether memory has all that it needs.

use bytes::Bytes;
use neap_proto::{
    append,
    v1::{Mutation, mutation::Kind},
};

use super::{
    Store, outcomes,
    state::Table,
    version::{INLINE_BYTES, Stored, Value},
    writer::Writer,
};
use crate::{
    ids::LeaseId,
    pb::{self, command},
    storage::btree::{Access, PAGE_BYTES},
};

/// The most keys that an apply may touch and count as quick.
const QUICK_KEYS: usize = 512;
/// No search needs more pages than this, unless the cache is too small to keep them.
const PAGES_PER_KEY: usize = 8;

impl pb::Batch {
    /// The single keys that its commits may look up.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Bytes> {
        let commits = self.commands.iter().filter_map(|command| match &command.kind {
            Some(command::Kind::Commit(commit)) => Some(commit),
            _ => None,
        });
        commits.flat_map(|commit| {
            commit
                .possible_mutations()
                .filter_map(Mutation::key)
                .chain(commit.reads.iter().flat_map(|reads| &reads.keys))
                .chain(commit.conditions.iter().map(|condition| &condition.key))
                .chain(commit.tests().map(|test| &test.key))
        })
    }
}

impl Store {
    /// For how many keys the cache can keep pages that are read ahead.
    pub fn read_ahead_limit(&self) -> usize {
        self.published.read().dirty_limit as usize / PAGE_BYTES / 4
    }

    /// Brings the newest versions of `keys` into the cache. An error is left for the apply to meet.
    pub fn read_ahead(&self, keys: &[Bytes]) {
        let pager = &self.files.pager;
        for key in keys {
            for _ in 0..PAGES_PER_KEY {
                // It holds no state while it reads, or an apply meanwhile would have to copy each page that it changes.
                let state = self.published.read();
                let mut tables = [Table::Live, Table::Deleted].into_iter();
                let missing = tables
                    .find_map(|table| state.tables[table as usize].first_uncached(pager, key));
                let Some((page, _pin)) = missing.map(|page| (page, state.pin.clone())) else {
                    break;
                };
                drop(state);
                match pager.read_ahead(page, key) {
                    Ok(true) => break,
                    Ok(false) => {}
                    Err(_) => return,
                }
            }
        }
    }
}

/// Whether the batches are a few small writes that memory has the pages for. Their apply can still wait for the disk
/// now and then, for a neighbour of a page that a delete has nearly emptied.
pub(super) fn is_quick(writer: &Writer, batches: &[pb::Batch]) -> bool {
    let mut check = Check { writer, keys: 0 };
    let mut commands = batches.iter().flat_map(|batch| &batch.commands);
    let all_cached = commands.all(|command| match &command.kind {
        _ if command.idempotency_key.is_some() => false,
        None | Some(command::Kind::AdvanceWatermark(_)) => true,
        Some(command::Kind::Commit(commit)) => check.commit(commit),
        Some(_) => false,
    });
    all_cached && writer.has_room_for(check.keys)
}

struct Check<'a> {
    writer: &'a Writer,
    keys: usize,
}

impl Check<'_> {
    fn commit(&mut self, commit: &pb::Commit) -> bool {
        let writer = self.writer;
        let is_short = |newest: Stored| !matches!(newest.value, Value::Block(_));
        outcomes::parse_id(&commit.request_id).is_ok_and(|id| writer.knows_outcomes_around(id))
            && commit.reads.iter().all(|reads| {
                reads.ranges.is_empty()
                    && writer.state.meta.last_range_delete <= reads.snapshot
                    && reads.keys.iter().all(|key| self.key(key, |_| true))
            })
            && commit.conditions.iter().all(|condition| self.key(&condition.key, |_| true))
            && commit.tests().all(|test| test.range.is_none() && self.key(&test.key, is_short))
            && commit.branch.iter().flat_map(pb::Branch::all).all(|branch| {
                branch.then.iter().chain(&branch.otherwise).all(|step| !step.keeps_value)
            })
            && commit.possible_mutations().all(|mutation| self.mutation(mutation.kind.as_ref()))
    }

    fn mutation(&mut self, mutation: Option<&Kind>) -> bool {
        let appended;
        let (key, table) = match mutation {
            Some(Kind::Put(put)) if put.ttl_ms.is_some() || put.expires_at != 0 => return false,
            Some(Kind::Put(put)) if put.lease != 0 || put.value.len() > INLINE_BYTES => {
                return false;
            }
            Some(Kind::Put(put)) => (&put.key, Table::Live),
            Some(Kind::Add(add)) => (&add.key, Table::Live),
            Some(Kind::Min(bound) | Kind::Max(bound)) => (&bound.key, Table::Live),
            Some(Kind::Append(new)) if new.value.len() <= INLINE_BYTES => {
                // The real key is a little later, which puts it on the same page.
                appended =
                    append::key(&new.prefix, self.writer.state.meta.next_timestamp().into(), 0);
                (&appended, Table::Live)
            }
            Some(Kind::Delete(key)) => (key, Table::Deleted),
            Some(Kind::DeleteRange(_) | Kind::Append(_) | Kind::Ack(_)) | None => return false,
        };
        let writer = self.writer;
        self.key(key, |newest| {
            table == Table::Live && newest.is_present() || writer.can_add_at_once(table, key)
        })
    }

    /// Whether memory has the newest version of `key`, and that `suits`.
    fn key(&mut self, key: &[u8], suits: impl FnOnce(Stored) -> bool) -> bool {
        self.keys += 1 + key.len() / INLINE_BYTES;
        // A TTL or a lease has an entry in another table.
        let look = |newest: Stored| {
            let is_plain =
                newest.attributes.expires_at == 0 && newest.attributes.lease == LeaseId::NONE;
            Ok(is_plain && suits(newest))
        };
        self.keys <= QUICK_KEYS
            && self.writer.reader(Access::Memory).with_version(key, u64::MAX, look).unwrap_or(false)
    }
}
