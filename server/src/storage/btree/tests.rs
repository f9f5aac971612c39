//! A tree against a sorted map, through checkpoints and spills.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed};

use proptest::{collection::vec, prelude::*, sample::select};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{page::Kind, *};
use crate::{
    arbitrary::{bytes, seeded},
    storage::{
        damage::is_damage,
        engine::{Engine, tests::MemoryEngine},
    },
};

/// A stamp and a value.
type Held = (u64, Vec<u8>);
type Map = BTreeMap<Vec<u8>, Held>;

const WEIGH: Weigh = |entry| entry.value.len() as u64;

const IN_PLACE: Habit = Habit::InPlaceUpTo(usize::MAX);
const LARGE: u16 = 3000;

struct Bench {
    engine: Arc<MemoryEngine>,
    pager: Arc<Pager>,
    editor: Editor,
    tree: Tree,
    map: Map,
    /// A checkpoint that has begun, with what it holds and what it made garbage.
    frozen: Option<(Tree, Map, Vec<BlockRef>)>,
    hand: Vec<u8>,
}

#[derive(Clone, Debug)]
enum Step {
    /// So many keys in a row, with the length of their shared prefix and of their values.
    Insert(u16, u16, usize, usize),
    Remove(usize, usize),
    /// So many writes all over the tree, from a seed. Every so manyth is a removal.
    Scatter(u64, usize, usize),
    Habit(Option<usize>),
    Scan(u16, u16, bool, u64),
    Freeze,
    Write,
    Spill(usize),
}

fn key(prefix_bytes: usize, number: u16) -> Vec<u8> {
    [&vec![0; prefix_bytes][..], &number.to_be_bytes()].concat()
}

fn any_step() -> impl Strategy<Value = Step> {
    let sizes = (select(vec![0, 0, 0, 900, 16_000]), select(vec![0, 20, 300, 1000, 9000]));
    prop_oneof![
        5 => (0..900u16, 1..90u16, sizes).prop_map(|(at, n, (k, v))| Step::Insert(at, n, k, v)),
        4 => (0..900usize, 1..200usize).prop_map(|(at, n)| Step::Remove(at, n)),
        3 => (0..999u16, 0..999u16, any::<bool>(), 0..60u64).prop_map(|(a, b, r, s)| Step::Scan(a, b, r, s)),
        1 => Just(Step::Freeze),
        1 => Just(Step::Write),
        2 => (0..100_000usize).prop_map(Step::Spill),
    ]
}

/// Steps for a tree of [`LARGE`] keys, which is large enough for stacks.
fn any_scattered_step() -> impl Strategy<Value = Step> {
    let habits = select(vec![None, Some(0), Some(0), Some(200 << 10), Some(usize::MAX)]);
    prop_oneof![
        8 => (any::<u64>(), 1..400usize, 1..9usize).prop_map(|(s, n, r)| Step::Scatter(s, n, r)),
        1 => (0..LARGE, 1..300u16).prop_map(|(at, n)| Step::Insert(at, n, 0, 700)),
        1 => (0..LARGE as usize, 1..1500usize).prop_map(|(at, n)| Step::Remove(at, n)),
        1 => habits.prop_map(Step::Habit),
        4 => (0..LARGE, 0..2 * LARGE, any::<bool>(), 0..40u64).prop_map(|(a, b, r, s)| Step::Scan(a, b, r, s)),
        2 => Just(Step::Freeze),
        2 => Just(Step::Write),
        2 => (0..300_000usize).prop_map(Step::Spill),
    ]
}

fn contents(mut cursor: Cursor) -> io::Result<Vec<(Vec<u8>, Held)>> {
    let mut found = Vec::new();
    while let Some(Entry { key, stamp, value }) = cursor.next()? {
        found.push((key.to_vec(), (stamp, value.to_vec())));
    }
    Ok(found)
}

