//! Reads and writes *blocks*, which are pages or large values, and caches them.
//!
//! A block is stored once, as engine records with consecutive ids, and is checked against its hash each
//! time that it comes from the engine.

use std::{
    io,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use foldhash::fast::FixedState;
use parking_lot::Mutex;
use quick_cache::{OptionsBuilder, Weighter, sync::Cache};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Tree,
    children::Address,
    page::{PAGE_BYTES, Page},
};
use crate::storage::{
    damage::{damaged, unreadable},
    engine::{Engine, PAGE_IDS, record_bytes},
};

/// How far ahead of its writes the engine is told of ids.
const PREPARED_AHEAD: u64 = 20;

/// How far a read may go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// To memory alone. It fails with [`would_block`] where it would need the disk.
    Memory,
    /// To the disk if need be, and what it reads is cached.
    Disk,
    /// To the disk if need be, without caching: for what is about to be replaced.
    Once,
    /// Past the cache: for a pass over everything, which should also notice damage.
    Uncached,
}

pub(crate) fn would_block() -> io::Error {
    io::ErrorKind::WouldBlock.into()
}

/// Where a block is, and what it must hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BlockRef {
    pub id: u64,
    pub len: u32,
    hash: u64,
}

impl BlockRef {
    pub const BYTES: usize = 20;

    pub fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.id.to_le_bytes());
        bytes[8..12].copy_from_slice(&self.len.to_le_bytes());
        bytes[12..].copy_from_slice(&self.hash.to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8]) -> io::Result<Self> {
        let parts = || {
            let (id, rest) = bytes.split_first_chunk()?;
            let (len, hash) = rest.split_first_chunk()?;
            let (id, len) = (u64::from_le_bytes(*id), u32::from_le_bytes(*len));
            Some(Self { id, len, hash: u64::from_le_bytes(hash.try_into().ok()?) })
        };
        parts().ok_or_else(|| damaged("a reference to a block is malformed"))
    }

    /// Whether `other` holds the same bytes, wherever it is.
    pub fn is_copy_of(self, other: Self) -> bool {
        (self.len, self.hash) == (other.len, other.hash)
    }

    /// The engine records that hold it.
    pub fn ids(self) -> Range<u64> {
        self.id..self.id.saturating_add(u64::from(self.len).div_ceil(record_bytes(self.id) as u64))
    }
}

/// A range of ids, which are given out in order. Each writer has its own, so that one number for each tells
/// a checkpoint's blocks from later ones.
#[derive(Clone, Copy)]
pub(crate) enum Space {
    /// What checkpoints write.
    Checkpoints,
    /// Pages that are written early, for lack of memory.
    Spills,
    Values,
}

impl Space {
    /// How many ids each has.
    pub const IDS: u64 = 1 << 56;
    pub const ALL: [Self; 3] = [Self::Checkpoints, Self::Spills, Self::Values];

    /// Format 2 had its pages from 1 × 2^56 and 2 × 2^56.
    pub const fn first_id(self) -> u64 {
        match self {
            Self::Values => 3 * Self::IDS,
            Self::Checkpoints => PAGE_IDS,
            Self::Spills => PAGE_IDS + Self::IDS,
        }
    }
}

#[derive(Clone)]
enum Block {
    Page(Arc<Page>),
    Value(Bytes),
}

#[derive(Clone)]
struct MemoryBytes;

impl Weighter<u64, Block> for MemoryBytes {
    fn weight(&self, _: &u64, block: &Block) -> u64 {
        match block {
            Block::Page(page) => page.memory_bytes() as u64,
            // An allocator rounds sizes up by as much as an eighth.
            Block::Value(value) => (value.len() + value.len() / 8 + 160) as u64,
        }
    }
}

/// Pages that have been written and are not cached yet.
#[derive(Default)]
pub(crate) struct Written(Vec<(u64, Arc<Page>)>);

