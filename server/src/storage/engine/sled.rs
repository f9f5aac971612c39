//! The default engine.
//!
//! sled's own flush does not survive a power loss on Linux: it stops short of `fsync`. And sled writes over an
//! old segment once it takes the new one for safe, also between our flushes. So its file is marked for synchronous
//! writes, where the filesystem has that attribute.
//!
//! sled splits a page of its own at 17 records, and writes both halves again. Records with rising ids would
//! so each be written almost four times. Empty *placeholders* go ahead of them and take the splits, and a
//! record that replaces one is written about once.
//!
//! sled also reads the whole of such a page to return one record. So each of Neap's pages is followed by empty
//! *spacers*, which leaves two of them in a page of sled's where there would be eight.

use std::{fs::File, io, path::Path};

use bytes::Bytes;

use super::{Engine, PAGE_IDS};
use crate::{
    host::File as _,
    storage::{
        damage::{damaged, unreadable},
        io_path::At,
    },
};

const SPACERS: u8 = 3;

pub(super) struct Sled {
    db: sled::Db,
    /// Open from the start: Linux tells a file that is opened later nothing of a failed write that one of sled's own
    /// syncs has met, and sled only logs some of those.
    file: File,
    /// Why the file is not marked for synchronous writes, if it is not.
    unmarked: Option<io::Error>,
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
        mark_synchronous(&file).ok();
        file.sync_all().at(dir)?;
    }
    let config = sled::Config::new().path(dir).cache_capacity(cache_bytes);
    config.open().map_err(failure).at(dir).map_err(unreadable)
}

#[cfg(target_os = "linux")]
fn mark_synchronous(file: &File) -> io::Result<()> {
    use rustix::fs::{IFlags, StatVfsMountFlags, fstatvfs, ioctl_getflags, ioctl_setflags};
    if fstatvfs(file)?.f_flag.contains(StatVfsMountFlags::SYNCHRONOUS) {
        return Ok(());
    }
    ioctl_setflags(file, ioctl_getflags(file)? | IFlags::SYNC)?;
    // Some filesystems drop the attributes that they do not know.
    match ioctl_getflags(file)?.contains(IFlags::SYNC) {
        true => Ok(()),
        false => Err(io::ErrorKind::Unsupported.into()),
    }
}

/// Elsewhere sled syncs each write itself.
#[cfg(not(target_os = "linux"))]
fn mark_synchronous(_: &File) -> io::Result<()> {
    Ok(())
}

/// The keys that follow the record with this id.
fn spacers(id: u64) -> impl Iterator<Item = [u8; 9]> {
    (0..if id >= PAGE_IDS { SPACERS } else { 0 }).map(move |spacer| {
        let mut key = [spacer; 9];
        key[..8].copy_from_slice(&id.to_be_bytes());
        key
    })
}

impl Sled {
    pub(super) fn open(dir: &Path, cache_bytes: u64) -> io::Result<Self> {
        let (db, path) = (open_db(dir, cache_bytes)?, dir.join("db"));
        let file = File::options().write(true).open(&path).at(&path)?;
        let unmarked = mark_synchronous(&file).err();
        file.sync_all().at(&path)?;
        Ok(Self { db, file, unmarked })
    }

    fn add_spacers(&self, id: u64) -> io::Result<()> {
        spacers(id).try_for_each(|key| self.db.insert(key, &[]).map(drop)).map_err(failure)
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
        match self.db.insert(id.to_be_bytes(), record).map_err(failure)? {
            Some(_placeholder) => Ok(()),
            None => self.add_spacers(id),
        }
    }

    fn prepare(&self, id: u64) -> io::Result<()> {
        self.put(id, &[])
    }

    fn remove(&self, id: u64) -> io::Result<()> {
        self.use_again(id, usize::from(id < PAGE_IDS)).map_err(failure)?;
        self.db.remove(id.to_be_bytes()).map_err(failure)?;
        spacers(id).try_for_each(|key| self.db.remove(key).map(drop)).map_err(failure)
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

    fn power_loss_risk(&self) -> Option<String> {
        self.unmarked.as_ref().map(|why| {
            format!(
                "cannot mark sled's file for synchronous writes ({why}), so a power loss may damage its state. Use \
                 ext4 or XFS, or --engine fjall"
            )
        })
    }
}