impl Bench {
    fn new() -> Self {
        let engine = Arc::new(MemoryEngine::default());
        let pager = Arc::new(Pager::new(engine.clone(), 64 << 10));
        let (editor, tree) = (Editor::new(pager.clone(), IN_PLACE), Tree::Empty);
        Self { engine, pager, editor, tree, map: Map::new(), frozen: None, hand: Vec::new() }
    }

    /// One that holds `keys` keys, and has stacks take every write from now on.
    fn stacking(keys: u16, value_bytes: usize) -> io::Result<Self> {
        let mut bench = Self::new();
        bench.step(1, Step::Insert(0, keys, 0, value_bytes))?;
        bench.checkpoint()?;
        bench.editor.habit = Habit::InPlaceUpTo(0);
        Ok(bench)
    }

    /// Removes the key if there is no value.
    fn write(&mut self, key: Vec<u8>, stamp: u64, value: Option<Vec<u8>>) -> io::Result<()> {
        let Self { editor, tree, .. } = self;
        match &value {
            Some(value) => editor.insert(tree, Entry { key: &key, stamp, value }, WEIGH)?,
            None => editor.remove(tree, &key, WEIGH)?,
        }
        editor.compact_due(std::slice::from_mut(tree), |_| WEIGH)?;
        let found = tree.get(&self.pager, Access::Disk, &key)?;
        assert!(found.as_ref().map(|found| found.entry().value) == value.as_deref());
        match value {
            Some(value) => self.map.insert(key, (stamp, value)),
            None => self.map.remove(&key),
        };
        Ok(())
    }

    fn all(&self, tree: &Tree) -> io::Result<Map> {
        Ok(contents(tree.range(&self.pager, Access::Uncached, &[], &[]))?.into_iter().collect())
    }

    fn checkpoint(&mut self) -> io::Result<()> {
        [Step::Write, Step::Freeze, Step::Write].into_iter().try_for_each(|step| self.step(0, step))
    }

    fn run_and_empty(mut self, steps: Vec<Step>) -> io::Result<()> {
        (2..).zip(steps).try_for_each(|(stamp, step)| self.step(stamp, step))?;
        assert!(self.all(&self.tree)? == self.map);
        self.step(0, Step::Remove(0, usize::MAX))?;
        assert_eq!(self.editor.dirty_bytes(), 0);
        self.checkpoint()?;
        assert_eq!(self.engine.bytes(), 0);
        Ok(())
    }

