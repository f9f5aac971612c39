//! Reads the store at a timestamp that is applied: from memory if it can, and otherwise on a few threads that may wait
//! for the disk.

use std::sync::Arc;

use bytes::Bytes;
use neap_proto::{
    Result, Timestamp,
    buffer::{Page, PageQuery},
    limits, v1,
};
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    host::blocking,
    mvcc::{Store, Version},
    replica::Replica,
};

/// How many reads may wait for the engine at once.
const ENGINE_READERS: usize = 16;

pub(crate) struct StoreReader {
    replica: Arc<Replica>,
    places: Arc<Semaphore>,
}

impl StoreReader {
    pub(crate) fn new(replica: &Arc<Replica>) -> Arc<Self> {
        Arc::new(Self {
            replica: replica.clone(),
            places: Arc::new(Semaphore::new(ENGINE_READERS)),
        })
    }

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
    ) -> Vec<Result<v1::GetResponse>> {
        let get =
            move |store: &Store, key: &Bytes| Ok(got(store.get(key, snapshot)?.into(), snapshot));
        self.with_engine(move |store| keys.iter().map(|key| get(store, key)).collect()).await
    }

    /// Looks keys up until the response is full. A key may come with a transaction's own write of it.
    pub async fn look_up(
        &self,
        keys: Vec<(Bytes, Option<Option<Bytes>>)>,
        snapshot: Timestamp,
    ) -> Result<v1::MultiGetResponse> {
        let mut lookups = Lookups { keys, results: Vec::new(), bytes: 0 };
        let store = self.replica.store();
        if !lookups.fill(|key| store.get_cached(key, snapshot))? {
            let finish = move |store: &Store| {
                lookups.fill(|key| store.get(key, snapshot).map(Some)).map(|_| lookups)
            };
            lookups = self.with_engine(finish).await?;
        }
        let more = lookups.results.len() < lookups.keys.len();
        Ok(v1::MultiGetResponse {
            results: lookups.results,
            snapshot: snapshot.get(),
            more,
            begun: None,
        })
    }

    pub async fn read_page(&self, query: PageQuery, snapshot: Timestamp) -> Result<Page> {
        let cached = self.replica.store().scan_cached(&query, snapshot)?;
        if let Some(page) = cached {
            return Ok(page);
        }
        self.with_engine(move |store| store.scan(&query, snapshot)).await
    }

    /// Runs a read that may wait for the disk.
    pub async fn with_engine<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> T {
        let (readers, store) = (self.places.clone(), self.replica.store());
        // The permit goes with the work, which runs on even if its caller goes away.
        let run = move |permit| blocking(move || (read(&store), permit).0);
        if let Ok(permit) = readers.clone().try_acquire_owned() {
            return run(Some(permit)).await;
        }
        // A caller may be a stream that is not being polled, and would sit on a permit that it was handed.
        let queued = tokio::spawn(async move { run(readers.acquire_owned().await.ok()).await });
        crate::host::joined(AbortOnDropHandle::new(queued).await).await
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
