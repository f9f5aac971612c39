//! One child process of a local cluster.
//!
//! A node never outlives `neap dev`: it exits when its standard input closes, which the kernel sees
//! to however its parent dies.

use std::{
    env, fmt,
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use super::{POLL_INTERVAL, layout::Layout};
use crate::failure::{Exit, Failure};

const STOP_TIMEOUT: Duration = Duration::from_secs(15);
const LOG_TAIL_BYTES: u64 = 4096;

/// Dropping it stops the process and waits for it.
pub struct Node {
    pub id: u16,
    address: String,
    child: Child,
    log: PathBuf,
    /// Where this run's part of the log starts.
    log_start: u64,
}

/// The nodes share the cache that one node would have by default, but each gets the least that it needs.
fn cache_bytes(nodes: usize) -> u64 {
    let mut config = neap_server::Config::default();
    config.cache_bytes = Some(config.cache_bytes() / nodes as u64);
    config.cache_bytes()
}

impl Node {
    pub fn spawn(layout: &Layout, id: u16) -> Result<Self, Failure> {
        let (address, log) = (layout.client_address(id), layout.log(id));
        let spawn = || {
            let file = File::options().create(true).append(true).open(&log)?;
            let log_start = file.metadata()?.len();
            let mut command = Command::new(env::current_exe()?);
            // They may be set for the sake of another cluster.
            for name in [
                "NEAP_ADVERTISE",
                "NEAP_ETCD_LISTEN",
                "NEAP_ETCD_ADVERTISE",
                "NEAP_TLS_CERT",
                "NEAP_TLS_KEY",
                "NEAP_TLS_CA",
                "NEAP_ROOT_TOKEN",
                "NEAP_ROOT_TOKEN_FILE",
            ] {
                command.env_remove(name);
            }
            if env::var_os("NEAP_CACHE").is_none() {
                command.env("NEAP_CACHE", format!("{}B", cache_bytes(layout.ids().count())));
            }
            let child = command
                .args(["serve", "--exit-on-stdin-close", "--id", &id.to_string()])
                .args(["--listen", &address, "--peer-listen", &layout.peer_address(id)])
                .args(["--peers", &layout.peers(), "--data-dir"])
                .arg(std::path::absolute(layout.data_dir(id))?)
                .args(layout.engine.map(|engine| format!("--engine={engine}")))
                .args(layout.etcd_address(id).map(|address| format!("--etcd-listen={address}")))
                .stdin(Stdio::piped())
                .stdout(file.try_clone()?)
                .stderr(file)
                // Out of the terminal's group, so that Ctrl-C in the shell does not reach it.
                .process_group(0)
                .spawn()?;
            io::Result::Ok((child, log_start))
        };
        let (child, log_start) = spawn().map_err(|error| {
            Failure::other(format!(
                "cannot start node {id} with its log {}: {error}",
                log.display()
            ))
        })?;
        Ok(Self { id, address, child, log, log_start })
    }

    /// Why the node stopped, if it has.
    pub fn exited(&mut self) -> Option<Failure> {
        let status = self.child.try_wait().ok()??;
        let exit =
            if status.code() == Some(Exit::Usage as i32) { Exit::Usage } else { Exit::Other };
        let cause = self.last_error().unwrap_or_else(|| status.to_string());
        let failure = Failure::new(exit, format!("node {} stopped: {cause}", self.id));
        Some(failure.with_advice(format_args!("Its log is {}.", self.log.display())))
    }

    pub fn ask_to_stop(&mut self) {
        self.child.stdin = None;
    }

    /// The message that `neap serve` ended with.
    fn last_error(&self) -> Option<String> {
        let mut file = File::open(&self.log).ok()?;
        let tail_start = file.metadata().ok()?.len().saturating_sub(LOG_TAIL_BYTES);
        file.seek(SeekFrom::Start(tail_start.max(self.log_start))).ok()?;
        let mut tail = b"\n".to_vec();
        file.read_to_end(&mut tail).ok()?;
        let tail = String::from_utf8_lossy(&tail);
        Some(tail.rsplit_once("\nerror: ")?.1.trim_end().into())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.ask_to_stop();
        let deadline = Instant::now() + STOP_TIMEOUT;
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            thread::sleep(POLL_INTERVAL);
        }
        // Both do nothing if it has exited.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (id, address, pid) = (self.id, &self.address, self.child.id());
        write!(f, "node {id}  {address}  pid {pid}  log {}", self.log.display())
    }
}