const CACHE_SHARDS: usize = 8;
/// The rest of the cache is for blocks that have been read once, such as those that are read ahead for an apply.
const HOT_SHARE: f64 = 0.8;

pub(crate) struct Pager {
    engine: Arc<dyn Engine>,
    cache: Cache<u64, Block, MemoryBytes, FixedState>,
    /// For each space, how many ids it has given out.
    allocated: [Mutex<u64>; 3],
    hits: AtomicU64,
    misses: AtomicU64,
    #[cfg(test)]
    pub visits: AtomicU64,
}

impl Pager {
    pub fn new(engine: Arc<dyn Engine>, cache_bytes: u64) -> Self {
        // Neither the machine nor chance decides what is evicted, so a simulation can be replayed.
        let options = OptionsBuilder::new()
            .estimated_items_capacity(cache_bytes as usize / PAGE_BYTES)
            .hot_allocation(HOT_SHARE)
            .weight_capacity(cache_bytes)
            .shards(CACHE_SHARDS)
            .build()
            .expect("both capacities are set");
        Self {
            engine,
            cache: Cache::with_options(
                options,
                MemoryBytes,
                FixedState::default(),
                Default::default(),
            ),
            allocated: Default::default(),
            hits: 0.into(),
            misses: 0.into(),
            #[cfg(test)]
            visits: 0.into(),
        }
    }

    pub fn engine(&self) -> &Arc<dyn Engine> {
        &self.engine
    }

    pub fn set_cache_bytes(&self, bytes: u64) {
        self.cache.set_capacity(bytes);
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cache.weight()
    }

    /// How many reads of blocks the cache has answered, and how many have gone on to the engine.
    pub fn hits_and_misses(&self) -> (u64, u64) {
        (self.hits.load(Relaxed), self.misses.load(Relaxed))
    }

    pub fn allocated(&self, space: Space) -> u64 {
        *self.allocated[space as usize].lock()
    }

    /// How many records it has written, and those before it on the same engine.
    pub fn records_written(&self) -> u64 {
        self.allocated.iter().map(|count| *count.lock()).fold(0, u64::saturating_add)
    }

    /// The ids in `space` that it may have used after the first `count`.
    pub fn ids_after(&self, space: Space, count: u64) -> Range<u64> {
        space.first_id() + count..space.first_id() + self.allocated(space) + PREPARED_AHEAD
    }

    /// Goes on from what a checkpoint had allocated. Records past that are a crash's leftovers, and are
    /// written over as their ids are given out again.
    pub fn set_allocated(&self, space: Space, count: u64) {
        *self.allocated[space as usize].lock() = count;
    }

    pub(super) fn page(&self, stored: BlockRef, access: Access) -> io::Result<Arc<Page>> {
        let load = |bytes| Ok(Block::Page(Arc::new(Page::decode(bytes)?)));
        match self.block(stored, access, load)? {
            Block::Page(page) => Ok(page),
            Block::Value(_) => Err(damaged("a value is referred to as a page")),
        }
    }

    /// Brings a page into the cache. Returns whether it has `key`, so that a search for that ends there.
    pub fn read_ahead(&self, stored: BlockRef, key: &[u8]) -> io::Result<bool> {
        self.page(stored, Access::Disk).map(|page| page.is_leaf() && page.search(key).is_ok())
    }

    pub fn value(&self, stored: BlockRef, access: Access) -> io::Result<Bytes> {
        match self.block(stored, access, |bytes| Ok(Block::Value(bytes.into())))? {
            Block::Value(value) => Ok(value),
            Block::Page(_) => Err(damaged("a page is referred to as a value")),
        }
    }

