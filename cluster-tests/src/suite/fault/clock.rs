//! Faults of the wall clock. Only a minority is ever wrong, since cluster time is the median.

use std::time::Duration;

use anyhow::{Result, ensure};
use rand::{Rng, seq::IndexedRandom};
use tokio::time::sleep;

use super::Scene;
use crate::{NodeId, wait_for};

/// From about the history that the cluster keeps, past the life of a request id, to a year.
const OFFSETS_S: [i64; 5] = [5, 150, 3600, 86_400, 365 * 86_400];
const JUMPS: usize = 10;

pub async fn skew(scene: &mut Scene<'_>) -> Result<()> {
    for id in victims(scene) {
        let offset_s = set_wrong(scene, id);
        wait_for(&format!("node {id} to show a skew of {offset_s} s"), async || {
            let shown_ms = scene.cluster[id].status().await?.clock_skew_ms;
            ensure!((shown_ms - offset_s * 1000).abs() < 2000, "it shows {shown_ms} ms");
            Ok(())
        })
        .await;
    }
    Ok(())
}

pub async fn jump(scene: &mut Scene<'_>) -> Result<()> {
    let ids = victims(scene);
    for _ in 0..JUMPS {
        for &id in &ids {
            set_wrong(scene, id);
        }
        sleep(Duration::from_millis(scene.rng.random_range(10..250))).await;
    }
    Ok(())
}

/// The same nodes for every clock fault of an episode, or two minorities could make a majority.
fn victims(scene: &mut Scene<'_>) -> Vec<NodeId> {
    if scene.wrong_clocks.is_empty() {
        scene.wrong_clocks = scene.minority();
    }
    scene.wrong_clocks.clone()
}

fn set_wrong(scene: &mut Scene<'_>, id: NodeId) -> i64 {
    let size = OFFSETS_S.choose(&mut scene.rng).expect("there are offsets");
    let offset_s = if scene.rng.random() { *size } else { -size };
    scene.cluster[id].skew_clock(offset_s);
    scene.note(format!("{id}: {offset_s:+} s"));
    offset_s
}
