//! A Kubernetes control plane on loopback, with no nodes: the API server, and a few controllers.

use std::{
    fs::{self, File},
    path::Path,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};
use bytes::BytesMut;
use http_body_util::{BodyExt, Full};
use serde_json::{Value, json};
use tempfile::TempDir;
use tonic::{
    body::Body,
    codegen::{
        Service,
        http::{Request, Response},
    },
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint},
};

use crate::{Credentials, Port, program, wait_for, within_patience};

/// An administrator's. It guards nothing but a test's own API server.
const TOKEN: &str = "a-token-for-tests";
const CONTROLLERS: &str =
    "deployment-controller,replicaset-controller,garbage-collector-controller";
const LOG_TAIL_LINES: usize = 25;

/// Dropping it ends the processes and removes their files.
pub struct ControlPlane {
    api_server: Option<Process>,
    controller_manager: Option<Process>,
    port: Port,
    dir: TempDir,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).expect("a child can be killed");
    }
}

/// The flag that makes these `HOST:PORT`s the API server's store.
pub fn etcd_servers(scheme: &str, endpoints: &[String]) -> String {
    let urls: Vec<_> = endpoints.iter().map(|endpoint| format!("{scheme}://{endpoint}")).collect();
    format!("--etcd-servers={}", urls.join(","))
}

impl ControlPlane {
    /// Makes its keys and its port, and starts nothing.
    pub fn new() -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("neap-kubernetes-").tempdir()?;
        Credentials::make(dir.path());
        fs::write(dir.path().join("tokens.csv"), format!("{TOKEN},admin,1,system:masters\n"))?;
        Ok(Self { api_server: None, controller_manager: None, port: Port::reserve(), dir })
    }

    fn url(&self) -> String {
        format!("https://{}", self.port.address())
    }

    fn run(&self, name: &str, flags: &[String], more: &str) -> Result<Process> {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.dir.path().join(format!("{name}.log")))?;
        let mut command = Command::new(program(name));
        command.current_dir(self.dir.path()).args(flags).args(more.split_whitespace());
        Ok(Process(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn()?))
    }

    /// Starts the API server, in place of any that runs, without waiting for it. `flags` must name its store.
    pub fn spawn_api_server(&mut self, flags: &[String]) -> Result<()> {
        self.kill_api_server();
        let fixed = format!(
            "--bind-address=127.0.0.1 --secure-port={} --advertise-address=127.0.0.1 --endpoint-reconciler-type=none
             --tls-cert-file=node.crt --tls-private-key-file=node.key --token-auth-file=tokens.csv
             --service-account-key-file=node.crt --service-account-signing-key-file=node.key
             --service-account-issuer=test --disable-admission-plugins=ServiceAccount
             --service-cluster-ip-range=10.0.0.0/24 --authorization-mode=RBAC",
            self.port.address().port()
        );
        self.api_server = Some(self.run("kube-apiserver", flags, &fixed)?);
        Ok(())
    }

    /// Likewise, and waits until it is ready.
    pub async fn start_api_server(&mut self, flags: &[String]) -> Result<()> {
        self.spawn_api_server(flags)?;
        let client = self.client()?;
        wait_for("the API server to be ready", async || client.check_ready().await).await;
        Ok(())
    }

    pub fn kill_api_server(&mut self) {
        self.api_server = None;
    }

    /// It holds a lease, as in a real cluster, and exits if it cannot renew that.
    pub fn start_controller_manager(&mut self) -> Result<()> {
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "clusters": [{ "name": "test", "cluster": { "server": self.url(), "certificate-authority": "ca.crt" } }],
            "users": [{ "name": "test", "user": { "token": TOKEN } }],
            "contexts": [{ "name": "test", "context": { "cluster": "test", "user": "test" } }],
        });
        fs::write(self.dir.path().join("kubeconfig"), config.to_string())?;
        let flags = format!("--kubeconfig=kubeconfig --secure-port=0 --controllers={CONTROLLERS}");
        self.controller_manager = Some(self.run("kube-controller-manager", &[], &flags)?);
        Ok(())
    }

    /// It goes on working when the API server is replaced.
    pub fn client(&self) -> Result<Kube> {
        let tls = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(fs::read(self.dir.path().join("ca.crt"))?));
        Ok(Kube(Endpoint::from_shared(self.url())?.tls_config(tls)?.connect_lazy()))
    }
}

