//! Rebuilds the log from its segments, telling a torn tail from damage.
//!
//! A crash can leave any part of the last, unsynced write on disk, in any order. So a bad frame with
//! good ones after it proves nothing. What does is a later frame which says that the segment had
//! been synced past the bad one: then an acknowledged record is damaged, and the node must stop.

use std::{collections::BTreeMap, io, path::Path, sync::Arc};

use bytes::Bytes;

use super::{
    frame::{self, FrameHeader, Kind, SEGMENT_HEADER_BYTES, SegmentHeader},
    index::{Index, Place},
    segment::{Record, Segment, damaged},
};
use crate::{host::disk, storage::io_path::At};

pub(super) struct Recovered {
    pub index: Index,
    pub segments: BTreeMap<u64, Arc<Segment>>,
    /// Where the next record goes.
    pub tail: Place,
    /// Whether anything but zeros and a seal followed the last whole record.
    pub torn: bool,
    /// The bytes before `tail` that nothing proves to have been synced.
    pub unproven: Vec<u8>,
}

/// Reads every segment, and changes none.
pub(super) fn recover(dir: &Path) -> io::Result<Recovered> {
    let ids = Segment::list(dir)?;
    let (Some(&first), Some(&last)) = (ids.first(), ids.last()) else {
        return Err(damaged(dir, 0, "it has no segment"));
    };
    let mut index = Index::default();
    let mut segments = BTreeMap::new();
    let mut tail = Place::default();
    let (mut torn, mut unproven) = (false, Vec::new());
    for (expected, id) in (first..).zip(ids) {
        if id != expected {
            return Err(damaged(&Segment::path(dir, expected), 0, "the segment is missing"));
        }
        let path = Segment::path(dir, id);
        let bytes = disk().read(&path).at(&path)?;
        let header = SegmentHeader::decode(&bytes)
            .filter(|header| header.id == id)
            .ok_or_else(|| damaged(&path, 0, "the segment's header is not valid"))?;
        if id != first && header.previous_end != tail.offset {
            let previous = Segment::path(dir, tail.segment);
            return Err(damaged(&previous, tail.offset, "a synced record fails its checksum"));
        }

        tail = Place { segment: id, offset: SEGMENT_HEADER_BYTES };
        let (mut closing, mut synced) = (None, SEGMENT_HEADER_BYTES);
        while let Some((frame, body)) =
            frame::decode(&bytes[tail.offset as usize..], header.salt, tail.offset)
        {
            synced = synced.max(frame.synced);
            if matches!(frame.kind, Kind::Seal | Kind::End) {
                closing = Some(frame.kind);
                break;
            }
            let body = Bytes::copy_from_slice(body);
            let record = Record { kind: frame.kind, index: frame.index, body };
            index.apply(&record, tail).map_err(|what| damaged(&path, tail.offset, &what))?;
            tail.offset += frame::frame_bytes(&record.body);
            index.evict(tail, 0);
        }

        if id == last {
            if closing == Some(Kind::End) {
                return Err(damaged(&Segment::path(dir, id + 1), 0, "the segment is missing"));
            }
            if synced_past(&bytes, header.salt, tail.offset) {
                return Err(damaged(&path, tail.offset, "a synced record fails its checksum"));
            }
            torn = closing.is_none();
            unproven = bytes[synced.min(tail.offset) as usize..tail.offset as usize].to_vec();
        }
        segments.insert(id, Arc::new(Segment::open(dir, id, header.salt)?));
    }

    let complete = match &index.purged {
        Some(purged) => index.slots.is_empty() || index.first - 1 == purged.index,
        None => first == 1,
    };
    if !complete {
        let missing = Segment::path(dir, first.saturating_sub(1));
        return Err(damaged(&missing, 0, "the segment is missing"));
    }
    Ok(Recovered { index, segments, tail, torn, unproven })
}

/// Whether any frame after `offset` was written once the segment had been synced beyond it.
fn synced_past(segment: &[u8], salt: u32, offset: u64) -> bool {
    (offset as usize..segment.len()).filter(|&at| segment[at] != 0).any(|at| {
        FrameHeader::decode(&segment[at..], salt, at as u64)
            .is_some_and(|frame| frame.synced > offset)
    })
}
