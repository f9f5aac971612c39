//! The operator's calls that change who belongs to the cluster. Each is safe to repeat.

use neap_proto::{
    Result,
    v1::{
        ChangeMembersRequest,
        change_members_request::{Add, Change},
    },
};

use crate::Client;

impl Client {
    /// Adds a learner, which gets the data and serves calls but does not vote. The id must be new to
    /// the cluster. Then start the node with `neap serve --join`.
    ///
    /// ```no_run
    /// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
    /// db.add_member(4, "db4:7401").await?;
    /// // Start node 4, and then:
    /// db.promote_member(4).await?;
    /// # Ok(()) }
    /// ```
    pub async fn add_member(&self, id: u64, peer_address: &str) -> Result<()> {
        self.change_members(Change::Add(Add { id, peer_address: peer_address.into() }))
            .await
            .map(drop)
    }

    /// Waits, within the timeout, for a learner to catch up, and makes it a voter.
    pub async fn promote_member(&self, id: u64) -> Result<()> {
        self.change_members(Change::Promote(id)).await.map(drop)
    }

    /// Removes a node for good. It is refused if a majority of the remaining voters is not up.
    pub async fn remove_member(&self, id: u64) -> Result<()> {
        self.change_members(Change::Remove(id)).await.map(drop)
    }

    /// Moves the lead to the given voter, or else to the one that is furthest along. Returns the new leader.
    pub async fn transfer_leader(&self, to: Option<u64>) -> Result<u64> {
        let change = match to {
            Some(id) => Change::TransferLeader(id),
            // Naming the present leader keeps a resent call from moving the lead twice.
            None => Change::StepDown(self.change_members(Change::StepDown(0)).await?),
        };
        self.change_members(change).await
    }

    async fn change_members(&self, change: Change) -> Result<u64> {
        Ok(self.call(ChangeMembersRequest { change: Some(change) }).await?.leader)
    }
}
