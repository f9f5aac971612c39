//! Starts `neap` processes, checks what they print, and stops them.

use std::{
    ffi::OsStr,
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    process::{Child, ChildStderr, Command, Stdio},
    sync::atomic::{AtomicU16, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

/// The binary, untouched by the `NEAP_*` variables of whoever runs the tests.
pub fn neap<S: AsRef<OsStr>>(args: impl IntoIterator<Item = S>) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_neap"));
    command
        .env_clear()
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

/// The first of 8 free ports in a row. They lie below the ephemeral range, so no outgoing connection
/// takes one before a node does.
pub fn free_ports() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    loop {
        let block = (std::process::id() % 20) as u16 * 64 + NEXT.fetch_add(1, Relaxed);
        let first = 10_000 + block * 8;
        if (first..first + 8).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok()) {
            return first;
        }
    }
}

pub fn address(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

pub fn is_listening(port: u16) -> bool {
    TcpStream::connect(address(port)).is_ok()
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "waited too long until {what}");
        thread::sleep(Duration::from_millis(50));
    }
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// A command that has finished.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command, input: &[u8]) -> Self {
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        thread::scope(|scope| {
            // A script that stops early leaves the rest unread.
            scope.spawn(move || stdin.write_all(input).ok());
            Self::wait(child)
        })
    }

    pub fn wait(child: Child) -> Self {
        let output = child.wait_with_output().unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        Self { code: output.status.code(), stdout: output.stdout, stderr }
    }

    /// Its output without the final newline. It must have succeeded.
    #[track_caller]
    pub fn ok(&self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        let stdout = str::from_utf8(&self.stdout).unwrap();
        stdout.strip_suffix('\n').unwrap_or(stdout).into()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, code: i32, message: &str) {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        assert!(self.stderr.contains(message), "{message:?} is not in: {}", self.stderr);
    }
}

/// A running `neap dev`, which is stopped when this is dropped.
pub struct Dev {
    pub port: u16,
    pub node_pids: Vec<u32>,
    pub child: Child,
    endpoints: String,
    stderr: BufReader<ChildStderr>,
    _dir: Option<TempDir>,
}

impl Dev {
    pub fn command(dir: &Path, port: u16, nodes: u16) -> Command {
        let mut command = neap(["dev", "--nodes", &nodes.to_string(), "--port", &port.to_string()]);
        command.arg("--data-dir").arg(dir);
        command
    }

    pub fn start(dir: &Path, port: u16, nodes: u16) -> Self {
        let mut child = Self::command(dir, port, nodes).spawn().unwrap();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        let (node_pids, endpoints) = Default::default();
        let mut dev = Self { port, node_pids, child, endpoints, stderr, _dir: None };
        for _ in 0..nodes {
            let line = dev.next_message();
            let pid = line.split_whitespace().skip_while(|word| *word != "pid").nth(1);
            dev.node_pids.push(pid.unwrap_or_else(|| panic!("{line}")).parse().unwrap());
        }
        dev.endpoints = dev.next_message().split_once("NEAP_ENDPOINTS=").unwrap().1.into();
        dev
    }

    /// A cluster of one node, in a directory of its own.
    pub fn single() -> Self {
        let dir = TempDir::new().unwrap();
        let mut dev = Self::start(dir.path(), free_ports(), 1);
        dev._dir = Some(dir);
        dev
    }

    pub fn next_message(&mut self) -> String {
        let mut line = String::new();
        self.stderr.read_line(&mut line).unwrap();
        line.trim_end().into()
    }

    /// A client command for this cluster, with time enough for a busy machine.
    pub fn client<S: AsRef<OsStr>>(&self, args: impl IntoIterator<Item = S>) -> Command {
        let mut command = neap(["--timeout", "60s"]);
        command.args(args).env("NEAP_ENDPOINTS", &self.endpoints);
        command
    }

    /// Runs a command whose words are separated by single spaces.
    pub fn run(&self, line: &str) -> Ran {
        Ran::of(&mut self.client(line.split(' ')), b"")
    }

    pub fn script(&self, script: impl AsRef<[u8]>) -> Ran {
        Ran::of(&mut self.client(["shell"]), script.as_ref())
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            signal(self.child.id(), Signal::TERM);
            self.child.wait().unwrap();
        }
    }
}