impl Drop for ControlPlane {
    fn drop(&mut self) {
        for name in ["kube-apiserver.log", "kube-controller-manager.log"]
            .iter()
            .filter(|_| std::thread::panicking())
        {
            let log = fs::read_to_string(self.dir.path().join(Path::new(name))).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- the end of {name} ---\n{}",
                lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n")
            );
        }
    }
}

/// A client of Kubernetes' API, as an administrator.
#[derive(Clone)]
pub struct Kube(Channel);

impl Kube {
    async fn send(&self, method: &str, path: &str, body: &Value) -> Result<Response<Body>> {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header("authorization", format!("Bearer {TOKEN}"));
        let request =
            request.header("content-type", "application/json").body(Body::new(Full::from(body)))?;
        let mut channel = self.0.clone();
        std::future::poll_fn(|cx| channel.poll_ready(cx)).await?;
        Ok(within_patience(path, channel.call(request)).await?)
    }

    /// Returns the status code, with the answer if that is JSON.
    pub async fn call(&self, method: &str, path: &str, body: &Value) -> Result<(u16, Value)> {
        let response = self.send(method, path, body).await?;
        let (status, body) =
            (response.status().as_u16(), response.into_body().collect().await?.to_bytes());
        Ok((
            status,
            serde_json::from_slice(&body).unwrap_or_else(|_| String::from_utf8_lossy(&body).into()),
        ))
    }

    /// Fails unless the call succeeds.
    pub async fn expect(&self, method: &str, path: &str, body: &Value) -> Result<Value> {
        match self.call(method, path, body).await? {
            (200..300, answer) => Ok(answer),
            (status, answer) => bail!("{method} {path}: {status} {answer}"),
        }
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        self.expect("GET", path, &Value::Null).await
    }

    pub async fn items(&self, path: &str) -> Result<Vec<Value>> {
        Ok(serde_json::from_value(self.get(path).await?["items"].take())?)
    }

    pub async fn check_ready(&self) -> Result<()> {
        self.get("/readyz").await.map(drop)
    }

    /// Watches a collection from just after a resource version.
    pub async fn watch(&self, path: &str, version: &Value) -> Result<Changes> {
        let path = format!(
            "{path}?watch=1&resourceVersion={}",
            version.as_str().context("no resource version")?
        );
        let response = self.send("GET", &path, &Value::Null).await?;
        ensure!(response.status() == 200, "{path}: {}", response.status());
        Ok(Changes { body: response.into_body(), unread: BytesMut::new() })
    }
}

pub struct Changes {
    body: Body,
    unread: BytesMut,
}

impl Changes {
    /// The next change, as its type and the object's name, such as `ADDED web`.
    pub async fn next(&mut self) -> Result<String> {
        loop {
            if let Some(end) = self.unread.iter().position(|&byte| byte == b'\n') {
                let event: Value = serde_json::from_slice(&self.unread.split_to(end + 1))?;
                let parts =
                    event["type"].as_str().zip(event["object"]["metadata"]["name"].as_str());
                return parts
                    .map(|(kind, name)| format!("{kind} {name}"))
                    .with_context(|| event.to_string());
            }
            let frame = within_patience("a change", self.body.frame())
                .await
                .context("the watch has ended")??;
            self.unread.extend(frame.into_data().unwrap_or_default());
        }
    }
}

/// A ConfigMap that holds one value.
pub fn config_map(name: &str, value: &str) -> Value {
    json!({ "metadata": { "name": name }, "data": { "value": value } })
}

pub const CONFIG_MAPS: &str = "/api/v1/namespaces/default/configmaps";
