//! Commits that choose their own mutations, by tests of the state that they are applied to.
//!
//! The outcome is a timestamp like any other, and does not say which way the commit went. The tests see only the state
//! before it, so any replica can tell by running them again at the timestamp before.

use std::{cmp::Ordering, io};

use neap_proto::{
    Error, ErrorKind, Result, Timestamp,
    buffer::{Detail, PageQuery},
    limits, text,
    v1::{
        Entry, Mutation,
        mutation::{Kind, Put},
    },
};

use super::{
    Store,
    apply::Applier,
    read::{RevisionFilter, cached},
    state::Reader,
    well_formed::unknown,
};
use crate::{
    pb::{
        Branch, Commit, Step, Test, step,
        test::{Field, Interval},
    },
    storage::btree::Access,
};

impl Branch {
    /// Itself and all that are nested in it.
    pub(crate) fn all(&self) -> impl Iterator<Item = &Self> {
        let mut unvisited = vec![self];
        std::iter::from_fn(move || {
            let next = unvisited.pop()?;
            unvisited.extend(next.steps().filter_map(|kind| match kind {
                step::Kind::Branch(nested) => Some(nested),
                step::Kind::Mutation(_) => None,
            }));
            Some(next)
        })
    }

    fn steps(&self) -> impl Iterator<Item = &step::Kind> {
        self.then.iter().chain(&self.otherwise).filter_map(|step| step.kind.as_ref())
    }

    pub(crate) fn possible_mutations(&self) -> impl Iterator<Item = &Mutation> {
        self.all().flat_map(Self::steps).filter_map(|kind| match kind {
            step::Kind::Mutation(mutation) => Some(mutation),
            step::Kind::Branch(_) => None,
        })
    }
}

impl Commit {
    /// Its mutations, whichever way it goes.
    pub(crate) fn possible_mutations(&self) -> impl Iterator<Item = &Mutation> {
        self.mutations.iter().chain(self.branch.iter().flat_map(Branch::possible_mutations))
    }

    pub(super) fn tests(&self) -> impl Iterator<Item = &Test> {
        self.branch.iter().flat_map(Branch::all).flat_map(|branch| &branch.tests)
    }
}

impl Store {
    /// For each branch that is entered at `snapshot`, in order, whether its tests pass.
    pub fn path(&self, branch: &Branch, snapshot: Timestamp) -> Result<Vec<bool>> {
        self.read(&self.state(), snapshot, Access::Disk, |reader| reader.path(branch, snapshot))?
    }

    /// As [`Store::path`], if it is little work and memory can tell. It never waits for the disk.
    pub fn path_cached(&self, branch: &Branch, snapshot: Timestamp) -> Result<Option<Vec<bool>>> {
        let mut tests = branch.all().flat_map(|branch| &branch.tests).zip(1..);
        if tests.any(|(test, count)| test.range.is_some() || count > 16) {
            return Ok(None);
        }
        let path = |reader: Reader| cached(reader.path(branch, snapshot));
        self.read(&self.published.read(), snapshot, Access::Memory, path)?.transpose()
    }
}

impl Reader<'_> {
    fn path(self, branch: &Branch, snapshot: Timestamp) -> io::Result<Result<Vec<bool>>> {
        let mut walk = Walk::new(self, snapshot.get());
        Ok(walk.enter(branch)?.map(|()| walk.path))
    }

    /// The mutation that `step` stands for now, if any.
    fn mutation_of(self, step: &Step) -> io::Result<Result<Option<Mutation>>> {
        let Some(step::Kind::Mutation(mutation)) = &step.kind else {
            return Ok(Err(unknown("step")));
        };
        Ok(Ok(match &mutation.kind {
            Some(Kind::Delete(key)) => self.look(key, u64::MAX, false)?.map(|_| mutation.clone()),
            Some(Kind::Put(put)) if step.keeps_value || step.keeps_lease => {
                let Some(old) = self.look(&put.key, u64::MAX, step.keeps_value)? else {
                    let message = format!("key {} is absent", text::quote(&put.key));
                    return Ok(Err(Error::new(ErrorKind::ConditionFailed, message)));
                };
                let mut put = Put {
                    value: if step.keeps_value { old.value } else { put.value.clone() },
                    ..put.clone()
                };
                if step.keeps_lease {
                    (put.lease, put.expires_at) = (old.lease, old.expires_at);
                }
                Some(Mutation { kind: Some(Kind::Put(put)) })
            }
            _ => Some(mutation.clone()),
        }))
    }

    /// What `key` holds at `snapshot`, but for the key itself.
    fn look(self, key: &[u8], snapshot: u64, with_value: bool) -> io::Result<Option<Entry>> {
        self.with_version(key, snapshot, |stored| {
            let value = match with_value {
                true => self.load(stored)?.value,
                false => stored.is_present().then(Default::default),
            };
            Ok(value
                .map(|value| stored.attributes.entry(Default::default(), value, stored.timestamp)))
        })
    }
}

