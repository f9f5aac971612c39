//! The operator's calls for access tokens.

pub use neap_proto::v1::{Rights, Token};
use neap_proto::{
    Result,
    secret::Secret,
    v1::{CreateTokenRequest, ListTokensRequest, RevokeTokenRequest},
};

use crate::Client;

impl Client {
    /// Creates an access token, and returns its secret. The cluster keeps only a hash of that.
    ///
    /// ```no_run
    /// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
    /// let orders = vec!["orders/".into()];
    /// let rights = neap_client::Rights { read: orders.clone(), write: orders, ..Default::default() };
    /// let secret = db.create_token("shop", rights).await?;
    /// # Ok(()) }
    /// ```
    pub async fn create_token(&self, name: &str, rights: Rights) -> Result<String> {
        let secret = Secret::random().expose().to_owned();
        let request = CreateTokenRequest {
            name: name.into(),
            rights: Some(rights),
            secret: secret.clone(),
            ..Default::default()
        };
        self.apply_once(request, 0, None).await.map(|_| secret)
    }

    /// The access tokens, by name, without the root token.
    pub async fn tokens(&self) -> Result<Vec<Token>> {
        Ok(self.call(ListTokensRequest {}).await?.tokens)
    }

    /// Removes an access token, and ends its watches, scans and server-held transactions.
    pub async fn revoke_token(&self, name: &str) -> Result<()> {
        self.apply_once(RevokeTokenRequest { name: name.into(), ..Default::default() }, 0, None)
            .await
            .map(drop)
    }
}
