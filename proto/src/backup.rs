//! The backup file. `docs/formats.md` describes it too.
//!
//! ```text
//! "NEAPBACKUP\n"  version (4 bytes)  block  block ...
//! block:  length (4 bytes)  a zstd frame of that length, holding a Block  checksum (16 bytes)
//! ```
//!
//! Numbers are big-endian. Each checksum is the XXH3-128 of every byte before it, so a block is known
//! to be sound, and in its place, before it is decompressed. The last block alone has a summary.

use std::{
    collections::HashSet,
    io::{self, Read, Write},
};

use prost::Message;
use xxhash_rust::xxh3::Xxh3;

use crate::{
    Timestamp, check, limits,
    v1::{
        Entry, Feed, Lease, ListFeedsResponse, Mutation,
        restore_request::{Load, Step},
    },
};

const MAGIC: &[u8; 11] = b"NEAPBACKUP\n";
/// A backup has the oldest version that can hold it, so that as many releases as possible read it.
const VERSION_WITH_KEYS: u32 = 1;
const VERSION_WITH_LEASES: u32 = 2;
const VERSION: u32 = 3;
/// Above a full page with one more entry of the largest size, and the most that one call can load.
const BLOCK_BYTES: usize = 4_000_000;
/// Small enough that a replica applies a block well within a call's timeout.
pub const BLOCK_ENTRIES: usize = 4096;
/// Leases have no history, so the TTL of one that has ended since the snapshot is not known.
const ENDED_LEASE_TTL_MS: u64 = 10_000;
/// What starts a frame that zstd passes over.
const SKIPPABLE_FRAME: u32 = 0x184d_2a50;
const CHECKSUM_BYTES: usize = 16;

#[derive(Message)]
struct Block {
    #[prost(message, repeated, tag = "1")]
    entries: Vec<Entry>,
    #[prost(message, optional, tag = "2")]
    summary: Option<Summary>,
    #[prost(message, repeated, tag = "3")]
    leases: Vec<Lease>,
    /// A block with feeds has nothing else.
    #[prost(message, repeated, tag = "4")]
    feeds: Vec<Feed>,
}

/// What a backup holds besides the keys.
#[derive(Default)]
pub struct Header {
    pub timestamp: Timestamp,
    /// See `RestoreRequest.revision`.
    pub revision: u64,
    /// They must have been listed no earlier than `timestamp`.
    pub leases: Vec<Lease>,
    /// See `ListFeedsRequest.for_backup_at`.
    pub feeds: Vec<Feed>,
}

impl Block {
    fn compress(&self) -> io::Result<Vec<u8>> {
        zstd::bulk::compress(&self.encode_to_vec(), 0)
    }
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Summary {
    #[prost(fixed64, tag = "1")]
    pub timestamp: u64,
    #[prost(uint64, tag = "2")]
    pub keys: u64,
    /// See `RestoreRequest.revision`.
    #[prost(uint64, tag = "3")]
    pub revision: u64,
}

pub struct Writer<W> {
    sink: W,
    hash: Box<Xxh3>,
    bytes: usize,
    summary: Summary,
    /// The ids of the leases so far, and 0 for a key that has none.
    leases: HashSet<u64>,
}

impl<W: Write> Writer<W> {
    pub fn new(sink: W, header: Header) -> io::Result<Self> {
        let Header { timestamp, revision, mut leases, feeds } = header;
        leases.retain(|lease| lease.granted <= timestamp.get());
        let summary = Summary { timestamp: timestamp.get(), keys: 0, revision };
        let ids = leases.iter().map(|lease| lease.id).chain([0]).collect();
        let mut writer = Self { sink, hash: Box::default(), bytes: 0, summary, leases: ids };
        writer.put(MAGIC)?;
        let version = match (feeds.is_empty(), leases.is_empty()) {
            (true, true) => VERSION_WITH_KEYS,
            (true, false) => VERSION_WITH_LEASES,
            (false, _) => VERSION,
        };
        writer.put(&version.to_be_bytes())?;
        if !feeds.is_empty() {
            writer.put_frame(&Block { feeds, ..Block::default() }.compress()?)?;
        }
        for leases in leases.chunks(BLOCK_ENTRIES).map(Vec::from) {
            writer.put_frame(&Block { leases, ..Block::default() }.compress()?)?;
        }
        Ok(writer)
    }

    /// Writes the next keys: at most [`BLOCK_ENTRIES`], and at most a page.
    pub fn add(&mut self, mut entries: Vec<Entry>) -> io::Result<()> {
        entries.iter_mut().for_each(|entry| entry.version = 0);
        let ended = entries.iter().map(|entry| entry.lease).filter(|&id| self.leases.insert(id));
        let leases =
            ended.map(|id| Lease { id, ttl_ms: ENDED_LEASE_TTL_MS, ..Lease::default() }).collect();
        self.summary.keys += entries.len() as u64;
        self.put_frame(&Block { entries, leases, ..Block::default() }.compress()?)
    }

    pub fn sink(&mut self) -> &mut W {
        &mut self.sink
    }

    /// Returns the sink with the file's summary and checksum.
    pub fn finish(mut self) -> io::Result<(W, Summary, u128)> {
        let mut frame = Block { summary: Some(self.summary), ..Block::default() }.compress()?;
        // `etcdctl snapshot save` takes only a file whose size is 32 more than a multiple of 512.
        frame.extend(SKIPPABLE_FRAME.to_le_bytes());
        let unpadded = self.bytes + frame.len() + 2 * size_of::<u32>() + CHECKSUM_BYTES;
        let padding = 32_usize.wrapping_sub(unpadded) % 512;
        frame.extend((padding as u32).to_le_bytes());
        frame.resize(frame.len() + padding, 0);
        self.put_frame(&frame)?;
        Ok((self.sink, self.summary, self.hash.digest128()))
    }

