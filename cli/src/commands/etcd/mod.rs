//! Moves between etcd and Neap: `import --from-etcd` and `export --to-etcd`, and their connection to etcd.

pub(super) mod export;
pub(super) mod import;
mod revisions;

use std::{
    path::PathBuf,
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use neap_client::KeyRange;
use neap_etcd_proto::{
    AuthenticateRequest, RangeRequest, RangeResponse, auth_client::AuthClient, kv_client::KvClient,
};
use neap_proto::text;
use tokio::time::{Instant, sleep, timeout};
use tonic::{
    Code, Request, Response, Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};

use crate::{
    failure::{Exit, Failure, Outcome},
    lines::Text,
    options::{Options, read},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// etcd closes a connection that pings more often than every 5 s.
const PING_INTERVAL: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const RESPONSE_BYTES: usize = 256 << 20;
/// For a lease that has ended at the source since its keys were read, so that its own TTL is not known.
const ENDED_LEASE_TTL: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Options for etcd")]
pub struct Login {
    /// Use TLS, and trust the CA in this PEM file
    #[arg(long, value_name = "FILE", requires = "etcd")]
    etcd_ca: Option<PathBuf>,
    /// Log in with this client certificate, as PEM
    #[arg(long, value_name = "FILE", requires_all = ["etcd_ca", "etcd_key"])]
    etcd_cert: Option<PathBuf>,
    /// The certificate's private key, as PEM
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
    /// Log in as this user
    #[arg(long, value_name = "NAME", requires_all = ["etcd", "etcd_password_file"])]
    etcd_user: Option<String>,
    /// The file whose first line is that user's password, without any spaces around it
    #[arg(long, value_name = "FILE", requires = "etcd_user")]
    etcd_password_file: Option<PathBuf>,
}

impl Login {
    fn endpoint(&self, given: &str) -> Outcome<Endpoint> {
        let unusable = |why: &str| {
            Failure::usage(format!("etcd's endpoint {} {why}", text::quote(given.as_bytes())))
        };
        let scheme = if self.etcd_ca.is_some() { "https" } else { "http" };
        let url = match given.split_once("://") {
            None => format!("{scheme}://{given}"),
            Some((own, _)) if own == scheme => given.into(),
            Some(("https", _)) => return Err(unusable("needs --etcd-ca")),
            Some(_) => return Err(unusable(&format!("must start with {scheme}://"))),
        };
        let endpoint =
            Endpoint::from_shared(url).ok().filter(|endpoint| endpoint.uri().port().is_some());
        let endpoint = endpoint.ok_or_else(|| unusable("is not HOST:PORT"))?;
        let endpoint =
            endpoint.connect_timeout(CONNECT_TIMEOUT).http2_keep_alive_interval(PING_INTERVAL);
        let Some(ca) = &self.etcd_ca else { return Ok(endpoint) };
        let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
        let mut tls = ClientTlsConfig::new().domain_name(host).timeout(CONNECT_TIMEOUT);
        tls = tls.ca_certificate(Certificate::from_pem(read_text("--etcd-ca", ca)?));
        if let Some((cert, key)) = self.etcd_cert.as_ref().zip(self.etcd_key.as_ref()) {
            tls = tls.identity(Identity::from_pem(
                read_text("--etcd-cert", cert)?,
                read_text("--etcd-key", key)?,
            ));
        }
        let flawed = |error| {
            Failure::usage(format!(
                "cannot use --etcd-ca, --etcd-cert and --etcd-key: {}",
                cause(&error)
            ))
        };
        endpoint.tls_config(tls).map_err(flawed)
    }

    fn user(&self) -> Outcome<Option<AuthenticateRequest>> {
        let Some((name, path)) = self.etcd_user.clone().zip(self.etcd_password_file.as_ref())
        else {
            return Ok(None);
        };
        let text = read_text("--etcd-password-file", path)?;
        let password = text.trim().lines().next().unwrap_or_default().trim().into();
        Ok(Some(AuthenticateRequest { name, password }))
    }
}

fn read_text(flag: &str, path: &std::path::Path) -> Outcome<String> {
    let text = Text::new(&read(flag, path)?[..]).and_then(std::io::read_to_string);
    match text {
        Ok(text) if text.trim().is_empty() => {
            Err(Failure::usage(format!("{flag} {} is empty", path.display())))
        }
        Ok(text) => Ok(text),
        Err(error) => {
            Err(Failure::usage(format!("cannot read {flag} {}: {error}", path.display())))
        }
    }
}

/// The innermost cause, as the outer ones say only "transport error".
fn cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

type Wire = InterceptedService<Channel, Metadata>;

/// What goes with each call.
#[derive(Clone)]
struct Metadata(Option<AsciiMetadataValue>);

impl Interceptor for Metadata {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        // Else a watch on a member that is cut off would wait for ever.
        request.metadata_mut().insert("hasleader", AsciiMetadataValue::from_static("true"));
        self.0.iter().for_each(|token| drop(request.metadata_mut().insert("token", token.clone())));
        Ok(request)
    }
}

/// A client of an etcd cluster. It moves on to the next endpoint when one fails.
struct Etcd {
    channels: Vec<Channel>,
    current: AtomicUsize,
    user: Option<AuthenticateRequest>,
    token: Mutex<Option<AsciiMetadataValue>>,
    /// How long one call may take, with its retries.
    timeout: Duration,
}

impl Etcd {
    /// `endpoints` are separated by commas. An etcd that does not answer is reported within the usual timeout.
    async fn connect(endpoints: &str, login: &Login, options: &Options) -> Outcome<Self> {
        let channels =
            endpoints.split(',').map(|given| Ok(login.endpoint(given.trim())?.connect_lazy()));
        let (channels, user) = (channels.collect::<Outcome<_>>()?, login.user()?);
        let etcd = Self {
            channels,
            current: 0.into(),
            user,
            token: Mutex::default(),
            timeout: options.timeout(),
        };
        etcd.revision().await?;
        Ok(Self { timeout: options.timeout.unwrap_or(super::BULK_TIMEOUT), ..etcd })
    }

    /// Makes a call that is safe to repeat.
    async fn call<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        call: impl Fn(Wire) -> F,
    ) -> Result<T, Status> {
        let deadline = Instant::now() + self.timeout;
        loop {
            let current = self.current.load(Relaxed);
            let attempt = async { call(self.wire(current).await?).await };
            let silence = |_| Err(Status::unavailable("no answer came in time"));
            let patience = self.timeout / self.channels.len().min(3) as u32;
            match timeout(patience, attempt).await.unwrap_or_else(silence) {
                Ok(response) => return Ok(response.into_inner()),
                Err(status) if is_passing(&status) && Instant::now() < deadline => {
                    self.move_on(current).await
                }
                Err(status) => return Err(status),
            }
        }
    }

    async fn wire(&self, endpoint: usize) -> Result<Wire, Status> {
        let channel = &self.channels[endpoint % self.channels.len()];
        let mut token = self.token.lock().expect("nothing panics under it").clone();
        if let (None, Some(user)) = (&token, &self.user) {
            let granted = AuthClient::new(channel.clone())
                .authenticate(user.clone())
                .await?
                .into_inner()
                .token;
            token = Some(granted.parse().map_err(|_| Status::internal("its token is not ASCII"))?);
            self.token.lock().expect("nothing panics under it").clone_from(&token);
        }
        Ok(InterceptedService::new(channel.clone(), Metadata(token)))
    }

    /// Goes to the endpoint after `failed`, and logs in again there.
    async fn move_on(&self, failed: usize) {
        self.current.fetch_max(failed + 1, Relaxed);
        *self.token.lock().expect("nothing panics under it") = None;
        sleep(RETRY_PAUSE).await;
    }

    async fn range(&self, request: RangeRequest) -> Result<RangeResponse, Status> {
        let request = &request;
        self.call(async |wire| {
            KvClient::new(wire)
                .max_decoding_message_size(RESPONSE_BYTES)
                .range(request.clone())
                .await
        })
        .await
    }

    /// The newest revision.
    async fn revision(&self) -> Result<u64, Status> {
        Ok(self.range(RangeRequest::key("\0")).await?.header.unwrap_or_default().revision as u64)
    }

    /// How many keys `range` had at `revision`, or with 0 has now.
    async fn count(&self, range: &KeyRange, revision: u64) -> Result<u64, Status> {
        Ok(self.range(RangeRequest { count_only: true, ..range_of(range, revision) }).await?.count
            as u64)
    }
}

