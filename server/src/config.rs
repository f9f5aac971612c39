//! A node's settings. The messages name the flags of `neap serve`, which match the fields.

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use neap_proto::{limits, secret::Secret, text};

use crate::{EngineKind, Error, NodeId};

const CACHE_BYTES_MIN: u64 = 4 << 20;
/// The longest name that DNS allows.
const HOST_BYTES: usize = 255;

/// A node's settings. The default is a cluster of one on `127.0.0.1:7400`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// This node's id, above 0.
    pub id: NodeId,
    /// Where the node keeps its data. It is created if missing.
    pub data_dir: PathBuf,
    /// The `HOST:PORT` on which to listen for clients.
    pub listen: String,
    /// The `HOST:PORT` at which clients reach this node, for `status` to show. By default it is `listen`, or if
    /// that stands for every address, the host of this node's peer address.
    pub advertise: Option<String>,
    /// The `HOST:PORT` on which to serve etcd's v3 API too. By default it is not served.
    pub etcd_listen: Option<String>,
    /// What `advertise` is to `listen`, for `etcd_listen`.
    pub etcd_advertise: Option<String>,
    /// A PEM file of CAs. On `etcd_listen`, a client certificate from one of them logs in as the access token that
    /// has its common name. It needs `tls` and `root_token`.
    pub etcd_client_ca: Option<PathBuf>,
    /// The `HOST:PORT` on which to listen for other nodes. By default it is this node's entry in
    /// `peers`, or else the port after `listen`.
    pub peer_listen: Option<String>,
    /// The peer address of each node that forms the cluster, this one included; empty for a cluster
    /// of one. Later, these take the place of the addresses that the cluster has recorded.
    pub peers: BTreeMap<NodeId, String>,
    /// Only join the cluster that `peers` already form, and never found a new one.
    pub join: bool,
    /// The `history` setting that a new cluster starts with.
    pub history: Option<Duration>,
    /// The engine of a new data directory. An existing one must have this engine, if it is given.
    pub engine: Option<EngineKind>,
    /// All the memory for caching data. By default it is a quarter of the machine's or the container's memory.
    pub cache_bytes: Option<u64>,
    /// How much of the applied log is kept, so that a replica that was away can do without a full copy.
    pub log_retain_bytes: u64,
    /// With less free disk space than this, the node has new values refused. By default it is a quarter
    /// of the filesystem, and at most 512 MiB.
    pub min_free_bytes: Option<u64>,
    /// How long a server-held transaction or a scan may go unused.
    pub txn_idle: Duration,
    /// How long a transaction, scan or pin may stay open.
    pub txn_lifetime: Duration,
    /// How often the leader shows that it is alive.
    pub heartbeat: Duration,
    /// A follower stands for election after about twice this long without a leader.
    pub election_timeout: Duration,
    /// With these, both ports take only TLS, and the peer port only nodes that the CA has signed.
    pub tls: Option<TlsFiles>,
    /// With this, every call needs an access token. This one may do anything.
    pub root_token: Option<RootToken>,
    /// Allows listening beyond loopback without both `tls` and `root_token`, and `root_token` without `tls`.
    pub insecure: bool,
    /// A call that takes longer than this is logged.
    pub slow_request: Duration,
    /// Replaces the process with a new run of itself, which is how a node mends a damaged state. Without it
    /// the node stops, and mends it at its next start.
    #[doc(hidden)]
    pub restart: Option<fn()>,
    /// Ends the process with an error that an engine could only panic about.
    #[doc(hidden)]
    pub exit: Option<fn(Error) -> !>,
    /// When this is notified, the node reads its TLS files and its root token at once.
    #[doc(hidden)]
    pub reread: std::sync::Arc<tokio::sync::Notify>,
}

/// The PEM files for TLS. They are read again when they change.
#[derive(Clone, Debug)]
pub struct TlsFiles {
    pub(crate) cert: PathBuf,
    pub(crate) key: PathBuf,
    pub(crate) ca: PathBuf,
}