    fn put_frame(&mut self, frame: &[u8]) -> io::Result<()> {
        self.put(&(frame.len() as u32).to_be_bytes())?;
        self.put(frame)?;
        self.put(&self.hash.digest128().to_be_bytes())
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hash.update(bytes);
        self.bytes += bytes.len();
        self.sink.write_all(bytes)
    }
}

pub enum Part {
    /// The step of a restore that loads the block.
    Load(Step),
    /// With the file's checksum.
    End(Summary, u128),
}

pub struct Reader<R> {
    source: R,
    hash: Box<Xxh3>,
    offset: u64,
    keys: u64,
    last_key: Vec<u8>,
}

fn refuse(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}

impl<R: Read> Reader<R> {
    pub fn new(source: R) -> io::Result<Self> {
        let mut reader =
            Self { source, hash: Box::default(), offset: 0, keys: 0, last_key: Vec::new() };
        match reader.take(MAGIC.len()) {
            Ok(magic) if magic == MAGIC => {}
            Err(error) if error.kind() != io::ErrorKind::InvalidData => return Err(error),
            _ => return Err(refuse("it is not a Neap backup")),
        }
        match reader.number()? {
            VERSION_WITH_KEYS..=VERSION => Ok(reader),
            other => Err(refuse(format!(
                "it has format {other}, and this release reads up to {VERSION}: it is from a newer \
                 release, or is damaged"
            ))),
        }
    }

    pub fn next_part(&mut self) -> io::Result<Part> {
        let start = self.offset;
        let damaged = || refuse(format!("it is damaged in the block at byte {start}"));
        let length = self.number()? as usize;
        if length > zstd::zstd_safe::compress_bound(BLOCK_BYTES) {
            return Err(damaged());
        }
        let frame = self.take(length)?;
        let expected = self.hash.digest128().to_be_bytes();
        if self.take(expected.len())? != expected {
            return Err(damaged());
        }
        let mut encoded = zstd::bulk::decompress(&frame, BLOCK_BYTES).map_err(|_| damaged())?;
        encoded.shrink_to_fit();
        let block = Block::decode(bytes::Bytes::from(encoded)).map_err(|_| damaged())?;
        for entry in &block.entries {
            let fits =
                check::mutation(&Mutation::put(entry.key.clone(), entry.value.clone())).is_ok();
            if !fits || entry.key <= self.last_key || block.entries.len() > limits::PAGE_ENTRIES {
                return Err(damaged());
            }
            entry.key[..].clone_into(&mut self.last_key);
            self.keys += 1;
        }
        match block.summary {
            None if !block.feeds.is_empty() => {
                Ok(Part::Load(Step::LoadFeeds(ListFeedsResponse { feeds: block.feeds })))
            }
            None => {
                Ok(Part::Load(Step::Load(Load { entries: block.entries, leases: block.leases })))
            }
            Some(summary) if summary.keys != self.keys || !block.entries.is_empty() => {
                Err(damaged())
            }
            Some(_) if self.source.read(&mut [0])? > 0 => {
                Err(refuse(format!("it has extra bytes after its end at byte {}", self.offset)))
            }
            Some(summary) => Ok(Part::End(summary, self.hash.digest128())),
        }
    }

    fn number(&mut self) -> io::Result<u32> {
        Ok(u32::from_be_bytes(self.take(4)?.try_into().expect("four bytes")))
    }

    fn take(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        self.offset += self.source.by_ref().take(length as u64).read_to_end(&mut bytes)? as u64;
        if bytes.len() < length {
            return Err(refuse(format!("it is cut off after {} bytes, or damaged", self.offset)));
        }
        self.hash.update(&bytes);
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(key: &'static str) -> Entry {
        Entry {
            key: key.into(),
            value: "value".into(),
            expires_at: 9,
            created: 2,
            writes: 2,
            ..Entry::default()
        }
    }

    fn write(blocks: &[&[&'static str]], keys: u64) -> Vec<u8> {
        let mut writer = Writer::new(
            Vec::new(),
            Header { timestamp: 7.into(), revision: 5, ..Header::default() },
        )
        .unwrap();
        for block in blocks {
            writer.add(block.iter().copied().map(entry).collect()).unwrap();
        }
        writer.summary.keys = keys;
        let file = writer.finish().unwrap().0;
        assert_eq!(file.len() % 512, 32);
        file
    }

    fn read(file: &[u8]) -> io::Result<Vec<Entry>> {
        let (mut reader, mut all) = (Reader::new(file)?, Vec::new());
        while let Part::Load(Step::Load(Load { entries, .. })) = reader.next_part()? {
            all.extend(entries);
        }
        Ok(all)
    }

    #[test]
    fn any_cut_flipped_bit_or_extra_byte_is_refused() {
        let file = write(&[&["a", "b"], &["c"]], 3);
        assert_eq!(read(&file).unwrap(), ["a", "b", "c"].map(entry));
        for at in 0..file.len() {
            assert!(read(&file[..at]).is_err(), "cut at {at}");
            for bit in 0..8 {
                let mut altered = file.clone();
                altered[at] ^= 1 << bit;
                assert!(read(&altered).is_err(), "bit {bit} of byte {at}");
            }
        }
        assert!(read(&[&file[..], b"\n"].concat()).is_err());
    }

    #[test]
    fn sound_blocks_with_unsound_contents_are_refused() {
        for file in [write(&[&["b"], &["a"]], 2), write(&[&[""]], 1), write(&[&["a"]], 2)] {
            assert!(read(&file).is_err());
        }
    }
}
