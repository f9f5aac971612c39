//! Backups: every key and lease at one timestamp, in a file, and loading such a file into an empty cluster.
//!
//! The file is read and written on a blocking thread, a block ahead of or behind the cluster.

mod format;

use std::{
    collections::HashSet,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use futures::TryStreamExt;
use neap_proto::{
    Error, ErrorKind, KeyRange, Result, Timestamp, limits,
    v1::{
        self, RestoreRequest,
        restore_request::{Load, Step},
    },
};
use tokio::{
    sync::mpsc,
    task::{JoinHandle, spawn_blocking},
};

use self::format::{Part, Reader, Summary, Writer};
use crate::{Client, Snapshot};

/// Small enough that a replica applies a block well within a call's timeout.
const BLOCK_ENTRIES: usize = 4096;
/// Leases have no history, so the TTL of one that has ended since the snapshot is not known.
const ENDED_LEASE_TTL_MS: u64 = 10_000;

/// A backup file that has been found whole.
///
/// ```no_run
/// # async fn example(old: neap_client::Client, new: neap_client::Client) -> neap_client::Result<()> {
/// old.snapshot().await?.backup("monday.neap", |_keys| {}).await?;
///
/// let backup = neap_client::Backup::check("monday.neap", |_keys| {}).await?;
/// new.restore(&backup, |keys| eprintln!("{keys} of {}", backup.keys())).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Backup {
    path: PathBuf,
    summary: Summary,
    checksum: u128,
}

impl Backup {
    /// Reads the whole file, and fails with [`Invalid`](ErrorKind::Invalid) if it is cut off or altered.
    /// `progress` is told the number of keys so far.
    pub async fn check(path: impl AsRef<Path>, mut progress: impl FnMut(u64)) -> Result<Self> {
        let (mut blocks, reading) = read(path.as_ref());
        let mut keys = 0;
        while let Some(load) = blocks.recv().await {
            keys += load.entries.len() as u64;
            progress(keys);
        }
        reading.await.map_err(Error::internal)?
    }

    /// The timestamp at which it was taken.
    pub fn timestamp(&self) -> Timestamp {
        self.summary.timestamp.into()
    }

    /// How many keys it holds.
    pub fn keys(&self) -> u64 {
        self.summary.keys
    }
}

fn read(path: &Path) -> (mpsc::Receiver<Load>, JoinHandle<Result<Backup>>) {
    let ((sender, blocks), path) = (mpsc::channel(1), path.to_owned());
    let reading = spawn_blocking(move || {
        let read = || {
            if !fs::metadata(&path)?.is_file() {
                return Err(io::Error::other("it is not a regular file"));
            }
            let mut reader = Reader::new(File::open(&path)?)?;
            loop {
                match reader.next()? {
                    Part::Load(load) => {
                        sender.blocking_send(load).map_err(|_| io::ErrorKind::Interrupted)?
                    }
                    Part::End(summary, checksum) => {
                        return Ok(Backup { path: path.clone(), summary, checksum });
                    }
                }
            }
        };
        read().map_err(|error| {
            Error::invalid(format!("cannot use the backup {}: {error}", path.display()))
        })
    });
    (blocks, reading)
}

/// Writes beside `path`, and takes that name only once all is on disk.
fn write(path: PathBuf, parts: mpsc::Receiver<Part>) -> Result<Backup> {
    let failure = |kind, error: io::Error| {
        Error::new(kind, format!("cannot write the backup {}: {error}", path.display()))
    };
    let create = || {
        // Replacing a link to a file would leave that file stale, and replacing a device is worse.
        let target = fs::canonicalize(&path).or_else(|_| std::path::absolute(&path))?;
        let (Some(dir), Some(name)) = (target.parent(), target.file_name()) else {
            return Err(io::ErrorKind::InvalidFilename.into());
        };
        if fs::metadata(&target).is_ok_and(|existing| !existing.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        let dir_handle = File::open(dir)?;
        let partial = tempfile::Builder::new().prefix(name).suffix(".partial").tempfile_in(dir)?;
        Ok((partial, dir_handle, target))
    };
    let (partial, dir, target) = create().map_err(|error| failure(ErrorKind::Invalid, error))?;
    let fill = || {
        let (partial, summary, checksum) = write_parts(partial, parts)?;
        partial.as_file().sync_all()?;
        partial.persist(target)?;
        dir.sync_all().map(|()| Backup { path: path.clone(), summary, checksum })
    };
    fill().map_err(|error| failure(kind_of(&error), error))
}

fn kind_of(error: &io::Error) -> ErrorKind {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorKind::OutOfSpace,
        _ => ErrorKind::Internal,
    }
}

/// Returns the sink with the backup's summary and checksum.
fn write_parts<W: Write>(
    sink: W,
    mut parts: mpsc::Receiver<Part>,
) -> io::Result<(W, Summary, u128)> {
    let mut first = parts.blocking_recv();
    let has_leases = matches!(first.as_ref().ok_or(io::ErrorKind::Interrupted)?, Part::Load(load) if !load.leases.is_empty());
    let mut writer = Writer::new(sink, has_leases)?;
    loop {
        match first.take().or_else(|| parts.blocking_recv()).ok_or(io::ErrorKind::Interrupted)? {
            Part::Load(load) => writer.load(load)?,
            Part::End(summary, _) => {
                return writer.finish(summary).map(|(sink, checksum)| (sink, summary, checksum));
            }
        }
    }
}

