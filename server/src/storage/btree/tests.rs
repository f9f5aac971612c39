//! A tree against a sorted map, through checkpoints and spills.

use std::collections::BTreeMap;

use proptest::{collection::vec, prelude::*, sample::select};

use super::*;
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
        let (editor, tree) = (Editor::new(pager.clone()), Tree::Empty);
        Self { engine, pager, editor, tree, map: Map::new(), frozen: None, hand: Vec::new() }
    }

    fn all(&self, tree: &Tree) -> io::Result<Map> {
        Ok(contents(tree.range(&self.pager, Access::Uncached, &[], &[]))?.into_iter().collect())
    }

    fn checkpoint(&mut self) -> io::Result<()> {
        [Step::Write, Step::Freeze, Step::Write].into_iter().try_for_each(|step| self.step(0, step))
    }

    fn step(&mut self, stamp: u64, step: Step) -> io::Result<()> {
        match step {
            Step::Insert(first, count, prefix_bytes, value_bytes) => {
                for key in (first..first + count).map(|number| key(prefix_bytes, number)) {
                    let value = vec![stamp as u8; value_bytes];
                    let entry = Entry { key: &key, stamp, value: &value };
                    self.editor.insert(&mut self.tree, entry, WEIGH)?;
                    let found = self.tree.get(&self.pager, Access::Disk, &key)?;
                    assert!(found.unwrap().entry().value == value);
                    self.map.insert(key, (stamp, value));
                }
            }
            Step::Remove(skip, count) => {
                let keys = self.map.keys().skip(skip % (self.map.len() + 1)).take(count);
                for key in keys.cloned().collect::<Vec<_>>() {
                    self.editor.remove(&mut self.tree, &key, WEIGH)?;
                    assert!(self.tree.get(&self.pager, Access::Disk, &key)?.is_none());
                    self.map.remove(&key);
                }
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
        let mut bench = Bench::new();
        (1..).zip(steps).try_for_each(|(stamp, step)| bench.step(stamp, step))?;
        prop_assert!(bench.all(&bench.tree)? == bench.map);
        bench.step(0, Step::Remove(0, usize::MAX))?;
        prop_assert_eq!(bench.editor.dirty_bytes(), 0);
        bench.checkpoint()?;
        prop_assert_eq!(bench.engine.bytes(), 0);
    }

    #[test]
    fn noise_is_refused_or_is_a_page_that_can_be_read(kind in 0..3u8, noise in bytes()) {
        if let Ok(page) = Page::decode([&[kind], &noise[..]].concat()) {
            prop_assert!((0..page.len()).all(|index| page.entry(index).key.len() < noise.len()));
        }
    }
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
    let mut bench = Bench::new();
    bench.step(1, Step::Insert(0, 200, 900, 300))?;
    bench.checkpoint()?;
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
        return pager.write(Space::Checkpoints, page.encoded());
    }
    let mut old = Page::new(false, 0);
    for index in 0..page.len() {
        let child = without_totals(pager, page.child(index))?.encode();
        old.insert(index, Entry { value: &child, ..page.entry(index) });
    }
    pager.write(Space::Checkpoints, &[&[1], &old.encoded()[1..]].concat())
}

#[test]
fn a_tree_of_format_2_gets_its_totals_and_gives_up_only_its_inner_pages() -> io::Result<()> {
    let mut bench = Bench::new();
    bench.step(1, Step::Insert(0, 30_000, 0, 300))?;
    let old = without_totals(&bench.pager, bench.tree.clone())?;
    (bench.tree, bench.editor) = (Tree::Stored(old), Editor::new(bench.pager.clone()));
    let mut replaced = Vec::new();
    bench.tree.add_totals(&bench.pager, WEIGH, &mut |page| replaced.push(page))?;
    assert!((10..100).contains(&replaced.len()) && replaced.contains(&old), "{}", replaced.len());
    replaced.iter().flat_map(|page| page.ids()).try_for_each(|id| bench.engine.remove(id))?;
    bench.tree.add_totals(&bench.pager, WEIGH, &mut |_| panic!("it has them already"))?;
    let scan = || Step::Scan(700, 20_000, false, 0);
    for step in [scan(), Step::Insert(900, 5000, 0, 700), Step::Remove(9000, 9000), scan()] {
        bench.step(2, step)?;
    }
    Ok(())
}
