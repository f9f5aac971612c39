//! Faults of the disk: slowness, hangs, errors, no space, and damage.

use std::time::Duration;

use anyhow::Result;

use super::{Scene, any_of};
use crate::{
    cluster, log,
    machine::{
        disk::{self, CAPACITY_BYTES, Errors, Operation},
        scheduler::Death,
    },
};

pub async fn slow(scene: &mut Scene) -> Result<bool> {
    let slowness = Duration::from_millis(rand::random_range(50..500));
    log::note(format_args!("  by {slowness:?}"));
    for id in scene.minority_or_all() {
        disk::with(id, |disk| disk.ailments.slowness = slowness);
    }
    Ok(true)
}

pub async fn hang(scene: &mut Scene) -> Result<bool> {
    for id in scene.minority() {
        let all = rand::random();
        disk::with(id, |disk| (disk.ailments.hangs_log, disk.ailments.hangs_all) = (true, all));
    }
    Ok(true)
}

/// From one error among many operations, which a node might overlook, to nothing but errors.
pub async fn fail(scene: &mut Scene) -> Result<bool> {
    let of = any_of(Operation::ALL);
    let errno = if rand::random_ratio(1, 4) { libc::ENOSPC } else { libc::EIO };
    let one_in = any_of(if of.is_rare() { [1, 2, 3] } else { [1, 10, 40] });
    let errors = Errors { of, errno, one_in, left: any_of([1, 3, u32::MAX]) };
    log::note(format_args!("  {errors:?}"));
    for id in scene.minority_or_all() {
        scene.doomed.insert(id);
        disk::with(id, |disk| disk.ailments.errors = Some(errors));
    }
    Ok(true)
}

/// To well below the quarter at which a node refuses new values. Around a 16th, it has no room for a second state.
pub async fn fill(scene: &mut Scene) -> Result<bool> {
    for id in scene.minority() {
        let left = CAPACITY_BYTES / 16 + rand::random_range(0..4 << 20) - (2 << 20);
        disk::with(id, |disk| disk.ailments.filler_bytes += disk.free_bytes().saturating_sub(left));
    }
    Ok(true)
}

/// Damage can lie unseen for the rest of the run, so it comes to one member only.
pub async fn damage(scene: &mut Scene) -> Result<bool> {
    let ids = scene.lineup();
    let id = ids.iter().copied().find(|&id| cluster::was_damaged(id)).unwrap_or(ids[0]);
    let Some(what) = disk::with(id, |disk| disk.damage_state()) else { return Ok(false) };
    log::note(format_args!("  on {id}: {what}"));
    cluster::note_damage(id);
    // Otherwise its cache would hide most of it.
    if rand::random_ratio(2, 3) {
        cluster::kill(id, Death::Kill);
        cluster::start(id);
    }
    Ok(true)
}
