//! Server-held transactions: a node keeps the buffer, and a token names it.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use neap_proto::{
    Error, Isolation, KeyRange, RequestId, Result, Timestamp, check,
    counter::Update,
    v1::{
        self, BeginRequest, CommitRequest, GetRequest, Mutation, RollbackLostRequest,
        RollbackRequest, WriteRequest, mutation::Kind,
    },
};
use tokio::sync::oneshot;

use crate::{
    Client, Commit, Entry, Feed, Scan,
    commit::if_sent_before,
    read::{Reader, owned, unless_zero},
    transport::{Call, is_transient},
};

const CLEAN_UP_TIMEOUT: Duration = Duration::from_secs(2);

/// A transaction that a node holds, so that several processes can take part in it by its token.
///
/// Each write is a call, and the transaction expires if its node dies; within one program a
/// [`Transaction`](crate::Transaction) is faster and sturdier. Dropping this handle leaves the
/// transaction open.
///
/// ```no_run
/// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
/// # use neap_client::Isolation;
/// let txn = db.begin_on_server(Isolation::Serializable, None).await?;
/// txn.put("orders/17", "paid").await?;
/// let token = txn.token().to_owned();
///
/// // In another process:
/// db.server_transaction(token).commit().await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct ServerTransaction {
    client: Client,
    token: String,
    /// 0 if it is not known.
    snapshot: Arc<AtomicU64>,
    request_id: Option<RequestId>,
    /// A commit of it may have been sent: by this handle or a clone, or by whoever else has had the token.
    maybe_sent: Arc<AtomicBool>,
}

impl Client {
    /// Begins a server-held transaction. Its snapshot is `at`, or else is taken now.
    pub async fn begin_on_server(
        &self,
        isolation: Isolation,
        at: Option<Timestamp>,
    ) -> Result<ServerTransaction> {
        let isolation = v1::Isolation::from(isolation).into();
        let request = BeginRequest {
            isolation,
            at: at.map(Timestamp::get),
            id: rand::random_range(1..=u64::MAX),
        };
        let (report, begun) = oneshot::channel();
        tokio::spawn(self.clone().begin_only_one(request, report));
        let begun = begun.await.map_err(Error::internal)??;
        Ok(ServerTransaction {
            client: self.clone(),
            token: begun.txn,
            snapshot: Arc::new(begun.snapshot.into()),
            request_id: Some(begun.request_id.parse()?),
            maybe_sent: Arc::default(),
        })
    }

    /// Begins a transaction, and ends those that attempts with no answer may have begun. It is a task of its own, so that
    /// a caller who goes away leaves none open either.
    async fn begin_only_one(
        self,
        request: BeginRequest,
        report: oneshot::Sender<Result<v1::BeginResponse>>,
    ) {
        let mut call = Call::new(self.timeout);
        let begun = self.shared.transport.run(&request, &mut call).await;
        let (id, hasty) = (request.id, self.with_timeout(self.timeout.min(CLEAN_UP_TIMEOUT)));
        if call.in_doubt {
            let keep = begun.as_ref().map(|begun| begun.txn.clone()).unwrap_or_default();
            hasty.call(RollbackLostRequest { id, keep }).await.ok();
        }
        if let Err(Ok(unwanted)) = report.send(begun) {
            hasty.call(RollbackRequest { txn: unwanted.txn }).await.ok();
        }
    }

    /// A handle to the server-held transaction with this token. It makes no call.
    pub fn server_transaction(&self, token: impl Into<String>) -> ServerTransaction {
        let token = token.into();
        let request_id = RequestId::in_token(&token);
        let (snapshot, maybe_sent) = (Arc::default(), Arc::new(true.into()));
        ServerTransaction { client: self.clone(), token, snapshot, request_id, maybe_sent }
    }
}

impl ServerTransaction {
    /// The token. Whoever has it can read, write and commit in the transaction, through any node.
    pub fn token(&self) -> &str {
        self.maybe_sent.store(true, SeqCst);
        &self.token
    }

    /// The id that its commit carries; `None` if this client cannot tell it from the token.
    pub fn request_id(&self) -> Option<RequestId> {
        self.request_id
    }

    /// Its snapshot; `None` on a handle made from a token, until a read for update through it tells.
    pub fn snapshot(&self) -> Option<Timestamp> {
        unless_zero(self.snapshot.load(SeqCst))
    }

