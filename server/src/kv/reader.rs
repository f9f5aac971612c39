//! Reads the store at a timestamp that is applied: from memory if it can, and otherwise on a few threads that may wait
//! for the disk.

use std::sync::Arc;

use bytes::Bytes;
use neap_proto::{
    Error, Result, Timestamp,
    buffer::{Page, PageQuery},
    limits, v1,
};
use tokio::sync::Semaphore;

use crate::{
    caller::{Account, Work},
    host::{blocking, detached},
    mvcc::{RevisionFilter, Store, Version},
    replica::Replica,
    storage::btree::Access,
};

/// How many reads of each kind of [`Work`] may wait for the engine at once. Small reads never queue behind pages.
const ENGINE_READERS: [usize; 2] = [16, 8];
/// A page of up to this many keys counts as a small read.
const SMALL_PAGE_KEYS: usize = 128;

#[derive(derive_new::new)]
pub(crate) struct StoreReader {
    replica: Arc<Replica>,
    #[new(value = "ENGINE_READERS.map(|places| Arc::new(Semaphore::new(places)))")]
    places: [Arc<Semaphore>; 2],
}

impl StoreReader {
    /// What a get answers at an applied `snapshot`, if memory can tell.
    pub fn get_cached(&self, key: &[u8], snapshot: Timestamp) -> Result<Option<v1::GetResponse>> {
        Ok(self
            .replica
            .store()
            .get_cached(key, snapshot)?
            .map(|version| got(version.into(), snapshot)))
    }

    /// The same for a few keys, from the disk.
    pub async fn get_stored(
        &self,
        keys: Vec<Bytes>,
        snapshot: Timestamp,
        account: &Account,
    ) -> Vec<Result<v1::GetResponse>> {
        let get =
            move |store: &Store, key: &Bytes| Ok(got(store.get(key, snapshot)?.into(), snapshot));
        self.read_for(account, Work::Small, move |store| {
            keys.iter().map(|key| get(store, key)).collect()
        })
        .await
    }

    /// Looks keys up until the response is full. A key may come with a transaction's own write of it.
    pub async fn look_up(
        &self,
        keys: Vec<(Bytes, Option<Option<Bytes>>)>,
        snapshot: Timestamp,
        account: &Account,
    ) -> Result<v1::MultiGetResponse> {
        let mut lookups = Lookups { keys, results: Vec::new(), bytes: 0 };
        let store = self.replica.store();
        if !lookups.fill(|key| store.get_cached(key, snapshot))? {
            let work = if lookups.keys.len() <= SMALL_PAGE_KEYS { Work::Small } else { Work::Bulk };
            let finish = move |store: &Store| {
                lookups.fill(|key| store.get(key, snapshot).map(Some)).map(|_| lookups)
            };
            lookups = self.read_for(account, work, finish).await?;
        }
        let more = lookups.results.len() < lookups.keys.len();
        Ok(v1::MultiGetResponse {
            results: lookups.results,
            snapshot: snapshot.get(),
            more,
            begun: None,
        })
    }

    pub async fn read_page(
        &self,
        query: PageQuery,
        snapshot: Timestamp,
        account: &Account,
    ) -> Result<Page> {
        self.read_page_where(query, RevisionFilter::ALL, snapshot, account).await
    }

    pub async fn read_page_where(
        &self,
        query: PageQuery,
        filter: RevisionFilter,
        snapshot: Timestamp,
        account: &Account,
    ) -> Result<Page> {
        let cached = self.replica.store().scan_cached(&query, filter, snapshot)?;
        if let Some(page) = cached {
            return Ok(page);
        }
        let work = if query.limit <= SMALL_PAGE_KEYS { Work::Small } else { Work::Bulk };
        self.read_for(account, work, move |store| store.scan_where(&query, filter, snapshot)).await
    }

    /// See [`Store::revision_at`].
    pub async fn revision_at(&self, snapshot: Timestamp) -> Result<u64> {
        self.memory_first(move |store, access| store.revision_at(snapshot, access)).await
    }

    /// See [`Store::snapshot_of`].
    pub async fn snapshot_of(&self, revision: u64) -> Result<Timestamp> {
        self.memory_first(move |store, access| store.snapshot_of(revision, access)).await
    }

    async fn memory_first<T: Send + 'static>(
        &self,
        read: impl Fn(&Store, Access) -> Result<Option<T>> + Send + 'static,
    ) -> Result<T> {
        if let Some(found) = read(&self.replica.store(), Access::Memory)? {
            return Ok(found);
        }
        let found = Box::pin(self.with_engine(move |store| read(store, Access::Disk))).await?;
        found.ok_or_else(|| Error::internal("a read that may wait for the disk did not"))
    }

    /// Runs a caller's read that may wait for the disk.
    pub async fn read_for<T: Send + 'static>(
        &self,
        account: &Account,
        work: Work,
        read: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> T {
        self.read([account.read_places(work), self.places[work as usize].clone()], read).await
    }

    /// Likewise, for a small read of the node's own.
    pub async fn with_engine<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> T {
        self.read([self.places[Work::Small as usize].clone()], read).await
    }

    /// Takes a place in each of `queues`, in order. They go with the work, which runs on even if its caller goes away.
    async fn read<T: Send + 'static, const N: usize>(
        &self,
        queues: [Arc<Semaphore>; N],
        read: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> T {
        let store = self.replica.store();
        let run = move |places: Vec<_>| blocking(move || (read(&store), places).0);
        if let Ok(places) = queues.iter().map(|queue| queue.clone().try_acquire_owned()).collect() {
            return run(places).await;
        }
        detached(async move {
            let mut places = Vec::new();
            for queue in queues {
                places.extend(queue.acquire_owned().await);
            }
            run(places).await
        })
        .await
    }
}

pub(crate) fn got(
    v1::Lookup { value, version, expires_at, created, writes, lease }: v1::Lookup,
    snapshot: Timestamp,
) -> v1::GetResponse {
    v1::GetResponse {
        value,
        version,
        snapshot: snapshot.get(),
        expires_at,
        created,
        writes,
        lease,
        begun: None,
    }
}

struct Lookups {
    keys: Vec<(Bytes, Option<Option<Bytes>>)>,
    results: Vec<v1::Lookup>,
    bytes: usize,
}

impl Lookups {
    /// Goes on from where it stopped. Returns false if it stops again because `get` had no answer.
    fn fill(&mut self, get: impl Fn(&[u8]) -> Result<Option<Version>>) -> Result<bool> {
        while self.bytes < limits::PAGE_BYTES
            && self.results.len() < limits::PAGE_ENTRIES
            && let Some((key, own_write)) = self.keys.get(self.results.len())
        {
            let lookup = match own_write {
                Some(value) => v1::Lookup { value: value.clone(), ..Default::default() },
                None => match get(key)? {
                    Some(version) => version.into(),
                    None => return Ok(false),
                },
            };
            self.bytes += lookup.value.as_ref().map_or(0, Bytes::len);
            self.results.push(lookup);
        }
        Ok(true)
    }
}
