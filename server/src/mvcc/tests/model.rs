//! The state machine and the transaction buffer against a model: a plain sorted map for each
//! timestamp, and a list of what each commit wrote.
//!
//! Two replicas take the same commands. One collects, crashes, restarts and is replaced by copies of itself;
//! the other does none of that. They must give the same answers as each other and as the model.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed};

use neap_proto::{
    ErrorKind, Isolation,
    buffer::{Detail, TxnBuffer},
    v1::mutation::Kind,
};
use neap_proto::{buffer::Reading, counter::Update};
use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

use super::*;

type Map = BTreeMap<Bytes, Bytes>;

#[derive(Clone, Debug)]
enum Step {
    /// Begins a transaction this many commits back, which may be below the watermark.
    Begin(usize, bool, u64),
    Get(usize, Bytes),
    Scan(usize, KeyRange, bool, usize),
    Write(usize, Mutation),
    /// Commits these transactions, and then these batches, in one log entry.
    Commit(Vec<usize>, Vec<Vec<Mutation>>),
    /// Overwrites one key many times, to make a chain with anchors, of short and large values.
    Churn(Bytes),
    Resend(usize),
    Watermark(u64),
    Collect,
    /// Makes one step of collection, and a checkpoint that fails at this write, if it has so many. A
    /// failure restarts the replica, as it does a node.
    Checkpoint(u64),
    /// Loses the unflushed records whose ids are multiples of this.
    Crash(u64),
    Reopen,
    Copy,
    CopyThroughFormat1,
    /// Makes a replica that gets no more commands.
    FallBehind,
    /// Has that replica make up to so many requests, for parts of so many bytes. If they complete its copy, it takes
    /// the busy replica's place.
    CatchUp(usize, u32),
    GiveUpCatchingUp,
    SwitchProtocol(u32),
}

fn any_key() -> impl Strategy<Value = Bytes> {
    // Mostly the bytes that format 1 escapes, so that keys are prefixes of each other.
    let byte = prop_oneof![12 => select(vec![0, 1, 0xff]), 1 => any::<u8>()];
    vec(byte, 1..4).prop_map(Bytes::from)
}

fn any_range() -> impl Strategy<Value = KeyRange> {
    prop_oneof![
        (any_key(), any_key()).prop_map(|(a, b)| KeyRange::new((&a).min(&b), (&a).max(&b))),
        any_key().prop_map(KeyRange::prefix),
        any_key().prop_map(|start| KeyRange::new(start, [])),
        any_key().prop_map(|end| KeyRange::new([], end)),
    ]
}

fn any_mutation() -> impl Strategy<Value = Mutation> {
    prop_oneof![
        8 => (any_key(), 0..100u8).prop_map(|(key, value)| put(key, value.to_string())),
        3 => (any_key(), -5..5i64).prop_map(|(key, delta)| Mutation::add(key, delta)),
        2 => (any_key(), 0..100i64, select(vec![Update::Min as fn(_) -> _, Update::Max]))
            .prop_map(|(key, number, update)| update(number).to_mutation(key)),
        3 => any_key().prop_map(Mutation::delete),
        1 => any_range().prop_map(Mutation::delete_range),
    ]
}

fn any_step() -> impl Strategy<Value = Step> {
    let txn = || 0..3usize;
    prop_oneof![
        6 => (txn(), any::<bool>(), prop_oneof![3 => Just(0), 1 => 0..9u64]).prop_map(|(t, s, b)| Step::Begin(t, s, b)),
        6 => (txn(), any_key()).prop_map(|(t, key)| Step::Get(t, key)),
        6 => (txn(), any_range(), any::<bool>(), 1..6usize).prop_map(|(t, r, rev, n)| Step::Scan(t, r, rev, n)),
        10 => (txn(), any_mutation()).prop_map(|(t, mutation)| Step::Write(t, mutation)),
        8 => (vec(txn(), 0..3), vec(vec(any_mutation(), 1..4), 0..3)).prop_map(|(t, b)| Step::Commit(t, b)),
        1 => any_key().prop_map(Step::Churn),
        2 => any::<usize>().prop_map(Step::Resend),
        2 => (0..12u64).prop_map(Step::Watermark),
        2 => Just(Step::Collect),
        5 => (1..16u64).prop_map(Step::Checkpoint),
        2 => (1..4u64).prop_map(Step::Crash),
        2 => prop_oneof![4 => Just(Step::FallBehind), 1 => Just(Step::GiveUpCatchingUp)],
        3 => (1..60usize, select(vec![1, 600, 1 << 20])).prop_map(|(n, bytes)| Step::CatchUp(n, bytes)),
        2 => prop_oneof![3 => Just(Step::Reopen), 2 => Just(Step::Copy), 1 => Just(Step::CopyThroughFormat1), 2 => (PROTOCOL_2..=PROTOCOL_3).prop_map(Step::SwitchProtocol)],
    ]
}

