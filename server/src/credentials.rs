//! The node's certificate, its CAs and its root token, kept up to date with their files.
//!
//! A renewal takes effect for new connections. One that cannot be used, such as a new certificate whose
//! key has yet to follow, or one that lacks a name by which the node is called, leaves the old in force.

use std::{
    collections::BTreeSet,
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use neap_proto::{
    Timestamp,
    secret::{Secret, shown_path},
};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio_rustls::rustls::{
    self, CertificateError, ClientConfig, RootCertStore, ServerConfig,
    client::{WebPkiServerVerifier, danger::ServerCertVerifier},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};
use x509_parser::parse_x509_certificate;

use crate::{
    Config, Error, RootToken, TlsFiles,
    config::{Source, host_of},
    host::{blocking, disk},
};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The SHA-256 of a secret. Secrets are long and random, so it needs no salt and no stretching.
pub(crate) type Hash = [u8; 32];

pub(crate) fn hash(secret: &[u8]) -> Hash {
    ring::digest::digest(&ring::digest::SHA256, secret).as_ref().try_into().expect("32 bytes")
}

pub(crate) struct Credentials {
    files: Option<TlsFiles>,
    etcd_client_ca: Option<PathBuf>,
    root_token: Option<RootToken>,
    tls: RwLock<Option<Arc<Tls>>>,
    root: RwLock<Option<Hash>>,
    /// The hosts at which others call this node.
    hosts: Mutex<BTreeSet<String>>,
    /// Why the files as they are now have not been taken up.
    refusals: Mutex<Vec<String>>,
}

pub(crate) struct Tls {
    /// What it was made from: the certificate, the key, the nodes' CAs, and the CAs of etcd's clients, if any.
    pem: [Vec<u8>; 4],
    /// Why a node with the same CAs would refuse this certificate, if it would.
    flaw: Option<String>,
    chain: Vec<CertificateDer<'static>>,
    /// What a node that calls this one checks it with.
    callers: Arc<WebPkiServerVerifier>,
    /// When the certificate, or one that it depends on, ends.
    pub end: Option<Timestamp>,
    pub for_clients: Arc<ServerConfig>,
    pub for_etcd: Arc<ServerConfig>,
    pub for_peers: Arc<ServerConfig>,
    pub to_peers: Arc<ClientConfig>,
}

fn unusable(flag: &str, path: &Path, why: impl fmt::Display) -> Error {
    Error::usage(format!("cannot use {flag} {}: {why}", shown_path(path)))
}

fn read(flag: &str, path: &Path) -> Result<Vec<u8>, Error> {
    let bytes = disk().read(path).map_err(|error| unusable(flag, path, error))?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).into())
}

fn certificates(
    flag: &str,
    path: &Path,
    pem: &[u8],
) -> Result<Vec<CertificateDer<'static>>, Error> {
    let all = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    all.filter(|all| !all.is_empty())
        .ok_or_else(|| unusable(flag, path, "it holds no PEM certificate"))
}

/// When a certificate ends, which a verifier tells when it is asked about a later time.
fn end_of(certificate: &CertificateDer, verifier: &dyn ClientCertVerifier) -> Option<Timestamp> {
    let after_all = UnixTime::since_unix_epoch(Duration::from_secs(u64::MAX >> 1));
    match verifier.verify_client_cert(certificate, &[], after_all) {
        Err(rustls::Error::InvalidCertificate(CertificateError::ExpiredContext {
            not_after,
            ..
        })) => Some(Timestamp::from_unix_ms(not_after.as_secs().saturating_mul(1000))),
        _ => None,
    }
}

/// Empty if the certificate has none.
pub(crate) fn common_name(certificate: &[u8]) -> String {
    let parsed = parse_x509_certificate(certificate).ok().map(|(_, parsed)| parsed);
    let name = parsed
        .as_ref()
        .and_then(|parsed| parsed.subject().iter_common_name().last()?.as_str().ok());
    name.unwrap_or_default().into()
}

