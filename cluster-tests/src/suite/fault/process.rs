//! Faults of the process: signals.

use anyhow::{Result, ensure};

use super::Scene;

pub async fn kill(scene: &mut Scene<'_>) -> Result<()> {
    for id in scene.running_minority() {
        scene.cluster[id].kill();
    }
    Ok(())
}

pub async fn kill_all(scene: &mut Scene<'_>) -> Result<()> {
    scene.cluster.kill_all();
    scene.frozen.clear();
    Ok(())
}

pub async fn freeze(scene: &mut Scene<'_>) -> Result<()> {
    for id in scene.running_minority() {
        scene.cluster[id].freeze();
        scene.frozen.push(id);
    }
    Ok(())
}

pub async fn terminate(scene: &mut Scene<'_>) -> Result<()> {
    for id in scene.running_minority() {
        let status = scene.cluster[id].terminate().await;
        ensure!(status.success(), "node {id} ended with {status} on SIGTERM");
    }
    Ok(())
}