struct Walk<'a> {
    reader: Reader<'a>,
    snapshot: u64,
    path: Vec<bool>,
    /// The steps taken that are no branches.
    taken: Vec<&'a Step>,
    /// The keys gone through, where large ones and large values count for more.
    work: usize,
}

impl<'a> Walk<'a> {
    fn new(reader: Reader<'a>, snapshot: u64) -> Self {
        Self { reader, snapshot, path: Vec::new(), taken: Vec::new(), work: 0 }
    }

    fn enter(&mut self, branch: &'a Branch) -> io::Result<Result<()>> {
        let mut passed = true;
        for test in &branch.tests {
            passed = passed && self.passes(test)?;
        }
        if self.is_spent() {
            return Ok(Err(too_much()));
        }
        self.path.push(passed);
        for step in if passed { &branch.then } else { &branch.otherwise } {
            match &step.kind {
                Some(step::Kind::Branch(nested)) => {
                    if let Err(error) = self.enter(nested)? {
                        return Ok(Err(error));
                    }
                }
                _ => self.taken.push(step),
            }
        }
        Ok(Ok(()))
    }

    fn is_spent(&self) -> bool {
        self.work > limits::RANGE_DELETE_KEYS
    }

    fn passes(&mut self, test: &Test) -> io::Result<bool> {
        let of_value = matches!(test.field, Some(Field::Value(_)));
        let mut is_empty = true;
        if test.range.is_none()
            && let Some(entry) = self.reader.look(&test.key, self.snapshot, of_value)?
        {
            return Ok(self.passes_for(test, &entry));
        }
        let mut remaining = test.range.clone();
        while let Some(range) = remaining {
            // One key at a time, so that none is read without being counted.
            let detail = if of_value { Detail::Values } else { Detail::Keys };
            let page = self.reader.scan(
                &PageQuery { range, reverse: false, limit: 1, detail },
                RevisionFilter::ALL,
                self.snapshot,
            )?;
            if !page.entries.iter().all(|entry| self.passes_for(test, entry)) {
                return Ok(false);
            }
            is_empty &= page.entries.is_empty();
            remaining = page.remaining;
        }
        Ok(!is_empty || !of_value && self.passes_for(test, &Entry::default()))
    }

    fn passes_for(&mut self, test: &Test, entry: &Entry) -> bool {
        self.work += 1 + (entry.key.len() + entry.value.len()) / 256;
        let place = |number: u64, &Interval { least, most }| match number {
            _ if number < least => Ordering::Less,
            _ if number > most => Ordering::Greater,
            _ => Ordering::Equal,
        };
        let result = match (&test.field, test.revision) {
            (Some(Field::Version(_)), Some(revision)) => entry.mod_revision.cmp(&revision),
            (Some(Field::Created(_)), Some(revision)) => entry.create_revision.cmp(&revision),
            (Some(Field::Version(interval)), _) => place(entry.version, interval),
            (Some(Field::Created(interval)), _) => place(entry.created, interval),
            (Some(Field::Writes(interval)), _) => place(entry.writes, interval),
            (Some(Field::Lease(interval)), _) => place(entry.lease, interval),
            (Some(Field::Value(value)), _) => entry.value.cmp(value),
            (None, _) => return false,
        };
        !self.is_spent()
            && match result {
                Ordering::Less => test.less,
                Ordering::Equal => test.equal,
                Ordering::Greater => test.greater,
            }
    }
}

fn too_much() -> Error {
    Error::limit(format!(
        "the transaction compares or rewrites too much; the limit is {} keys, and each 256 bytes count as one more",
        limits::RANGE_DELETE_KEYS
    ))
}

impl Applier<'_> {
    /// The mutations that `branch` chooses now.
    pub(super) fn choose(&mut self, branch: &Branch) -> io::Result<Result<Vec<Mutation>>> {
        let mut walk = Walk::new(self.reader(), self.writer.state.meta.applied);
        let mut choose = || {
            if let Err(error) = walk.enter(branch)? {
                return Ok(Err(error));
            }
            let mut mutations = Vec::with_capacity(walk.taken.len());
            for step in std::mem::take(&mut walk.taken) {
                match walk.reader.mutation_of(step)? {
                    Ok(mutation) => mutations.extend(mutation),
                    Err(error) => return Ok(Err(error)),
                }
                if step.keeps_value {
                    walk.work += mutations.last().map_or(0, prost::Message::encoded_len) / 256;
                }
                if walk.is_spent() {
                    return Ok(Err(too_much()));
                }
            }
            Ok(Ok(mutations))
        };
        let (chosen, work) = (choose(), walk.work);
        // A few single keys are no more work than the commit's own size shows.
        self.range_deleted_keys += work.saturating_sub(16);
        chosen
    }
}
