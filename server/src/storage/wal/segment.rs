//! One file of the WAL.

use std::{
    io,
    path::{Path, PathBuf},
};

use bytes::Bytes;

use super::frame::{self, FRAME_HEADER_BYTES, FrameHeader, Kind, SegmentHeader};
use crate::{
    host::{File, Open, disk},
    storage::{durable, io_path::At},
};

pub(super) struct Segment {
    pub id: u64,
    pub path: PathBuf,
    pub file: Box<dyn File>,
    pub salt: u32,
}

/// A record before it has a place in a segment.
#[derive(Clone)]
pub(super) struct Record {
    pub kind: Kind,
    pub index: u64,
    pub body: Bytes,
}

impl Record {
    pub fn marker(kind: Kind, index: u64) -> Self {
        Self { kind, index, body: Bytes::new() }
    }

    /// Appends the record's frame to `out`, whose first byte will lie at `base`.
    pub fn encode(&self, salt: u32, base: u64, out: &mut Vec<u8>) {
        let offset = base + out.len() as u64;
        // Everything before one write has been synced by the write before it.
        FrameHeader::new(self.kind, self.index, base, &self.body).encode(salt, offset, out);
        out.extend_from_slice(&self.body);
    }
}

impl Segment {
    /// The ids of the segments in `dir`, in order.
    pub fn list(dir: &Path) -> io::Result<Vec<u64>> {
        let mut ids = Vec::new();
        for name in disk().list(dir).at(dir)? {
            ids.extend(
                name.to_str().and_then(|name| name.strip_suffix(".wal")?.parse::<u64>().ok()),
            );
        }
        ids.sort_unstable();
        Ok(ids)
    }

    pub fn path(dir: &Path, id: u64) -> PathBuf {
        dir.join(format!("{id:016}.wal"))
    }

    /// Creates a segment that opens with `records`, and returns it with the offset after them.
    pub fn create(
        dir: &Path,
        id: u64,
        previous_end: u64,
        records: &[Record],
    ) -> io::Result<(Self, u64)> {
        let salt = rand::random();
        let mut contents = Vec::new();
        SegmentHeader { id, previous_end, salt }.encode(&mut contents);
        records.iter().for_each(|record| record.encode(salt, 0, &mut contents));
        durable::write(&Self::path(dir, id), &contents)?;
        Ok((Self::open(dir, id, salt)?, contents.len() as u64))
    }

    pub fn open(dir: &Path, id: u64, salt: u32) -> io::Result<Self> {
        let path = Self::path(dir, id);
        let file = disk().open(&path, Open::Existing).at(&path)?;
        Ok(Self { id, path, file, salt })
    }

    /// Reserves the segment's space, so that a sync need not also record a new file length. Where
    /// that cannot be done the file simply grows.
    pub fn preallocate(&self, bytes: u64) {
        if let Err(error) = self.file.preallocate(bytes) {
            tracing::debug!(path = %self.path.display(), %error, "cannot preallocate");
        }
    }

    /// Writes a frame with no body at `offset`, up to which the segment is synced.
    pub fn mark(&self, kind: Kind, offset: u64) -> io::Result<()> {
        let mut frame = Vec::with_capacity(FRAME_HEADER_BYTES as usize);
        Record::marker(kind, 0).encode(self.salt, offset, &mut frame);
        self.file.write_all_at(&frame, offset).at(&self.path)
    }

    /// Reads the body of the frame at `offset`.
    pub fn read(&self, offset: u64, body_bytes: usize) -> io::Result<Bytes> {
        let mut bytes = vec![0; FRAME_HEADER_BYTES as usize + body_bytes];
        self.file.read_exact_at(&mut bytes, offset).at(&self.path)?;
        frame::decode(&bytes, self.salt, offset)
            .ok_or_else(|| damaged(&self.path, offset, "an entry fails its checksum"))?;
        Ok(Bytes::from(bytes).slice(FRAME_HEADER_BYTES as usize..))
    }
}

pub(super) fn damaged(path: &Path, offset: u64, what: &str) -> io::Error {
    let message = format!(
        "the log is damaged in {} at offset {offset}: {what}. Nothing was changed. Replace this \
         node with a new one, which will copy the data from the others",
        path.display()
    );
    io::Error::new(io::ErrorKind::InvalidData, message)
}
