//! The bytes of a segment: a header, then frames. `docs/formats.md` has the layout.
//!
//! A frame's header and body have separate checksums, so a damaged length is never followed. The
//! header's checksum also covers the frame's offset and the segment's random salt, so bytes inside a
//! user's value can never pass for a frame.

use bytes::{Buf, BufMut};

const MAGIC: &[u8; 8] = b"NEAPWAL1";
pub(super) const SEGMENT_HEADER_BYTES: u64 = 32;
pub(super) const FRAME_HEADER_BYTES: u64 = 28;

#[derive(Clone, Copy, Debug)]
pub(super) struct SegmentHeader {
    pub id: u64,
    /// Where the records of the segment before this one end.
    pub previous_end: u64,
    pub salt: u32,
}

impl SegmentHeader {
    pub fn encode(self, out: &mut Vec<u8>) {
        let start = out.len();
        out.put_slice(MAGIC);
        out.put_u64_le(self.id);
        out.put_u64_le(self.previous_end);
        out.put_u32_le(self.salt);
        out.put_u32_le(crc32fast::hash(&out[start..]));
    }

    pub fn decode(segment: &[u8]) -> Option<Self> {
        let (fields, mut checksum) = segment.get(..SEGMENT_HEADER_BYTES as usize)?.split_at(28);
        if checksum.get_u32_le() != crc32fast::hash(fields) {
            return None;
        }
        let mut fields = fields.strip_prefix(MAGIC)?;
        Some(Self {
            id: fields.get_u64_le(),
            previous_end: fields.get_u64_le(),
            salt: fields.get_u32_le(),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// The entry at `index`.
    Entry = 1,
    Vote = 2,
    /// The entries from `index` on are void.
    Truncate = 3,
    /// The entries up to and including `index` are no longer needed.
    Purge = 4,
    /// Follows the last record once that is synced; the next record overwrites it.
    Seal = 5,
    /// The log continues in the next segment.
    End = 6,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct FrameHeader {
    pub kind: Kind,
    pub index: u64,
    /// How much of the segment had been synced when this frame was written.
    pub synced: u64,
    body_bytes: u32,
    body_checksum: u32,
}

impl FrameHeader {
    pub fn new(kind: Kind, index: u64, synced: u64, body: &[u8]) -> Self {
        let body_bytes = body.len().try_into().expect("an entry is far below 4 GiB");
        Self { kind, index, synced, body_bytes, body_checksum: crc32fast::hash(body) }
    }

    /// Appends the header of a frame that will lie at `offset`.
    pub fn encode(self, salt: u32, offset: u64, out: &mut Vec<u8>) {
        let start = out.len();
        out.put_u32_le(self.kind as u32);
        out.put_u32_le(self.body_bytes);
        out.put_u64_le(self.index);
        out.put_u32_le(self.synced.try_into().expect("a segment is far below 4 GiB"));
        out.put_u32_le(self.body_checksum);
        out.put_u32_le(header_checksum(salt, offset, &out[start..]));
    }

    /// Reads the header at the start of `bytes`, which lie at `offset`.
    pub fn decode(bytes: &[u8], salt: u32, offset: u64) -> Option<Self> {
        let (covered, mut checksum) = bytes.get(..FRAME_HEADER_BYTES as usize)?.split_at(24);
        let mut fields = covered;
        let kind = match fields.get_u32_le() {
            1 => Kind::Entry,
            2 => Kind::Vote,
            3 => Kind::Truncate,
            4 => Kind::Purge,
            5 => Kind::Seal,
            6 => Kind::End,
            _ => return None,
        };
        (checksum.get_u32_le() == header_checksum(salt, offset, covered)).then(|| Self {
            kind,
            body_bytes: fields.get_u32_le(),
            index: fields.get_u64_le(),
            synced: fields.get_u32_le().into(),
            body_checksum: fields.get_u32_le(),
        })
    }
}

/// Reads the whole frame at the start of `bytes`; `None` if it is cut short or damaged.
pub(super) fn decode(bytes: &[u8], salt: u32, offset: u64) -> Option<(FrameHeader, &[u8])> {
    let header = FrameHeader::decode(bytes, salt, offset)?;
    let body = bytes[FRAME_HEADER_BYTES as usize..].get(..header.body_bytes as usize)?;
    (crc32fast::hash(body) == header.body_checksum).then_some((header, body))
}

pub(super) fn frame_bytes(body: &[u8]) -> u64 {
    FRAME_HEADER_BYTES + body.len() as u64
}

fn header_checksum(salt: u32, offset: u64, fields: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(salt);
    hasher.update(&offset.to_le_bytes());
    hasher.update(fields);
    hasher.finalize()
}
