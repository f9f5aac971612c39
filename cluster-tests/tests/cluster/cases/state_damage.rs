//! A node whose stored state is damaged, or differs from the others', gives no wrong answer and mends itself.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use neap_client::{Batch, ErrorKind};
use neap_cluster_tests::{Cluster, ENGINES, Node, NodeId, wait_for};
use neap_proto::v1;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::checks::{assert_exits, assert_verified, diverge};

const LARGE_VALUES: u8 = 5;
const MENDED: &str = "replaced the damaged state with a copy";

fn current_state(node: &Node) -> Result<PathBuf> {
    let state = node.data_dir().join("state");
    Ok(state.join(fs::read_to_string(state.join("current"))?.trim()))
}

fn files_under(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir)? {
        match entry?.path() {
            dir if dir.is_dir() => files.extend(files_under(&dir)?),
            file => files.push(file),
        }
    }
    files.sort();
    Ok(files)
}

/// A copy of the state adds a number to the name of a journal's directory.
fn is_in_journal(file: &Path, name: &str) -> bool {
    file.parent().and_then(Path::file_stem).is_some_and(|stem| stem == name)
}

/// Flips a bit in the written part of one of the engine's files. Half of the flips go near the end of the largest,
/// where the newest data is, and half anywhere in any file.
fn flip_a_bit(node: &Node, rng: &mut StdRng) -> Result<String> {
    let state = current_state(node)?;
    let mut files = Vec::new();
    for path in files_under(&state)? {
        let is_journal = is_in_journal(&path, "history") || is_in_journal(&path, "outcomes");
        let file = fs::File::open(&path)?;
        if !is_journal && let Ok(written) = rustix::fs::seek(&file, rustix::fs::SeekFrom::Hole(0)) {
            let mut tail = vec![0; written.min(1 << 20) as usize];
            let start = written as usize - tail.len();
            file.read_exact_at(&mut tail, start as u64)?;
            files.extend(tail.iter().rposition(|&byte| byte != 0).map(|last| (start + last, path)));
        }
    }
    let largest = files.iter().max().context("the engine has no files")?;
    let ((last, path), reach) = match rng.random_range(0..4) {
        0 | 1 => (files.choose(rng).unwrap_or(largest), usize::MAX),
        2 => (largest, 1 << 20),
        _ => (largest, 32 << 10),
    };
    let (at, bit) = (rng.random_range(last.saturating_sub(reach)..=*last), rng.random_range(0..8));
    let file = fs::File::options().read(true).write(true).open(path)?;
    let mut byte = [0];
    file.read_exact_at(&mut byte, at as u64)?;
    file.write_all_at(&[byte[0] ^ 1 << bit], at as u64)?;
    Ok(format!("bit {bit} at {at} of {}", path.display()))
}

/// Reads everything through the node until it has given the right answer with a state that it has scrubbed.
async fn wait_until_sound(node: &Node, expected: &BTreeMap<Bytes, Bytes>, flip: &str) {
    wait_for(&format!("node {} to mend {flip}", node.id()), async || {
        let (_, metrics) = node.http("GET", "/metrics", None).await?;
        // The large values come last, and take too long to read each time.
        let scrubbed = metrics.contains("\nneap_scrubs_total 1");
        let limit = expected.len() - if scrubbed { 0 } else { LARGE_VALUES.into() };
        let entries = node
            .kv()
            .entries(v1::ScanRequest { limit: limit as u64, ..Default::default() })
            .await?;
        let found = entries.iter().map(|entry| (&entry.key, &entry.value));
        assert!(found.eq(expected.iter().take(limit)), "a wrong answer after {flip}");
        ensure!(scrubbed, "it has not been scrubbed");
        Ok(())
    })
    .await;
}

