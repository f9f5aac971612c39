//! etcd's own command, and so its Go client.

use std::{process::Stdio, time::Duration};

use anyhow::{Context, Result, ensure};
use neap_cluster_tests::{Cluster, Etcd, Outcome, etcdctl, wait_for, within_patience};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{Child, ChildStdout},
};

use crate::{checks::assert_fails, locks::wait_for_contenders};

async fn run(cluster: &Cluster, words: &str) -> Outcome {
    within_patience(words, Outcome::of(etcdctl(&cluster.etcd_endpoints()).args(words.split(' '))))
        .await
}

/// A command that runs until this is dropped.
struct Running {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    fn start(endpoints: &[String], words: &str) -> Result<Self> {
        let mut child = etcdctl(endpoints)
            .args(words.split(' '))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        Ok(Self { lines: BufReader::new(child.stdout.take().context("no output")?).lines(), child })
    }

    async fn line(&mut self) -> Result<String> {
        within_patience("a line", self.lines.next_line()).await?.context("it has ended")
    }

    fn interrupt(&self) -> Result<()> {
        let pid = self.child.id().and_then(|id| rustix::process::Pid::from_raw(id as i32));
        Ok(rustix::process::kill_process(
            pid.context("it has ended")?,
            rustix::process::Signal::TERM,
        )?)
    }
}

#[tokio::test]
#[ignore = "needs etcdctl"]
async fn transactions_watches_leases_elections_and_compaction_work() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let all = cluster.etcd_endpoints();
    let put: serde_json::Value =
        serde_json::from_str(run(&cluster, "put key one -w json").await.success())?;
    let first = &put["header"]["revision"];
    let mut watch = Running::start(&all, &format!("watch key --rev {first}"))?;
    let mut txn = Running::start(&all, "txn")?;
    let script = format!("mod(\"key\") = \"{first}\"\n\nput key two\n\nput key lost\n\n");
    txn.child.stdin.take().context("no input")?.write_all(script.as_bytes()).await?;
    assert_eq!(txn.line().await?, "SUCCESS");

    let granted = run(&cluster, "lease grant 600").await;
    let lease = granted.success().split(' ').nth(1).context("no id")?;
    run(&cluster, &format!("put key three --lease {lease}")).await.success();
    assert!(
        run(&cluster, &format!("lease keep-alive --once {lease}"))
            .await
            .success()
            .contains("TTL(600)")
    );
    assert!(
        run(&cluster, &format!("lease timetolive --keys {lease}"))
            .await
            .success()
            .contains("keys([key])")
    );
    assert!(run(&cluster, "lease list").await.success().contains(lease));
    assert_eq!(run(&cluster, "member list").await.success().lines().count(), 3);
    run(&cluster, "endpoint status").await.success();
    run(&cluster, "endpoint health").await.success();
    // This one sends the whole URL as the call's `:authority`.
    let urls: Vec<_> = all.iter().map(|endpoint| format!("http://{endpoint}")).collect();
    assert_eq!(
        Outcome::of(etcdctl(&urls).args(["endpoint", "status"])).await.success().lines().count(),
        3
    );
    let refused = run(&cluster, "member remove 3").await;
    assert!(
        refused.stderr.contains("Unimplemented") && refused.stderr.contains("`neap member remove`"),
        "{refused:?}"
    );

    // The watch goes on through whichever node it was on.
    for id in 1..=3 {
        cluster[id].kill();
        cluster.start_all().await;
    }
    run(&cluster, &format!("lease revoke {lease}")).await.success();
    for line in "PUT key one PUT key two PUT key three DELETE key".split(' ') {
        assert_eq!(watch.line().await?, line);
    }
    run(&cluster, &format!("compaction {}", first.as_i64().context("no revision")? + 1))
        .await
        .success();
    assert_fails(run(&cluster, &format!("get key --rev {first}")).await, 1, "has been compacted");

    let mut leader = Running::start(&all, "elect lock one")?;
    assert!(leader.line().await?.starts_with("lock/") && leader.line().await? == "one");
    let mut rival = Running::start(&all, "elect lock two")?;
    wait_for_contenders(&cluster.client().await, 2).await;
    leader.interrupt()?;
    assert!(rival.line().await?.starts_with("lock/") && rival.line().await? == "two");
    Ok(())
}