impl Snapshot {
    /// Writes every key of the snapshot, with its value, expiry, creation timestamp and write count, to a
    /// compressed and checksummed file that only its owner can read. After a failure `path` is as it was. `progress` is told the number
    /// of keys so far.
    pub async fn backup(
        &self,
        path: impl AsRef<Path>,
        progress: impl FnMut(u64),
    ) -> Result<Backup> {
        let path = path.as_ref().to_owned();
        self.back_up_with(move |parts| write(path, parts), progress).await
    }

    /// As [`Snapshot::backup`], to any sink, such as a pipe. Returns the number of keys. After a failure the sink
    /// holds the start of a backup, which [`Backup::check`] refuses.
    pub async fn backup_to(
        &self,
        sink: impl Write + Send + 'static,
        progress: impl FnMut(u64),
    ) -> Result<u64> {
        let write = move |parts| {
            let written = write_parts(sink, parts);
            let flushed =
                written.and_then(|(mut sink, summary, _)| sink.flush().map(|()| summary.keys));
            flushed.map_err(|error| {
                Error::new(kind_of(&error), format!("cannot write the backup: {error}"))
            })
        };
        self.back_up_with(write, progress).await
    }

    async fn back_up_with<T: Send + 'static>(
        &self,
        write: impl FnOnce(mpsc::Receiver<Part>) -> Result<T> + Send + 'static,
        mut progress: impl FnMut(u64),
    ) -> Result<T> {
        let (sender, parts) = mpsc::channel(1);
        let writing = spawn_blocking(move || write(parts));
        let scanned = async move {
            let (mut entries, mut keys) = (self.scan(KeyRange::all()).on_wire(), 0);
            let timestamp = self.timestamp().get();
            let mut leases = self.client().list_leases(Some(timestamp)).await?;
            leases.retain(|lease| lease.granted <= timestamp);
            let mut known: HashSet<_> = leases.iter().map(|lease| lease.id).chain([0]).collect();
            for leases in leases.chunks(BLOCK_ENTRIES).map(Vec::from) {
                sender.send(Part::Load(Load { leases, entries: Vec::new() })).await.ok();
            }
            loop {
                let (mut block, mut bytes, mut leases) = (Vec::new(), 0, Vec::new());
                while block.len() < BLOCK_ENTRIES
                    && bytes < limits::PAGE_BYTES
                    && let Some(entry) = entries.try_next().await?
                {
                    bytes += entry.key.len() + entry.value.len();
                    if known.insert(entry.lease) {
                        leases.push(v1::Lease {
                            id: entry.lease,
                            ttl_ms: ENDED_LEASE_TTL_MS,
                            ..Default::default()
                        });
                    }
                    block.push(v1::Entry { version: 0, ..entry });
                }
                keys += block.len() as u64;
                let last = block.is_empty();
                let part = if last {
                    Part::End(Summary { timestamp, keys }, 0)
                } else {
                    Part::Load(Load { entries: block, leases })
                };
                // If the writer has gone, it says why.
                if sender.send(part).await.is_err() || last {
                    return Result::<()>::Ok(());
                }
                progress(keys);
            }
        }
        .await;
        let written = writing.await.map_err(Error::internal)?;
        scanned.and(written)
    }
}

impl Client {
    /// Loads `backup` into this cluster, which must have no keys, and returns the timestamp from which
    /// it can be read. That is above the backup's. `progress` is told the number of keys so far.
    ///
    /// Until it has finished, the cluster serves no other read or write. So after a failure, run it
    /// again with the same backup, or call [`Client::abort_restore`].
    pub async fn restore(
        &self,
        backup: &Backup,
        mut progress: impl FnMut(u64),
    ) -> Result<Timestamp> {
        let id = Bytes::copy_from_slice(&backup.checksum.to_be_bytes());
        self.restore_step(&id, Step::Begin(backup.summary.timestamp)).await?;
        progress(0);
        let (mut blocks, reading) = read(&backup.path);
        let mut keys = 0;
        while let Some(load) = blocks.recv().await {
            keys += load.entries.len() as u64;
            self.restore_step(&id, Step::Load(load)).await?;
            progress(keys);
        }
        if reading.await.map_err(Error::internal)??.checksum != backup.checksum {
            let path = backup.path.display();
            return Err(Error::invalid(format!(
                "the backup {path} was replaced while it was being read"
            )));
        }
        self.restore_step(&id, Step::Finish(keys)).await
    }

    /// Deletes what an unfinished restore has loaded, and has the cluster serve again. It fails with
    /// [`Invalid`](ErrorKind::Invalid) if no restore is under way.
    pub async fn abort_restore(&self) -> Result<()> {
        self.restore_step(&Bytes::new(), Step::Abort(true)).await?;
        loop {
            match self.restore_step(&Bytes::new(), Step::Abort(true)).await {
                Err(error) if error.kind() == ErrorKind::Invalid => return Ok(()),
                step => step?,
            };
        }
    }

    async fn restore_step(&self, backup_id: &Bytes, step: Step) -> Result<Timestamp> {
        let request =
            RestoreRequest { backup_id: backup_id.clone(), step: Some(step), ..Default::default() };
        let bytes = prost::Message::encoded_len(&request);
        self.apply_once(request, bytes, None).await
    }
}
