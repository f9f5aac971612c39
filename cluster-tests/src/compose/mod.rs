//! The cluster that `deploy/` describes, under Docker, as a project of its own.
//!
//! The Dockerfile and the compose file are the ones that users run. Only their variables differ:
//! reserved host ports, a debug build, and base images made by `import-bases.sh`. Dropping the
//! project removes its containers, volumes, networks and images.

use std::{
    path::Path,
    process::{Command, Stdio},
    thread,
    time::Duration,
};

use anyhow::ensure;

use serde_json::Value;

use crate::{Credentials, NodeId, Outcome, binary, port::Port, wait_for};

/// Enough for a command that compiles Neap on a loaded machine.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// Selects the dependency features that `cargo test --workspace` does, so that the artifacts in the
/// builder image are reused. `--examples` is the cheapest way to bring in the dev-dependencies'.
const CARGO_FLAGS: &str = "--workspace --examples";

/// A compose project with three nodes.
pub struct Compose {
    project: String,
    ports: [Port; 3],
    etcd_ports: [Port; 3],
    /// Whether Compose is `docker compose`, rather than the older `docker-compose`.
    plugin: bool,
    /// The compose file in use.
    file: &'static str,
}

impl Compose {
    /// The ids of the nodes.
    pub const NODES: [NodeId; 3] = [1, 2, 3];

    /// Imports the base images. Nothing is built or started yet.
    pub async fn prepare() -> Self {
        docker(&["info"]).await.success();
        let compose = Self {
            project: format!("neap-test-{:08x}", rand::random::<u32>()),
            ports: Self::NODES.map(|_| Port::reserve()),
            etcd_ports: Self::NODES.map(|_| Port::reserve()),
            plugin: docker(&["compose", "version"]).await.code == Some(0),
            file: "docker-compose.yml",
        };
        let mut import = Command::new("bash");
        import.arg(workspace().join("cluster-tests/src/compose/import-bases.sh"));
        import.arg(&compose.project).arg(binary::profile_dir().join(".."));
        finish(import).await.success();
        compose
    }

    /// Runs a Compose command on the project. Panics if it fails.
    pub async fn run(&self, arguments: &[&str]) -> Outcome {
        let outcome = finish(self.command(arguments)).await;
        outcome.success();
        outcome
    }

    /// The nodes' published client addresses, in the order of their ids.
    pub fn endpoints(&self) -> Vec<String> {
        self.ports.iter().map(|port| port.address().to_string()).collect()
    }

    /// Where the nodes serve etcd's API.
    pub fn etcd_endpoints(&self) -> Vec<String> {
        self.etcd_ports.iter().map(|port| port.address().to_string()).collect()
    }

    /// Removes the cluster with its data, and goes on with another compose file. The images stay.
    pub async fn switch_to(&mut self, file: &'static str) {
        self.run(&["down", "--volumes", "--timeout", "0"]).await;
        self.file = file;
    }

    /// Copies the secured cluster's CA and root token to `dir`, as its documentation says to.
    pub async fn credentials(&self, dir: &Path) -> Credentials {
        let container = self.run(&["ps", "-q", "n1"]).await;
        for file in ["ca.crt", "root.token"] {
            docker(&[
                "cp",
                &format!("{}:/certs/{file}", container.success()),
                &dir.display().to_string(),
            ])
            .await
            .success();
        }
        Credentials::in_dir(dir)
    }

    /// The name of a node's service.
    pub fn service(id: NodeId) -> String {
        format!("n{id}")
    }

    /// What `docker inspect` says of a node's container.
    pub async fn inspect(&self, id: NodeId) -> Value {
        let container = self.run(&["ps", "--all", "-q", &Self::service(id)]).await;
        let json = docker(&["inspect", "--format", "{{json .}}", container.success()]).await;
        serde_json::from_str(json.success()).expect("docker prints JSON")
    }

    /// Waits until every container's health check passes.
    pub async fn wait_until_healthy(&self) {
        for id in Self::NODES {
            wait_for(&format!("node {id}'s health check to pass"), async || {
                let state = &self.inspect(id).await["State"];
                ensure!(state["Health"]["Status"] == "healthy", "{state}");
                Ok(())
            })
            .await;
        }
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let program = if self.plugin { "docker" } else { "docker-compose" };
        let mut command = binary::without_neap_settings(Command::new(program));
        command
            .args(self.plugin.then_some("compose"))
            .args(["--project-name", &self.project, "--file", self.file])
            .args(arguments)
            .current_dir(workspace().join("deploy"))
            .env("NEAP_BUILDER_IMAGE", format!("{}-builder", self.project))
            .env("NEAP_RUNTIME_IMAGE", format!("{}-runtime", self.project))
            .env("NEAP_CARGO_FLAGS", CARGO_FLAGS);
        for (id, port) in Self::NODES.iter().zip(&self.etcd_ports) {
            command.env(format!("NEAP_ETCD_PORT_{id}"), port.address().port().to_string());
        }
        for (id, port) in Self::NODES.iter().zip(&self.ports) {
            command.env(format!("NEAP_PORT_{id}"), port.address().port().to_string());
        }
        command
    }
}

impl Drop for Compose {
    fn drop(&mut self) {
        let mut steps = Vec::new();
        if thread::panicking() {
            steps.push(self.command(&["logs", "--no-color", "--tail", "50"]));
        }
        steps.push(self.command(&["down", "--volumes", "--remove-orphans", "--timeout", "0"]));
        // The label also finds what a failed build left, and the untagged image of the build stage.
        let label = format!("label=neap-test={}", self.project);
        for kind in [&["container", "prune"][..], &["image", "prune", "--all"]] {
            let mut prune = Command::new("docker");
            prune.args(kind).args(["--force", "--filter", &label]);
            steps.push(prune);
        }
        for mut step in steps {
            match step.stdin(Stdio::null()).output() {
                Ok(output) => {
                    eprint!("{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()))
                }
                Err(error) => eprintln!("cannot run {step:?}: {error}"),
            }
        }
    }
}

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("a member of the workspace")
}

async fn docker(arguments: &[&str]) -> Outcome {
    let mut command = Command::new("docker");
    command.args(arguments);
    finish(command).await
}

async fn finish(command: Command) -> Outcome {
    let mut command = command.into();
    let outcome = tokio::time::timeout(COMMAND_TIMEOUT, Outcome::of(&mut command)).await;
    outcome.unwrap_or_else(|_| panic!("{command:?} took more than {COMMAND_TIMEOUT:?}"))
}
