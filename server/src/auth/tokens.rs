//! Creates, lists and revokes access tokens.

use std::sync::Arc;

use bytes::Bytes;
use neap_proto::{
    Error, Result, Timestamp, check, limits,
    secret::Secret,
    v1::{self, Rights},
};
use prost::Message;
use tokio::time::Instant;

use crate::{
    caller::{Caller, ROOT_NAME},
    credentials::{Credentials, hash},
    kv::{Commits, ReadBarrier, id_bytes, parse_id},
    pb::{ChangeTokens, StoredToken, change_tokens::Change, command},
    replica::Replica,
};

fn check_name(name: &str) -> Result<()> {
    match name {
        ROOT_NAME => Err(Error::invalid("the root token is set by each node's --root-token-file")),
        _ => check::token_name(name),
    }
}

#[derive(derive_new::new)]
pub(crate) struct AccessTokens {
    replica: Arc<Replica>,
    credentials: Arc<Credentials>,
    barrier: Arc<ReadBarrier>,
    commits: Arc<Commits>,
}

impl AccessTokens {
    pub async fn create(
        &self,
        request: v1::CreateTokenRequest,
        by: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        check_name(&request.name)?;
        let hash =
            hash(Secret::parse(request.secret.as_bytes())?.long_enough()?.expose().as_bytes());
        let rights = request.rights.unwrap_or_default();
        if rights == Rights::default() {
            return Err(Error::invalid("the token would allow nothing"));
        }
        if rights.encoded_len() > limits::TOKEN_RIGHTS_BYTES {
            return Err(Error::limit(format!(
                "the token's prefixes are too many or too long; the limit is {} bytes",
                limits::TOKEN_RIGHTS_BYTES
            )));
        }
        match self.credentials.root() {
            // The first token would lock everyone else out, with no root token to let them back in.
            None => {
                return Err(Error::invalid(
                    "this node has no root token: start every node with --root-token-file first",
                ));
            }
            Some(root) if root == hash => {
                return Err(Error::invalid("another token has the same secret"));
            }
            Some(_) => {}
        }
        let token = Some(v1::Token { name: request.name, rights: Some(rights), created: 0 });
        let change = Change::Create(StoredToken { token, hash: Bytes::copy_from_slice(&hash) });
        self.change(change, &request.request_id, by, deadline).await
    }

    pub async fn revoke(
        &self,
        request: v1::RevokeTokenRequest,
        by: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        check_name(&request.name)?;
        self.change(Change::Revoke(request.name), &request.request_id, by, deadline).await
    }

    pub async fn list(&self, deadline: Instant) -> Result<v1::ListTokensResponse> {
        self.barrier.pass(deadline).await?;
        let mut tokens: Vec<_> = self
            .replica
            .store()
            .tokens()
            .tokens
            .iter()
            .filter_map(|stored| stored.token.clone())
            .collect();
        tokens.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(v1::ListTokensResponse { tokens })
    }

    async fn change(
        &self,
        change: Change,
        id: &str,
        by: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        let id = self.commits.id_or_new(parse_id(id)?, deadline).await?;
        let change = ChangeTokens {
            request_id: id_bytes(id),
            change: Some(change),
            token: by.access.stored_id().get(),
        };
        self.commits.apply_once(id, command::Kind::ChangeTokens(change), by, deadline).await
    }
}
