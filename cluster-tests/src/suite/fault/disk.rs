//! Faults of the disk: slowness, hangs, errors, no space, and no power.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rand::{Rng, seq::IndexedRandom};

use super::Scene;
use crate::{Ailment, Node, wait_for};

pub const VOLUME_BYTES: u64 = 384 << 20;
/// Well under the quarter of its filesystem at which a node refuses new values.
const LEFT_FREE_BYTES: u64 = VOLUME_BYTES / 12;

/// A node that is cut off writes nothing, and so may never meet the error.
const FAILURE_PATIENCE: Duration = Duration::from_secs(3);

/// On a minority, or at times on every node.
pub async fn slow(scene: &mut Scene<'_>) -> Result<()> {
    let delay = Duration::from_millis(scene.rng.random_range(50..500));
    let ids = if scene.rng.random_ratio(1, 3) { scene.lineup() } else { scene.minority() };
    scene.note(format!("{delay:?} on {ids:?}"));
    for id in ids.into_iter().filter(|id| !scene.hung_disks.contains(id)) {
        scene.cluster[id].afflict_disk("", Ailment::SlowSyncs(delay));
        scene.slow_disks.push(id);
    }
    Ok(())
}

pub async fn hang(scene: &mut Scene<'_>) -> Result<()> {
    let ailment =
        *[Ailment::HungSyncs, Ailment::HungWrites].choose(&mut scene.rng).expect("there are two");
    scene.note(format!("{ailment:?}"));
    for id in scene.running_minority() {
        scene.cluster[id].afflict_disk("", ailment);
        scene.hung_disks.push(id);
    }
    Ok(())
}

/// A node that meets an error must stop, and say on which file.
pub async fn fail(scene: &mut Scene<'_>) -> Result<()> {
    let ailment = *[Ailment::FailingSyncs, Ailment::FailingWrites]
        .choose(&mut scene.rng)
        .expect("there are two");
    let part = *["", "wal", "state"].choose(&mut scene.rng).expect("there are three");
    scene.note(format!("{ailment:?} in /{part}"));
    let (ids, began) = (scene.running_minority(), Instant::now());
    ids.iter().for_each(|&id| scene.cluster[id].afflict_disk(part, ailment));
    for id in ids {
        let node = &mut scene.cluster[id];
        while !node.has_exited() && began.elapsed() < FAILURE_PATIENCE {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        if let Some(status) = node.reap() {
            let (log, dir) = (node.log(), node.data_dir().display().to_string());
            let last = log.lines().rfind(|line| line.starts_with("error")).unwrap_or_default();
            ensure!(
                status.code() == Some(8) && last.contains(&dir),
                "node {id} ended with {status}: {last}"
            );
        }
        node.cure_disk();
    }
    Ok(())
}

pub async fn fill(scene: &mut Scene<'_>) -> Result<()> {
    for id in scene.running_minority() {
        let node = &scene.cluster[id];
        node.fill_disk(LEFT_FREE_BYTES);
        scene.full_disks.push(id);
        // On a hung disk it cannot take the measure.
        if scene.hung_disks.contains(&id) {
            continue;
        }
        wait_for(&format!("node {id} to be out of space"), async || {
            ensure!(node.status().await?.out_of_space, "it has not noticed");
            Ok(())
        })
        .await;
    }
    Ok(())
}

pub async fn cut_power(scene: &mut Scene<'_>) -> Result<()> {
    let ids = scene.running_minority();
    scene.cluster.cut_power(&ids);
    Ok(())
}

/// With no survivor to copy from, only what was synced can come back.
pub async fn cut_all_power(scene: &mut Scene<'_>) -> Result<()> {
    let ids: Vec<_> = scene.cluster.members().map(Node::id).collect();
    scene.cluster.cut_power(&ids);
    scene.frozen.clear();
    Ok(())
}
