//! `neap serve`: runs one node.

use std::{
    collections::BTreeMap,
    io::IsTerminal,
    os::unix::{ffi::OsStrExt, process::CommandExt},
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use neap_proto::text::{parse_duration, quote};
use neap_server::{Config, EngineKind, NodeId, RootToken, TlsFiles};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::oneshot,
};
use tracing_subscriber::EnvFilter;

/// openraft reports every failed heartbeat; the node says what an operator needs to know.
const DEFAULT_LOG_FILTER: &str = "warn,neap=info,neap_server=info,openraft=off";
/// Below this level they log headers and frames, which hold secrets.
const SECRET_FREE_FILTER: &str = "h2=info,hyper=info,hyper_util=info,rustls=info,tonic=info";

static STOPPING: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, clap::Args)]
pub struct Args {
    /// This node's id in the cluster
    #[arg(long, env = "NEAP_ID", default_value_t = 1)]
    id: u64,

    /// Where the node keeps its data
    #[arg(long, env = "NEAP_DATA_DIR", value_name = "DIR", default_value = "neap-data")]
    data_dir: PathBuf,

    /// Where to listen for clients
    #[arg(long, env = "NEAP_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7400")]
    listen: String,

    /// The client address that `status` and `member list` show [default: --listen, or if that is 0.0.0.0, this node's host in --peers]
    #[arg(long, env = "NEAP_ADVERTISE", value_name = "HOST:PORT")]
    advertise: Option<String>,

    /// Also serve etcd's v3 API there
    #[arg(long, env = "NEAP_ETCD_LISTEN", value_name = "HOST:PORT")]
    etcd_listen: Option<String>,

    /// The address that etcd's clients are told of [default: as for --advertise, from --etcd-listen]
    #[arg(long, env = "NEAP_ETCD_ADVERTISE", value_name = "HOST:PORT")]
    etcd_advertise: Option<String>,

    /// On etcd's port, a client certificate from this CA logs in as the access token that has its common name
    #[arg(long, env = "NEAP_ETCD_CLIENT_CA", value_name = "FILE")]
    etcd_client_ca: Option<PathBuf>,

    /// Where to listen for other nodes [default: this node's entry in --peers, or the port after --listen]
    #[arg(long, env = "NEAP_PEER_LISTEN", value_name = "HOST:PORT")]
    peer_listen: Option<String>,

    /// The peer address of every node, this one included; the same list on each node forms the cluster
    #[arg(long, env = "NEAP_PEERS", value_name = "ID=HOST:PORT,...", value_parser = parse_peers)]
    peers: Option<BTreeMap<NodeId, String>>,

    /// Join the cluster that --peers already form, after `neap member add`; never found a new one
    #[arg(long, env = "NEAP_JOIN", value_parser = clap::builder::BoolishValueParser::new())]
    join: bool,

    /// How long old versions stay readable in a new cluster; later, use `neap config` [default: 10m]
    #[arg(long, env = "NEAP_HISTORY", value_name = "DURATION", value_parser = parse_duration)]
    history: Option<Duration>,

    /// The storage engine of a new data directory: sled or fjall [default: sled]
    #[arg(long, env = "NEAP_ENGINE")]
    engine: Option<EngineKind>,

    /// All the memory for caching data [default: a quarter of the machine's or the container's memory]
    #[arg(long, env = "NEAP_CACHE", value_name = "SIZE", value_parser = parse_size)]
    cache: Option<u64>,

    /// How much of the applied log to keep for replicas that fall behind
    #[arg(long, env = "NEAP_LOG_RETAIN", value_name = "SIZE", value_parser = parse_size, default_value = "64MiB")]
    log_retain: u64,

    /// Have new values refused when less disk space than this is free [default: a quarter of the filesystem, at most 512MiB]
    #[arg(long, env = "NEAP_MIN_FREE", value_name = "SIZE", value_parser = parse_size)]
    min_free: Option<u64>,

