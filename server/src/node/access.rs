//! Who is calling, and what they may do.
//!
//! A node checks tokens if it has a root token, or if the cluster has had any since the node started. It
//! answers from its own replica, which may be behind. So an unknown token is looked up again after the read
//! barrier, a read is checked again once it has passed that, and a commit names its token for the state
//! machine to check.

use std::{collections::HashMap, net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use neap_proto::{Error, ErrorKind, KeyRange, Result, buffer::Spans, text, v1::Rights};
use parking_lot::RwLock;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Node;
use crate::{
    credentials::{Hash, hash},
    mvcc::revoked,
    pb::Tokens,
};

pub(super) const ROOT_NAME: &str = "root";
const ANYONE_ID: u64 = 0;
const ROOT_ID: u64 = 1;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Caller {
    pub access: Arc<Access>,
    pub address: SocketAddr,
}

/// What one token allows.
pub(crate) struct Access {
    /// For a stored token, when it was created.
    pub id: u64,
    pub name: String,
    pub revoked: CancellationToken,
    read: Spans,
    write: Spans,
    monitor: bool,
    admin: bool,
}

impl Access {
    fn new(id: u64, name: &str, rights: &Rights) -> Arc<Self> {
        let spans = |prefixes: &[Bytes]| prefixes.iter().map(KeyRange::prefix).collect();
        Arc::new(Self {
            id,
            name: name.into(),
            revoked: CancellationToken::new(),
            read: spans(&rights.read),
            write: spans(&rights.write),
            monitor: rights.monitor,
            admin: rights.admin,
        })
    }

    /// `id` if it is that of a stored token, and otherwise 0.
    pub fn stored_id(id: u64) -> u64 {
        if id > ROOT_ID { id } else { 0 }
    }

    pub fn can_read(&self, key: &[u8]) -> bool {
        self.admin || self.read.contains(key)
    }

    /// An outcome can name a key that the caller did not: through a range delete, a widened read set or
    /// another's request id. The key stays in the error only if it may be read, or is one of the `named`.
    pub fn without_foreign_key<'a>(
        &self,
        error: Error,
        named: impl IntoIterator<Item = &'a Bytes>,
    ) -> Error {
        // A limit is met by the request alone.
        let is_hidden = |key| error.kind() != ErrorKind::Limit && !self.can_read(key);
        if !error.key().is_some_and(is_hidden) || named.into_iter().any(|key| error.is_about(key)) {
            return error;
        }
        Error::new(error.kind(), "the commit failed on a key that this access token may not see")
    }

    fn can_write(&self, key: &[u8]) -> bool {
        self.admin || self.write.contains(key)
    }

    pub fn read(&self, key: &[u8]) -> Result<()> {
        self.require(self.can_read(key), || format!("read key {}", text::quote(key)))
    }

    pub fn write(&self, key: &[u8]) -> Result<()> {
        self.require(self.can_write(key), || format!("write key {}", text::quote(key)))
    }

    pub fn read_range(&self, range: &KeyRange) -> Result<()> {
        self.require(self.read.covers(range), || format!("read {}", describe(range)))
    }

    /// A large read set is widened, which can join keys under two of the token's prefixes.
    pub fn read_span(&self, range: &KeyRange) -> Result<()> {
        self.require(self.read.has_both_ends_of(range), || format!("read {}", describe(range)))
    }

    pub fn write_range(&self, range: &KeyRange) -> Result<()> {
        self.require(self.write.covers(range), || format!("write {}", describe(range)))
    }

    pub fn monitor(&self) -> Result<()> {
        self.require(self.monitor, || "monitor the cluster".into())
    }

    pub fn is_admin(&self) -> bool {
        self.admin
    }

    pub fn admin(&self) -> Result<()> {
        self.require(false, || "administer the cluster".into())
    }

    /// Not even an administrator may act in another's transaction.
    pub fn own(&self, txn: &str) -> Result<()> {
        match txn.parse::<super::Token>()?.owner == self.id {
            true => Ok(()),
            false => Err(Error::new(
                ErrorKind::PermissionDenied,
                "the transaction was begun with another access token",
            )),
        }
    }

    fn require(&self, granted: bool, what: impl FnOnce() -> String) -> Result<()> {
        let denied = || {
            Error::new(
                ErrorKind::PermissionDenied,
                format!("the access token {} may not {}", self.name, what()),
            )
        };
        (granted || self.admin).then_some(()).ok_or_else(denied)
    }
}

