//! Faults of the wall clock.

use anyhow::{Context, Result, ensure};
use rand::Rng;

use super::{Backend, NodeId, Scene};
use crate::{PATIENCE, wait_for};

/// From less than the history that the cluster keeps, past the life of a request id, to a year.
const OFFSETS_S: [i64; 6] = [1, 5, 150, 3600, 86_400, 365 * 86_400];

pub async fn skew<B: Backend>(scene: &mut Scene<B>) -> Result<bool> {
    for (id, offset_s) in set_wrong(scene).into_iter().filter(|_| B::IS_ORDERLY) {
        wait_for(&format!("node {id} to show a skew of {offset_s} s"), async || {
            let status = scene.backend.client_of(&[id], PATIENCE).await?.status().await?;
            let node = status.nodes.iter().find(|node| node.id == id);
            let shown_ms = node.context("it is not in its own status")?.clock_skew_ms;
            ensure!((shown_ms - offset_s * 1000).abs() < 2000, "it shows {shown_ms} ms");
            Ok(())
        })
        .await;
    }
    Ok(true)
}

pub async fn jump(scene: &mut Scene<impl Backend>) -> Result<bool> {
    for _ in 0..scene.rng.random_range(4..=10) {
        set_wrong(scene);
        scene.pause(10..250).await;
    }
    Ok(true)
}

/// On a majority, or on all.
pub async fn go_back(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let (mut ids, offset_s) = (scene.lineup(), -scene.any_of(OFFSETS_S));
    ids.truncate(scene.rng.random_range(ids.len() / 2 + 1..=ids.len()));
    scene.backend.note(format!("{ids:?}: {offset_s} s"));
    ids.into_iter().for_each(|id| scene.skew_clock(id, offset_s));
    Ok(true)
}

/// The same minority all through an episode. If most clocks were ahead, time would really have passed.
fn set_wrong(scene: &mut Scene<impl Backend>) -> Vec<(NodeId, i64)> {
    if scene.clock_victims.is_empty() {
        scene.clock_victims = scene.minority();
    }
    let mut offsets = Vec::new();
    for id in scene.clock_victims.clone() {
        let offset_s = scene.any_of(OFFSETS_S) * scene.any_of([-1, 1]);
        scene.backend.note(format!("{id}: {offset_s:+} s"));
        scene.skew_clock(id, offset_s);
        offsets.push((id, offset_s));
    }
    offsets
}