    /// How long a transaction or scan may go unused
    #[arg(long, env = "NEAP_TXN_IDLE", value_name = "DURATION", value_parser = parse_duration, default_value = "10m")]
    txn_idle: Duration,

    /// How long a transaction or scan may stay open
    #[arg(long, env = "NEAP_TXN_LIFETIME", value_name = "DURATION", value_parser = parse_duration, default_value = "1h")]
    txn_lifetime: Duration,

    /// How often the leader shows that it is alive
    #[arg(long, env = "NEAP_HEARTBEAT", value_name = "DURATION", value_parser = parse_duration, default_value = "100ms")]
    heartbeat: Duration,

    /// A follower stands for election after about twice this long without a leader
    #[arg(long, env = "NEAP_ELECTION_TIMEOUT", value_name = "DURATION", value_parser = parse_duration, default_value = "400ms")]
    election_timeout: Duration,

    /// This node's certificate, as PEM. With it both ports take only TLS; renewals are picked up within a second, or on SIGHUP
    #[arg(long, env = "NEAP_TLS_CERT", value_name = "FILE", requires_all = ["tls_key", "tls_ca"])]
    tls_cert: Option<PathBuf>,

    /// The certificate's private key, as PEM
    #[arg(long, env = "NEAP_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// The CA that signs the nodes' certificates, as PEM. Whatever it has signed may act as a node
    #[arg(long, env = "NEAP_TLS_CA", value_name = "FILE", requires = "tls_cert")]
    tls_ca: Option<PathBuf>,

    /// Require access tokens, and let the one in this file do anything. NEAP_ROOT_TOKEN may hold it instead
    #[arg(long, env = "NEAP_ROOT_TOKEN_FILE", value_name = "FILE")]
    root_token_file: Option<PathBuf>,

    /// Listen beyond loopback even without TLS and a root token, or check tokens without TLS
    #[arg(long, env = "NEAP_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    insecure: bool,

    /// How to write the log, which goes to standard error
    #[arg(long, env = "NEAP_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,

    /// Log the calls that take longer than this, at most one a second
    #[arg(long, env = "NEAP_SLOW_REQUEST", value_name = "DURATION", value_parser = parse_duration, default_value = "1s")]
    slow_request: Duration,

    /// Stop when standard input closes, so that the node cannot outlive the program that started it
    #[arg(long, hide = true)]
    exit_on_stdin_close: bool,
}