fn describe(range: &KeyRange) -> String {
    match (&range.start[..], &range.end[..]) {
        ([], []) => "every key".into(),
        (start, []) => format!("all the keys from {}", text::quote(start)),
        (start, end) => format!("all the keys from {} to {}", text::quote(start), text::quote(end)),
    }
}

#[derive(Default)]
pub(super) struct Gate {
    known: RwLock<Known>,
}

#[derive(Default)]
struct Known {
    /// What it was built from.
    sources: (Option<Hash>, Arc<Tokens>),
    /// If no token is checked, its one entry is under `None`.
    by_hash: HashMap<Option<Hash>, Arc<Access>>,
    /// Whether it has ever held a stored token.
    closed: bool,
}

impl Node {
    /// Catches up with the replica and the root token, and marks the tokens that are gone as revoked.
    pub(super) fn refresh_access(&self) {
        let sources = || (self.credentials.root(), self.raft.store().tokens());
        let (root, tokens) = sources();
        if matches!(&self.gate.known.read().sources, (known_root, known) if *known_root == root && Arc::ptr_eq(known, &tokens))
        {
            return;
        }
        let mut known = self.gate.known.write();
        // Again under the lock, so that an older state never replaces a newer one.
        let (root, tokens) = sources();
        let mut before = std::mem::take(&mut known.by_hash);
        let was_closed = known.closed;
        known.closed |= !tokens.tokens.is_empty();
        let mut keep = |hash, id, name, rights: &Rights| {
            let same = before.get(&hash).is_some_and(|access| access.id == id);
            let access = same.then(|| before.remove(&hash)).flatten();
            known.by_hash.insert(hash, access.unwrap_or_else(|| Access::new(id, name, rights)));
        };
        for stored in &tokens.tokens {
            if let (Ok(hash), Some(rights)) = (
                stored.hash[..].try_into(),
                stored.token.as_ref().and_then(|token| token.rights.as_ref()),
            ) {
                keep(Some(hash), stored.id(), stored.name(), rights);
            }
        }
        let everything = Rights { admin: true, ..Rights::default() };
        match root {
            Some(_) => keep(root, ROOT_ID, ROOT_NAME, &everything),
            // Revoking the last token must not let everyone in.
            None if tokens.tokens.is_empty() && !was_closed => {
                keep(None, ANYONE_ID, "", &everything)
            }
            None => {}
        }
        before.values().for_each(|gone| gone.revoked.cancel());
        known.sources = (root, tokens);
    }

    pub async fn authenticate(&self, secret: Option<&[u8]>) -> Result<Arc<Access>> {
        let hash = secret.map(hash);
        let find = || {
            self.refresh_access();
            let known = self.gate.known.read();
            known.by_hash.get(&None).or_else(|| known.by_hash.get(&hash)).cloned()
        };
        let refuse = |why| Error::new(ErrorKind::Unauthenticated, why);
        match find() {
            Some(access) => Ok(access),
            None if secret.is_none() => {
                Err(refuse("the node needs an access token, and the call has none"))
            }
            None => {
                Box::pin(self.latest(Instant::now() + LOOKUP_TIMEOUT)).await?;
                find().ok_or_else(|| refuse("the access token is unknown, or has been revoked"))
            }
        }
    }

    /// [`Access::without_foreign_key`], for the token with this id, and a request that is not at hand.
    pub(super) fn without_unreadable_key(&self, error: Error, access_id: u64) -> Error {
        let known = self.gate.known.read();
        let access = known.by_hash.values().find(|access| access.id == access_id).cloned();
        let access = access.unwrap_or_else(|| Access::new(access_id, "", &Rights::default()));
        access.without_foreign_key(error, [])
    }

    /// Fails if this replica shows that the token is gone.
    pub fn check_access(&self, access: &Access) -> Result<()> {
        self.refresh_access();
        if access.revoked.is_cancelled() { Err(revoked()) } else { Ok(()) }
    }

    /// Fails if a stored token was revoked before this call, on whichever node.
    pub async fn confirm_access(&self, access: &Access, deadline: Instant) -> Result<()> {
        if Access::stored_id(access.id) != 0 {
            self.latest(deadline).await?;
        }
        self.check_access(access)
    }
}