    fn step(&mut self, stamp: u64, step: Step) -> io::Result<()> {
        match step {
            Step::Insert(first, count, prefix_bytes, value_bytes) => {
                for key in (first..first + count).map(|number| key(prefix_bytes, number)) {
                    self.write(key, stamp, Some(vec![stamp as u8; value_bytes]))?;
                }
            }
            Step::Remove(skip, count) => {
                let keys = self.map.keys().skip(skip % (self.map.len() + 1)).take(count);
                for key in keys.cloned().collect::<Vec<_>>() {
                    self.write(key, 0, None)?;
                }
            }
            Step::Scatter(seed, count, removal_period) => {
                let mut random = StdRng::seed_from_u64(seed);
                for index in 1..=count {
                    let value = vec![index as u8; random.random_range(..900usize)];
                    // An import may write an earlier stamp over a later one.
                    let stamp = stamp.saturating_sub(random.random_range(..3));
                    let value = (index % removal_period != 0).then_some(value);
                    self.write(key(0, random.random_range(..LARGE + 500)), stamp, value)?;
                }
            }
            Step::Habit(bytes) => {
                self.editor.habit = bytes.map_or(Habit::Sparing, Habit::InPlaceUpTo)
            }
            Step::Scan(start, end, reverse, after) => {
                let (start, end) = (key(0, start), key(0, end));
                let cursor = self.tree.range(&self.pager, Access::Disk, &start, &end);
                let mut found = contents(cursor.reverse(reverse).later_than(after))?;
                if reverse {
                    found.reverse();
                }
                let expected = self.map.clone().into_iter();
                let expected = expected
                    .filter(|(key, (stamp, _))| (&start..&end).contains(&key) && *stamp > after);
                assert!(found.into_iter().eq(expected));
                for end in [&end[..], &[]] {
                    let inside = self
                        .map
                        .iter()
                        .filter(|(key, _)| **key >= start && (end.is_empty() || &key[..] < end));
                    let expected =
                        inside.map(|(_, (_, value))| Totals::of_one(value.len() as u64)).sum();
                    assert_eq!(
                        self.tree.totals(&self.pager, Access::Disk, (&start, end), WEIGH)?,
                        expected
                    );
                }
            }
            Step::Freeze if self.frozen.is_none() => {
                self.frozen = Some((self.tree.clone(), self.map.clone(), self.editor.freeze()));
            }
            Step::Freeze => {}
            Step::Write => {
                let Some((tree, map, garbage)) = self.frozen.take() else { return Ok(()) };
                let mut written = Written::default();
                let root =
                    self.pager.write_tree(&tree, Space::Checkpoints, &mut written, &mut |_| ())?;
                self.pager.cache_written(written);
                self.editor.release_replaced();
                self.editor.release_written(&mut self.tree)?;
                garbage
                    .iter()
                    .flat_map(|page| page.ids())
                    .try_for_each(|id| self.engine.remove(id))?;
                assert!(self.all(&root.map_or(Tree::Empty, Tree::Stored))? == map);
            }
            Step::Spill(keep_bytes) => {
                let next = self.editor.spill(&mut self.tree, &self.hand, keep_bytes)?;
                assert!(next.is_none() || self.editor.dirty_bytes() <= keep_bytes);
                self.hand = next.unwrap_or_default();
            }
        }
        Ok(())
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn a_tree_matches_a_map_and_leaves_no_page_behind(steps in vec(any_step(), 1..60)) {
        Bench::new().run_and_empty(steps)?;
    }

    #[test]
    fn noise_is_refused_or_is_a_page_that_can_be_read(kind in 0..7u8, noise in bytes()) {
        if let Ok(page) = Page::decode([&[kind], &noise[..]].concat()) {
            prop_assert!((0..page.len()).all(|index| page.entry(index).key.len() < noise.len()));
        }
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn a_tree_with_stacks_matches_a_map_too(steps in vec(any_scattered_step(), 1..50)) {
        Bench::stacking(LARGE, 700)?.run_and_empty(steps)?;
    }
}

/// The bytes that the engine is given for each byte of 20,000 scattered writes, with a checkpoint after each 500.
fn write_amplification(habit: Habit) -> io::Result<u64> {
    let mut bench = Bench::stacking(20_000, 250)?;
    bench.editor.habit = habit;
    let (before, mut random) = (bench.engine.bytes_written.load(Relaxed), StdRng::seed_from_u64(1));
    for stamp in 2..42 {
        for _ in 0..500 {
            bench.write(key(0, random.random_range(..20_000)), stamp, Some(vec![0; 250]))?;
        }
        bench.checkpoint()?;
    }
    Ok((bench.engine.bytes_written.load(Relaxed) - before) / (20_000 * 250))
}

#[test]
fn scattered_writes_share_their_pages() -> io::Result<()> {
    let (stacked, in_place) =
        (write_amplification(Habit::InPlaceUpTo(0))?, write_amplification(IN_PLACE)?);
    assert!(stacked <= 6 && in_place >= 20, "{stacked} against {in_place}");
    Ok(())
}

#[test]
fn a_new_key_is_written_without_a_read_of_its_leaf() -> io::Result<()> {
    let mut bench = Bench::stacking(20_000, 250)?;
    bench.pager.set_cache_bytes(8 << 20);
    let misses_before = bench.pager.hits_and_misses().1;
    for number in (0..20_000).step_by(40) {
        bench.write([key(0, number), vec![1]].concat(), 2, Some(vec![0; 250]))?;
    }
    let misses = bench.pager.hits_and_misses().1 - misses_before;
    assert!(misses < 20, "500 keys in as many leaves took {misses} reads");
    Ok(())
}

#[test]
fn long_keys_with_a_common_prefix_take_less_than_twice_their_size() -> io::Result<()> {
    let mut bench = Bench::new();
    let mut random = StdRng::seed_from_u64(1);
    (0..500).try_for_each(|_| bench.write(key(16_000, random.random()), 1, Some(Vec::new())))?;
    bench.checkpoint()?;
    assert!(bench.engine.bytes() < 2 * 500 * 16_000, "{}", bench.engine.bytes());
    Ok(())
}

#[test]
fn keys_that_come_in_order_fill_their_pages() -> io::Result<()> {
    let mut bench = Bench::new();
    bench.step(1, Step::Insert(0, 10_000, 0, 240))?;
    bench.checkpoint()?;
    let pages = bench.engine.records.lock().len();
    assert!(pages < 10_000 * 256 / page::PAGE_BYTES * 9 / 8, "{pages}");
    Ok(())
}

#[test]
fn any_page_that_is_altered_lost_or_swapped_is_noticed() -> io::Result<()> {
    let mut bench = Bench::stacking(1400, 700)?;
    bench.step(2, Step::Scatter(1, 100, 5))?;
    bench.checkpoint()?;
    assert!(bench.engine.records.lock().values().any(|page| page[0] == Kind::Delta as u8));
    let records = bench.engine.records.lock().clone();
    let others = records.values().cycle().skip(1);
    for ((&id, record), other) in records.iter().zip(others) {
        let mut flipped = record.to_vec();
        flipped[id as usize % record.len()] ^= 4;
        for wrong in [Some(&flipped[..]), Some(&other[..]), None] {
            wrong.map_or_else(|| bench.engine.remove(id), |wrong| bench.engine.put(id, wrong))?;
            assert!(bench.all(&bench.tree).is_err_and(|error| is_damage(&error)));
        }
        bench.engine.put(id, record)?;
    }
    Ok(())
}

/// Stores the tree again, with the inner pages of format 2.
fn without_totals(pager: &Pager, tree: Tree) -> io::Result<BlockRef> {
    let page = tree.into_page(pager, Access::Disk)?.expect("it is not empty");
    if page.is_leaf() {
        return pager.write(Space::Checkpoints, &page.bytes);
    }
    let mut old = Page::new(Kind::InnerWithoutTotals, 0);
    for index in 0..page.len() {
        let child = without_totals(pager, page.child(index))?.encode();
        old.put(Err(index), Entry { value: &child, ..page.entry(index) }, &[]);
    }
    pager.write(Space::Checkpoints, &old.bytes)
}

#[test]
fn a_tree_of_format_2_gets_its_totals_and_gives_up_only_its_inner_pages() -> io::Result<()> {
    let mut bench = Bench::new();
    bench.step(1, Step::Insert(0, 30_000, 0, 300))?;
    let old = without_totals(&bench.pager, bench.tree.clone())?;
    (bench.tree, bench.editor) = (Tree::Stored(old), Editor::new(bench.pager.clone(), IN_PLACE));
    let mut replaced = Vec::new();
    bench.tree.migrate(&bench.pager, WEIGH, &mut |page| replaced.push(page))?;
    assert!((10..100).contains(&replaced.len()) && replaced.contains(&old), "{}", replaced.len());
    replaced.iter().flat_map(|page| page.ids()).try_for_each(|id| bench.engine.remove(id))?;
    bench.tree.migrate(&bench.pager, WEIGH, &mut |_| panic!("it has them already"))?;
    let scan = || Step::Scan(700, 20_000, false, 0);
    for step in [scan(), Step::Insert(900, 5000, 0, 700), Step::Remove(9000, 9000), scan()] {
        bench.step(2, step)?;
    }
    Ok(())
}
