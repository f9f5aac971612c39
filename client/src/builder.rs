//! A client's settings, and making the first contact.

use std::{sync::Arc, time::Duration};

use neap_proto::{Error, ErrorKind, Result, limits, secret::Secret, text, v1::TakeSnapshotRequest};

use crate::{
    Client,
    client::Shared,
    commit::RequestIds,
    pins::{Pins, Tenure},
    transport::{Call, Security, Transport},
};

const TIMEOUT: Duration = Duration::from_secs(5);

/// Connects to a cluster with the default settings. Each endpoint is a `HOST:PORT`.
///
/// One live endpoint is enough. Give them all, so that the client can fail over.
///
/// ```no_run
/// # async fn example() -> neap_client::Result<()> {
/// let db = neap_client::connect(["n1:7400", "10.0.0.2:7400", "[fd00::3]:7400"]).await?;
/// # Ok(()) }
/// ```
pub async fn connect(endpoints: impl IntoIterator<Item: AsRef<str>>) -> Result<Client> {
    Client::builder(endpoints).connect().await
}

/// The settings of a [`Client`].
///
/// ```no_run
/// # async fn example() -> neap_client::Result<()> {
/// # use {neap_client::Client, std::time::Duration};
/// let db = Client::builder(["n1:7400"]).timeout(Duration::from_secs(30)).connect().await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    endpoints: Vec<String>,
    timeout: Duration,
    tenure: Tenure,
    ca_pem: Option<Vec<u8>>,
    token: Option<Result<Secret>>,
}

impl Client {
    /// Starts on the settings of a client for these endpoints, each a `HOST:PORT`.
    pub fn builder(endpoints: impl IntoIterator<Item: AsRef<str>>) -> Builder {
        Builder {
            endpoints: endpoints.into_iter().map(|endpoint| endpoint.as_ref().into()).collect(),
            timeout: TIMEOUT,
            tenure: Tenure { idle: limits::TXN_IDLE, lifetime: limits::TXN_LIFETIME },
            ca_pem: None,
            token: None,
        }
    }
}

impl Builder {
    /// How long one call may take, with all of its retries. The default is 5 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// How long a [`Transaction`](crate::Transaction) may go unused before it expires. The default
    /// is 10 minutes.
    pub fn transaction_idle(mut self, idle: Duration) -> Self {
        self.tenure.idle = idle;
        self
    }

    /// How long a [`Transaction`](crate::Transaction) may stay open before it expires, and how long
    /// [`Client::transact`] keeps trying. The default is 1 hour, and the most is 24.
    pub fn transaction_lifetime(mut self, lifetime: Duration) -> Self {
        self.tenure.lifetime = lifetime;
        self
    }

    /// Uses TLS, and trusts the CAs in `ca_pem`. Each node's certificate must name the host of its endpoint.
    ///
    /// ```no_run
    /// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
    /// let builder = neap_client::Client::builder(["n1:7400"]).tls(std::fs::read("ca.crt")?);
    /// let db = builder.token(std::fs::read("shop.token")?).connect().await?;
    /// # Ok(()) }
    /// ```
    pub fn tls(mut self, ca_pem: impl AsRef<[u8]>) -> Self {
        self.ca_pem = Some(ca_pem.as_ref().into());
        self
    }

    /// Sends this access token's secret with every call. White space around it is ignored.
    pub fn token(mut self, secret: impl AsRef<[u8]>) -> Self {
        self.token = Some(Secret::parse(secret.as_ref()));
        self
    }

    /// Connects. It waits up to the timeout for any one node to answer, and needs no quorum.
    pub async fn connect(self) -> Result<Client> {
        if self.tenure.lifetime > limits::TXN_LIFETIME_MAX {
            return Err(Error::limit(format!(
                "the transaction lifetime is {}; the limit is {}",
                text::print_duration(self.tenure.lifetime),
                text::print_duration(limits::TXN_LIFETIME_MAX)
            )));
        }
        let transport = Arc::new(Transport::new(
            &self.endpoints,
            &Security::new(self.ca_pem, self.token.transpose()?)?,
        )?);
        let shared = Shared {
            pins: Pins::start(transport.clone()),
            transport,
            request_ids: RequestIds::default(),
            tenure: self.tenure,
        };
        let client = Client::new(shared, self.timeout);

        // A read finds a live node without putting any write in doubt, and brings cluster time.
        let mut call = Call::new(client.timeout);
        let probe = TakeSnapshotRequest { stale: true };
        match client.shared.transport.run_while(&probe, &mut call, |_| false).await {
            Ok(answer) => client.shared.request_ids.set_clock(answer.cluster_time.into()),
            Err(error)
                if call.answered_by.is_none() || error.kind() == ErrorKind::Unauthenticated =>
            {
                return Err(error);
            }
            // A node is there, and later calls will say why it cannot serve.
            Err(_) => {}
        }
        Ok(client)
    }
}