    fn block(
        &self,
        stored: BlockRef,
        access: Access,
        load: impl FnOnce(Vec<u8>) -> io::Result<Block>,
    ) -> io::Result<Block> {
        #[cfg(test)]
        self.visits.fetch_add(1, Relaxed);
        if access == Access::Uncached {
            return load(self.read(stored)?);
        }
        match self.cache.get(&stored.id) {
            Some(block) => {
                self.hits.fetch_add(1, Relaxed);
                Ok(block)
            }
            None if access == Access::Memory => Err(would_block()),
            None if access == Access::Once => load(self.read(stored)?),
            None => {
                self.misses.fetch_add(1, Relaxed);
                let block = load(self.read(stored)?)?;
                self.cache.insert(stored.id, block.clone());
                Ok(block)
            }
        }
    }

    pub fn read(&self, stored: BlockRef) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for id in stored.ids() {
            let record = self.engine.get(id).map_err(unreadable)?;
            let record = record.ok_or_else(|| damaged(format_args!("record {id:x} is missing")))?;
            bytes.reserve_exact((stored.len as usize).saturating_sub(bytes.len()));
            bytes.extend_from_slice(&record);
        }
        match xxh3_64(&bytes) == stored.hash {
            true => Ok(bytes),
            false => Err(damaged(format_args!("block {:x} fails its checksum", stored.id))),
        }
    }

    /// Stores a new block, which is not empty.
    pub fn write(&self, space: Space, bytes: &[u8]) -> io::Result<BlockRef> {
        let records = bytes.len().div_ceil(record_bytes(space.first_id())) as u64;
        let id = {
            // Locked, so that no id is prepared after another writer has put it.
            let mut allocated = self.allocated[space as usize].lock();
            let id = space.first_id() + *allocated;
            (id..id + records).try_for_each(|id| self.engine.prepare(id + PREPARED_AHEAD))?;
            *allocated += records;
            id
        };
        let mut records = (id..).zip(bytes.chunks(record_bytes(id)));
        records.try_for_each(|(id, record)| self.engine.put(id, record))?;
        Ok(BlockRef { id, len: bytes.len() as u32, hash: xxh3_64(bytes) })
    }

    pub fn write_value(&self, value: &[u8]) -> io::Result<BlockRef> {
        let stored = self.write(Space::Values, value)?;
        self.cache.insert(stored.id, Block::Value(Bytes::copy_from_slice(value)));
        Ok(stored)
    }

    /// Drops a block from the cache, and returns whether it was there. It can still be read.
    pub fn forget(&self, id: u64) -> bool {
        self.cache.remove(&id).is_some()
    }

    /// Writes the dirty pages of a tree that no one is changing, and returns its root. `pace` is told the
    /// memory that each page takes.
    pub fn write_tree(
        &self,
        tree: &Tree,
        space: Space,
        written: &mut Written,
        pace: &mut impl FnMut(usize),
    ) -> io::Result<Option<BlockRef>> {
        match tree {
            Tree::Empty => Ok(None),
            Tree::Stored(stored) => Ok(Some(*stored)),
            Tree::Dirty(page) => self.write_page(page, space, written, pace).map(Some),
        }
    }

    pub(super) fn write_page(
        &self,
        page: &Arc<Page>,
        space: Space,
        written: &mut Written,
        pace: &mut impl FnMut(usize),
    ) -> io::Result<BlockRef> {
        if let Some(stored) = page.stored.get() {
            return Ok(stored.block);
        }
        let mut clean = page.clone();
        for (index, child) in page.dirty_children.iter().enumerate() {
            if let Some(child) = child {
                self.write_page(child, space, written, pace)?;
                Arc::make_mut(&mut clean).settle_child(index);
            }
        }
        let block = self.write(space, &clean.bytes)?;
        page.stored.get_or_init(|| Address { block, filter: page.filter() });
        written.0.push((block.id, clean));
        pace(page.memory_bytes());
        Ok(block)
    }

    pub fn cache_written(&self, written: Written) {
        written.0.into_iter().for_each(|(id, page)| self.cache.insert(id, Block::Page(page)));
    }
}
