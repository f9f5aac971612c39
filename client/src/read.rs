//! Reads from the cluster. Clients, snapshots and both kinds of transaction differ only in the
//! [`View`] that their [`Reader`] names in each request.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use neap_proto::{
    Error, KeyRange, Result, Timestamp,
    buffer::Page,
    check, limits,
    v1::{self, GetRequest, MultiGetRequest, ScanRequest, TakeSnapshotRequest, scan_request::Keys},
};
use tokio::sync::OnceCell;

use crate::{
    Client,
    pins::{Hold, Lease},
    transport::Rpc,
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
}

impl Entry {
    pub(crate) fn from_wire(entry: v1::Entry) -> Self {
        let v1::Entry { key, value, version, expires_at, .. } = entry;
        Self { key, value, version: version.into(), expires_at: unless_zero(expires_at) }
    }

    pub(crate) fn found(key: Bytes, lookup: v1::Lookup) -> Option<Self> {
        let v1::Lookup { value, version, expires_at } = lookup;
        Some(Self::from_wire(v1::Entry {
            key,
            value: value?,
            version,
            expires_at,
            ..Default::default()
        }))
    }
}

pub(crate) fn unless_zero(timestamp: u64) -> Option<Timestamp> {
    (timestamp != 0).then_some(timestamp.into())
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
    view: View,
}

#[derive(Clone)]
enum View {
    /// The newest commit at each call.
    Latest,
    /// One snapshot. If it is not set yet, the first read takes it.
    Fixed(Arc<OnceCell<Hold>>, Option<Arc<Lease>>),
    /// The server-held transaction with this token.
    Server(String),
    /// One paged read in such a transaction, which even at read-committed keeps to one snapshot.
    ServerPages(String, Arc<OnceLock<Timestamp>>),
}

impl Reader {
    pub fn latest(client: &Client) -> Self {
        Self { client: client.clone(), view: View::Latest }
    }

    pub fn at_first_read(client: &Client, lease: Option<Arc<Lease>>) -> Self {
        Self { client: client.clone(), view: View::Fixed(Arc::default(), lease) }
    }

    pub async fn at_now(client: &Client, stale: bool, lease: Option<Arc<Lease>>) -> Result<Self> {
        let timestamp = client.call(TakeSnapshotRequest { stale }).await?.snapshot.into();
        Ok(Self::holding(client, client.shared.pins.hold_fresh(timestamp, lease)))
    }

    pub async fn at_past(
        client: &Client,
        at: Timestamp,
        lease: Option<Arc<Lease>>,
    ) -> Result<Self> {
        let hold = client.shared.pins.hold_past(at, lease, client.timeout).await?;
        let reader = Self::holding(client, hold);
        // The node refuses a timestamp that has expired or is yet to come. An empty range needs no right.
        reader.page(KeyRange::new([0], [0]), false, 1).await?;
        Ok(reader)
    }

    pub fn on_server(client: &Client, token: String) -> Self {
        Self { client: client.clone(), view: View::Server(token) }
    }

    fn holding(client: &Client, hold: Hold) -> Self {
        Self { client: client.clone(), view: View::Fixed(Arc::new(hold.into()), None) }
    }

    /// The snapshot that every read is made at, if there is one yet.
    pub fn snapshot(&self) -> Option<Timestamp> {
        match &self.view {
            View::Fixed(hold, _) => hold.get().map(Hold::timestamp),
            View::Latest | View::Server(_) | View::ServerPages(..) => None,
        }
    }

    /// A reader for an operation of several calls, which must all see one snapshot.
    pub fn steady(self) -> Self {
        match self.view {
            View::Latest => Self::at_first_read(&self.client, None),
            View::Server(token) => Self { view: View::ServerPages(token, Arc::default()), ..self },
            View::Fixed(..) | View::ServerPages(..) => self,
        }
    }

    pub async fn get(&self, key: Bytes) -> Result<Option<Entry>> {
        Ok(Entry::found(key.clone(), self.look_up(key).await?))
    }

    pub async fn look_up(&self, key: Bytes) -> Result<v1::Lookup> {
        check::key(&key)?;
        let v1::GetResponse { value, version, expires_at, .. } =
            self.read(GetRequest { key, ..Default::default() }).await?;
        Ok(v1::Lookup { value, version, expires_at })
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

    /// The first page of `range`, of at most `limit` entries.
    pub async fn page(&self, range: KeyRange, reverse: bool, limit: usize) -> Result<Page> {
        let (keys, limit) = (Some(Keys::Range(range)), limit.min(limits::PAGE_ENTRIES) as u64);
        Ok(self.read(ScanRequest { keys, limit, reverse, ..Default::default() }).await?.into())
    }

    async fn read<R: Read>(&self, request: R) -> Result<R::Response> {
        let (hold, lease) = match &self.view {
            View::Latest => return self.client.call(request).await,
            View::Server(token) => return self.client.call(request.inside(token.clone())).await,
            View::ServerPages(token, snapshot) => {
                let mut request = request.inside(token.clone());
                if let Some(&snapshot) = snapshot.get() {
                    request = request.at(snapshot);
                }
                let response = self.client.call(request).await?;
                snapshot.get_or_init(|| R::snapshot(&response));
                return Ok(response);
            }
            View::Fixed(hold, lease) => (hold, lease),
        };
        // Of several first reads at once, one takes the snapshot and the others wait for it.
        let mut first = None;
        let take_snapshot = async {
            let response = first.insert(self.client.call(request.clone()).await?);
            Ok::<_, Error>(self.client.shared.pins.hold_fresh(R::snapshot(response), lease.clone()))
        };
        let snapshot = hold.get_or_try_init(|| take_snapshot).await?.timestamp();
        match first {
            Some(response) => Ok(response),
            None => self.client.call(request.at(snapshot)).await,
        }
    }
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
    fn inside(self, token: String) -> Self;
    fn snapshot(response: &Self::Response) -> Timestamp;
}

macro_rules! reads {
    ($($request:ty),*) => {$(
        impl Read for $request {
            fn at(self, snapshot: Timestamp) -> Self {
                Self { at: Some(snapshot.get()), ..self }
            }

            fn inside(self, token: String) -> Self {
                Self { txn: Some(token), ..self }
            }

            fn snapshot(response: &Self::Response) -> Timestamp {
                response.snapshot.into()
            }
        }
    )*};
}

reads!(GetRequest, MultiGetRequest, ScanRequest);