/// The CAs of etcd's clients. The peer port must trust none of them, or a client could act as a node.
fn client_roots(
    path: &Path,
    pem: &[u8],
    node_cas: &[CertificateDer],
) -> Result<RootCertStore, Error> {
    const FLAG: &str = "--etcd-client-ca";
    let mut roots = RootCertStore::empty();
    for ca in certificates(FLAG, path, pem)? {
        let (_, own) = parse_x509_certificate(&ca).map_err(|error| unusable(FLAG, path, error))?;
        let mut node_cas = node_cas.iter().filter_map(|other| parse_x509_certificate(other).ok());
        if node_cas.any(|(_, other)| {
            own.public_key() == other.public_key()
                || own.verify_signature(Some(other.public_key())).is_ok()
        }) {
            let why = "--tls-ca trusts this CA too, so its clients could act as nodes. Give the clients a CA of their \
                       own, as `neap cert --etcd-client NAME` does";
            return Err(unusable(FLAG, path, why));
        }
        roots.add(ca.clone()).map_err(|error| unusable(FLAG, path, error))?;
    }
    Ok(roots)
}

impl Tls {
    /// Fails if a node with the same CAs would refuse this certificate, when it calls `host`.
    fn check_host(&self, host: &str) -> Result<(), rustls::Error> {
        let name = ServerName::try_from(host).map_err(|_| CertificateError::NotValidForName)?;
        let (own, intermediates) = (&self.chain[0], &self.chain[1..]);
        self.callers.verify_server_cert(own, intermediates, &name, &[], UnixTime::now()).map(drop)
    }

    fn new(
        files: &TlsFiles,
        etcd_client_ca: Option<&Path>,
        pem: [Vec<u8>; 4],
    ) -> Result<Self, Error> {
        let chain = certificates("--tls-cert", &files.cert, &pem[0])?;
        // The parser's own errors may quote the file.
        let key = PrivateKeyDer::from_pem_slice(&pem[1]).map_err(|_| {
            unusable("--tls-key", &files.key, "it holds no unencrypted PEM private key")
        })?;
        let mut roots = RootCertStore::empty();
        let cas = certificates("--tls-ca", &files.ca, &pem[2])?;
        for ca in cas.iter().cloned() {
            roots.add(ca).map_err(|error| unusable("--tls-ca", &files.ca, error))?;
        }
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but builds in a fraction of the time"
        )]
        let crypto = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
        let server = || {
            ServerConfig::builder_with_provider(crypto.clone())
                .with_safe_default_protocol_versions()
                .map_err(Error::fault)
        };
        let client = ClientConfig::builder_with_provider(crypto.clone())
            .with_safe_default_protocol_versions()
            .map_err(Error::fault)?;
        let nodes =
            WebPkiClientVerifier::builder_with_provider(roots.clone().into(), crypto.clone())
                .build()
                .map_err(|error| unusable("--tls-ca", &files.ca, error))?;
        let callers =
            WebPkiServerVerifier::builder_with_provider(roots.clone().into(), crypto.clone())
                .build()
                .map_err(|error| unusable("--tls-ca", &files.ca, error))?;

        // During a change of CA the file holds both, and the later is the one that counts.
        let last_ca = cas.iter().filter_map(|ca| end_of(ca, &*nodes)).max();
        let end = chain.iter().filter_map(|own| end_of(own, &*nodes)).chain(last_ca).min();
        let flaw = nodes
            .verify_client_cert(&chain[0], &chain[1..], UnixTime::now())
            .err()
            .map(|error| format!("other nodes would refuse it: {error}"));
        let mismatch = |error| {
            unusable(
                "--tls-key",
                &files.key,
                format_args!("it does not go with --tls-cert: {error}"),
            )
        };
        let mut for_clients = server()?
            .with_no_client_auth()
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(mismatch)?;
        let mut for_etcd = match etcd_client_ca {
            None => for_clients.clone(),
            Some(path) => {
                let roots = client_roots(path, &pem[3], &cas)?.into();
                // A client with no certificate may still log in with a token.
                let clients = WebPkiClientVerifier::builder_with_provider(roots, crypto.clone())
                    .allow_unauthenticated();
                let clients =
                    clients.build().map_err(|error| unusable("--etcd-client-ca", path, error))?;
                let config = server()?.with_client_cert_verifier(clients);
                config.with_single_cert(chain.clone(), key.clone_key()).map_err(mismatch)?
            }
        };
        let mut for_peers = server()?
            .with_client_cert_verifier(nodes)
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(mismatch)?;
        let mut to_peers = client
            .with_root_certificates(roots)
            .with_client_auth_cert(chain.clone(), key)
            .map_err(mismatch)?;
        for_clients.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        for_etcd.alpn_protocols = for_clients.alpn_protocols.clone();
        for_peers.alpn_protocols = vec![b"h2".into()];
        to_peers.alpn_protocols = vec![b"h2".into()];
        Ok(Self {
            pem,
            flaw,
            chain,
            callers,
            end,
            for_clients: for_clients.into(),
            for_etcd: for_etcd.into(),
            for_peers: for_peers.into(),
            to_peers: to_peers.into(),
        })
    }
}