#[tokio::test]
#[ignore = "needs etcdctl"]
async fn its_lock_and_neaps_exclude_each_other() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let (db, try_lock) = (cluster.client().await, ["lock", "lock", "--no-wait", "--", "true"]);
    let mut holder = Running::start(&cluster.etcd_endpoints(), "lock lock")?;
    holder.line().await?;
    assert_fails(cluster.cli(&try_lock).await, 3, "is taken");
    holder.interrupt()?;
    wait_for_contenders(&db, 0).await;

    // Each holder makes a directory that must not be there.
    let script = cluster.dir().join("hold");
    std::fs::write(
        &script,
        format!(
            "cd {} && mkdir held && sleep 0.1 && rmdir held && echo done",
            cluster.dir().display()
        ),
    )?;
    let (script, theirs) = (script.to_str().unwrap(), format!("lock lock sh {}", script.display()));
    let contend = async |n: u32| match n % 2 {
        0 => run(&cluster, &theirs).await,
        _ => cluster.cli(&["lock", "lock", "--", "sh", script]).await,
    };
    for outcome in futures::future::join_all((0..10).map(contend)).await {
        assert_eq!(outcome.success(), "done");
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs etcd and etcdctl"]
async fn make_mirror_moves_live_data_from_etcd() -> Result<()> {
    let (etcd, cluster) = (Etcd::start("etcd".as_ref(), 1).await?, Cluster::of(3).start().await);
    let db = cluster.client().await;
    let holds = async |values: [Option<&'static str>; 2]| {
        wait_for("the mirror", async || {
            let found = db.multi_get(["before", "during"]).await?;
            ensure!(found == values.map(|value| value.map(Into::into)), "{found:?}");
            Ok(())
        })
        .await
    };
    etcd.ctl(&["put", "before", "1"]).await.success();
    let _mirror = Running::start(
        &[etcd.leader().await?],
        &format!("make-mirror {}", cluster[2].etcd_endpoint()),
    )?;
    holds([Some("1"), None]).await;
    etcd.ctl(&["put", "during", "2"]).await.success();
    etcd.ctl(&["del", "before"]).await.success();
    holds([None, Some("2")]).await;
    Ok(())
}

#[tokio::test]
#[ignore = "needs etcdctl"]
async fn it_logs_in_over_tls_with_a_token_as_the_password() -> Result<()> {
    let cluster = Cluster::of(1).secured().start().await;
    let (url, credentials) =
        (format!("https://{}", cluster[1].etcd_endpoint()), cluster.credentials());
    let put = async |login: &[&str]| {
        let mut command = etcdctl(std::slice::from_ref(&url));
        Outcome::of(
            command.arg("--cacert").args(&credentials.ca).args(login).args(["put", "key", "value"]),
        )
        .await
    };
    assert_fails(put(&[]).await, 1, "user name is empty");
    assert!(put(&["--user", "root:wrong"]).await.stderr.contains("authentication failed"));
    put(&["--user", &format!("root:{}", credentials.token.as_ref().unwrap())]).await.success();
    Ok(())
}

#[tokio::test]
#[ignore = "needs etcdctl"]
async fn no_call_fails_while_one_endpoint_is_starting() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    // This node stays at its start, as it waits for a peer that never comes.
    let mut starting = Cluster::of(2).stopped();
    starting[1].start();
    wait_for("it to listen", async || {
        super::gateway::send(&starting[1], "GET /livez", "", "").await
    })
    .await;
    let (_, followers) = cluster.roles().await;
    let endpoints = [cluster.etcd_endpoints(), vec![starting[1].etcd_endpoint()]].concat();
    for round in 0..40 {
        if round % 10 == 0 {
            cluster[followers[0]].kill();
            cluster[followers[0]].start();
        }
        let value = round.to_string();
        Outcome::of(etcdctl(&endpoints).args(["put", "key", &value])).await.success();
        let mut watch = Running::start(&endpoints, &format!("watch key --rev {}", round + 2))?;
        assert_eq!(
            [watch.line().await?, watch.line().await?, watch.line().await?],
            ["PUT", "key", &value]
        );
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs etcdctl"]
async fn leases_are_kept_alive_through_another_node_when_theirs_is_cut_off() -> Result<()> {
    let cluster = Cluster::of(3).proxied().start().await;
    let ((leader, followers), mut holders) = (cluster.roles().await, Vec::new());
    let db = cluster.client_of(&[leader]).await;
    // Each client picks one of its two endpoints.
    let endpoints = [cluster[followers[0]].etcd_endpoint(), cluster[followers[1]].etcd_endpoint()];
    for _ in 0..8 {
        let lease = db.grant_lease(Duration::from_secs(10)).await?;
        let mut holder = Running::start(&endpoints, &format!("lease keep-alive {lease:x}"))?;
        holder.line().await?;
        holders.push(holder);
    }
    cluster.network().isolate(followers[0]);
    // Four renewals take longer than the TTL.
    for holder in &mut holders {
        for _ in 0..4 {
            assert!(holder.line().await?.ends_with("keepalived with TTL(10)"));
        }
    }
    assert_eq!(db.leases().await?.len(), holders.len());
    Ok(())
}
