//! Locks. Each contender puts a key under `NAME/` on its lease, and the oldest key there holds the lock. A waiter
//! watches only the key just before its own, so a release wakes one.

use std::fmt;

use bytes::Bytes;
use futures::TryStreamExt;
use neap_proto::{Error, ErrorKind, KeyRange, Result, Timestamp, lock, text};
use tokio::{sync::oneshot, task::JoinHandle, time::sleep};

use crate::{
    Batch, Client, Entry, Resolution, Scan, Session,
    read::{Reader, owned},
    session::{RETRY_PAUSE, Standing},
    transport::is_transient,
};

/// A lock that is held, or the lead in an [election](Session::campaign). Dropping it releases it in the background.
///
/// A holder that is frozen or cut off can lose the lock without knowing. So make each write that the lock guards
/// conditional on it, with [`Batch::if_held`] or [`Transaction::if_held`](crate::Transaction::if_held), and give other
/// systems its [fence](Lock::fence).
///
/// ```no_run
/// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
/// # use neap_client::Batch;
/// let session = db.session(std::time::Duration::from_secs(10)).await?;
/// let lock = session.lock("locks/report").await?;
/// db.write(Batch::new().if_held(&lock).put("report", "done")).await?;
/// lock.unlock().await
/// # }
/// ```
#[must_use = "a lock is released when it is dropped"]
pub struct Lock {
    session: Session,
    key: Bytes,
    fence: Timestamp,
    /// Dropping it has `keeper` delete the key.
    wanted: oneshot::Sender<()>,
    keeper: JoinHandle<()>,
}

/// The range that has the contenders for a lock. See [`lock::contends`] for which of its keys they are.
pub(crate) fn contenders(name: &[u8]) -> Result<KeyRange> {
    match name {
        [] => Err(Error::invalid("the name of a lock or an election is empty")),
        _ => Ok(lock::queue(name)),
    }
}

/// Keys that one commit created go in key order.
pub(crate) fn place(entry: &Entry) -> (Timestamp, Bytes) {
    (entry.created, entry.key.clone())
}

/// Tries again for as long as the cluster is out of reach.
async fn persist<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    loop {
        match attempt().await {
            Err(error) if is_transient(&error) || error.kind() == ErrorKind::OutcomeUnknown => {
                sleep(RETRY_PAUSE).await
            }
            result => return result,
        }
    }
}

impl Session {
    /// Waits for the lock with this name, through failovers and outages. Contenders get it in order of arrival, also
    /// those of one session. Dropping the future gives up its place.
    pub async fn lock(&self, name: impl AsRef<[u8]>) -> Result<Lock> {
        self.campaign(name, []).await
    }

    /// Takes the lock with this name, or returns `None` if another holds it.
    pub async fn try_lock(&self, name: impl AsRef<[u8]>) -> Result<Option<Lock>> {
        let queue = contenders(name.as_ref())?;
        let lock = self.line_up(&queue, Bytes::new()).await?;
        match lock.one_ahead(&queue).await? {
            None => Ok(Some(lock)),
            Some(_) => lock.unlock().await.map(|()| None),
        }
    }