impl Credentials {
    pub fn load(config: &Config) -> Result<Arc<Self>, Error> {
        let (files, root_token) = (config.tls.clone(), config.root_token.clone());
        let (tls, root, hosts, refusals) = Default::default();
        let credentials = Self {
            files,
            etcd_client_ca: config.etcd_client_ca.clone(),
            root_token,
            tls,
            root,
            hosts,
            refusals,
        };
        config.peers.get(&config.id).inspect(|address| credentials.note_address(address));
        credentials.read_tls()?;
        credentials.read_root()?;
        Ok(Arc::new(credentials))
    }

    pub fn tls(&self) -> Option<Arc<Tls>> {
        self.tls.read().clone()
    }

    pub fn root(&self) -> Option<Hash> {
        *self.root.read()
    }

    /// Says that others call this node at `address`, so a renewed certificate must go on naming its host.
    pub fn note_address(&self, address: &str) {
        self.hosts.lock().insert(host_of(address).into());
    }

    /// Each completes a sentence that begins with the node.
    pub fn refusals(&self) -> Vec<String> {
        self.refusals.lock().clone()
    }

    /// Reads the files again and again, and at once when `asked`. It never returns.
    pub async fn follow(self: Arc<Self>, asked: Arc<Notify>) -> Result<(), Error> {
        loop {
            let was_asked = tokio::time::timeout(CHECK_INTERVAL, asked.notified()).await.is_ok();
            let this = self.clone();
            let results = blocking(move || {
                [("TLS files", this.read_tls()), ("root token", this.read_root())]
            })
            .await;
            let (before, mut refusals) = (self.refusals(), Vec::new());
            for (what, result) in results {
                match result {
                    Ok(true) => tracing::info!("took up the renewed {what}"),
                    Ok(false) => {}
                    Err(why) => {
                        let refusal = format!("is keeping the earlier {what}: {why}");
                        if was_asked || !before.contains(&refusal) {
                            tracing::warn!("keeping the earlier {what}: {why}");
                        }
                        refusals.push(refusal);
                    }
                }
            }
            *self.refusals.lock() = refusals;
            if was_asked {
                tracing::info!("reread the TLS files and the root token, as far as there are any");
            }
        }
    }

    /// Returns whether anything changed.
    fn read_tls(&self) -> Result<bool, Error> {
        let Some(files) = &self.files else { return Ok(false) };
        let client_ca = self.etcd_client_ca.as_deref();
        let pem = [
            read("--tls-cert", &files.cert)?,
            read("--tls-key", &files.key)?,
            read("--tls-ca", &files.ca)?,
            client_ca.map(|path| read("--etcd-client-ca", path)).transpose()?.unwrap_or_default(),
        ];
        if self.tls().is_some_and(|tls| tls.pem == pem) {
            return Ok(false);
        }
        let tls = Tls::new(files, client_ca, pem)?;
        if let Some(flaw) = &tls.flaw {
            if self.tls().is_some_and(|earlier| earlier.flaw.is_none()) {
                return Err(unusable("--tls-cert", &files.cert, flaw));
            }
            tracing::warn!("--tls-cert {}: {flaw}", files.cert.display());
        }
        let hosts = self.hosts.lock().clone();
        for host in &hosts {
            if self.tls().is_some_and(|earlier| earlier.check_host(host).is_ok())
                && let Err(error) = tls.check_host(host)
            {
                let why =
                    format!("other nodes call this one at {host}, and would refuse it: {error}");
                return Err(unusable("--tls-cert", &files.cert, why));
            }
        }
        *self.tls.write() = Some(tls.into());
        Ok(true)
    }

    fn read_root(&self) -> Result<bool, Error> {
        let secret = match self.root_token.as_ref().map(|token| &token.0) {
            None => return Ok(false),
            Some(Source::Given(secret)) => secret.clone(),
            Some(Source::File(path)) => Secret::parse(&read("--root-token-file", path)?)
                .and_then(Secret::long_enough)
                .map_err(|error| unusable("--root-token-file", path, error))?,
        };
        let new = hash(secret.expose().as_bytes());
        Ok(self.root.write().replace(new) != Some(new))
    }
}