struct Txn {
    snapshot: u64,
    buffer: TxnBuffer,
    /// The model's account: the data as the transaction sees it, its writes, and its reads.
    view: Map,
    writes: Vec<Mutation>,
    reads: Vec<KeyRange>,
}

struct World {
    busy: Bench,
    plain: Bench,
    behind: Option<(Option<Pull>, Bench)>,
    /// The data at each timestamp, and the spans that the commit at it wrote.
    history: Vec<(Map, Vec<KeyRange>)>,
    /// The revision at each timestamp, from the switch to protocol 3 on.
    revisions: BTreeMap<u64, u64>,
    watermark: u64,
    txns: [Option<Txn>; 3],
    sent: Vec<(command::Kind, Result<Timestamp>)>,
}

fn span(mutation: &Mutation) -> KeyRange {
    match mutation.kind.as_ref().unwrap() {
        Kind::DeleteRange(range) => range.clone(),
        _ => KeyRange::key(mutation.key().unwrap()),
    }
}

fn overlap(a: &KeyRange, b: &KeyRange) -> bool {
    let first = (&a.start).max(&b.start);
    a.contains(first) && b.contains(first)
}

fn mutate(map: &mut Map, mutation: &Mutation) {
    if let Some((key, update)) = Update::of(mutation) {
        let old: Option<i64> =
            map.get(key).map(|old| str::from_utf8(old).unwrap().parse().unwrap());
        let new = match update {
            Update::Add(delta) => old.unwrap_or(0) + delta,
            Update::Min(number) => old.unwrap_or(i64::MAX).min(number),
            Update::Max(number) => old.unwrap_or(i64::MIN).max(number),
        };
        map.insert(key.clone(), new.to_string().into());
        return;
    }
    let written = span(mutation);
    map.retain(|key, _| !written.contains(key));
    if let Some(Kind::Put(put)) = &mutation.kind {
        map.insert(put.key.clone(), put.value.clone());
    }
}

impl World {
    fn now(&self) -> u64 {
        self.history.len() as u64 - 1
    }

    fn apply(&self, commands: Vec<command::Kind>) -> Vec<Result<Timestamp>> {
        let one_by_one: Vec<_> =
            commands.iter().map(|command| self.plain.run(command.clone())).collect();
        assert_eq!(self.busy.apply(commands), one_by_one, "the replicas disagree");
        one_by_one
    }

    /// What the model says of a commit, which it then records.
    fn decide(&mut self, writes: &[Mutation], txn: Option<&Txn>) -> Result<Timestamp, ErrorKind> {
        let written: Vec<_> = writes.iter().map(span).collect();
        if let Some(txn) = txn {
            if txn.snapshot < self.watermark {
                return Err(ErrorKind::Expired);
            }
            let mut since =
                self.history[txn.snapshot as usize + 1..].iter().flat_map(|(_, spans)| spans);
            let overwrites = writes.iter().filter(|write| Update::of(write).is_none());
            let depends: Vec<_> = overwrites.map(span).chain(txn.reads.clone()).collect();
            if since.any(|theirs| depends.iter().any(|ours| overlap(ours, theirs))) {
                return Err(ErrorKind::Conflict);
            }
        }
        let mut map = self.history[self.now() as usize].0.clone();
        writes.iter().for_each(|mutation| mutate(&mut map, mutation));
        let puts = |mutation: &Mutation| match &mutation.kind {
            Some(Kind::Delete(_)) => false,
            _ => mutation.key().is_some_and(|key| map.contains_key(key)),
        };
        let changes = writes.iter().any(puts) || map != self.history[self.now() as usize].0;
        if let Some(&last) = self.revisions.get(&self.now()) {
            self.revisions.insert(self.now() + 1, last + u64::from(changes));
        }
        self.history.push((map, written));
        Ok(self.now().into())
    }