    /// Stands in the election with this name, and waits until it leads. That is a [lock](Self::lock) with a value,
    /// which others can [read](Client::leader) and [follow](Client::observe).
    pub async fn campaign(&self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Lock> {
        let queue = contenders(name.as_ref())?;
        let value = owned(value);
        let wait = async {
            let lock = persist(|| self.line_up(&queue, value.clone())).await?;
            while let Some((ahead, seen)) = persist(|| lock.one_ahead(&queue)).await? {
                self.client.await_delete(&ahead, seen).await?;
            }
            self.standing.live().await.map(|()| lock)
        };
        tokio::select! {
            reached = wait => reached,
            error = self.standing.ended() => Err(error),
        }
    }

    /// Puts a key in the queue. The lock that it returns is not held yet.
    async fn line_up(&self, queue: &KeyRange, value: Bytes) -> Result<Lock> {
        let own = format!("{:x}-{:x}", self.lease(), rand::random::<u64>());
        let key = Bytes::from([&queue.start, own.as_bytes()].concat());
        let put = Batch::new().put_with_lease(&key, value, self.lease());
        let ((wanted, released), (report, outcome)) = (oneshot::channel(), oneshot::channel());
        let (client, standing) = (self.client.clone(), self.standing.clone());
        let keeper = tokio::spawn(keep_key(client, standing, key.clone(), put, report, released));
        let fence = outcome.await.map_err(Error::internal)??;
        Ok(Lock { session: self.clone(), key, fence, wanted, keeper })
    }
}

/// Puts a contender's key, and deletes it once it is `released`. It is a task of its own, so that a caller who goes
/// away at any point leaves no key on a live lease.
async fn keep_key(
    client: Client,
    standing: Standing,
    key: Bytes,
    put: Batch,
    report: oneshot::Sender<Result<Timestamp>>,
    released: oneshot::Receiver<()>,
) {
    let outcome = client.write(put).await;
    report.send(outcome.clone()).ok();
    let delete = async {
        let may_exist = match outcome.map_err(|error| error.request_id()) {
            Ok(_) => true,
            // This also keeps the put from applying after the delete.
            Err(Some(id)) => persist(|| client.resolve(id)).await != Ok(Resolution::NotCommitted),
            Err(None) => false,
        };
        if may_exist {
            released.await.ok();
            // Whatever the error, the key would block the others for as long as the session lasts.
            while client.delete(&key).await.is_err() {
                sleep(RETRY_PAUSE).await;
            }
        }
    };
    tokio::select! {
        () = delete => {}
        _ = standing.ended() => {}
    }
}

impl Client {
    /// Returns once `key` has been deleted after `seen`, or sooner if the watch for that has failed.
    async fn await_delete(&self, key: &Bytes, seen: Timestamp) -> Result<()> {
        let watch = async {
            let mut watch = self.watch_after(KeyRange::key(key), seen).await?;
            while let Some(commit) = watch.try_next().await?
                && commit.events.iter().all(|event| event.value.is_some())
            {}
            Result::<_>::Ok(())
        };
        match watch.await {
            Err(error) if is_transient(&error) || error.kind() == ErrorKind::Expired => {
                sleep(RETRY_PAUSE).await
            }
            watched => watched?,
        }
        Ok(())
    }
}

impl Lock {
    /// Its key, under the lock's name.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// When its key was created. It stays the same while the lock is held, and each later holder's is higher.
    pub fn fence(&self) -> Timestamp {
        self.fence
    }

    /// Waits until the lock may be lost, and says why: its session is [lost](Session::lost), or its key was deleted.
    pub async fn lost(&self) -> Error {
        let client = &self.session.client;
        let deleted = async {
            loop {
                let reader = Reader::at_first_read(client, None);
                let own = persist(|| reader.get(self.key.clone())).await?;
                own.filter(|own| own.created == self.fence).ok_or_else(|| self.gone())?;
                let seen = reader.snapshot().expect("it has read");
                drop(reader);
                client.await_delete(&self.key, seen).await?;
            }
        };
        tokio::select! {
            error = self.session.lost() => error,
            Err::<(), _>(error) = deleted => error,
        }
    }

    /// Changes the value that [observers](Client::observe) see. It fails if the lock has been lost.
    pub async fn proclaim(&self, value: impl AsRef<[u8]>) -> Result<Timestamp> {
        let put = Batch::new().if_held(self).put_with_lease(&self.key, value, self.session.lease());
        self.session.client.write(put).await
    }

    /// Releases the lock, and waits for that. If it takes longer than the client's timeout, it goes on in the background.
    pub async fn unlock(self) -> Result<()> {
        drop(self.wanted);
        let late = |_| {
            Error::unavailable("the lock is not released yet: the cluster did not answer in time")
        };
        let released = tokio::time::timeout(self.session.client.timeout, self.keeper).await;
        released.map_err(late)?.map_err(Error::internal)
    }

    fn gone(&self) -> Error {
        Error::expired(format!(
            "the lock is lost: its key {} has been deleted",
            text::quote(&self.key)
        ))
    }

    /// The key just before its own in the queue, with the snapshot at which that was so.
    async fn one_ahead(&self, queue: &KeyRange) -> Result<Option<(Bytes, Timestamp)>> {
        let reader = Reader::at_first_read(&self.session.client, None);
        let mut entries = Scan::new(reader.clone(), None, queue.clone()).keys_only();
        let (own, mut is_there, mut ahead) = ((self.fence, self.key.clone()), false, None);
        while let Some(entry) = entries.try_next().await? {
            if !lock::contends(queue, &entry.key) {
                continue;
            }
            let place = place(&entry);
            is_there |= place == own;
            ahead = ahead.max(Some(place).filter(|place| *place < own));
        }
        if !is_there {
            return Err(self.gone());
        }
        Ok(ahead.map(|(_, key)| owned(key)).zip(reader.snapshot()))
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lock")
            .field("key", &self.key)
            .field("fence", &self.fence)
            .finish_non_exhaustive()
    }
}
