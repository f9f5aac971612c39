//! The part of a client-held transaction that its scans share: the buffer, and the reads that go through it.
//!
//! Invariant: every read that the buffer has noted holds at the transaction's snapshot. A read for update may move
//! that while other reads are under way. So the move and the noting both happen under the buffer's lock: a move is
//! given up if a read was noted meanwhile, and a read is made again if the snapshot has moved.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use bytes::Bytes;
use neap_proto::{
    Error, Isolation, Result,
    buffer::{Page, PageQuery, TxnBuffer},
    check,
    v1::{GetRequest, Lookup},
};
use parking_lot::Mutex;

use crate::{Client, pins::Usage, read::Reader};

#[derive(Clone)]
pub(crate) struct Workspace(Arc<Shared>);

struct Shared {
    /// The buffer, or the error that ended the transaction.
    buffer: Mutex<Result<TxnBuffer, Ended>>,
    usage: Arc<Usage>,
    /// 0 unless it may have turns.
    turn_id: AtomicU64,
    /// The key in whose turn it began, with what that held at the first snapshot.
    first_turn: OnceLock<(Bytes, Lookup)>,
}

enum Ended {
    Failed(Error),
    Closed,
}

/// What `key` reads as, given what is `stored` for it.
fn note_read(
    buffer: &mut TxnBuffer,
    reader: &Reader,
    key: &[u8],
    stored: Lookup,
) -> Result<Lookup> {
    if let Some(value) = buffer.own_write(key) {
        return Ok(Lookup { value, ..Lookup::default() });
    }
    buffer.note_key(key, reader.reading);
    buffer.with_updates(key, stored)
}

impl Workspace {
    pub fn new(client: &Client, isolation: Isolation) -> Self {
        Self(Arc::new(Shared {
            buffer: Mutex::new(Ok(TxnBuffer::new(isolation))),
            usage: Usage::new(client.shared.tenure),
            turn_id: AtomicU64::new(0),
            first_turn: OnceLock::new(),
        }))
    }

    pub fn usage(&self) -> Arc<Usage> {
        self.0.usage.clone()
    }

    pub fn is_open(&self) -> bool {
        self.0.buffer.lock().is_ok()
    }

    /// A scan may outlive its transaction, and must not go on as if its reads still counted.
    pub fn close(&self) {
        *self.0.buffer.lock() = Err(Ended::Closed);
    }

    /// Uses the buffer, if the transaction is still open.
    pub fn with<T>(&self, action: impl FnOnce(&mut TxnBuffer) -> T) -> Result<T> {
        self.observe(self.0.usage.renew()).ok();
        match &mut *self.0.buffer.lock() {
            Ok(buffer) => Ok(action(buffer)),
            Err(Ended::Failed(error)) => Err(error.clone()),
            Err(Ended::Closed) => Err(Error::invalid("the scan's transaction has ended")),
        }
    }

    pub fn try_with<T>(&self, action: impl FnOnce(&mut TxnBuffer) -> Result<T>) -> Result<T> {
        self.observe(self.with(action)?)
    }