impl TlsFiles {
    /// The node's certificate chain, its private key, and the CAs that sign the nodes' certificates.
    pub fn new(cert: PathBuf, key: PathBuf, ca: PathBuf) -> Self {
        Self { cert, key, ca }
    }
}

/// Where the root token comes from.
#[derive(Clone, Debug)]
pub struct RootToken(pub(crate) Source);

#[derive(Clone, Debug)]
pub(crate) enum Source {
    File(PathBuf),
    Given(Secret),
}

impl RootToken {
    /// The token in this file, which is read again when it changes.
    pub fn file(path: PathBuf) -> Self {
        Self(Source::File(path))
    }

    /// This token, which must be 32 to 256 visible ASCII characters.
    pub fn given(secret: &[u8]) -> Result<Self, Error> {
        let secret = Secret::parse(secret).and_then(Secret::long_enough);
        Ok(Self(Source::Given(
            secret.map_err(|error| Error::usage(format!("the root token: {error}")))?,
        )))
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            id: 1.into(),
            data_dir: "neap-data".into(),
            listen: "127.0.0.1:7400".into(),
            advertise: None,
            etcd_listen: None,
            etcd_advertise: None,
            etcd_client_ca: None,
            peer_listen: None,
            peers: BTreeMap::new(),
            join: false,
            min_free_bytes: None,
            history: None,
            engine: None,
            cache_bytes: None,
            restart: None,
            exit: None,
            reread: Default::default(),
            log_retain_bytes: 64 << 20,
            txn_idle: limits::TXN_IDLE,
            txn_lifetime: limits::TXN_LIFETIME,
            heartbeat: Duration::from_millis(100),
            election_timeout: Duration::from_millis(400),
            tls: None,
            root_token: None,
            insecure: false,
            slow_request: Duration::from_secs(1),
        }
    }
}

impl Config {
    pub(crate) fn check(&self) -> Result<(), Error> {
        let require =
            |holds: bool, message: &str| holds.then_some(()).ok_or_else(|| Error::usage(message));
        require(
            self.id.get() != 0 && !self.peers.contains_key(&0.into()),
            "a node id must be above 0",
        )?;
        require(
            self.peers.is_empty() || self.peers.contains_key(&self.id),
            &format!(
                "--peers has no entry for this node: add {}=HOST:PORT, or correct --id",
                self.id
            ),
        )?;
        require(
            !self.join || self.peers.len() > 1,
            "--join needs --peers, with this node and a member",
        )?;
        split_address("--listen", &self.listen)?;
        match &self.etcd_listen {
            Some(address) => _ = split_address("--etcd-listen", address)?,
            None => require(self.etcd_advertise.is_none(), "--etcd-advertise needs --etcd-listen")?,
        }
        require(
            self.etcd_client_ca.is_none()
                || self.etcd_listen.is_some() && self.tls.is_some() && self.root_token.is_some(),
            "--etcd-client-ca needs --etcd-listen, TLS (--tls-cert, --tls-key and --tls-ca) and --root-token-file",
        )?;
        for (flag, address) in
            [("--advertise", &self.advertise), ("--etcd-advertise", &self.etcd_advertise)]
        {
            let Some(address) = address else { continue };
            let (_, port) = split_address(flag, address)?;
            require(
                port != 0 && !is_wildcard(address),
                &format!(
                    "{flag} is {address}, which no client can reach: give this machine's name or address"
                ),
            )?;
        }
        split_address("--peer-listen", &self.peer_listen_address()?)?;
        for (id, address) in &self.peers {
            split_address("--peers", address)?;
            let unique = self.peers.values().filter(|other| *other == address).count() == 1;
            require(
                unique,
                &format!("--peers gives the address of node {id} to another node too"),
            )?;
        }
        require(
            self.history.is_none_or(|history| history >= limits::HISTORY_MIN),
            &format!("--history must be at least {}", text::print_duration(limits::HISTORY_MIN)),
        )?;
        require(
            self.root_token.is_none() || self.tls.is_some() || self.insecure,
            "a root token needs TLS (--tls-cert, --tls-key and --tls-ca), or else any program that reaches the peer \
             port can act as a node. To accept that, give --insecure",
        )?;
        require(
            self.cache_bytes.is_none_or(|bytes| bytes >= CACHE_BYTES_MIN),
            "--cache must be at least 4MiB",
        )?;
        require(!self.txn_idle.is_zero(), "--txn-idle must be above 0")?;
        require(
            !self.txn_lifetime.is_zero() && self.txn_lifetime <= limits::TXN_LIFETIME_MAX,
            "--txn-lifetime must be above 0 and at most 24h",
        )?;
        require(self.heartbeat >= Duration::from_millis(10), "--heartbeat must be at least 10ms")?;
        require(
            self.election_timeout / 3 >= self.heartbeat && self.election_timeout.as_secs() < 60,
            "--election-timeout must be at least three times --heartbeat, and under a minute",
        )
    }

