//! The options that every client command takes.
//!
//! They come in layers, and the nearest wins: a line in the shell, the flags after the command, the
//! flags before it, the environment.

use std::{
    env, fs,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    time::Duration,
};

use neap_client::{Client, ErrorKind};
use neap_proto::{secret::Secret, text};

use crate::failure::{Failure, Outcome};

const DEFAULT_ENDPOINT: &str = "127.0.0.1:7400";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Client options", about = None, long_about = None)]
pub struct Options {
    /// The nodes to talk to [env: NEAP_ENDPOINTS] [default: 127.0.0.1:7400]
    #[arg(long, value_name = "HOST:PORT,...")]
    pub endpoints: Option<String>,
    /// Act inside the transaction that `begin` printed this token for [env: NEAP_TXN]
    #[arg(long, value_name = "TOKEN", allow_hyphen_values = true)]
    pub txn: Option<String>,
    /// How long one call may take, with its retries [default: 5s]
    #[arg(long, value_name = "DURATION", value_parser = timeout)]
    pub timeout: Option<Duration>,
    /// Print results as JSON, one object a line
    #[arg(long)]
    pub json: bool,
    /// Use TLS, and trust the CA in this PEM file [env: NEAP_TLS_CA]
    #[arg(long, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
    /// Read the access token from this file [env: NEAP_TOKEN_FILE, or the token itself in NEAP_TOKEN]
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// From the environment alone, since other users can see a command's arguments.
    #[arg(skip)]
    pub secret: Option<Secret>,
}

impl Options {
    pub fn or(self, base: &Self) -> Self {
        Self {
            endpoints: self.endpoints.or_else(|| base.endpoints.clone()),
            txn: self.txn.or_else(|| base.txn.clone()),
            timeout: self.timeout.or(base.timeout),
            json: self.json || base.json,
            tls_ca: self.tls_ca.or_else(|| base.tls_ca.clone()),
            token_file: self.token_file.or_else(|| base.token_file.clone()),
            secret: self.secret.or_else(|| base.secret.clone()),
        }
    }

    /// An empty variable counts as set: it most likely comes from a command that failed, and must
    /// not turn into an autocommit or into another cluster.
    pub fn or_environment(self) -> Outcome<Self> {
        let (endpoints, txn) = (variable("NEAP_ENDPOINTS")?, variable("NEAP_TXN")?);
        let [tls_ca, token_file] =
            ["NEAP_TLS_CA", "NEAP_TOKEN_FILE"].map(|name| env::var_os(name).map(PathBuf::from));
        let secret =
            env::var_os("NEAP_TOKEN").map(|secret| Secret::parse(secret.as_bytes())).transpose();
        let secret = secret.map_err(|error| Failure::usage(format!("NEAP_TOKEN: {error}")))?;
        if secret.is_some() && token_file.is_some() && self.token_file.is_none() {
            return Err(Failure::usage("both NEAP_TOKEN and NEAP_TOKEN_FILE are set: unset one"));
        }
        Ok(self.or(&Self { endpoints, txn, tls_ca, token_file, secret, ..Self::default() }))
    }

    pub fn endpoints(&self) -> &str {
        self.endpoints.as_deref().unwrap_or(DEFAULT_ENDPOINT)
    }

    pub fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    /// A new client for `endpoints`, which are separated by commas.
    pub async fn connect(&self, endpoints: &str) -> Outcome<Client> {
        let mut builder = Client::builder(endpoints.split(',')).timeout(self.timeout());
        if let Some(path) = &self.tls_ca {
            builder = builder.tls(read("--tls-ca", path)?);
        }
        match (&self.token_file, &self.secret) {
            (Some(path), _) => builder = builder.token(read("--token-file", path)?),
            (None, Some(secret)) => builder = builder.token(secret.expose()),
            (None, None) => {}
        }
        builder.connect().await.map_err(|error| match self.advice(&error) {
            Some(advice) => Failure::from(error).with_advice(advice),
            None => error.into(),
        })
    }

    /// What may mend a failure to connect.
    fn advice(&self, error: &neap_client::Error) -> Option<&'static str> {
        let says = |words| error.to_string().contains(words);
        match error.kind() {
            ErrorKind::Unauthenticated => {
                Some("Give an access token with --token-file, NEAP_TOKEN_FILE or NEAP_TOKEN.")
            }
            ErrorKind::Unavailable if says("the name ") => None,
            ErrorKind::Unavailable if self.tls_ca.is_none() && !says("refused") => {
                Some("If the nodes use TLS, give their CA with --tls-ca or NEAP_TLS_CA.")
            }
            ErrorKind::Unavailable if self.endpoints.is_none() => Some(
                "Start a cluster with `neap dev`, or name one with --endpoints or NEAP_ENDPOINTS.",
            ),
            _ => None,
        }
    }

    /// Whether a client that was made with these options serves for `other`.
    pub fn connects_like(&self, other: &Self) -> bool {
        (self.endpoints(), &self.tls_ca, &self.token_file)
            == (other.endpoints(), &other.tls_ca, &other.token_file)
    }

    pub fn token(&self) -> Outcome<Option<&str>> {
        match self.txn.as_deref().map(str::trim) {
            Some("") => Err(Failure::usage(
                "the transaction token is empty: give the one that `neap begin` printed, or to act \
                 outside a transaction leave out --txn and unset NEAP_TXN",
            )),
            token => Ok(token),
        }
    }
}

pub fn read(flag: &str, path: &Path) -> Outcome<Vec<u8>> {
    fs::read(path).map_err(|error| {
        Failure::usage(format!(
            "cannot read {flag} {}: {error}",
            neap_proto::secret::shown_path(path)
        ))
    })
}

fn variable(name: &str) -> Outcome<Option<String>> {
    let value = env::var_os(name).map(|value| value.into_string()).transpose();
    value.map_err(|_| Failure::usage(format!("{name} is not UTF-8")))
}

fn timeout(argument: &str) -> neap_client::Result<Duration> {
    match text::parse_duration(argument)? {
        Duration::ZERO => Err(neap_client::Error::invalid("the timeout must be above zero")),
        timeout => Ok(timeout),
    }
}
