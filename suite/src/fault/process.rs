//! Faults that end or stop a process.

use anyhow::Result;
use rand::Rng;

use super::{Ailment, Backend, Crash, Death, Errors, NodeId, Operation, Scene};

fn end(scene: &mut Scene<impl Backend>, ids: &[NodeId], death: Death) -> Result<bool> {
    let any_runs = scene.runs_any(ids);
    scene.backend.end(ids, death);
    Ok(any_runs || death == Death::PowerCut)
}

pub async fn kill(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let ids = scene.minority();
    end(scene, &ids, Death::Kill)
}

pub async fn kill_all(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let ids = scene.lineup();
    end(scene, &ids, Death::Kill)
}

pub async fn cut_power(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let ids = scene.minority();
    end(scene, &ids, Death::PowerCut)
}

/// With no survivor to copy from, only what was synced can come back.
pub async fn cut_all_power(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let ids = scene.lineup();
    end(scene, &ids, Death::PowerCut)
}

pub async fn terminate(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let ids = scene.minority();
    let any_runs = scene.runs_any(&ids);
    for id in ids {
        scene.backend.terminate(id).await?;
    }
    Ok(any_runs)
}

pub async fn freeze(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let ids = scene.minority();
    ids.iter().for_each(|&id| scene.backend.freeze(id, true));
    Ok(scene.runs_any(&ids))
}

/// A crash within `most_operations`, or at one of the next few of a rare kind.
fn any_crash(scene: &mut Scene<impl Backend>, most_operations: u32) -> Crash {
    let death = scene.any_of([Death::Kill, Death::PowerCut, Death::PowerCut]);
    let of = Some(scene.any_of(Operation::ALL)).filter(|of| of.is_rare());
    let after = scene.rng.random_range(0..if of.is_some() { 4 } else { most_operations });
    Crash { of, after, death }
}

/// Has each crash within `most_operations`, and again and again while it recovers.
async fn crash_repeatedly(
    scene: &mut Scene<impl Backend>,
    ids: &[NodeId],
    most_operations: u32,
) -> Result<bool> {
    for _ in 0..scene.rng.random_range(1..6) {
        for &id in ids {
            let crash = any_crash(scene, most_operations);
            scene.backend.afflict(&[id], Ailment::Crash(crash)).await?;
        }
        scene.pause(50..300).await;
    }
    Ok(true)
}

pub async fn crash_at_disk_operation(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let (ids, most_operations) = (scene.minority_or_all(), scene.any_of([30, 200]));
    crash_repeatedly(scene, &ids, most_operations).await
}

/// A process that is killed, or whose sync fails, leaves changes that the next one sees and the disk lacks. Only a
/// power cut shows whether that one has built on them.
pub async fn cut_power_after_restart(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let ids = scene.minority_or_all();
    for &id in &ids {
        let ailment = if scene.rng.random() {
            Ailment::Crash(Crash { death: Death::Kill, ..any_crash(scene, 100) })
        } else {
            let of =
                scene.any_of([Operation::Sync, Operation::SyncDirectory, Operation::FlushEngine]);
            let one_in = if of.is_rare() { 2 } else { 20 };
            Ailment::Errors(Errors { of, no_space: false, one_in, left: 1 })
        };
        scene.afflict(&[id], ailment).await?;
    }
    scene.pause(300..1500).await;
    end(scene, &ids, Death::PowerCut)
}

/// With no leader, what the others next write is a vote.
pub async fn crash_in_election(scene: &mut Scene<impl Backend>) -> Result<bool> {
    scene.backend.freeze(scene.leader, true);
    scene.pause(150..250).await;
    for id in scene.lineup() {
        if id != scene.leader && scene.rng.random_ratio(2, 3) {
            let after = scene.rng.random_range(0..8);
            let crash = Crash { of: None, after, ..any_crash(scene, 8) };
            scene.afflict(&[id], Ailment::Crash(crash)).await?;
        }
    }
    scene.pause(900..1100).await;
    scene.backend.freeze(scene.leader, false);
    Ok(true)
}

/// Starts a new cluster, whose nodes crash while they set up their directories and form it.
pub async fn crash_while_starting(backend: impl Backend, seed: u64) -> Result<()> {
    let mut ids = backend.members();
    let scene = &mut Scene::new(backend, ids[0], seed);
    ids.iter().for_each(|&id| scene.backend.start(id));
    crash_repeatedly(scene, &ids, 80).await?;
    scene.backend.mend().await;
    scene.pause(0..1000).await;
    ids.retain(|_| scene.rng.random());
    end(scene, &ids, Death::PowerCut).map(drop)
}
