//! Faults of the disk: no space, and no power.

use anyhow::{Result, ensure};

use super::Scene;
use crate::{Node, wait_for};

pub const VOLUME_BYTES: u64 = 384 << 20;
/// Well under the quarter of its filesystem at which a node refuses new values.
const LEFT_FREE_BYTES: u64 = VOLUME_BYTES / 12;

pub async fn fill(scene: &mut Scene<'_>) -> Result<()> {
    for id in scene.running_minority() {
        let node = &scene.cluster[id];
        node.fill_disk(LEFT_FREE_BYTES);
        scene.full_disks.push(id);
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
