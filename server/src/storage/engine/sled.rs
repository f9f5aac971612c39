//! The default engine.
//!
//! sled's own flush does not survive a power loss on Linux: it stops short of `fsync`. And sled writes over an
//! old segment once it takes the new one for safe, also between our flushes. So its file is marked for synchronous
//! writes, where the filesystem has that attribute.
//!
//! sled splits a page of its own at 17 records, and writes both halves again. Records with rising ids would
//! so each be written almost four times. Empty *placeholders* go ahead of them and take the splits, and a
//! record that replaces one is written about once.

use std::{fs::File, io, path::Path};

use bytes::Bytes;

use super::Engine;
use crate::{
    host::File as _,
    storage::{
        damage::{damaged, unreadable},
        io_path::At,
    },
};

pub(super) struct Sled {
    db: sled::Db,
    /// Open from the start: Linux tells a file that is opened later nothing of a failed write that one of sled's own
    /// syncs has met, and sled only logs some of those.
    file: File,
}

pub(super) fn failure(error: sled::Error) -> io::Error {
    match error {
        // sled passes these on as text alone, which would make them count as damage.
        sled::Error::Io(error) if error.to_string().contains("could not acquire lock") => {
            io::Error::new(io::ErrorKind::WouldBlock, error)
        }
        sled::Error::Io(error) if error.to_string().contains("Too many open files") => {
            rustix::io::Errno::MFILE.into()
        }
        sled::Error::Io(error) => error,
        other => damaged(format_args!("sled: {other}")),
    }
}

pub(super) fn open_db(dir: &Path, cache_bytes: u64) -> io::Result<sled::Db> {
    // sled writes a summary of its log as it opens. On a full disk the reserve makes room for that.
    if let Ok(file) = File::options().write(true).open(dir.join("db")) {
        file.set_len(file.metadata()?.len())?;
        sync_from_now_on(&file).at(dir)?;
    }
    let config = sled::Config::new().path(dir).cache_capacity(cache_bytes);
    config.open().map_err(failure).at(dir).map_err(unreadable)
}

fn sync_from_now_on(file: &File) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};
        let marked =
            ioctl_getflags(file).and_then(|flags| ioctl_setflags(file, flags | IFlags::SYNC));
        if let Err(error) = marked {
            tracing::debug!(%error, "the filesystem does not mark files for synchronous writes");
        }
    }
    file.sync_all()
}

impl Sled {
    pub(super) fn open(dir: &Path, cache_bytes: u64) -> io::Result<Self> {
        let (db, path) = (open_db(dir, cache_bytes)?, dir.join("db"));
        let file = File::options().write(true).open(&path).at(&path)?;
        sync_from_now_on(&file).at(&path)?;
        Ok(Self { db, file })
    }

    /// Each of the 256 parts of sled's cache evicts only at every 64th use of it. With one use for each page that
    /// is read in, 200 MiB of them would wait there, whatever size the cache is set to.
    fn use_again(&self, id: u64, times: usize) -> sled::Result<()> {
        (0..times).try_for_each(|_| self.db.contains_key(id.to_be_bytes()).map(drop))
    }
}

impl Engine for Sled {
    fn get(&self, id: u64) -> io::Result<Option<Bytes>> {
        self.use_again(id, 3).map_err(failure)?;
        Ok(self.db.get(id.to_be_bytes()).map_err(failure)?.map(Bytes::from_owner))
    }

    fn put(&self, id: u64, record: &[u8]) -> io::Result<()> {
        self.db.insert(id.to_be_bytes(), record).map(drop).map_err(failure)
    }

    fn prepare(&self, id: u64) -> io::Result<()> {
        self.put(id, &[])
    }

    fn remove(&self, id: u64) -> io::Result<()> {
        self.use_again(id, 1).map_err(failure)?;
        self.db.remove(id.to_be_bytes()).map(drop).map_err(failure)
    }

    fn flush(&self) -> io::Result<()> {
        self.db.flush().map_err(failure)?;
        self.file.sync_all()
    }

    fn reserve(&self, bytes: u64) -> io::Result<()> {
        // sled fills a few segments at once, so the last of the file may have holes.
        let length = self.file.metadata()?.len();
        self.file.reserve(length.saturating_sub(bytes)..length + bytes)
    }
}
