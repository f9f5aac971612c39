//! `neap lock`, around shell commands.

use std::{fs, process::Stdio};

use anyhow::{Context, Result, ensure};
use neap_cluster_tests::{Cluster, neap, wait_for, within_patience};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};

use crate::{checks::assert_fails, locks::wait_for_contenders};

/// Runs `script` under the lock, in the cluster's directory. It has the binary in `$NEAP`.
fn locked(cluster: &Cluster, ttl: &str, script: &str) -> Result<Child> {
    let mut command = Command::from(neap());
    command
        .args(["lock", "lock", "--ttl", ttl, "--", "sh", "-c", script])
        .env("NEAP", neap().get_program())
        .env("NEAP_ENDPOINTS", cluster.endpoints().join(","))
        .current_dir(cluster.dir())
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .kill_on_drop(true);
    Ok(command.spawn()?)
}

/// Waits in a script for the test to make this file. It gives up if the test has ended.
fn until(file: &str) -> String {
    format!("while [ ! -e {file} ] && [ -e notes ]; do sleep 0.05; done")
}

async fn wait_for_notes(cluster: &Cluster, expected: &str) {
    wait_for(&format!("the notes to be {expected:?}"), async || {
        let notes = fs::read_to_string(cluster.dir().join("notes"))?;
        ensure!(notes == expected, "they are {notes:?}");
        Ok(())
    })
    .await
}

fn send(child: &Child, signal: Signal) -> Result<()> {
    let pid = child.id().and_then(|id| Pid::from_raw(id as i32)).context("it has ended")?;
    Ok(kill_process(pid, signal)?)
}

async fn exit_code(mut child: Child) -> Result<Option<i32>> {
    Ok(within_patience("neap lock to exit", child.wait()).await?.code())
}

#[tokio::test]
async fn two_commands_stay_apart_across_a_kill_of_the_leader() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let db = cluster.client().await;
    let script = |name| {
        let write = format!("$NEAP put {name} $NEAP_FENCE --fenced --timeout 60s");
        format!("echo {name} in >>notes; {}; {write}; echo {name} out >>notes; exit 7", until("go"))
    };
    let first = locked(&cluster, "30s", &script("a"))?;
    wait_for_notes(&cluster, "a in\n").await;
    let second = locked(&cluster, "30s", &script("b"))?;
    wait_for_contenders(&db, 2).await;
    assert_fails(cluster.cli(&["lock", "lock", "--no-wait", "--", "true"]).await, 3, "is taken");

    let leader = cluster.leader().await;
    cluster[leader].kill();
    cluster.leader().await;
    fs::write(cluster.dir().join("go"), "")?;
    assert_eq!((exit_code(first).await?, exit_code(second).await?), (Some(7), Some(7)));
    wait_for_notes(&cluster, "a in\na out\nb in\nb out\n").await;
    let fence =
        async |key| -> Result<u64> { Ok(cluster.cli(&["get", key]).await.success().parse()?) };
    assert!(fence("a").await? < fence("b").await?);
    assert_eq!((db.count(..).await?, db.leases().await?.len()), (2, 0), "something is left behind");
    Ok(())
}

#[tokio::test]
async fn signals_are_passed_on_and_no_ending_leaves_a_lock() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    // SIGINT and SIGHUP would stay ignored if the tests were started in the background.
    let script = format!("trap 'echo told >>notes' USR1; echo in >>notes; {}", until("never"));
    let holder = locked(&cluster, "10m", &script)?;
    wait_for_notes(&cluster, "in\n").await;
    let waiter = locked(&cluster, "10m", "echo the waiter ran >>notes")?;
    wait_for_contenders(&db, 2).await;

    send(&waiter, Signal::TERM)?;
    assert_eq!(exit_code(waiter).await?, Some(143));
    send(&holder, Signal::USR1)?;
    wait_for_notes(&cluster, "in\ntold\n").await;
    send(&holder, Signal::TERM)?;
    assert_eq!(exit_code(holder).await?, Some(143));
    let missing = cluster.cli(&["lock", "lock", "--no-wait", "--", "no-such-program"]).await;
    assert_fails(missing, 127, "no-such-program");
    assert_eq!((db.count(..).await?, db.leases().await?.len()), (0, 0), "something is left behind");
    Ok(())
}

#[tokio::test]
async fn a_frozen_holder_is_fenced_off_and_its_command_is_stopped_when_it_wakes() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let write = "$NEAP put guarded stale --fenced; echo put $? >>notes";
    let script = format!("echo in >>notes; {}; {write}; {}", until("go"), until("never"));
    let holder = locked(&cluster, "4s", &script)?;
    wait_for_notes(&cluster, "in\n").await;
    send(&holder, Signal::STOP)?;

    assert_eq!(exit_code(locked(&cluster, "60s", "touch go")?).await?, Some(0));
    wait_for_notes(&cluster, "in\nput 3\n").await;
    send(&holder, Signal::CONT)?;
    assert_eq!(exit_code(holder).await?, Some(4));
    assert_eq!(cluster.client().await.count(..).await?, 0);
    Ok(())
}