    /// Refuses a port that other machines can reach, unless it is protected or that was asked for.
    pub(crate) fn check_exposure(
        &self,
        flag: &str,
        bound: std::net::SocketAddr,
    ) -> Result<(), Error> {
        let lacking = match (&self.tls, &self.root_token) {
            _ if self.insecure || bound.ip().to_canonical().is_loopback() => return Ok(()),
            (Some(_), Some(_)) => return Ok(()),
            (None, None) => "TLS (--tls-cert, --tls-key and --tls-ca) and --root-token-file",
            (None, Some(_)) => "TLS (--tls-cert, --tls-key and --tls-ca)",
            (Some(_), None) => "--root-token-file",
        };
        Err(Error::usage(format!(
            "{flag} is {bound}, which other machines may reach, so it needs {lacking}; `neap cert` makes the \
 files. To let anyone who reaches it read and write everything, give --insecure"
        )))
    }

    pub(crate) fn peer_listen_address(&self) -> Result<String, Error> {
        if let Some(address) = self.peer_listen.as_ref().or(self.peers.get(&self.id)) {
            return Ok(address.clone());
        }
        match split_address("--listen", &self.listen)? {
            (host, 0) => Ok(format!("{host}:0")),
            (_, u16::MAX) => {
                Err(Error::usage("no port follows that of --listen: give --peer-listen"))
            }
            (host, port) => Ok(format!("{host}:{}", port + 1)),
        }
    }

    /// What `cache_bytes` comes to on this machine.
    #[doc(hidden)]
    pub fn cache_bytes(&self) -> u64 {
        self.cache_bytes
            .unwrap_or_else(crate::host::memory::default_cache_bytes)
            .max(CACHE_BYTES_MIN)
    }

    /// Small enough that trimming, which deletes whole segments, keeps close to the retained size.
    pub(crate) fn segment_bytes(&self) -> u64 {
        (self.log_retain_bytes / 4).clamp(64 << 10, 16 << 20)
    }
}

/// Whether a `HOST:PORT` stands for every address of a machine, as `0.0.0.0:7400` does.
pub(crate) fn is_wildcard(address: &str) -> bool {
    address.parse().is_ok_and(|address: std::net::SocketAddr| address.ip().is_unspecified())
}

/// The host of a `HOST:PORT`, without the brackets of an IPv6 address.
pub(crate) fn host_of(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']'])
}

/// Splits `HOST:PORT`, where the host may be a name, an IPv4 address or an IPv6 one in brackets.
pub(crate) fn split_address<'a>(what: &str, address: &'a str) -> Result<(&'a str, u16), Error> {
    let well_formed = address.parse::<tonic::codegen::http::uri::Authority>().is_ok();
    address
        .rsplit_once(':')
        .filter(|(host, _)| well_formed && (1..=HOST_BYTES).contains(&host.len()) && !host.contains('@'))
        .filter(|(_, port)| port.len() <= 5)
        .and_then(|(host, port)| Some((host, port.parse().ok()?)))
        .ok_or_else(|| {
            Error::usage(format!(
                "{what}: {} is not an address: expected HOST:PORT, such as 127.0.0.1:7401 or [::1]:7401",
                text::quote(address.as_bytes())
            ))
        })
}
