//! Reads from the cluster. Clients, snapshots and both kinds of transaction differ only in the
//! [`View`] that their [`Reader`] names in each request.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use bytes::Bytes;
use neap_proto::{
    Error, KeyRange, Result, Timestamp,
    buffer::{Detail, Page, PageQuery, Reading},
    check, limits,
    v1::{self, GetRequest, MultiGetRequest, ScanRequest, TakeSnapshotRequest, scan_request::Keys},
};
use tokio::sync::OnceCell;

use crate::{
    Client,
    pins::{Hold, Usage},
    transport::Rpc,
    workspace::Workspace,
};

/// A key with its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// The value.
    pub value: Bytes,
    /// The commit that wrote it; [`Timestamp::ZERO`] for a transaction's own pending write.
    pub version: Timestamp,
    /// When the key will be deleted; `None` if it has no TTL, or is a pending write.
    pub expires_at: Option<Timestamp>,
    /// The commit that created the key, since it was last absent; [`Timestamp::ZERO`] for a pending write.
    pub created: Timestamp,
    /// How many commits have written the key, from that one on; 0 for a pending write.
    pub writes: u64,
    /// The lease that the key goes with; `None` if it has none, or is a pending write.
    pub lease: Option<u64>,
}

impl Entry {
    pub(crate) fn from_wire(entry: v1::Entry) -> Self {
        let v1::Entry { key, value, version, expires_at, created, writes, lease, .. } = entry;
        let (expires_at, lease) = (unless_zero(expires_at), unless_zero(lease));
        Self {
            key,
            value,
            version: version.into(),
            expires_at,
            created: created.into(),
            writes,
            lease,
        }
    }

    pub(crate) fn found(key: Bytes, lookup: v1::Lookup) -> Option<Self> {
        lookup.into_entry(key).map(Self::from_wire)
    }
}

pub(crate) fn unless_zero<T: From<u64>>(number: u64) -> Option<T> {
    (number != 0).then(|| number.into())
}

