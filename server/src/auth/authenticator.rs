//! Finds the access token that a secret, or the name in a client certificate, stands for.
//!
//! A node checks tokens if it has a root token, or if the cluster has had any since the node started. It
//! answers from its own replica, which may be behind. So an unknown token is looked up again after the read
//! barrier, a read is checked again once it has passed that, and a commit names its token for the state
//! machine to check.

use std::{collections::HashMap, sync::Arc, time::Duration};

use neap_proto::{Error, ErrorKind, Result, text, v1::Rights};
use parking_lot::RwLock;
use tokio::time::Instant;

use crate::{
    caller::{Access, ROOT_NAME},
    credentials::{Credentials, Hash, hash},
    ids::TokenId,
    kv::ReadBarrier,
    mvcc::revoked,
    pb::Tokens,
    replica::Replica,
};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(derive_new::new)]
pub(crate) struct Authenticator {
    replica: Arc<Replica>,
    credentials: Arc<Credentials>,
    barrier: Arc<ReadBarrier>,
    #[new(default)]
    known: RwLock<Known>,
}

#[derive(Default)]
struct Known {
    /// What it was built from.
    sources: (Option<Hash>, Arc<Tokens>),
    /// If no token is checked, its one entry is under `None`.
    by_hash: HashMap<Option<Hash>, Arc<Access>>,
    by_name: HashMap<String, Arc<Access>>,
    /// Whether it has ever held a stored token.
    closed: bool,
}

impl Authenticator {
    /// Catches up with the replica and the root token, and marks the tokens that are gone as revoked.
    pub fn refresh(&self) {
        let sources = || (self.credentials.root(), self.replica.store().tokens());
        let (root, tokens) = sources();
        if matches!(&self.known.read().sources, (known_root, known) if *known_root == root && Arc::ptr_eq(known, &tokens))
        {
            return;
        }
        let mut known = self.known.write();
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
            Some(_) => keep(root, TokenId::ROOT, ROOT_NAME, &everything),
            // Revoking the last token must not let everyone in.
            None if tokens.tokens.is_empty() && !was_closed => {
                keep(None, TokenId::ANYONE, "", &everything)
            }
            None => {}
        }
        before.values().for_each(|gone| gone.revoked.cancel());
        known.by_name =
            known.by_hash.values().map(|access| (access.name.clone(), access.clone())).collect();
        known.sources = (root, tokens);
    }

    pub async fn authenticate(&self, secret: Option<&[u8]>) -> Result<Arc<Access>> {
        let hash = secret.map(hash);
        let find =
            |known: &Known| known.by_hash.get(&None).or_else(|| known.by_hash.get(&hash)).cloned();
        let (found, why) = match secret {
            Some(_) => (
                self.find_or_catch_up(find).await?,
                "the access token is unknown, or has been revoked",
            ),
            None => (self.find(find), "the node needs an access token, and the call has none"),
        };
        found.ok_or_else(|| Error::new(ErrorKind::Unauthenticated, why))
    }

    /// `name` must come from a certificate that has been verified.
    pub async fn authenticate_name(&self, name: &str) -> Result<Arc<Access>> {
        self.find_or_catch_up(|known| known.by_name.get(name).cloned()).await?.ok_or_else(|| {
            let name = text::quote(name.as_bytes());
            Error::new(
                ErrorKind::Unauthenticated,
                format!("no access token is named {name}, as the client certificate is"),
            )
        })
    }

    fn find(&self, find: impl Fn(&Known) -> Option<Arc<Access>>) -> Option<Arc<Access>> {
        self.refresh();
        find(&self.known.read())
    }

    async fn find_or_catch_up(
        &self,
        find: impl Fn(&Known) -> Option<Arc<Access>>,
    ) -> Result<Option<Arc<Access>>> {
        if let Some(access) = self.find(&find) {
            return Ok(Some(access));
        }
        Box::pin(self.barrier.pass(Instant::now() + LOOKUP_TIMEOUT)).await?;
        Ok(self.find(find))
    }

    /// [`Access::without_foreign_key`], for the token with this id, and a request that is not at hand.
    pub fn without_unreadable_key(&self, error: Error, access_id: TokenId) -> Error {
        let known = self.known.read();
        let access = known.by_hash.values().find(|access| access.id == access_id).cloned();
        let access = access.unwrap_or_else(Access::none);
        access.without_foreign_key(error, [])
    }

    /// Fails if this replica shows that the token is gone.
    pub fn check_access(&self, access: &Access) -> Result<()> {
        self.refresh();
        if access.revoked.is_cancelled() { Err(revoked()) } else { Ok(()) }
    }

    /// Fails if a stored token was revoked before this call, on whichever node.
    pub async fn confirm_access(&self, access: &Access, deadline: Instant) -> Result<()> {
        if access.stored_id() != TokenId::ANYONE {
            self.barrier.pass(deadline).await?;
        }
        self.check_access(access)
    }
}