    fn commit(&mut self, txns: Vec<usize>, batches: Vec<Vec<Mutation>>) {
        let id = || RequestId::new(Timestamp::ZERO);
        let (mut commands, mut expected) = (Vec::new(), Vec::new());
        for slot in txns {
            let Some(txn) = self.txns[slot].take().filter(|txn| txn.buffer.pending_writes() > 0)
            else {
                continue;
            };
            commands.push(commit(
                id(),
                txn.buffer.mutations(),
                txn.buffer.read_set(txn.snapshot.into()),
            ));
            expected.push(self.decide(&txn.writes, Some(&txn)));
        }
        for batch in batches {
            expected.push(self.decide(&batch, None));
            commands.push(commit(id(), batch, None));
        }
        let outcomes = self.apply(commands.clone());
        for (outcome, expected) in outcomes.iter().zip(expected) {
            assert_eq!(outcome.as_ref().copied().map_err(|error| error.kind()), expected);
            if let (Err(error), Err(ErrorKind::Conflict)) = (outcome, expected) {
                let (_, winner) = &self.history[error.timestamp().unwrap().get() as usize];
                let key = error.key().unwrap_or_default();
                assert!(
                    winner.iter().any(|span| span.contains(key)),
                    "{error} blames the wrong commit"
                );
            }
        }
        self.sent.extend(commands.into_iter().zip(outcomes));
    }

    fn get(&mut self, slot: usize, key: Bytes) {
        let Some(txn) = &mut self.txns[slot] else { return };
        let value = match txn.buffer.own_write(&key) {
            Some(own) => own,
            None => match self.busy.store.get(&key, txn.snapshot.into()) {
                Err(error) => {
                    return assert!(
                        error.kind() == ErrorKind::Expired && txn.snapshot < self.watermark
                    );
                }
                Ok(version) => {
                    assert!(txn.snapshot >= self.watermark);
                    txn.buffer.note_key(&key, Reading::Depend);
                    txn.buffer.with_updates(&key, version.into()).unwrap().value
                }
            },
        };
        assert_eq!(value.as_ref(), txn.view.get(&key));
        if txn.buffer.isolation() == Isolation::Serializable {
            txn.reads.push(KeyRange::key(key));
        }
    }

    fn scan(&mut self, slot: usize, range: KeyRange, reverse: bool, limit: usize) {
        let Some(txn) = self.txns[slot].as_mut().filter(|txn| txn.snapshot >= self.watermark)
        else {
            return;
        };
        let mut expected: Vec<_> =
            txn.view.clone().into_iter().filter(|(key, _)| range.contains(key)).collect();
        if reverse {
            expected.reverse();
        }
        expected.truncate(limit);
        if txn.buffer.isolation() == Isolation::Serializable {
            txn.reads.push(match expected.get(limit - 1) {
                None => range.clone(),
                Some((last, _)) if reverse => KeyRange::new(last, &range.end),
                Some((last, _)) => KeyRange::new(&range.start, KeyRange::key(last).end),
            });
        }

        let (mut found, mut rest) = (Vec::new(), Some(range));
        while let Some(range) = rest.filter(|_| found.len() < limit) {
            let wanted = limit - found.len();
            let stored = self
                .busy
                .store
                .scan(&PageQuery::new(range.clone(), reverse, wanted.min(3)), txn.snapshot.into())
                .unwrap();
            let page =
                txn.buffer.merge(&PageQuery::new(range.clone(), reverse, wanted), stored).unwrap();
            txn.buffer.note_span(range.covered(page.remaining.as_ref(), reverse), Reading::Depend);
            found.extend(page.entries.into_iter().map(|entry| (entry.key, entry.value)));
            rest = page.remaining;
        }
        assert_eq!(found, expected);
    }

