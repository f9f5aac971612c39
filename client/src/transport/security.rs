//! How a client proves who it is, and whom it trusts.

use std::time::Duration;

use neap_proto::{Error, Result, secret::Secret};
use tonic::{
    Request,
    metadata::AsciiMetadataValue,
    transport::{Certificate, ClientTlsConfig, Endpoint},
};

/// The timeout for connecting does not cover it, and keepalives start only afterwards.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
pub(crate) struct Security {
    ca_pem: Option<Vec<u8>>,
    authorization: Option<AsciiMetadataValue>,
}

impl Security {
    pub fn new(ca_pem: Option<Vec<u8>>, token: Option<Secret>) -> Result<Self> {
        const OPENING: &[u8] = b"-----BEGIN CERTIFICATE-----";
        let ca_pem = ca_pem.map(|pem| {
            let start = pem.windows(OPENING.len()).position(|text| text == OPENING);
            Ok::<_, Error>(
                pem[start.ok_or_else(|| Error::invalid("the CA holds no PEM certificate"))?..]
                    .into(),
            )
        });
        let authorization = token.map(|token| {
            let mut value: AsciiMetadataValue =
                format!("Bearer {}", token.expose()).parse().expect("a secret is visible ASCII");
            value.set_sensitive(true);
            value
        });
        Ok(Self { ca_pem: ca_pem.transpose()?, authorization })
    }

    pub fn scheme(&self) -> &'static str {
        if self.ca_pem.is_some() { "https" } else { "http" }
    }

    pub fn secure(&self, endpoint: Endpoint) -> Result<Endpoint> {
        let Some(pem) = &self.ca_pem else { return Ok(endpoint) };
        let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let config = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(pem))
            .domain_name(&host)
            .timeout(HANDSHAKE_TIMEOUT);
        endpoint.tls_config(config).map_err(|error| {
            let cause = std::error::Error::source(&error)
                .map_or_else(|| error.to_string(), ToString::to_string);
            Error::invalid(format!("cannot use TLS for {host}: {cause}"))
        })
    }

    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(authorization) = &self.authorization {
            request.metadata_mut().insert("authorization", authorization.clone());
        }
        request
    }
}
