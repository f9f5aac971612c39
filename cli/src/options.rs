//! The options that every client command takes.
//!
//! They come in layers, and the nearest wins: a line in the shell, the flags after the command, the
//! flags before it, the environment.

use std::{env, time::Duration};

use neap_client::Client;
use neap_proto::text;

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
}

impl Options {
    pub fn or(self, base: &Self) -> Self {
        Self {
            endpoints: self.endpoints.or_else(|| base.endpoints.clone()),
            txn: self.txn.or_else(|| base.txn.clone()),
            timeout: self.timeout.or(base.timeout),
            json: self.json || base.json,
        }
    }

    /// An empty variable counts as set: it most likely comes from a command that failed, and must
    /// not turn into an autocommit or into another cluster.
    pub fn or_environment(self) -> Outcome<Self> {
        let (endpoints, txn) = (variable("NEAP_ENDPOINTS")?, variable("NEAP_TXN")?);
        Ok(self.or(&Self { endpoints, txn, ..Self::default() }))
    }

    pub fn endpoints(&self) -> &str {
        self.endpoints.as_deref().unwrap_or(DEFAULT_ENDPOINT)
    }

    pub fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    /// A new client for `endpoints`, which are separated by commas.
    pub async fn connect(&self, endpoints: &str) -> Outcome<Client> {
        let builder = Client::builder(endpoints.split(',')).timeout(self.timeout());
        builder.connect().await.map_err(|error| match self.endpoints {
            Some(_) => Failure::from(error),
            None => Failure::from(error).with_advice(
                "Start a cluster with `neap dev`, or name one with --endpoints or NEAP_ENDPOINTS.",
            ),
        })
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
