//! Finds the `neap` binary under test and runs it.

use std::{env, path::PathBuf, process::Stdio};

use tokio::process::Command;

use crate::within_patience;

/// What a finished command left behind.
#[derive(Debug)]
pub struct Outcome {
    /// The exit code; `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Runs `command` to its end, with no input.
    pub async fn of(command: &mut Command) -> Self {
        let output = command.stdin(Stdio::null()).kill_on_drop(true).output().await;
        let output = output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self {
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into(),
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        }
    }

    /// Standard output without its last newline. Panics unless the command exited with 0.
    #[track_caller]
    pub fn success(&self) -> &str {
        assert_eq!(self.code, Some(0), "the command failed:\n{}{}", self.stdout, self.stderr);
        self.stdout.trim_end_matches('\n')
    }
}

/// Runs a client command of `neap` against `endpoints`.
pub async fn run_cli(endpoints: &[String], arguments: &[&str]) -> Outcome {
    crate::Credentials::default().cli(endpoints, arguments).await
}

/// Runs one of the Rust client's examples against `endpoints`.
pub async fn run_example(endpoints: &[String], name: &str) -> Outcome {
    let path = profile_dir().join("examples").join(name);
    assert!(
        path.is_file(),
        "there is no {}: run the tests with `cargo test --workspace`",
        path.display()
    );
    let mut command = Command::from(without_neap_settings(std::process::Command::new(path)));
    within_patience(name, Outcome::of(command.env("NEAP_ENDPOINTS", endpoints.join(",")))).await
}

/// A `neap` command that the developer's own `NEAP_*` settings do not reach.
pub fn neap() -> std::process::Command {
    let path = env::var_os("NEAP_BIN").map_or_else(|| profile_dir().join("neap"), PathBuf::from);
    assert!(
        path.is_file(),
        "there is no neap binary at {}: run the tests with `cargo test --workspace`, run \
         `cargo build --workspace --all-targets` first, or set NEAP_BIN",
        path.display()
    );
    without_neap_settings(std::process::Command::new(path))
}

pub(crate) fn without_neap_settings(mut command: std::process::Command) -> std::process::Command {
    for (name, _) in env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"NEAP_") {
            command.env_remove(name);
        }
    }
    command
}

/// The directory that cargo built this executable for, such as `target/debug`.
pub(crate) fn profile_dir() -> PathBuf {
    let mut dir = env::current_exe().expect("the path of the running executable");
    dir.pop();
    if dir.ends_with("deps") {
        dir.pop();
    }
    dir
}

/// A size in bytes from a process's status, such as `VmRSS` or its peak, `VmHWM`. Linux only.
pub fn memory_bytes(pid: u32, field: &str) -> anyhow::Result<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kib = status
        .lines()
        .find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.strip_suffix("kB"));
    Ok(anyhow::Context::context(kib, "no such field")?.trim().parse::<u64>()? << 10)
}

/// The last release's `neap`, where `.ci/last-release` puts it.
pub fn last_release() -> PathBuf {
    let path = profile_dir().with_file_name("last-release/bin/neap");
    assert!(path.is_file(), "there is no {}: run .ci/last-release", path.display());
    path
}

/// A program of etcd 3.5 or of Kubernetes, where `.ci/programs` puts it.
pub fn program(name: &str) -> PathBuf {
    let path = profile_dir().with_file_name("programs/bin").join(name);
    assert!(path.is_file(), "there is no {}: run .ci/programs", path.display());
    path
}

/// The CPU time that a process has used, with all its threads. Linux only.
pub fn cpu_time(pid: u32) -> anyhow::Result<std::time::Duration> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))?;
    // After the name come the state and ten other fields, and then user and system time in hundredths of a second.
    let times = stat.rsplit(") ").next().unwrap_or_default().split(' ').skip(11).take(2);
    let ticks: u64 = times.map(str::parse::<u64>).sum::<Result<_, _>>()?;
    Ok(std::time::Duration::from_millis(10 * ticks))
}
