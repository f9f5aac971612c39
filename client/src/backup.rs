//! Backups: every key, lease and feed at one timestamp, in a file, and loading such a file into an empty cluster.
//!
//! The file is read and written on a blocking thread, a block ahead of or behind the cluster.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use futures::TryStreamExt;
use neap_proto::{
    Error, ErrorKind, KeyRange, Result, Timestamp,
    backup::{BLOCK_ENTRIES, Header, Part, Reader, Summary, Writer},
    limits,
    v1::{self, ListFeedsRequest, RestoreRequest, TakeSnapshotRequest, restore_request::Step},
};
use tokio::{
    sync::mpsc,
    task::{JoinHandle, spawn_blocking},
};

use crate::{Client, Snapshot};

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
        while let Some(step) = blocks.recv().await {
            keys += keys_in(&step);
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

fn keys_in(step: &Step) -> u64 {
    if let Step::Load(load) = step { load.entries.len() as u64 } else { 0 }
}

fn read(path: &Path) -> (mpsc::Receiver<Step>, JoinHandle<Result<Backup>>) {
    let ((sender, blocks), path) = (mpsc::channel(1), path.to_owned());
    let reading = spawn_blocking(move || {
        let read = || {
            if !fs::metadata(&path)?.is_file() {
                return Err(io::Error::other("it is not a regular file"));
            }
            let mut reader = Reader::new(File::open(&path)?)?;
            loop {
                match reader.next_part()? {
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

/// What goes into a backup.
struct Contents {
    header: Header,
    /// An empty block comes last, unless the scan has failed.
    blocks: mpsc::Receiver<Vec<v1::Entry>>,
}

impl Contents {
    /// Returns the sink with the backup's summary and checksum.
    fn write_to<W: Write>(mut self, sink: W) -> io::Result<(W, Summary, u128)> {
        let mut writer = Writer::new(sink, self.header)?;
        loop {
            match self.blocks.blocking_recv().ok_or(io::ErrorKind::Interrupted)? {
                block if block.is_empty() => return writer.finish(),
                block => writer.add(block)?,
            }
        }
    }
}

/// Writes beside `path`, and takes that name only once all is on disk.
fn write(path: PathBuf, contents: Contents) -> Result<Backup> {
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
        let (partial, summary, checksum) = contents.write_to(partial)?;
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
        self.back_up_with(move |contents| write(path, contents), progress).await
    }

    /// As [`Snapshot::backup`], to any sink, such as a pipe. Returns the number of keys. After a failure the sink
    /// holds the start of a backup, which [`Backup::check`] refuses.
    pub async fn backup_to(
        &self,
        sink: impl Write + Send + 'static,
        progress: impl FnMut(u64),
    ) -> Result<u64> {
        let write = move |contents: Contents| {
            let written = contents.write_to(sink);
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
        write: impl FnOnce(Contents) -> Result<T> + Send + 'static,
        mut progress: impl FnMut(u64),
    ) -> Result<T> {
        let (timestamp, revision) = (self.timestamp(), self.highest_revision().await?);
        let (client, at) = (self.client(), Some(timestamp.get()));
        let feeds =
            client.call(ListFeedsRequest { name: String::new(), for_backup_at: at }).await?.feeds;
        let header = Header { timestamp, revision, leases: client.list_leases(at).await?, feeds };
        let (sender, blocks) = mpsc::channel(1);
        let writing = spawn_blocking(move || write(Contents { header, blocks }));
        let scanned = async move {
            let (mut entries, mut keys) = (self.scan(KeyRange::all()).on_wire(), 0);
            loop {
                let (mut block, mut bytes) = (Vec::new(), 0);
                while block.len() < BLOCK_ENTRIES
                    && bytes < limits::PAGE_BYTES
                    && let Some(entry) = entries.try_next().await?
                {
                    bytes += entry.key.len() + entry.value.len();
                    block.push(entry);
                }
                keys += block.len() as u64;
                let last = block.is_empty();
                // If the writer has gone, it says why.
                if sender.send(block).await.is_err() || last {
                    return Result::<()>::Ok(());
                }
                progress(keys);
            }
        }
        .await;
        let written = writing.await.map_err(Error::internal)?;
        scanned.and(written)
    }

    /// A bound on the snapshot's revision in etcd's API, which needs no quorum; 0 if the node does not tell.
    async fn highest_revision(&self) -> Result<u64> {
        let seen = self.client().call(TakeSnapshotRequest { stale: true }).await?;
        // A node that is behind has missed at most one commit for each timestamp.
        let missed = self.timestamp().get().saturating_sub(seen.snapshot);
        Ok(if seen.revision == 0 { 0 } else { seen.revision.saturating_add(missed) })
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
        let Summary { timestamp, revision, .. } = backup.summary;
        let (backup_id, step) = (id.clone(), Some(Step::Begin(timestamp)));
        self.apply_once(
            RestoreRequest { backup_id, step, revision, ..Default::default() },
            0,
            None,
        )
        .await?;
        progress(0);
        let (mut blocks, reading) = read(&backup.path);
        let mut keys = 0;
        while let Some(step) = blocks.recv().await {
            keys += keys_in(&step);
            self.restore_step(&id, step).await?;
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

    /// For `neap import`.
    #[doc(hidden)]
    pub async fn restore_step(&self, backup_id: &Bytes, step: Step) -> Result<Timestamp> {
        let request =
            RestoreRequest { backup_id: backup_id.clone(), step: Some(step), ..Default::default() };
        let bytes = prost::Message::encoded_len(&request);
        self.apply_once(request, bytes, None).await
    }
}