    fn step(&mut self, step: Step) {
        match step {
            Step::Begin(slot, serializable, back) => {
                let isolation =
                    if serializable { Isolation::Serializable } else { Isolation::Snapshot };
                let snapshot = self.now().saturating_sub(back);
                let (buffer, view) =
                    (TxnBuffer::new(isolation), self.history[snapshot as usize].0.clone());
                self.txns[slot].get_or_insert(Txn {
                    snapshot,
                    buffer,
                    view,
                    writes: Vec::new(),
                    reads: Vec::new(),
                });
            }
            Step::Get(slot, key) => self.get(slot, key),
            Step::Scan(slot, range, reverse, limit) => self.scan(slot, range, reverse, limit),
            Step::Write(slot, mutation) => {
                if let Some(txn) = &mut self.txns[slot] {
                    mutate(&mut txn.view, &mutation);
                    txn.buffer.write(mutation.clone()).unwrap();
                    txn.writes.push(mutation);
                }
            }
            Step::Commit(txns, batches) => self.commit(txns, batches),
            Step::Churn(key) => self.commit(
                Vec::new(),
                (0..24)
                    .map(|n| {
                        vec![put(
                            key.clone(),
                            format!("{n:0width$}", width = [1, 1000, 1100][n % 3]),
                        )]
                    })
                    .collect(),
            ),
            Step::Resend(pick) if !self.sent.is_empty() => {
                let (command, first) = self.sent[pick % self.sent.len()].clone();
                assert_eq!(self.apply(vec![command]), [first]);
            }
            Step::Resend(_) => {}
            Step::Watermark(back) => {
                let to = self.now().saturating_sub(back);
                self.apply(vec![command::Kind::AdvanceWatermark(to)]);
                self.watermark = self.watermark.max(to);
            }
            Step::Collect => self.busy.collect(),
            Step::Reopen => self.busy.reopen(),
            Step::Checkpoint(failing) => {
                let (store, memory) = (&self.busy.store, &self.busy.memory);
                store.collect_step().unwrap();
                memory.failing_write.store(memory.writes.load(Relaxed) + failing, Relaxed);
                let result = store.checkpoint();
                memory.failing_write.store(0, Relaxed);
                if let Err(error) = result {
                    assert_eq!(error.kind(), io::ErrorKind::StorageFull);
                    self.busy.crash();
                }
            }
            Step::Crash(lost) => {
                self.busy.memory.lose_power(|id| id % lost == 0);
                self.busy.crash();
            }
            Step::CopyThroughFormat1 if self.busy.store.protocol() == 1 => {
                self.busy = self.busy.copy_through_format_1();
            }
            Step::CopyThroughFormat1 => {}
            Step::FallBehind => {
                self.behind.get_or_insert_with(|| (None, self.busy.copy(|| ())));
            }
            Step::CatchUp(requests, most_bytes) => {
                let Some((earlier, mut behind)) = self.behind.take() else { return };
                let mut pull = behind.begin_pull(&self.busy, earlier);
                if self.busy.serve(&mut pull, requests, most_bytes).1 {
                    behind.end_pull(pull, &self.busy).unwrap();
                    self.busy = behind;
                } else {
                    self.behind = Some((Some(pull), behind));
                }
            }
            Step::GiveUpCatchingUp => self.behind.iter_mut().for_each(|(pull, _)| *pull = None),
            Step::SwitchProtocol(protocol) => {
                self.apply(vec![command::Kind::SwitchProtocol(protocol)]);
                if protocol == PROTOCOL_3 {
                    self.revisions.entry(self.now()).or_insert(1);
                }
            }
            // The original runs ahead during the export; none of that may reach the copy.
            Step::Copy => {
                self.busy = self.busy.copy(|| {
                    let everything = Mutation::delete_range(KeyRange::new([0], []));
                    let at = self.busy.write(vec![everything, put(vec![1], "ahead")]).unwrap();
                    self.busy.advance_watermark(at);
                    self.busy.collect();
                });
            }
        }
    }

    fn check_counts(&self, at: u64) {
        let (store, map) = (&self.busy.store, &self.history[at as usize].0);
        for range in [KeyRange::all(), KeyRange::prefix([1]), KeyRange::new([0, 1], [0xff, 0])] {
            let query = PageQuery {
                detail: Detail::Count,
                ..PageQuery::new(range.clone(), false, usize::MAX)
            };
            let expected = map.keys().filter(|key| range.contains(key)).count() as u64;
            assert_eq!(
                store.scan(&query, at.into()).unwrap().count(),
                expected,
                "{range:?} at {at}"
            );
        }
        let groups = store.usage(KeyRange::all(), 0, 1, at.into()).unwrap().groups;
        let bytes = map.iter().map(|(key, value)| (key.len() + value.len()) as u64);
        assert_eq!(
            groups.iter().map(|group| group.bytes).sum::<u64>(),
            bytes.sum::<u64>(),
            "at {at}"
        );
    }

    fn check_revisions(&self) {
        let store = &self.busy.store;
        for (&at, &revision) in &self.revisions {
            let last = self
                .revisions
                .iter()
                .rfind(|&(_, &other)| other == revision)
                .map(|(&last, _)| last);
            let snapshot = store.snapshot_of(revision, Access::Disk).map_err(|error| error.kind());
            let kept = last.filter(|&last| last >= self.watermark).map(Timestamp::from);
            assert_eq!(snapshot, kept.map(Some).ok_or(ErrorKind::Expired), "revision {revision}");
            if at >= self.watermark {
                assert_eq!(
                    store.revision_at(at.into(), Access::Disk),
                    Ok(Some(revision)),
                    "at {at}"
                );
                let page = store
                    .scan(&PageQuery::new(KeyRange::all(), false, usize::MAX), at.into())
                    .unwrap();
                let revision_at = |timestamp| self.revisions.get(&timestamp).copied().unwrap_or(1);
                for entry in page.entries {
                    let expected = [entry.created, entry.version].map(revision_at);
                    assert_eq!([entry.create_revision, entry.mod_revision], expected, "at {at}");
                }
            }
        }
    }

