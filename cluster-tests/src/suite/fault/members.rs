//! Changes that an operator makes under load: to who belongs, and to who leads.

use anyhow::{Context, Result};
use rand::Rng;

use super::Scene;

/// Swaps a member for a new node: either a live one after its successor votes, or a dead one first.
pub async fn replace(scene: &mut Scene<'_>) -> Result<()> {
    let ids = scene.lineup();
    let old = ids[0];
    let new = if ids.len() > 2 && scene.rng.random() {
        scene.note(format!("{old} is killed first"));
        scene.cluster[old].kill();
        scene.cluster.remove(old).await?;
        scene.cluster.add_voter().await?
    } else {
        let new = scene.cluster.add_voter().await?;
        scene.cluster.remove(old).await?;
        new
    };
    scene.note(format!("{new} replaces {old}, where {} led", scene.leader));
    scene.leader = scene.cluster.leader().await;
    scene.routes.refresh(scene.cluster).await
}

pub async fn transfer_leader(scene: &mut Scene<'_>) -> Result<()> {
    let others = scene.lineup().into_iter().find(|&id| id != scene.leader);
    let to = others.context("there is no other node to lead")?;
    scene.note(format!("from {} to {to}", scene.leader));
    scene.leader = scene.cluster.client().await.transfer_leader(Some(to)).await?;
    Ok(())
}
