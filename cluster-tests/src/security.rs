//! What it takes to call a cluster that uses TLS or checks tokens.

use std::{
    fs,
    path::{Path, PathBuf},
};

use neap_client::{Builder, Client};
use tonic::{
    Request, Status,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint},
};

use crate::{Outcome, PATIENCE, binary};

/// A connection for generated stubs, which adds the access token if there is one.
pub type Wire = InterceptedService<Channel, Bearer>;

#[derive(Clone)]
pub struct Bearer(Option<String>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(token) = &self.0 {
            request
                .metadata_mut()
                .insert("authorization", format!("Bearer {token}").parse().expect("ASCII"));
        }
        Ok(request)
    }
}

/// The default calls a cluster that has neither.
#[derive(Clone, Debug, Default)]
pub struct Credentials {
    pub ca: Option<PathBuf>,
    pub token: Option<String>,
}

impl Credentials {
    /// Runs `neap cert` for one node named `node`, and returns the CA with the root token.
    pub fn make(dir: &Path) -> Self {
        let made = binary::neap()
            .args(["cert", "node", "--dir"])
            .arg(dir)
            .output()
            .expect("neap should run");
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        Self::in_dir(dir)
    }

    /// The CA and the root token that `neap cert` wrote.
    pub fn in_dir(dir: &Path) -> Self {
        let token = fs::read_to_string(dir.join("root.token")).expect("a root token");
        Self { ca: Some(dir.join("ca.crt")), token: Some(token.trim().into()) }
    }

    /// The same CA with another token, or none.
    pub fn with_token(&self, token: Option<&str>) -> Self {
        Self { ca: self.ca.clone(), token: token.map(String::from) }
    }

    pub fn builder(&self, endpoints: &[String]) -> Builder {
        let builder = self.pem().into_iter().fold(Client::builder(endpoints), Builder::tls);
        self.token.iter().fold(builder, Builder::token)
    }

    /// A Rust client whose calls wait for as long as a test does.
    pub async fn client(&self, endpoints: &[String]) -> Client {
        self.builder(endpoints)
            .connect()
            .await
            .expect("a node should answer")
            .with_timeout(PATIENCE)
    }

    /// A new connection with gRPC's stock settings, made on first use.
    pub fn wire(&self, endpoint: &str) -> Wire {
        let scheme = if self.ca.is_some() { "https" } else { "http" };
        let mut endpoint =
            Endpoint::from_shared(format!("{scheme}://{endpoint}")).expect("a valid address");
        if let Some(pem) = self.pem() {
            endpoint = endpoint
                .tls_config(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)))
                .expect("a valid CA");
        }
        self.over(endpoint.timeout(PATIENCE).connect_lazy())
    }

    /// The token, on a connection with settings of the test's own.
    pub fn over(&self, channel: Channel) -> Wire {
        InterceptedService::new(channel, Bearer(self.token.clone()))
    }

    /// Runs a client command of `neap` against `endpoints`.
    pub async fn cli(&self, endpoints: &[String], arguments: &[&str]) -> Outcome {
        let mut command = tokio::process::Command::from(binary::neap());
        command.args(arguments).env("NEAP_ENDPOINTS", endpoints.join(","));
        command
            .envs(self.ca.iter().map(|ca| ("NEAP_TLS_CA", ca)))
            .envs(self.token.iter().map(|token| ("NEAP_TOKEN", token)));
        crate::within_patience(&format!("neap {arguments:?}"), Outcome::of(&mut command)).await
    }

    fn pem(&self) -> Option<Vec<u8>> {
        self.ca.as_ref().map(|path| fs::read(path).expect("the CA's file"))
    }
}