    fn check_all_history(&self) {
        self.check_revisions();
        for at in self.watermark..=self.now() {
            let page = self
                .busy
                .store
                .scan(&PageQuery::new(KeyRange::all(), at % 2 == 0, usize::MAX), at.into())
                .unwrap();
            let plain = self
                .plain
                .store
                .scan(&PageQuery::new(KeyRange::all(), at % 2 == 0, usize::MAX), at.into());
            assert!(page.entries == plain.unwrap().entries, "the replicas differ at {at}");
            let found: Map =
                page.entries.into_iter().map(|entry| (entry.key, entry.value)).collect();
            assert_eq!(found, self.history[at as usize].0, "at {at}");
            self.check_counts(at);
        }
        assert_eq!(self.busy.store.state().meta.digest, self.plain.store.state().meta.digest);
        let stored = self.busy.versions();
        assert_eq!(self.busy.store.versions(), stored.len() as u64);
        assert!(stored.is_sorted_by(|a, b| (&a.0, b.1) < (&b.0, a.1)), "a version is stored twice");

        // The data at the watermark and the events since give the data after each commit.
        let mut watched = self.history[self.watermark as usize].0.clone();
        let (store, mut changes) = (&self.busy.store, Vec::new());
        let end = store.changes(
            crate::mvcc::Place::after(self.watermark.into()),
            Access::Disk,
            |place, key, _| {
                changes.push((place.timestamp, key.to_vec()));
                true
            },
        );
        for commit in changes.chunk_by(|a, b| a.0 == b.0) {
            for (timestamp, key) in commit {
                let event =
                    store.event(key, (*timestamp).into(), true, Access::Disk).unwrap().unwrap();
                let previous = match event.value {
                    Some(value) => watched.insert(event.key, value),
                    None => watched.remove(&event.key),
                };
                assert_eq!(event.previous.map(|entry| entry.value), previous);
            }
            assert_eq!(watched, self.history[commit[0].0 as usize].0);
        }
        assert_eq!(
            (end.unwrap().unwrap().through().get(), &watched),
            (self.now(), &self.history[self.now() as usize].0)
        );
    }
}

fn run(engine: Option<EngineKind>, steps: Vec<Step>) {
    let mut world = World {
        // So little cache that pages are spilled, and read back, all the time.
        busy: Bench::on(engine, 48 << 10, Timestamp::ZERO),
        plain: Bench::new(Timestamp::ZERO),
        behind: None,
        history: vec![Default::default()],
        revisions: BTreeMap::new(),
        watermark: 0,
        txns: Default::default(),
        sent: Vec::new(),
    };
    steps.into_iter().for_each(|step| world.step(step));
    world.check_all_history();

    // With the watermark at the end, exactly one version of each present key is left.
    world.step(Step::Watermark(0));
    world.step(Step::Collect);
    let left: Vec<_> = world
        .busy
        .versions()
        .into_iter()
        .map(|(key, _, value)| (key.into(), value.unwrap()))
        .collect();
    assert_eq!(left, world.history.pop().unwrap().0.into_iter().collect::<Vec<(Bytes, _)>>());
    assert_eq!(
        (world.busy.store.keys(), world.busy.store.versions()),
        (left.len() as u64, left.len() as u64)
    );
    for table in [Table::Deleted, Table::DeletedRanges, Table::Marks] {
        assert_eq!(world.busy.entries_in(table), 0, "{table:?}");
    }
    assert!(world.busy.entries_in(Table::Revisions) <= 1);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn sled_matches_the_model(steps in vec(any_step(), 20..200)) {
        run(Some(EngineKind::Sled), steps);
    }

    #[test]
    fn fjall_matches_the_model(steps in vec(any_step(), 20..200)) {
        run(Some(EngineKind::Fjall), steps);
    }

    #[test]
    fn an_engine_that_fails_and_loses_writes_matches_the_model(steps in vec(any_step(), 20..200)) {
        run(None, steps);
    }
}