    /// The value of `key`, or `None` if it is absent.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        Ok(self.get_entry(key).await?.map(|entry| entry.value))
    }

    /// The value of `key` with its version, or `None` if it is absent.
    pub async fn get_entry(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        self.reader().get(owned(key)).await
    }

    /// Waits for this transaction's turn at `key`, and reads it. See [`Transaction::get_for_update`](crate::Transaction::get_for_update).
    pub async fn get_for_update(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        let key = owned(key);
        check::key(&key)?;
        let txn = Some(self.token.clone());
        let request = GetRequest { key: key.clone(), txn, for_update: true, ..Default::default() };
        let found = self.client.call(request).await?;
        self.snapshot.fetch_max(found.snapshot, SeqCst);
        Ok(Entry::found(key, found.into()))
    }

    /// How many keys `range` has.
    pub fn count(&self, range: impl Into<KeyRange>) -> impl Future<Output = Result<u64>> + Send {
        self.reader().count(None, range.into())
    }

    /// The entries in `range`.
    pub fn scan(&self, range: impl Into<KeyRange>) -> Scan {
        Scan::new(self.reader(), None, range.into())
    }

    /// Reads `key` without depending on it. See [`Transaction::peek`](crate::Transaction::peek).
    pub async fn peek(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        Ok(self.reader().peeking().look_up(owned(key)).await?.value)
    }

    /// Scans `range` without depending on it.
    pub fn peek_scan(&self, range: impl Into<KeyRange>) -> Scan {
        Scan::new(self.reader().peeking(), None, range.into())
    }

    /// Sets `key`. After [`Unavailable`](crate::ErrorKind::Unavailable) the transaction may or may
    /// not hold the write, so repeat it or roll back. The same goes for deletes.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(Mutation::put(owned(key), owned(value))).await
    }

    /// Sets `key`, and has it deleted `ttl` after the commit unless it is set again before.
    pub async fn put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<()> {
        self.write(Mutation::put_with_ttl(owned(key), owned(value), ttl)).await
    }

    /// Sets `key`, and has it deleted when the lease ends unless it is set again before.
    pub async fn put_with_lease(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        lease: u64,
    ) -> Result<()> {
        self.write(Mutation::put_with_lease(owned(key), owned(value), lease)).await
    }

    /// See [`Transaction::add`](crate::Transaction::add). After
    /// [`Unavailable`](crate::ErrorKind::Unavailable) roll back, since repeating it may add twice.
    pub async fn add(&self, key: impl AsRef<[u8]>, delta: i64) -> Result<()> {
        self.write(Mutation::add(owned(key), delta)).await
    }

    /// See [`Transaction::min`](crate::Transaction::min).
    pub async fn min(&self, key: impl AsRef<[u8]>, number: i64) -> Result<()> {
        self.write(Update::Min(number).to_mutation(owned(key))).await
    }

    /// See [`Transaction::max`](crate::Transaction::max).
    pub async fn max(&self, key: impl AsRef<[u8]>, number: i64) -> Result<()> {
        self.write(Update::Max(number).to_mutation(owned(key))).await
    }

    /// See [`Transaction::append`](crate::Transaction::append). Like [`add`](Self::add), it must not be repeated.
    pub async fn append(&self, prefix: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(Mutation::append(owned(prefix), owned(value))).await
    }

    /// See [`Transaction::ack`](crate::Transaction::ack). Like [`add`](Self::add), it must not be repeated.
    pub async fn ack(&self, feed: &Feed, commit: &Commit) -> Result<()> {
        self.write(feed.ack_of(commit)?).await
    }

    /// Deletes `key`, present or not.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(Mutation::delete(owned(key))).await
    }

    /// Deletes the keys in `range`, which needs a start or an end.
    pub async fn delete_range(&self, range: impl Into<KeyRange>) -> Result<()> {
        self.write(Mutation::delete_range(range.into())).await
    }

    /// Commits, and returns the commit's timestamp. Calling it again returns the first outcome.
    ///
    /// If no node can serve the call, the outcome is [unknown](crate::ErrorKind::OutcomeUnknown), unless this is
    /// the first commit of a transaction whose token was never given out.
    pub async fn commit(&self) -> Result<Timestamp> {
        let (request, id) = (CommitRequest { txn: self.token.clone() }, self.request_id());
        let maybe_sent = self.maybe_sent.swap(true, SeqCst);
        let outcome =
            self.client.send_until_known(&request, id, &mut Call::new(self.client.timeout)).await;
        outcome.map_err(|error| if maybe_sent { if_sent_before(error, id) } else { error })
    }

    /// Discards the transaction. One that is already gone is no error, unless it committed.
    pub async fn rollback(&self) -> Result<()> {
        self.client.call(RollbackRequest { txn: self.token.clone() }).await.map(drop)
    }

    fn reader(&self) -> Reader {
        Reader::on_server(&self.client, self.token.clone())
    }

    /// For the CLI.
    #[doc(hidden)]
    pub async fn write(&self, mutation: Mutation) -> Result<()> {
        let mut call = Call::new(self.client.timeout).carrying(check::mutation(&mutation)?);
        let remedy = match mutation.kind {
            Some(Kind::Add(_) | Kind::Append(_) | Kind::Ack(_)) => "roll back",
            _ => "repeat it or roll back",
        };
        let txn = Some(self.token.clone());
        // The id keeps a late copy of this call from undoing a later write.
        let request_id = self.client.shared.request_ids.make().to_string();
        let request =
            WriteRequest { mutations: vec![mutation], txn, request_id, ..Default::default() };
        match self.client.shared.transport.run(&request, &mut call).await {
            Ok(_) => Ok(()),
            Err(error) if call.in_doubt && is_transient(&error) => Err(Error::unavailable(
                format!("{error}; the transaction may or may not hold this write: {remedy}"),
            )),
            Err(error) => Err(error),
        }
    }
}

impl fmt::Debug for ServerTransaction {
    /// Leaves out the token, which is a secret.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerTransaction")
            .field("snapshot", &self.snapshot())
            .finish_non_exhaustive()
    }
}
