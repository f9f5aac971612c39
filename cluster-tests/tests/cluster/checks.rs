//! Steps and assertions that several stories share.

use std::{fs, io, path::Path};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use neap_cluster_tests::{
    Cluster, Node, NodeId, Outcome,
    stub::{batch, put},
    wait_for, within_patience,
};
use serde_json::Value;

/// Checks a command's exit code, and that its message has these words.
#[track_caller]
pub fn assert_fails(outcome: Outcome, code: i32, saying: &str) {
    assert!(outcome.code == Some(code) && outcome.stderr.contains(saying), "{outcome:?}");
}

/// Waits for a node to exit by itself with this code, and with all of these words in its last line.
pub async fn assert_exits(node: &mut Node, code: i32, saying: &[&str]) {
    let status = node.exited().await;
    let log = node.log();
    let last = log.lines().last().unwrap_or_default();
    assert_eq!(status.code(), Some(code), "{last}");
    saying.iter().for_each(|words| assert!(last.contains(words), "`{last}` lacks `{words}`"));
}

/// Runs `neap member VERB ID`.
pub async fn member(cluster: &Cluster, verb: &str, id: NodeId) -> Outcome {
    cluster.cli(&["member", verb, &id.to_string(), "--timeout", "60s"]).await
}

/// Lays out a node and adds it as a learner, without starting it.
pub async fn add_learner(cluster: &mut Cluster) -> NodeId {
    let id = cluster.new_node();
    let address = cluster.peer_address(id);
    cluster.cli(&["member", "add", &id.to_string(), &address, "--timeout", "60s"]).await.success();
    id
}

/// Adds a node, starts it and promotes it.
pub async fn add_voter(cluster: &mut Cluster) -> NodeId {
    let id = add_learner(cluster).await;
    cluster[id].start();
    member(cluster, "promote", id).await.success();
    id
}

/// Waits until `neap member list` shows just these voters and learners, through every node that is up.
pub async fn assert_members(cluster: &Cluster, voters: &[NodeId], learners: &[NodeId]) {
    let voters = voters.iter().map(|&id| (Some(id), Some(true)));
    let mut expected: Vec<_> =
        voters.chain(learners.iter().map(|&id| (Some(id), Some(false)))).collect();
    expected.sort();
    for node in cluster.up() {
        wait_for(&format!("node {} to list {expected:?}", node.id()), async || {
            let listed: Value =
                serde_json::from_str(&node.cli(&["member", "list", "--json"]).await.stdout)?;
            let members = listed["members"].as_array().into_iter().flatten();
            let members = members.map(|member| (member["id"].as_u64(), member["voter"].as_bool()));
            ensure!(members.eq(expected.iter().copied()), "{listed}");
            Ok(())
        })
        .await;
    }
}

/// Checks that `neap verify` finds every member's replica equal.
pub async fn assert_verified(cluster: &Cluster) {
    cluster.leader().await;
    let verified = cluster.cli(&["verify"]).await;
    assert!(verified.success().starts_with("equal"), "{verified:?}");
}

/// Writes until no node that is up has any of today's log left. `--log-retain` must be small.
pub async fn outrun_the_log(cluster: &Cluster) -> Result<()> {
    let leader = &cluster[cluster.leader().await];
    let (last, mut kv) = (leader.status().await?.applied_index, leader.kv());
    wait_for("the logs to be trimmed", async || {
        for n in 0..4_u8 {
            kv.apply(batch([put(format!("filler/{n}"), [n; 16 << 10])])).await?;
        }
        ensure!(cluster.statuses().await?.iter().all(|node| node.first_log_index > last + 1));
        Ok(())
    })
    .await;
    Ok(())
}

/// Copies the files of a node that is not running.
pub fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        match entry.file_type()?.is_dir() {
            true => copy_tree(&entry.path(), &to.join(entry.file_name()))?,
            false => drop(fs::copy(entry.path(), to.join(entry.file_name()))?),
        }
    }
    Ok(())
}

/// Has node `id` apply a put with another value than the others did, and returns the right one. Nothing that
/// the node has stored fails a checksum.
pub async fn diverge(cluster: &mut Cluster, id: NodeId) -> Result<Bytes> {
    /// CRC-32's polynomial, which leaves the checksum of whatever it is added to as it was.
    const UNSEEN_CHANGE: [u8; 5] = [0x41, 0x06, 0x71, 0xdb, 0x01];
    const VALUE: &[u8] = b"the value of the last key";
    let (state, earlier) =
        (cluster[id].data_dir().join("state"), cluster.dir().join("earlier-state"));
    cluster[id].terminate().await;
    copy_tree(&state, &earlier)?;
    cluster.start_all().await;
    cluster.client().await.put("the last key", VALUE).await?;
    cluster.agreed_contents().await;
    cluster[id].terminate().await;

    fs::remove_dir_all(&state)?;
    copy_tree(&earlier, &state)?;
    let path = cluster[id].data_dir().join("wal/0000000000000001.wal");
    let mut log = fs::read(&path)?;
    let at =
        log.windows(VALUE.len()).position(|window| window == VALUE).context("it is in the log")?;
    log[at..].iter_mut().zip(UNSEEN_CHANGE).for_each(|(byte, change)| *byte ^= change);
    fs::write(path, log)?;
    cluster[id].start();
    Ok(VALUE.into())
}

/// The document that Chromium has made of `url`, once it has loaded. The host `elsewhere.test` is
/// loopback.
pub async fn page_in_browser(cluster: &Cluster, url: &str, flags: &[&str]) -> String {
    let mut browser = tokio::process::Command::new("chromium");
    browser
        .args(["--headless", "--no-sandbox", "--disable-gpu", "--dump-dom"])
        .args(flags)
        // It is to reach the test's own servers and nothing else.
        .args([
            "--disable-background-networking",
            "--no-proxy-server",
            "--host-resolver-rules=MAP elsewhere.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ])
        .arg(format!("--user-data-dir={}", cluster.dir().join("browser").display()))
        .arg(url);
    within_patience("the browser", Outcome::of(&mut browser)).await.success().into()
}