/// In etcd's API, a zero byte stands for an open end.
fn range_of(range: &KeyRange, revision: u64) -> RangeRequest {
    let [key, range_end] = [&range.start, &range.end]
        .map(|end| if end.is_empty() { "\0".into() } else { end.clone() });
    RangeRequest { key, range_end, revision: revision as i64, ..RangeRequest::default() }
}

/// Whether another attempt may succeed. A status with a source arose in the connection.
fn is_passing(status: &Status) -> bool {
    matches!(
        status.code(),
        Code::Unavailable | Code::Cancelled | Code::DeadlineExceeded | Code::Unauthenticated
    ) || std::error::Error::source(status).is_some()
        || status.message().ends_with("too many requests")
}

fn is_compacted(status: &Status) -> bool {
    status.message().ends_with("required revision has been compacted")
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let is_login = ["user name is empty", "invalid user ID or password"]
            .iter()
            .any(|words| status.message().contains(words));
        let exit = match status.code() {
            Code::Unauthenticated | Code::PermissionDenied => Exit::NotAllowed,
            _ if is_login => Exit::NotAllowed,
            _ if is_passing(&status) => Exit::Unavailable,
            _ if is_compacted(&status) => Exit::Expired,
            _ => Exit::Other,
        };
        match std::error::Error::source(&status) {
            Some(source) => Self::new(exit, format!("cannot reach etcd: {}", cause(source)))
                .with_advice("Check its endpoints, and if it uses TLS, --etcd-ca, --etcd-cert and --etcd-key."),
            None => Self::new(exit, format!("etcd says: {}", status.message())),
        }
    }
}
