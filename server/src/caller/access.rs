//! What one access token allows.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use neap_proto::{Error, ErrorKind, KeyRange, Result, buffer::Spans, text, v1::Rights};
use tokio_util::sync::CancellationToken;

use super::Account;
use crate::ids::TokenId;

pub(crate) const ROOT_NAME: &str = "root";

/// What one token allows.
pub(crate) struct Access {
    pub id: TokenId,
    pub name: String,
    pub revoked: CancellationToken,
    pub(super) account: OnceLock<Arc<Account>>,
    read: Spans,
    write: Spans,
    monitor: bool,
    admin: bool,
}

impl Access {
    pub fn new(id: TokenId, name: &str, rights: &Rights) -> Arc<Self> {
        let spans = |prefixes: &[Bytes]| prefixes.iter().map(KeyRange::prefix).collect();
        Arc::new(Self {
            id,
            name: name.into(),
            revoked: CancellationToken::new(),
            account: OnceLock::new(),
            read: spans(&rights.read),
            write: spans(&rights.write),
            monitor: rights.monitor,
            admin: rights.admin,
        })
    }

    /// For a caller that has not logged in.
    pub fn none() -> Arc<Self> {
        Self::new(TokenId::ANYONE, "", &Rights::default())
    }

    /// The id, if this is a stored token, and otherwise [`TokenId::ANYONE`].
    pub(crate) fn stored_id(&self) -> TokenId {
        if self.id > TokenId::ROOT { self.id } else { TokenId::ANYONE }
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

    /// A feed's name counts as a key, so that a prefix gives a program its feeds along with its data.
    pub fn change_feed(&self, name: &str) -> Result<()> {
        self.require(self.can_write(name.as_bytes()), || {
            let name = text::quote(name.as_bytes());
            format!("change feed {name}: that needs the right to write a key of that name")
        })
    }

    pub fn write_some(&self) -> Result<()> {
        self.require(!self.write.is_empty(), || "write any key".into())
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

    /// Not even an administrator may act in another's transaction, which was begun with the token `owner`.
    pub(crate) fn own(&self, owner: TokenId) -> Result<()> {
        match owner == self.id {
            true => Ok(()),
            false => Err(Error::new(
                ErrorKind::PermissionDenied,
                "the transaction was begun with another access token",
            )),
        }
    }

    pub fn require(&self, granted: bool, what: impl FnOnce() -> String) -> Result<()> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_allowed_only_if_all_of_it_is() {
        let rights = Rights {
            read: vec!["a/".into(), "c/".into()],
            write: vec!["w/".into()],
            ..Rights::default()
        };
        let access = Access::new(7.into(), "shop", &rights);
        assert!(access.read_range(&KeyRange::prefix("a/x")).is_ok());
        let across = KeyRange::new("a/x", "c/x");
        assert!(access.read_range(&across).is_err() && access.read_span(&across).is_ok());
        assert!(
            access.write(b"w/k").is_ok()
                && access.read(b"w/k").is_err()
                && access.write(b"a/k").is_err()
        );
        assert!(access.monitor().is_err() && access.admin().is_err());
    }
}
