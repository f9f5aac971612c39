//! Faults of the wall clock.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;

use super::{Scene, any_of};
use crate::{log, machine::clock};

/// From less than the history that the cluster keeps, past the life of a request id, to a year.
const OFFSETS_S: [i64; 6] = [1, 5, 150, 3600, 86_400, 365 * 86_400];

fn any_offset_ms() -> i64 {
    1000 * any_of(OFFSETS_S)
}

/// The same minority for every such fault of an episode. If most clocks were ahead, time would really have passed.
pub async fn skew(scene: &mut Scene) -> Result<bool> {
    if scene.wrong_clocks.is_empty() {
        scene.wrong_clocks = scene.minority();
    }
    for &id in &scene.wrong_clocks {
        let offset_ms = if rand::random() { any_offset_ms() } else { -any_offset_ms() };
        log::note(format_args!("  {id}: {offset_ms:+} ms"));
        clock::skew(id, offset_ms);
    }
    Ok(true)
}

pub async fn jump(scene: &mut Scene) -> Result<bool> {
    for _ in 0..6 {
        skew(scene).await?;
        sleep(Duration::from_millis(rand::random_range(10..250))).await;
    }
    Ok(true)
}

/// On a majority, or on all.
pub async fn go_back(scene: &mut Scene) -> Result<bool> {
    let (mut ids, offset_ms) = (scene.lineup(), -any_offset_ms());
    ids.truncate(rand::random_range(ids.len() / 2 + 1..=ids.len()));
    log::note(format_args!("  {ids:?}: {offset_ms} ms"));
    ids.into_iter().for_each(|id| clock::skew(id, offset_ms));
    Ok(true)
}