pub(crate) fn owned(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

/// Public calls run this before they make their future: one that held the caller's iterator would
/// often not be `Send`.
pub(crate) fn all_owned(keys: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<Bytes> {
    keys.into_iter().map(owned).collect()
}

#[derive(Clone)]
pub(crate) struct Reader {
    pub client: Client,
    /// Whether a transaction comes to depend on what this reads.
    pub reading: Reading,
    view: View,
}

#[derive(Clone)]
enum View {
    /// The newest commit at each call.
    Latest,
    /// One snapshot. If it is not set yet, the first read takes it.
    Fixed(Arc<Fixed>, Option<Arc<Usage>>),
    /// The server-held transaction with this token.
    Server(String),
    /// One paged read in such a transaction, which even at read-committed keeps to one snapshot.
    ServerPages(String, Arc<OnceLock<Timestamp>>),
}

#[derive(Default)]
struct Fixed {
    /// The first snapshot. Holding that keeps the later ones readable too.
    hold: OnceCell<Hold>,
    /// Where a read for update has moved it; 0 if none has.
    moved: AtomicU64,
}

impl Fixed {
    fn snapshot(&self) -> Option<Timestamp> {
        self.hold.get().map(|hold| hold.timestamp().max(self.moved.load(SeqCst).into()))
    }
}

impl Reader {
    fn new(client: &Client, view: View) -> Self {
        Self { client: client.clone(), reading: Reading::Depend, view }
    }

    pub fn latest(client: &Client) -> Self {
        Self::new(client, View::Latest)
    }

    pub fn peeking(&self) -> Self {
        Self { reading: Reading::Peek, ..self.clone() }
    }

    pub fn at_first_read(client: &Client, usage: Option<Arc<Usage>>) -> Self {
        Self::new(client, View::Fixed(Arc::default(), usage))
    }

    pub async fn at_now(client: &Client, stale: bool, usage: Option<Arc<Usage>>) -> Result<Self> {
        let timestamp = client.call(TakeSnapshotRequest { stale }).await?.snapshot.into();
        Ok(Self::holding(client, client.shared.pins.hold_fresh(timestamp, usage)))
    }

    pub async fn at_past(
        client: &Client,
        at: Timestamp,
        usage: Option<Arc<Usage>>,
    ) -> Result<Self> {
        let hold = client.shared.pins.hold_past(at, usage, client.timeout).await?;
        let reader = Self::holding(client, hold);
        // The node refuses a timestamp that has expired or is yet to come. An empty range needs no right.
        reader.page(PageQuery::new(KeyRange::new([0], [0]), false, 1)).await?;
        Ok(reader)
    }

    pub fn on_server(client: &Client, token: String) -> Self {
        Self::new(client, View::Server(token))
    }

    fn holding(client: &Client, hold: Hold) -> Self {
        let fixed = Fixed { hold: hold.into(), ..Fixed::default() };
        Self::new(client, View::Fixed(fixed.into(), None))
    }

    /// The snapshot that every read is made at, if there is one yet.
    pub fn snapshot(&self) -> Option<Timestamp> {
        match &self.view {
            View::Fixed(fixed, _) => fixed.snapshot(),
            View::Latest | View::Server(_) | View::ServerPages(..) => None,
        }
    }

    /// Has later reads made at `snapshot`.
    pub fn move_to(&self, snapshot: Timestamp) {
        if let View::Fixed(fixed, _) = &self.view {
            fixed.moved.store(snapshot.get(), SeqCst);
        }
    }

    /// Where the snapshot has been moved to, if it has.
    pub fn moved(&self) -> Option<Timestamp> {
        let View::Fixed(fixed, _) = &self.view else { return None };
        unless_zero(fixed.moved.load(SeqCst))
    }

    /// A reader for an operation of several calls, which must all see one snapshot.
    pub fn steady(self) -> Self {
        match self.view {
            View::Latest => Self { view: View::Fixed(Arc::default(), None), ..self },
            View::Server(token) => Self { view: View::ServerPages(token, Arc::default()), ..self },
            View::Fixed(..) | View::ServerPages(..) => self,
        }
    }

    pub async fn get(&self, key: Bytes) -> Result<Option<Entry>> {
        Ok(Entry::found(key.clone(), self.look_up(key).await?))
    }

    pub async fn look_up(&self, key: Bytes) -> Result<v1::Lookup> {
        check::key(&key)?;
        Ok(self.read(GetRequest { key, ..Default::default() }).await?.into())
    }

    /// Waits for a turn at `key`, and reads it. A server-held transaction has no `turn_id`.
    pub async fn look_up_for_update(&self, key: Bytes, turn_id: u64) -> Result<v1::Lookup> {
        check::key(&key)?;
        Ok(self
            .read(GetRequest { key, for_update: true, turn_id, ..Default::default() })
            .await?
            .into())
    }

    pub async fn multi_get(self, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>> {
        keys.iter().try_for_each(|key| check::key(key))?;
        let reader = self.steady();
        let mut values = Vec::with_capacity(keys.len());
        while values.len() < keys.len() {
            let keys = one_request_of(&keys[values.len()..]).to_vec();
            let asked = keys.len();
            let results =
                reader.read(MultiGetRequest { keys, ..Default::default() }).await?.results;
            if !(1..=asked).contains(&results.len()) {
                let message = format!("the node gave {} results for {asked} keys", results.len());
                return Err(Error::internal(message));
            }
            values.extend(results.into_iter().map(|lookup| lookup.value));
        }
        Ok(values)
    }

    pub async fn page(&self, query: PageQuery) -> Result<Page> {
        Ok(self.read(scan_request(query)).await?.into())
    }

    /// How many keys `range` has, with the writes of a client-held `transaction`.
    pub async fn count(self, transaction: Option<Workspace>, range: KeyRange) -> Result<u64> {
        check::range(&range)?;
        let (reader, mut unread, mut count) = (self.steady(), Some(range), 0);
        while let Some(range) = unread {
            let query =
                PageQuery { detail: Detail::Count, ..PageQuery::new(range, false, usize::MAX) };
            let page = match &transaction {
                Some(transaction) => transaction.page(&reader, query).await?,
                None => reader.page(query).await?,
            };
            (count, unread) = (count + page.count(), page.remaining);
        }
        Ok(count)
    }

    async fn read<R: Read>(&self, request: R) -> Result<R::Response> {
        let (fixed, usage) = match &self.view {
            View::Latest => return self.client.call(request).await,
            View::Server(token) => {
                return self.client.call(request.inside(token.clone(), self.reading)).await;
            }
            View::ServerPages(token, snapshot) => {
                let mut request = request.inside(token.clone(), self.reading);
                if let Some(&snapshot) = snapshot.get() {
                    request = request.at(snapshot);
                }
                let response = self.client.call(request).await?;
                snapshot.get_or_init(|| R::snapshot(&response));
                return Ok(response);
            }
            View::Fixed(fixed, usage) => (fixed, usage),
        };
        // Of several first reads at once, one takes the snapshot and the others wait for it.
        let mut first = None;
        let take_snapshot = async {
            let response = first.insert(self.client.call(request.clone()).await?);
            Ok::<_, Error>(self.client.shared.pins.hold_fresh(R::snapshot(response), usage.clone()))
        };
        fixed.hold.get_or_try_init(|| take_snapshot).await?;
        let snapshot = fixed.snapshot().expect("it has just been taken");
        match first {
            Some(response) => Ok(response),
            None => self.client.call(request.at(snapshot)).await,
        }
    }
}

fn scan_request(PageQuery { range, reverse, limit, detail }: PageQuery) -> ScanRequest {
    let (keys_only, count_only) = (detail == Detail::Keys, detail == Detail::Count);
    // Only a count with no limit spares the node a pass over the keys.
    let limit = if count_only { 0 } else { limit.min(limits::PAGE_ENTRIES) as u64 };
    let keys = Some(Keys::Range(range));
    ScanRequest { keys, limit, reverse, keys_only, count_only, ..Default::default() }
}

/// As many of `keys` as one response could answer.
fn one_request_of(keys: &[Bytes]) -> &[Bytes] {
    let mut bytes = 0;
    let fitting = keys.iter().take(limits::PAGE_ENTRIES).take_while(|key| {
        bytes += key.len();
        bytes <= limits::PAGE_BYTES
    });
    &keys[..fitting.count()]
}

/// The fields that all read calls share.
trait Read: Rpc {
    fn at(self, snapshot: Timestamp) -> Self;
    fn inside(self, token: String, reading: Reading) -> Self;
    fn snapshot(response: &Self::Response) -> Timestamp;
}

macro_rules! reads {
    ($($request:ty),*) => {$(
        impl Read for $request {
            fn at(self, snapshot: Timestamp) -> Self {
                Self { at: Some(snapshot.get()), ..self }
            }

            fn inside(self, token: String, reading: Reading) -> Self {
                Self { txn: Some(token), peek: reading == Reading::Peek, ..self }
            }

            fn snapshot(response: &Self::Response) -> Timestamp {
                response.snapshot.into()
            }
        }
    )*};
}

reads!(GetRequest, MultiGetRequest, ScanRequest);
