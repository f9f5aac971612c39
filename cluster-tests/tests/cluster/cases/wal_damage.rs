//! A torn tail is dropped and the node rejoins. Damage to synced entries stops it, and says where.

use std::{fs, ops::Range, path::PathBuf};

use anyhow::{Context, Result};
use neap_cluster_tests::{Cluster, Node};

use crate::checks::{assert_exits, assert_verified, copy_tree};

// The layout is in `docs/formats.md`.
const SEGMENT_HEADER_BYTES: usize = 32;
const FRAME_HEADER_BYTES: usize = 28;
const LENGTH_FIELD: usize = 4;

/// A stopped node's only segment.
struct Segment {
    path: PathBuf,
    bytes: Vec<u8>,
    /// Every record, without the seal after the last.
    frames: Vec<Range<usize>>,
}

impl Segment {
    fn of(node: &Node) -> Result<Self> {
        let path = node.data_dir().join("wal/0000000000000001.wal");
        let bytes = fs::read(&path)?;
        let number = |at: usize| u32::from_le_bytes([0, 1, 2, 3].map(|n| bytes[at + n])) as usize;
        let (mut frames, mut at) = (Vec::new(), SEGMENT_HEADER_BYTES);
        while (1..=4).contains(&number(at)) {
            let end = at + FRAME_HEADER_BYTES + number(at + LENGTH_FIELD);
            frames.push(at..end);
            at = end;
        }
        Ok(Self { path, bytes, frames })
    }

    fn frame_with(&self, text: &str) -> Result<Range<usize>> {
        let holds = |frame: &&Range<usize>| {
            self.bytes[(*frame).clone()].windows(text.len()).any(|window| window == text.as_bytes())
        };
        self.frames.iter().find(holds).cloned().context("no frame has the text")
    }
}

async fn cluster_with_twenty_keys() -> Result<Cluster> {
    let cluster = Cluster::of(3).flag("--log-retain", "1MiB").start().await;
    let mut kv = cluster[1].kv();
    for n in 0..20 {
        kv.set(&format!("key/{n:02}"), "value").await?;
    }
    assert_eq!(cluster.agreed_contents().await.len(), 20);
    Ok(cluster)
}

#[tokio::test]
async fn a_flipped_bit_stops_the_node_with_file_and_offset() -> Result<()> {
    let mut cluster = cluster_with_twenty_keys().await?;
    cluster[3].kill();
    let segment = Segment::of(&cluster[3])?;
    let frame = segment.frame_with("key/10")?;
    let length = frame.start + LENGTH_FIELD;

    // In the body; in the length, by one byte and by 16 MiB; in the kind; in the segment's header.
    let flips = [frame.end - 1, length, length + 3, frame.start].map(|at| (at, frame.start));
    for (at, reported) in flips.into_iter().chain([(8, 0)]) {
        let mut damaged = segment.bytes.clone();
        damaged[at] ^= 1;
        fs::write(&segment.path, &damaged)?;
        cluster[3].start();
        let place = format!("{} at offset {reported}:", segment.path.display());
        assert_exits(&mut cluster[3], 8, &[&place, "Replace this node"]).await;
        assert!(fs::read(&segment.path)? == damaged, "the node changed its log");
    }

    fs::write(&segment.path, &segment.bytes)?;
    cluster.start_all().await;
    assert_verified(&cluster).await;
    Ok(())
}

/// Starts `id` again, and checks that it has everything and can be half of a quorum.
async fn assert_rejoins(cluster: &mut Cluster, id: u64) -> Result<()> {
    cluster[id].start();
    assert_verified(cluster).await;
    assert!(cluster[id].log().contains("dropping what follows the last whole record"));
    let (leader, followers) = cluster.roles().await;
    let third = followers.into_iter().find(|&other| other != id).context("three nodes")?;
    cluster[third].kill();
    cluster[leader].kv().set("last", "value").await?;
    assert_eq!(cluster.agreed_contents().await.len(), 21);
    Ok(())
}

#[tokio::test]
async fn a_write_that_was_cut_short_is_dropped() -> Result<()> {
    let mut cluster = cluster_with_twenty_keys().await?;
    let leader = cluster.leader().await;
    cluster[leader].kill();
    let mut segment = Segment::of(&cluster[leader])?;
    let (torn, end) = (segment.frame_with("key/19")?, segment.frames.last().context("frames")?.end);
    segment.bytes.copy_within(torn.start..torn.end - 5, end);
    fs::write(&segment.path, &segment.bytes)?;
    assert_rejoins(&mut cluster, leader).await
}

/// As after a disk that said it had synced, and had not.
fn tear_acknowledged_entries(cluster: &Cluster, id: u64) -> Result<()> {
    let segment = Segment::of(&cluster[id])?;
    Ok(fs::write(&segment.path, &segment.bytes[..segment.frame_with("key/10")?.end - 5])?)
}

#[tokio::test]
async fn a_follower_that_lost_acknowledged_entries_gets_them_again() -> Result<()> {
    let mut cluster = Cluster::of(3).flag("--log-retain", "1MiB").start().await;
    let follower = cluster.roles().await.1[0];
    cluster[follower].terminate().await;
    let early_state = tempfile::tempdir()?;
    let state = cluster[follower].data_dir().join("state");
    copy_tree(&state, early_state.path())?;
    cluster.start_all().await;
    for n in 0..20 {
        cluster[follower].kv().set(&format!("key/{n:02}"), "value").await?;
    }
    cluster.agreed_contents().await;

    // Its engine lost them too, so only the leader remembers that it had them.
    cluster[follower].kill();
    tear_acknowledged_entries(&cluster, follower)?;
    fs::remove_dir_all(&state)?;
    copy_tree(early_state.path(), &state)?;
    assert_rejoins(&mut cluster, follower).await
}

#[tokio::test]
async fn a_follower_whose_engine_is_ahead_of_its_torn_log_rejoins() -> Result<()> {
    let mut cluster = cluster_with_twenty_keys().await?;
    let follower = cluster.roles().await.1[0];
    cluster[follower].terminate().await;
    tear_acknowledged_entries(&cluster, follower)?;
    assert_rejoins(&mut cluster, follower).await
}
