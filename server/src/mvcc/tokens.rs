//! The access tokens. Their table is also kept in memory.

use std::{io, sync::Arc};

use neap_proto::{Error, ErrorKind, Result, Timestamp, limits};
use prost::Message;

use super::{
    Store,
    apply::Applier,
    state::{Reader, Table},
    well_formed::unknown,
    writer::Writer,
};
use crate::{
    ids::TokenId,
    pb::{ChangeTokens, StoredToken, Tokens, change_tokens::Change},
    storage::{
        btree::{Access, Entry},
        damage::decode,
    },
};

impl StoredToken {
    pub fn name(&self) -> &str {
        self.token.as_ref().map_or("", |token| &token.name)
    }

    /// When it was created, which tells it from an earlier token of the same name.
    pub fn id(&self) -> TokenId {
        self.token.as_ref().map_or(0, |token| token.created).into()
    }
}

impl Tokens {
    /// Whether a caller with this stored token, or with none, may still act.
    pub fn has(&self, id: TokenId) -> bool {
        id == TokenId::ANYONE || self.tokens.binary_search_by_key(&id, StoredToken::id).is_ok()
    }
}

pub(crate) fn revoked() -> Error {
    Error::new(ErrorKind::Unauthenticated, "the access token has been revoked")
}

impl Store {
    /// It is the same allocation until they change.
    pub fn tokens(&self) -> Arc<Tokens> {
        self.published.read().tokens.clone()
    }
}

impl Reader<'_> {
    pub(super) fn tokens(self) -> io::Result<Arc<Tokens>> {
        let (mut entries, mut tokens) = (self.range(Table::Tokens, &[], &[]), Vec::new());
        while let Some(entry) = entries.next()? {
            tokens.push(decode(entry.value)?);
        }
        Ok(Arc::new(Tokens { tokens }))
    }
}

impl Writer {
    pub(super) fn add_token(&mut self, token: &StoredToken) -> io::Result<()> {
        let (key, value) = (token.id().get().to_be_bytes(), token.encode_to_vec());
        self.insert(Table::Tokens, Entry { key: &key, stamp: 0, value: &value })
    }
}

impl Applier<'_> {
    /// The node that took a call may not have applied the revocation of its token yet.
    pub(super) fn is_in_force(&self, id: TokenId) -> bool {
        self.writer.state.tokens.has(id)
    }

    pub(super) fn change_tokens(
        &mut self,
        ChangeTokens { change, token, .. }: &ChangeTokens,
    ) -> io::Result<Result<Timestamp>> {
        if !self.is_in_force((*token).into()) {
            return Ok(Err(revoked()));
        }
        let before = self.writer.state.tokens.clone();
        let tokens = &before.tokens;
        let refuse = |why: String| Ok(Err(Error::invalid(why)));
        let Some(change) = change.clone() else { return Ok(Err(unknown("token change"))) };
        match change {
            Change::Create(mut new) => {
                if tokens.iter().any(|old| old.name() == new.name()) {
                    return refuse(format!("there is a token named {} already", new.name()));
                }
                if tokens.iter().any(|old| old.hash == new.hash) {
                    return refuse("another token has the same secret".into());
                }
                if tokens.len() >= limits::TOKENS {
                    return Ok(Err(Error::limit(format!(
                        "the cluster is at its limit of {} tokens",
                        limits::TOKENS
                    ))));
                }
                new.token.get_or_insert_default().created = self.meta().applied + 1;
                self.writer.add_token(&new)?;
            }
            Change::Revoke(name) => match tokens.iter().find(|token| token.name() == name) {
                Some(token) => {
                    self.writer.remove(Table::Tokens, &token.id().get().to_be_bytes())?
                }
                None => return refuse(format!("there is no token named {name}")),
            },
        }
        self.writer.state.tokens = self.writer.reader(Access::Disk).tokens()?;
        self.meta().tick();
        Ok(Ok(self.meta().applied.into()))
    }
}
