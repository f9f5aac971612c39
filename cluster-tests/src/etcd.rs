//! A cluster of real etcd processes on loopback, to import from and to measure against.

use std::{
    fs::File,
    path::Path,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Outcome, binary::memory_bytes, port::Port, program, wait_for};

/// Dropping it ends the processes and removes their files.
pub struct Etcd {
    processes: Vec<Child>,
    /// For each node, its client port and its peer port.
    ports: Vec<(Port, Port)>,
    _dir: TempDir,
}

/// An `etcdctl` command for these endpoints, which is killed when it is dropped.
pub fn etcdctl(endpoints: &[String]) -> tokio::process::Command {
    etcdctl_at("etcdctl".as_ref(), endpoints)
}

/// Likewise with another `etcdctl` than the system's.
pub fn etcdctl_at(binary: &Path, endpoints: &[String]) -> tokio::process::Command {
    let mut command = tokio::process::Command::new(binary);
    command.env("ETCDCTL_API", "3").args(["--endpoints", &endpoints.join(",")]).kill_on_drop(true);
    command
}

fn new_dir() -> Result<TempDir> {
    Ok(tempfile::Builder::new().prefix("neap-etcd-").tempdir()?)
}

impl Etcd {
    /// Starts `size` nodes with etcd's default settings but for its quota, and waits until they have a leader.
    pub async fn start(binary: &Path, size: usize) -> Result<Self> {
        Self::start_in(new_dir()?, binary, size).await
    }

    /// One empty node of etcd 3.5, whose revision is above `revision`. This is the recipe in `docs/etcd.md`.
    pub async fn above_revision(revision: u64) -> Result<Self> {
        let (dir, empty) = (new_dir()?, Self::start(&program("etcd"), 1).await?);
        let snapshot = dir.path().join("empty.db");
        empty.ctl(&["snapshot", "save", &snapshot.to_string_lossy()]).await.success();
        let mut restore = tokio::process::Command::new(program("etcdutl"));
        restore.args([
            "snapshot",
            "restore",
            "--mark-compacted",
            "--bump-revision",
            &revision.to_string(),
        ]);
        Outcome::of(restore.arg(snapshot).arg("--data-dir").arg(dir.path().join("n0")))
            .await
            .success();
        Self::start_in(dir, &program("etcd"), 1).await
    }

    async fn start_in(dir: TempDir, binary: &Path, size: usize) -> Result<Self> {
        let (home, ports) =
            (dir.path().to_owned(), (0..size).map(|_| (Port::reserve(), Port::reserve())));
        let mut etcd = Self { processes: Vec::new(), ports: ports.collect(), _dir: dir };
        let url = |port: &Port| format!("http://{}", port.address());
        let members: Vec<_> = etcd
            .ports
            .iter()
            .enumerate()
            .map(|(n, (_, peer))| format!("n{n}={}", url(peer)))
            .collect();
        for (n, (client, peer)) in etcd.ports.iter().enumerate() {
            let process = Command::new(binary)
                .args(["--name", &format!("n{n}"), "--initial-cluster", &members.join(",")])
                .args([
                    "--listen-client-urls",
                    &url(client),
                    "--advertise-client-urls",
                    &url(client),
                ])
                .args([
                    "--listen-peer-urls",
                    &url(peer),
                    "--initial-advertise-peer-urls",
                    &url(peer),
                ])
                // The default of 2 GiB is too little for the largest comparison.
                .arg(format!("--quota-backend-bytes={}", 8_u64 << 30))
                .arg("--data-dir")
                .arg(home.join(format!("n{n}")))
                .stdout(Stdio::null())
                .stderr(File::create(home.join(format!("n{n}.log")))?)
                .spawn();
            etcd.processes
                .push(process.with_context(|| format!("cannot run {}", binary.display()))?);
        }
        wait_for("etcd to elect a leader", async || etcd.leader().await).await;
        Ok(etcd)
    }

    /// Runs `etcdctl` against every node.
    pub async fn ctl(&self, arguments: &[&str]) -> Outcome {
        Outcome::of(etcdctl(&self.endpoints()).args(arguments)).await
    }

    /// Every node's client address.
    pub fn endpoints(&self) -> Vec<String> {
        self.ports.iter().map(|(client, _)| client.address().to_string()).collect()
    }

    pub fn pids(&self) -> Vec<u32> {
        self.processes.iter().map(Child::id).collect()
    }

    /// The most memory that any node has had.
    pub fn peak_memory_bytes(&self) -> Result<u64> {
        let mut peaks = self.processes.iter().map(|process| memory_bytes(process.id(), "VmHWM"));
        peaks.try_fold(0, |most, peak| Ok(peak?.max(most)))
    }

    /// The leader's client address.
    pub async fn leader(&self) -> Result<String> {
        let status = self.ctl(&["endpoint", "status", "-w", "json"]).await;
        ensure!(status.code == Some(0), "{}", status.stderr);
        let nodes: Vec<Value> = serde_json::from_str(&status.stdout)?;
        let leader = nodes
            .iter()
            .find(|node| node["Status"]["leader"] == node["Status"]["header"]["member_id"]);
        Ok(leader.and_then(|node| node["Endpoint"].as_str()).context("no node leads")?.into())
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        for process in &mut self.processes {
            process.kill().and_then(|()| process.wait()).expect("a child can be killed");
        }
    }
}