    /// Passes `result` on. An expiry, a conflict or a failed update in it fails the transaction for good.
    fn observe<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error) = &result
            && error.ends_transaction()
        {
            self.fail(error);
        }
        result
    }

    pub fn fail(&self, error: &Error) {
        if let buffer @ Ok(_) = &mut *self.0.buffer.lock() {
            *buffer = Err(Ended::Failed(error.clone()));
        }
    }

    /// Has `note` take into the buffer what `fetch` reads from the cluster.
    async fn read<S, T, F: Future<Output = Result<S>>>(
        &self,
        reader: &Reader,
        fetch: impl Fn() -> F,
        note: impl Fn(&mut TxnBuffer, S) -> Result<T>,
    ) -> Result<T> {
        loop {
            let before = reader.moved();
            let stored = self.observe(fetch().await)?;
            let note = |buffer: &mut _| {
                (reader.moved() == before).then(|| note(buffer, stored)).transpose()
            };
            if let Some(result) = self.try_with(note)? {
                return Ok(result);
            }
        }
    }

    pub async fn look_up(&self, reader: &Reader, key: &Bytes) -> Result<Lookup> {
        if let Some(value) = self.with(|buffer| buffer.own_write(key))? {
            return Ok(Lookup { value, ..Lookup::default() });
        }
        let fetch = || async {
            match self.read_in_first_turn(reader, key) {
                Some(lookup) => Ok(lookup.clone()),
                None => reader.look_up(key.clone()).await,
            }
        };
        self.read(reader, fetch, |buffer, stored| note_read(buffer, reader, key, stored)).await
    }

    pub async fn multi_get(&self, reader: &Reader, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>> {
        keys.iter().try_for_each(|key| check::key(key))?;
        let own: Vec<_> = self.with(|buffer| keys.iter().map(|k| buffer.own_write(k)).collect())?;
        let unwritten: Vec<_> = keys
            .into_iter()
            .zip(&own)
            .filter_map(|(key, own)| own.is_none().then_some(key))
            .collect();
        let note = |buffer: &mut TxnBuffer, stored: Vec<_>| {
            let read = |(key, value): (&Bytes, _)| {
                Ok(note_read(buffer, reader, key, Lookup { value, ..Lookup::default() })?.value)
            };
            unwritten.iter().zip(stored).map(read).collect::<Result<Vec<_>>>()
        };
        let fetch = || async {
            let known = |key| Some(self.read_in_first_turn(reader, key)?.value.clone());
            match unwritten.iter().map(known).collect() {
                Some(values) => Ok(values),
                None => reader.clone().multi_get(unwritten.clone()).await,
            }
        };
        let stored = self.read(reader, fetch, note).await?;
        let mut stored = stored.into_iter();
        Ok(own.into_iter().map(|own| own.or_else(|| stored.next()).flatten()).collect())
    }

    /// The first page of a range, with the transaction's own writes laid over it.
    pub async fn page(&self, reader: &Reader, query: PageQuery) -> Result<Page> {
        let part = self.with(|buffer| buffer.to_scan(&query))?;
        let note = |buffer: &mut TxnBuffer, stored| {
            let page = buffer.merge(&query, stored)?;
            buffer.note_span(
                query.range.covered(page.remaining.as_ref(), query.reverse),
                reader.reading,
            );
            Ok(page)
        };
        self.read(reader, || reader.page(part.clone()), note).await
    }

    /// 0 unless it may have turns.
    pub fn turn_id(&self) -> u64 {
        self.0.turn_id.load(SeqCst)
    }

    fn id_for_turn(&self) -> u64 {
        self.0.turn_id.compare_exchange(0, rand::random::<u64>().max(1), SeqCst, SeqCst).ok();
        self.turn_id()
    }

    pub fn note_turns_ended(&self) {
        self.0.turn_id.store(0, SeqCst);
    }

    /// For a transaction that has no snapshot yet.
    pub async fn begin_in_turn(&self, reader: &Reader, key: Bytes) -> Result<()> {
        let lookup = reader.look_up_for_update(key.clone(), self.id_for_turn()).await?;
        self.0.first_turn.set((key, lookup)).ok();
        Ok(())
    }

    fn read_in_first_turn(&self, reader: &Reader, key: &Bytes) -> Option<&Lookup> {
        let (first, lookup) = self.0.first_turn.get()?;
        (first == key && reader.moved().is_none()).then_some(lookup)
    }

    pub async fn look_up_for_update(
        &self,
        reader: &Reader,
        key: &Bytes,
        may_move: bool,
    ) -> Result<Lookup> {
        if self.read_in_first_turn(reader, key).is_some() {
            return self.look_up(reader, key).await;
        }
        let reads_so_far =
            |buffer: &mut TxnBuffer| buffer.reads_so_far(reader.snapshot().filter(|_| may_move)?);
        let (reads, turn_id) = (self.with(reads_so_far)?, self.id_for_turn());
        let Some(at) = reads.as_ref().map(|reads| reads.snapshot) else {
            let fetch = || reader.look_up_for_update(key.clone(), turn_id);
            return self
                .read(reader, fetch, |buffer, stored| note_read(buffer, reader, key, stored))
                .await;
        };
        let request = GetRequest {
            key: key.clone(),
            for_update: true,
            turn_id,
            at: Some(at),
            reads: reads.clone(),
            ..Default::default()
        };
        let found = self.observe(reader.client.call(request).await)?;
        let moved = self.try_with(|buffer| {
            if reads_so_far(buffer) != reads {
                return Ok(None);
            }
            reader.move_to(found.snapshot.into());
            note_read(buffer, reader, key, found.into()).map(Some)
        })?;
        match moved {
            Some(lookup) => Ok(lookup),
            None => self.look_up(reader, key).await,
        }
    }
}
