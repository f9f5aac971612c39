//! One node: its process, the signals that fault it, and stock gRPC stubs that reach it alone.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Child, ExitStatus, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};
use neap_proto::v1::{self, admin_client::AdminClient};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use super::builder::Template;
use crate::{
    Credentials, Outcome, Wire, binary,
    machine::{FakeClock, SickDisk, Volume},
    port::Port,
    stub::Stub,
    wait_for,
};

/// A frozen node accepts connections and never answers, so a probe needs its own deadline.
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);

/// A node's id. A cluster's ids count from 1.
pub type NodeId = u64;

/// A member of a [`Cluster`](super::Cluster). It keeps its ports and data across restarts.
pub struct Node {
    id: NodeId,
    pub(super) client_port: Port,
    peer_port: Port,
    etcd_port: Port,
    data_dir: PathBuf,
    log: PathBuf,
    /// The `serve` flags beyond the node's own id, directory and ports.
    flags: BTreeMap<String, String>,
    credentials: Credentials,
    /// Another `neap` than the one under test, from its next start on.
    pub binary: Option<PathBuf>,
    pub(super) clock: Option<FakeClock>,
    pub(super) disk: Option<SickDisk>,
    pub(super) volume: Option<Volume>,
    pub(super) removed: bool,
    process: Option<Child>,
    frozen: bool,
}

impl Node {
    pub(super) fn new(id: NodeId, dir: &Path, template: &Template) -> Self {
        let home = dir.join(format!("n{id}"));
        let volume = template.volume_bytes.map(|bytes| Volume::create(home.clone(), bytes));
        let mut flags = template.flags.clone();
        // Unless a test chooses, a cluster mixes the engines.
        flags
            .entry("--engine".into())
            .or_insert(if id.is_multiple_of(2) { "fjall" } else { "sled" }.into());
        Self {
            id,
            client_port: Port::reserve(),
            peer_port: Port::reserve(),
            etcd_port: Port::reserve(),
            data_dir: volume.as_ref().map_or(home, |volume| volume.path().join("data")),
            log: dir.join(format!("n{id}.log")),
            flags,
            credentials: template.credentials.clone(),
            binary: template.binary.clone(),
            clock: template.fake_clock.then(|| FakeClock::new(dir.join(format!("n{id}.clock")))),
            disk: template.sick_disk.then(|| SickDisk::new(dir.join(format!("n{id}.disk")))),
            volume,
            removed: false,
            process: None,
            frozen: false,
        }
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    /// Where it listens for clients, as `HOST:PORT`.
    pub fn endpoint(&self) -> String {
        self.client_port.address().to_string()
    }

    /// Where it serves etcd's API, as `HOST:PORT`.
    pub fn etcd_endpoint(&self) -> String {
        self.etcd_port.address().to_string()
    }

    /// A connection to that.
    pub fn etcd(&self) -> Wire {
        self.credentials.wire(&self.etcd_endpoint())
    }

    /// Where it listens for other nodes.
    pub fn peer_address(&self) -> SocketAddr {
        self.peer_port.address()
    }

    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }

    /// The id of its process, which must be running.
    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap_or_else(|| panic!("node {} is not running", self.id)).id()
    }

    /// A size in bytes from its process's status, such as `VmRSS` or its peak, `VmHWM`. Linux only.
    pub fn memory_bytes(&self, field: &str) -> Result<u64> {
        binary::memory_bytes(self.pid(), field)
    }

    /// Sets a flag of `neap serve` from its next start on. An empty value gives a bare switch.
    pub fn set_flag(&mut self, name: &str, value: &str) {
        self.flags.insert(name.into(), value.into());
    }

    /// Leaves a flag out from its next start on.
    pub fn unset_flag(&mut self, name: &str) {
        self.flags.remove(name);
    }

    /// Whether it has been started, and not stopped or frozen since.
    pub fn is_up(&self) -> bool {
        self.process.is_some() && !self.frozen
    }

    /// Starts the process, for the first time or again, without waiting for it.
    pub fn start(&mut self) {
        assert!(self.process.is_none(), "node {} is running already", self.id);
        let log = File::options().create(true).append(true).open(&self.log).expect("a log file");
        let flags = self.flags.iter().map(|(name, value)| match value.as_str() {
            "" => name.clone(),
            value => format!("{name}={value}"),
        });
        let mut command = self.binary.as_ref().map_or_else(binary::neap, |path| {
            binary::without_neap_settings(std::process::Command::new(path))
        });
        if let Some(clock) = &self.clock {
            clock.install(&mut command);
        }
        if let Some(disk) = &self.disk {
            disk.install(&mut command);
        }
        let process = command
            .args(["serve", "--id", &self.id.to_string(), "--data-dir"])
            .arg(&self.data_dir)
            .args(["--listen", &self.endpoint(), "--peer-listen", &self.peer_address().to_string()])
            .args(["--etcd-listen", &self.etcd_endpoint()])
            .args(flags)
            // The pipe closes however the test ends, so no node outlives it.
            .arg("--exit-on-stdin-close")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(log)
            .spawn();
        self.process = Some(process.expect("neap should start"));
    }

    /// Ends the process with SIGKILL. Panics if it had ended by itself.
    pub fn kill(&mut self) {
        if let Some(status) = self.reap() {
            panic!("node {} had exited by itself: {status}", self.id);
        }
    }

    /// Whether the process has ended by itself.
    pub fn has_exited(&self) -> bool {
        let Some(process) = &self.process else { return false };
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(Pid::from_child(process)), peek).expect("a child's status").is_some()
    }

    /// Sends SIGHUP.
    pub fn hang_up(&self) {
        self.signal(Signal::HUP);
    }

    /// Sends SIGTERM and waits for the process to end.
    pub async fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.exited().await
    }

    /// Waits for a process that is expected to end by itself.
    pub async fn exited(&mut self) -> ExitStatus {
        // `Child::wait` would close standard input, which also makes the node exit.
        let process = self.process.as_mut().expect("the node should have been started");
        let exited = async || process.try_wait()?.context("it is still running");
        let status = wait_for(&format!("node {} to exit", self.id), exited).await;
        self.reap();
        status
    }

    /// Suspends the process with SIGSTOP. Its connections stay open.
    pub fn freeze(&mut self) {
        self.signal(Signal::STOP);
        self.frozen = true;
    }

    /// Blocks until every thread has stopped, which one in the middle of a sync does only after it.
    pub fn wait_until_frozen(&self) {
        let Some(process) = &self.process else { return };
        let stop = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(Pid::from_child(process)), stop).expect("a child's status");
    }

    /// Resumes a frozen process.
    pub fn thaw(&mut self) {
        self.signal(Signal::CONT);
        self.frozen = false;
    }

    pub(super) fn signal(&self, signal: Signal) {
        let Some(process) = &self.process else { panic!("node {} is not running", self.id) };
        kill_process(Pid::from_child(process), signal).expect("a child can be signalled");
    }

    /// Fails the test at once if the process has ended by itself, since waiting for it is futile.
    pub(super) fn assert_alive(&self) {
        assert!(!self.has_exited(), "node {} has exited by itself", self.id);
    }

    /// Ends the process if there is one. Returns its status if it had ended before.
    pub fn reap(&mut self) -> Option<ExitStatus> {
        let mut process = self.process.take()?;
        self.frozen = false;
        let earlier = process.try_wait().expect("a child's status");
        process.kill().and_then(|()| process.wait()).expect("a child can be killed");
        if let Some(clock) = &self.clock {
            clock.clean_up_after(process.id());
        }
        earlier
    }

    /// All that it has logged, over every run.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    /// For each copy of the state that it has fetched, how many bytes that took.
    pub fn fetched_bytes(&self) -> Vec<u64> {
        let bytes = |line: &str| {
            let (_, fields) = line.split_once("fetched the copy fetched_bytes=")?;
            fields.split(' ').next()?.parse().ok()
        };
        self.log().lines().filter_map(bytes).collect()
    }

    /// A new connection with gRPC's stock settings, made on first use.
    pub fn channel(&self) -> Wire {
        self.credentials.wire(&self.endpoint())
    }

    /// A generated stub: no retries, no failover.
    pub fn kv(&self) -> Stub {
        Stub::new(self.channel())
    }

    /// A generated stub: no retries, no failover.
    pub fn admin(&self) -> AdminClient<Wire> {
        AdminClient::new(self.channel())
    }

    /// Runs a client command of `neap` against this node alone.
    pub async fn cli(&self, arguments: &[&str]) -> Outcome {
        self.credentials.cli(&[self.endpoint()], arguments).await
    }

    /// The status code and the whole text, headers included, of a plain HTTP request with this token.
    pub async fn http(
        &self,
        method: &str,
        path: &str,
        token: Option<&str>,
    ) -> Result<(u16, String)> {
        let header = token.map(|token| format!("Authorization: Bearer {token}"));
        self.http_with(method, path, header.as_deref()).await
    }

    /// The value of one of its metrics, named with its labels.
    pub async fn metric(&self, name: &str) -> Result<f64> {
        let (_, page) = self.http("GET", "/metrics", self.credentials.token.as_deref()).await?;
        let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("there is no metric {name}"))?.parse()?)
    }

    /// As [`Node::http`], with any one header line.
    pub async fn http_with(
        &self,
        method: &str,
        path: &str,
        header: Option<&str>,
    ) -> Result<(u16, String)> {
        use tokio::io::{AsyncReadExt, AsyncWriteExt};
        let mut stream = tokio::net::TcpStream::connect(self.endpoint()).await?;
        let header = header.map_or(String::new(), |header| format!("{header}\r\n"));
        stream.write_all(format!("{method} {path} HTTP/1.0\r\n{header}\r\n").as_bytes()).await?;
        let mut text = String::new();
        crate::within_patience(path, stream.read_to_string(&mut text)).await?;
        Ok((text.split(' ').nth(1).context("no status line")?.parse()?, text))
    }

    /// What the node says of itself.
    pub async fn status(&self) -> Result<v1::NodeStatus> {
        let mut nodes = self.ask(v1::StatusRequest { local: true }).await?.nodes.into_iter();
        nodes.find(|node| node.id == self.id).context("the node left itself out of its status")
    }

    /// What the node says of the whole cluster.
    pub async fn cluster_status(&self) -> Result<v1::StatusResponse> {
        self.ask(v1::StatusRequest { local: false }).await
    }

    async fn ask(&self, request: v1::StatusRequest) -> Result<v1::StatusResponse> {
        self.assert_alive();
        let answer = tokio::time::timeout(PROBE_TIMEOUT, self.admin().status(request)).await;
        let context = || format!("node {} gave no status", self.id);
        Ok(answer.with_context(context)?.with_context(context)?.into_inner())
    }
}
