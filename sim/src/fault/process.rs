//! Faults that end or stop a process.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;

use super::{Scene, any_of};
use crate::{
    cluster,
    machine::{
        HostId,
        disk::{self, Crash, Errors, Operation},
        scheduler::{self, Death},
    },
};

fn end(ids: Vec<HostId>, death: Death) -> Result<bool> {
    let any_runs = ids.iter().any(|&id| scheduler::is_alive(id));
    ids.into_iter().for_each(|id| cluster::kill(id, death));
    Ok(any_runs || death == Death::PowerCut)
}

pub async fn kill(scene: &mut Scene) -> Result<bool> {
    end(scene.minority(), Death::Kill)
}

pub async fn kill_all(scene: &mut Scene) -> Result<bool> {
    end(scene.lineup(), Death::Kill)
}

pub async fn cut_power(scene: &mut Scene) -> Result<bool> {
    end(scene.minority(), Death::PowerCut)
}

/// With no survivor to copy from, only what was synced can come back.
pub async fn cut_all_power(scene: &mut Scene) -> Result<bool> {
    end(scene.lineup(), Death::PowerCut)
}

/// It may take long if the disk hangs, and then gives up on a clean stop.
pub async fn terminate(scene: &mut Scene) -> Result<bool> {
    let mut ids = scene.minority();
    ids.retain(|&id| scheduler::is_alive(id));
    ids.iter().for_each(|&id| cluster::terminate(id));
    Ok(!ids.is_empty())
}

pub async fn freeze(scene: &mut Scene) -> Result<bool> {
    let ids = scene.minority();
    ids.iter().for_each(|&id| scheduler::freeze(id, true));
    Ok(ids.into_iter().any(scheduler::is_alive))
}

/// A crash within `most_operations`, or at one of the next few of a rare kind.
fn any_crash(most_operations: u32) -> Crash {
    let death = if rand::random_ratio(1, 3) { Death::Kill } else { Death::PowerCut };
    let of = Some(any_of(Operation::ALL)).filter(|of| of.is_rare());
    Crash {
        of,
        after: rand::random_range(0..if of.is_some() { 4 } else { most_operations }),
        death,
    }
}

fn doom(id: HostId, crash: Crash) {
    disk::with(id, |disk| disk.ailments.crash = Some(crash));
}

/// Has each crash within `most_operations`, and again and again while it recovers.
async fn crash_repeatedly(ids: &[HostId], most_operations: u32) {
    for _ in 0..rand::random_range(1..6) {
        for &id in ids.iter().filter(|&&id| disk::with(id, |disk| disk.ailments.crash.is_none())) {
            doom(id, any_crash(most_operations));
        }
        sleep(Duration::from_millis(rand::random_range(50..300))).await;
    }
}

pub async fn crash_at_disk_operation(scene: &mut Scene) -> Result<bool> {
    let ids = scene.minority_or_all();
    scene.doomed.extend(&ids);
    crash_repeatedly(&ids, if rand::random() { 30 } else { 200 }).await;
    Ok(true)
}

/// A process that is killed, or whose sync fails, leaves changes that the next one sees and the disk lacks. Only a
/// power cut shows whether that one has built on them.
pub async fn cut_power_after_restart(scene: &mut Scene) -> Result<bool> {
    let ids = scene.minority_or_all();
    scene.doomed.extend(&ids);
    for &id in &ids {
        if rand::random() {
            doom(id, Crash { death: Death::Kill, ..any_crash(100) });
            continue;
        }
        let of = any_of([Operation::Sync, Operation::SyncDirectory, Operation::FlushEngine]);
        let errors =
            Errors { of, errno: libc::EIO, one_in: if of.is_rare() { 2 } else { 20 }, left: 1 };
        disk::with(id, |disk| disk.ailments.errors = Some(errors));
    }
    sleep(Duration::from_millis(rand::random_range(300..1500))).await;
    end(ids, Death::PowerCut)
}

/// With no leader, what the others next write is a vote.
pub async fn crash_in_election(scene: &mut Scene) -> Result<bool> {
    scheduler::freeze(scene.leader, true);
    sleep(Duration::from_millis(200)).await;
    for id in
        scene.lineup().into_iter().filter(|&id| id != scene.leader && rand::random_ratio(2, 3))
    {
        scene.doomed.insert(id);
        doom(id, Crash { of: None, after: rand::random_range(0..8), ..any_crash(8) });
    }
    sleep(Duration::from_secs(1)).await;
    scheduler::freeze(scene.leader, false);
    Ok(true)
}

/// While the nodes set up their directories and form the cluster.
pub async fn crash_while_starting() {
    let ids = cluster::members();
    ids.iter().for_each(|&id| cluster::start(id));
    crash_repeatedly(&ids, 80).await;
    ids.iter().for_each(|&id| disk::with(id, |disk| disk.ailments.crash = None));
    sleep(Duration::from_millis(rand::random_range(0..1000))).await;
    ids.into_iter().filter(|_| rand::random()).for_each(|id| cluster::kill(id, Death::PowerCut));
}