async fn survives_flips(engine: &str, flips: usize) -> Result<()> {
    const VICTIM: NodeId = 3;
    let builder = Cluster::of(3).flag("--engine", engine).flag("--history", "5s");
    let mut cluster = builder.flag("--log-retain", "256KiB").start().await;
    let db = cluster.client_of(&[1, 2]).await;
    let (mut rng, mut expected) = (StdRng::seed_from_u64(1), BTreeMap::<Bytes, Bytes>::new());
    // Enough that fjall keeps some in tables, and not all in its journal.
    for number in 0..LARGE_VALUES {
        let (key, value) = (format!("large/{number}"), vec![number; 2 << 20]);
        db.put(&key, &value).await?;
        expected.insert(key.into(), value.into());
    }
    for round in 0..flips {
        let mut batch = Batch::new();
        for _ in 0..if round == 0 { 1500 } else { 60 } {
            let number = rng.random_range(0..1000);
            let mut value = vec![0; if number % 100 == 0 { 8000 } else { 200 }];
            rng.fill(&mut value[..]);
            batch = batch.put(format!("key/{number:03}"), &value);
            expected.insert(format!("key/{number:03}").into(), value.into());
        }
        db.write(batch).await?;
        cluster[VICTIM].kv().now().await.ok();
        match round % 3 {
            2 => cluster[VICTIM].kill(),
            _ => drop(cluster[VICTIM].terminate().await),
        }
        let flip = flip_a_bit(&cluster[VICTIM], &mut rng)?;

        // It replays these on the damaged state, and must reach the same verdicts.
        let key = expected.keys().nth(round % 500).context("there are keys")?.clone();
        let version = db.get_entry(&key).await?.context("it is present")?.version;
        let refused = db.write(Batch::new().if_absent(&key).put(&key, "wrong")).await.unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::ConditionFailed);
        db.write(Batch::new().if_version(&key, version).put(&key, "right")).await?;
        expected.insert(key, "right".into());
        cluster[VICTIM].start();
        wait_until_sound(&cluster[VICTIM], &expected, &flip).await;
    }
    let log = cluster[VICTIM].log();
    let mended = log.matches(MENDED).count();
    println!("{engine}: {mended} of {flips} flips reached data in use, and were mended by a copy");
    assert!(mended > 0 && !log.contains("diverged"));
    assert_verified(&cluster).await;
    Ok(())
}

/// `NEAP_FLIPS` sets how many, on each engine.
#[tokio::test]
async fn flipped_bits_in_an_engines_files_give_no_wrong_answer() -> Result<()> {
    let flips = std::env::var("NEAP_FLIPS").map_or(Ok(8), |flips| flips.parse())?;
    let [sled, fjall] = ENGINES.map(|engine| survives_flips(engine, flips));
    tokio::try_join!(sled, fjall).map(drop)
}

/// Stops the node, and damages an old version that only a read in the past would need.
async fn damage_the_history(node: &mut Node) -> Result<()> {
    node.terminate().await;
    let mut files = files_under(&current_state(node)?)?.into_iter();
    let path = files.find(|file| is_in_journal(file, "history")).context("there is no history")?;
    let mut bytes = fs::read(&path)?;
    let at =
        bytes.windows(3).position(|window| window == b"old").context("it is in the history")?;
    bytes[at] ^= 1;
    Ok(fs::write(path, bytes)?)
}

#[tokio::test]
async fn the_scrub_finds_damage_that_nobody_reads_and_the_node_mends_it_without_a_quorum()
-> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let db = cluster.client().await;
    let past = db.put("key", "old").await?;
    db.put("key", "new").await?;
    cluster.agreed_contents().await;
    damage_the_history(&mut cluster[2]).await?;
    cluster[3].kill();
    // It remembers the members, and needs no more than one of them.
    cluster[2].unset_flag("--peers");
    cluster[2].start();
    wait_for("the copy", async || {
        cluster[2].log().contains(MENDED).then_some(()).context("not yet")
    })
    .await;
    assert!(cluster[2].log().contains("the stored state is damaged"));
    cluster.leader().await;
    let then = cluster.client_of(&[2]).await.snapshot_at(past).await?;
    assert_eq!(then.get("key").await?.as_deref(), Some(&b"old"[..]));
    Ok(())
}

#[tokio::test]
async fn a_lone_node_stops_with_the_remedy_and_keeps_its_files() -> Result<()> {
    let mut cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    db.put("key", "old").await?;
    db.put("key", "new").await?;
    damage_the_history(&mut cluster[1]).await?;
    let state = current_state(&cluster[1])?;
    for _ in 0..2 {
        cluster[1].start();
        assert_exits(&mut cluster[1], 8, &["damaged", "No other node has a copy", "neap restore"])
            .await;
    }
    assert!(current_state(&cluster[1])? == state && state.join("db").exists());
    Ok(())
}

#[tokio::test]
async fn a_replica_that_has_diverged_stops_serving_and_mends_itself() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let value = diverge(&mut cluster, 3).await?;
    wait_for("the copy", async || {
        cluster[3].log().contains(MENDED).then_some(()).context("not yet")
    })
    .await;
    assert!(cluster[3].log().contains("the state has diverged"));
    assert!(!cluster[1].log().contains("diverged") && !cluster[2].log().contains("diverged"));
    assert_eq!(cluster.agreed_contents().await.pop().map(|entry| entry.value), Some(value));
    Ok(())
}