fn start_logging(format: LogFormat) {
    let filter = std::env::var("NEAP_LOG").unwrap_or_else(|_| DEFAULT_LOG_FILTER.into());
    let logger = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(format!("{filter},{SECRET_FREE_FILTER}")))
        .with_writer(std::io::stderr)
        .with_target(false)
        // A closed standard error is no reason to stop serving.
        .log_internal_errors(false);
    match format {
        LogFormat::Text => logger.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => logger.json().flatten_event(true).init(),
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    start_logging(args.log_format);
    let mut config = Config::default();
    config.id = args.id.into();
    config.data_dir = args.data_dir;
    config.listen = args.listen;
    config.advertise = args.advertise;
    config.etcd_listen = args.etcd_listen;
    config.etcd_advertise = args.etcd_advertise;
    config.etcd_client_ca = args.etcd_client_ca;
    config.peer_listen = args.peer_listen;
    config.peers = args.peers.unwrap_or_default();
    config.history = args.history;
    config.join = args.join;
    config.min_free_bytes = args.min_free;
    config.engine = args.engine;
    config.cache_bytes = args.cache;
    config.restart = Some(restart);
    config.exit = Some(exit);
    config.log_retain_bytes = args.log_retain;
    config.txn_idle = args.txn_idle;
    config.txn_lifetime = args.txn_lifetime;
    config.heartbeat = args.heartbeat;
    config.election_timeout = args.election_timeout;
    config.insecure = args.insecure;
    allow_more_open_files();
    config.slow_request = args.slow_request;
    if let (Some(cert), Some(key), Some(ca)) = (args.tls_cert, args.tls_key, args.tls_ca) {
        config.tls = Some(TlsFiles::new(cert, key, ca));
    }
    config.root_token = match args.root_token_file {
        Some(path) => Some(RootToken::file(path)),
        None => std::env::var_os("NEAP_ROOT_TOKEN")
            .map(|secret| RootToken::given(secret.as_bytes()))
            .transpose()?,
    };

    let (stdin_open, stdin_closed) = oneshot::channel::<()>();
    if args.exit_on_stdin_close {
        std::thread::spawn(move || {
            std::io::copy(&mut std::io::stdin(), &mut std::io::sink()).ok();
            drop(stdin_open);
        });
    }
    let runtime = tokio::runtime::Runtime::new()?;
    let served = runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let (mut hangup, reread) = (signal(SignalKind::hangup())?, config.reread.clone());
        tokio::spawn(async move {
            while hangup.recv().await.is_some() {
                reread.notify_one();
            }
        });
        // A task of its own, which hears of a stop even while the node is on its way to a restart.
        let told_to_stop = tokio::spawn(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
                _ = stdin_closed => {}
            }
            STOPPING.store(true, SeqCst);
        });
        let shutdown = async { drop(told_to_stop.await) };
        Ok(neap_server::serve(config, shutdown).await?)
    });
    runtime.shutdown_timeout(Duration::from_secs(1));
    served
}

/// Runs this program again in this process, which leaves nothing of a failed engine behind.
fn restart() {
    if STOPPING.load(SeqCst) {
        std::process::exit(0);
    }
    // The link still leads to this release if an upgrade has replaced the file.
    let own = Some(PathBuf::from("/proc/self/exe")).filter(|link| link.exists());
    let mut arguments = std::env::args_os();
    let name = arguments.next().unwrap_or_default();
    let program =
        own.or_else(|| std::env::current_exe().ok()).unwrap_or_else(|| name.clone().into());
    let error = std::process::Command::new(program).arg0(name).args(arguments).exec();
    tracing::error!(%error, "cannot restart");
}

fn exit(error: neap_server::Error) -> ! {
    let _last_line = std::io::stderr().lock();
    let failure = crate::failure::Failure::of_node(error.into());
    failure.report();
    std::process::exit(failure.exit_code() as i32)
}

fn parse_peers(list: &str) -> Result<BTreeMap<NodeId, String>, String> {
    let mut peers = BTreeMap::new();
    for entry in list.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
        let parsed = entry
            .split_once('=')
            .and_then(|(id, address)| Some((id.trim().parse::<u64>().ok()?, address)));
        let (id, address) =
            parsed.ok_or_else(|| format!("{} is not ID=HOST:PORT", quote(entry.as_bytes())))?;
        if peers.insert(id.into(), address.trim().into()).is_some() {
            return Err(format!("node {id} is listed twice"));
        }
    }
    // An unset shell variable must not start a cluster of one.
    if peers.is_empty() { Err("the list is empty".into()) } else { Ok(peers) }
}

fn parse_size(text: &str) -> Result<u64, String> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let scale =
        ["B", "KiB", "MiB", "GiB"].iter().position(|name| name.eq_ignore_ascii_case(unit.trim()));
    scale
        .and_then(|scale| digits.parse::<u64>().ok()?.checked_mul(1 << (10 * scale)))
        .ok_or_else(|| "give a whole number with a unit: B, KiB, MiB or GiB".into())
}

/// The usual soft limit of 1,024 is too few for a node's connections.
fn allow_more_open_files() {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(65_536);
    limit.current = limit.current.map(|current| current.max(wanted));
    // With the lower limit the node takes fewer connections, and logs when it turns one away.
    setrlimit(Resource::Nofile, limit).ok();
}
