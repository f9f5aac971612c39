//! Programs from PyPI that use the JSON gateway: two libraries' own suites, and Patroni.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
    path::Path,
    process::{Child, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use neap_cluster_tests::{Cluster, Outcome, Port, wait_for};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tempfile::TempDir;
use tokio::process::Command;

const LIMIT: Duration = Duration::from_secs(600);

pub async fn run(command: &mut Command) -> Result<Outcome> {
    Ok(tokio::time::timeout(LIMIT, Outcome::of(command.kill_on_drop(true))).await?)
}

/// A directory that all may read, which is a Python environment with these packages.
pub async fn install(packages: &str) -> Result<TempDir> {
    let dir = tempfile::Builder::new()
        .prefix("neap-python-")
        .permissions(Permissions::from_mode(0o755))
        .tempdir()?;
    run(Command::new("/usr/bin/python3").args(["-m", "venv"]).arg(dir.path())).await?.success();
    run(Command::new(dir.path().join("bin/pip"))
        .args(["install", "--quiet"])
        .args(packages.split(' ')))
    .await?
    .success();
    Ok(dir)
}

#[tokio::test]
#[ignore = "needs Python, and installs from PyPI"]
async fn the_suites_of_etcd3gw_and_tooz_pass() -> Result<()> {
    let python = install(
        "etcd3gw==2.7.0 tooz==9.1.0 sysv_ipc pymemcache redis pytest testtools fixtures testscenarios oslotest",
    )
    .await?;
    for (suite, summary) in [
        (&["etcd3gw.tests.test_etcd3gw"][..], "23 passed"),
        (&["tooz.tests.test_coordination", "-k", "not bad_host"], "65 passed, 17 skipped"),
    ] {
        // In one of tooz's tests two threads share a lock object, which breaks if the answer to an acquire overtakes
        // that to the release before it. A follower answers commits in bunches, and so makes that likelier.
        let cluster = Cluster::of(3).start().await;
        let address = cluster[cluster.leader().await].etcd_endpoint();
        let mut pytest = Command::new(python.path().join("bin/pytest"));
        pytest
            .args(["--quiet", "--pyargs"])
            .args(suite)
            .current_dir(python.path())
            .env("TOOZ_TEST_HTTP_URL", format!("http://{address}"))
            .env("TOOZ_TEST_ETCD_PORT", address.rsplit(':').next().context("no port")?)
            .env("TOOZ_TEST_URL", format!("etcd3+http://{address}"));
        let outcome = run(&mut pytest).await?;
        ensure!(outcome.code == Some(0) && outcome.stdout.contains(summary), "{}", outcome.stdout);
    }
    Ok(())
}

/// Patroni with its PostgreSQL. Dropping it ends both at once.
struct Member {
    name: &'static str,
    home: TempDir,
    ports: [Port; 2],
    patroni: Child,
}

impl Member {
    fn start(name: &'static str, python: &Path, cluster: &Cluster) -> Result<Self> {
        use std::os::unix::process::CommandExt;
        let owner = fs::metadata("/var/lib/postgresql").context("PostgreSQL is not installed")?;
        let bin =
            fs::read_dir("/usr/lib/postgresql")?.next().context("no version")??.path().join("bin");
        let (home, ports) = (
            tempfile::Builder::new().prefix("neap-patroni-").tempdir()?,
            [(); 2].map(|()| Port::reserve()),
        );
        let [rest, sql] = ports.each_ref().map(|port| port.address().to_string());
        let config = json!({
            "scope": "ledger",
            "name": name,
            "restapi": { "listen": rest, "connect_address": rest },
            "etcd3": { "hosts": cluster.etcd_endpoints() },
            "bootstrap": { "dcs": { "ttl": 20, "loop_wait": 2, "retry_timeout": 9 }, "initdb": ["no-sync"] },
            "postgresql": {
                "listen": sql,
                "connect_address": sql,
                "bin_dir": bin,
                "data_dir": home.path().join("data"),
                "pgpass": home.path().join("pgpass"),
                "pg_hba": ["host all all 127.0.0.1/32 trust", "host replication all 127.0.0.1/32 trust"],
                "authentication": { "superuser": { "username": "postgres" }, "replication": { "username": "postgres" } },
                "parameters": { "unix_socket_directories": "" },
            },
            "watchdog": { "mode": "off" },
        });
        fs::write(home.path().join("patroni.yml"), config.to_string())?;
        chown(home.path(), Some(owner.uid()), Some(owner.gid()))?;
        let patroni = std::process::Command::new(python.join("bin/patroni"))
            .arg("patroni.yml")
            .current_dir(home.path())
            .env("HOME", home.path())
            .uid(owner.uid())
            .gid(owner.gid())
            .stdout(Stdio::null())
            .stderr(File::create(cluster.dir().join(format!("patroni-{name}.log")))?)
            .spawn()?;
        Ok(Self { name, home, ports, patroni })
    }

    /// The one value that a query gives.
    async fn ask(&self, query: &str) -> Result<String> {
        let port = self.ports[1].address().port().to_string();
        let answer = run(Command::new("psql").args([
            "-h",
            "127.0.0.1",
            "-p",
            &port,
            "-U",
            "postgres",
            "-Atc",
            query,
        ]))
        .await?;
        ensure!(answer.code == Some(0), "{}: {}", self.name, answer.stderr);
        Ok(answer.stdout.trim().into())
    }

    async fn wait_to_say(&self, query: &str, expected: &str) {
        wait_for(&format!("{} to answer {query} with {expected}", self.name), async || {
            ensure!(self.ask(query).await? == expected);
            Ok(())
        })
        .await
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.patroni.kill().and_then(|()| self.patroni.wait()).expect("a child can be killed");
        let recorded =
            fs::read_to_string(self.home.path().join("data/postmaster.pid")).unwrap_or_default();
        if let Some(pid) = recorded.lines().next().and_then(|pid| Pid::from_raw(pid.parse().ok()?))
        {
            kill_process(pid, Signal::QUIT).ok();
        }
    }
}

#[tokio::test]
#[ignore = "needs root, PostgreSQL and Python, and installs from PyPI"]
async fn patroni_keeps_its_primary_through_a_kill_of_the_leader_and_then_fails_over() -> Result<()>
{
    const IS_REPLICA: &str = "select pg_is_in_recovery()";
    const STARTED: &str = "select pg_postmaster_start_time()";
    let python = install("patroni[etcd3,psycopg2-binary]==4.1.5").await?;
    let mut cluster = Cluster::of(3).start().await;
    let (db, lock) = (cluster.client().await, "/service/ledger/leader");
    let primary = Member::start("one", python.path(), &cluster)?;
    primary.wait_to_say(IS_REPLICA, "f").await;
    let replica = Member::start("two", python.path(), &cluster)?;
    primary.ask("create table kept as select 1").await?;
    replica.wait_to_say("select * from kept", "1").await;

    let (held, started) =
        (db.get_entry(lock).await?.context("none leads")?, primary.ask(STARTED).await?);
    let leader = cluster.leader().await;
    cluster[leader].kill();
    // For longer than the TTL of its lease.
    for _ in 0..30 {
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert_eq!(
            (&primary.ask(IS_REPLICA).await?[..], &replica.ask(IS_REPLICA).await?[..]),
            ("f", "t")
        );
    }
    assert_eq!(db.get_entry(lock).await?.map(|entry| entry.created), Some(held.created));
    assert_eq!(primary.ask(STARTED).await?, started);

    drop(primary);
    replica.wait_to_say(IS_REPLICA, "f").await;
    assert_eq!(db.get(lock).await?.context("none leads")?, "two");
    Ok(())
}
