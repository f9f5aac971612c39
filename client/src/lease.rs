//! The calls on leases. A [`Session`](crate::Session) makes them by itself.

use std::time::Duration;

use neap_proto::{
    Result, Timestamp, check,
    v1::{self, GrantLeaseRequest, ListLeasesRequest, RenewLeaseRequest, RevokeLeaseRequest},
};

use crate::Client;

/// A lease, as [`Client::leases`] lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lease {
    /// Its id.
    pub id: u64,
    /// How long it lasts after each renewal.
    pub ttl: Duration,
    /// How long it had left when it was listed.
    pub remaining: Duration,
    /// When it was granted.
    pub granted: Timestamp,
    /// The name of the access token that made it; `None` for the root token, or with no tokens in use.
    pub owner: Option<String>,
    /// How many keys go with it.
    pub keys: u64,
}

impl Client {
    /// Makes a lease, and returns its id. Unless it is [renewed](Client::renew_lease) within each `ttl` it lapses, and
    /// the keys that were [put on it](Client::put_with_lease) are deleted in one commit.
    pub async fn grant_lease(&self, ttl: Duration) -> Result<u64> {
        let ttl_ms = neap_proto::whole_ms(ttl);
        check::lease_ttl(ttl_ms)?;
        // It fits a JSON number.
        let id = rand::random_range(1..1 << 53);
        self.apply_once(GrantLeaseRequest { ttl_ms, id, ..Default::default() }, 0, None).await?;
        Ok(id)
    }

    /// Gives a lease its full TTL again, counted from when this call began, and returns that TTL. It is
    /// [`Expired`](crate::ErrorKind::Expired) if the lease has ended.
    pub async fn renew_lease(&self, id: u64) -> Result<Duration> {
        Ok(Duration::from_millis(self.call(RenewLeaseRequest { id }).await?.ttl_ms))
    }

    /// Ends a lease, and returns the timestamp of the commit that deleted its keys.
    pub async fn revoke_lease(&self, id: u64) -> Result<Timestamp> {
        self.apply_once(RevokeLeaseRequest { id, ..Default::default() }, 0, None).await
    }

    /// The leases of this client's access token, or all of them if that may read every key.
    pub async fn leases(&self) -> Result<Vec<Lease>> {
        let lease = |v1::Lease { id, ttl_ms, granted, owner, keys, remaining_ms }| Lease {
            id,
            ttl: Duration::from_millis(ttl_ms),
            remaining: Duration::from_millis(remaining_ms),
            granted: granted.into(),
            owner: Some(owner).filter(|name| !name.is_empty()),
            keys,
        };
        Ok(self.list_leases(None).await?.into_iter().map(lease).collect())
    }

    pub(crate) async fn list_leases(&self, not_before: Option<u64>) -> Result<Vec<v1::Lease>> {
        let (mut leases, mut start) = (Vec::new(), 0);
        loop {
            let page = self.call(ListLeasesRequest { start, not_before }).await?;
            leases.extend(page.leases);
            if page.next <= start {
                return Ok(leases);
            }
            start = page.next;
        }
    }
}
