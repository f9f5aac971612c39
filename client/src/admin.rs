//! The operator's calls: status, collection and settings.

use std::time::Duration;

use neap_proto::{
    Result, Timestamp,
    v1::{
        AbortTransactionRequest, ActivityRequest, CollectRequest, ConfigureRequest,
        ListTransactionsRequest, StatusRequest, VerifyRequest,
    },
};

use crate::{Client, transport::Call};

/// What [`Client::status`] returns: the gRPC API's own messages, which gain fields over time.
pub mod status {
    pub use neap_proto::v1::{
        ActivityResponse as Activity, ListTransactionsResponse as OpenTransactions, Load,
        NodeStatus, OpenTransaction, StatusResponse as ClusterStatus,
        VerifyResponse as Verification, node_status::Role, open_transaction::Kind as OpenKind,
        status_response::Health, verify_response::Replica,
    };
}

/// What [`Client::collect`] freed on one node. Each replica frees the same in the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Collected {
    /// The watermark afterwards.
    pub watermark: Timestamp,
    /// How many versions were removed.
    pub versions_removed: u64,
    /// The size of their keys and values.
    pub bytes_freed: u64,
}

impl Client {
    /// Reports on every node. It needs no quorum.
    ///
    /// ```no_run
    /// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
    /// let status = db.status().await?;
    /// if status.health() != neap_client::status::Health::Healthy {
    ///     eprintln!("{}", status.problems.join("\n"));
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn status(&self) -> Result<status::ClusterStatus> {
        self.call(StatusRequest { local: false }).await
    }

    /// Reports who has used the cluster in the last few seconds, and on which keys. It needs no quorum.
    pub async fn activity(&self) -> Result<status::Activity> {
        self.call(ActivityRequest {}).await
    }

    /// Lists the transactions, pins and scans that are open on every node, oldest snapshot first.
    pub async fn open_transactions(&self) -> Result<status::OpenTransactions> {
        self.call(ListTransactionsRequest {}).await
    }

    /// Ends one of [`Client::open_transactions`] by its id, and returns whether it was still open.
    pub async fn abort_transaction(&self, id: &str) -> Result<bool> {
        Ok(self.call(AbortTransactionRequest { id: id.into() }).await?.found)
    }

    /// Advances the watermark as far as is allowed, and collects the versions below it.
    pub async fn collect(&self) -> Result<Collected> {
        let mut call = Call::new(self.timeout).patient();
        let freed = self.shared.transport.run(&CollectRequest {}, &mut call).await?;
        Ok(Collected {
            watermark: freed.watermark.into(),
            versions_removed: freed.versions_removed,
            bytes_freed: freed.bytes_freed,
        })
    }

    /// How far the watermark trails cluster time, and so how far back reads can go.
    pub async fn history(&self) -> Result<Duration> {
        Ok(Duration::from_millis(self.call(ConfigureRequest::default()).await?.history_ms))
    }

    /// Sets [`Client::history`] for the whole cluster, to 5 seconds or more. After
    /// [`Unavailable`](crate::ErrorKind::Unavailable) it may or may not be set; repeating it is safe.
    pub async fn set_history(&self, history: Duration) -> Result<()> {
        let history_ms = Some(history.as_millis().try_into().unwrap_or(u64::MAX));
        self.call(ConfigureRequest { history_ms }).await.map(drop)
    }

    /// Has every replica compute a checksum of its data at one timestamp. It reads all the data, so
    /// give it a long timeout.
    pub async fn verify(&self) -> Result<status::Verification> {
        self.shared.transport.run(&VerifyRequest {}, &mut Call::new(self.timeout).patient()).await
    }
}
