//! Faults of the disk: slowness, hangs, errors, no space, and damage.

use anyhow::Result;
use rand::Rng;

use super::{Ailment, Backend, Errors, Operation, Scene};

pub async fn slow(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let (ids, slowness) = (scene.minority_or_all(), scene.any_ms(50..500));
    scene.afflict(&ids, Ailment::Slow(slowness)).await
}

pub async fn hang(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let (ids, all) = (scene.minority(), scene.rng.random());
    scene.afflict(&ids, Ailment::Hung { all }).await
}

/// From one error among many operations, which a node might overlook, to nothing but errors.
pub async fn fail(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let (ids, of) = (scene.minority_or_all(), scene.any_of(Operation::ALL));
    let errors = Errors {
        of,
        no_space: scene.rng.random_ratio(1, 4),
        one_in: scene.any_of(if of.is_rare() { [1, 2, 3] } else { [1, 10, 40] }),
        left: scene.any_of([1, 3, u32::MAX]),
    };
    scene.afflict(&ids, Ailment::Errors(errors)).await
}

pub async fn fill(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let ids = scene.minority();
    let filled = scene.afflict(&ids, Ailment::Full).await?;
    scene.has_full_disk |= filled;
    Ok(filled)
}

pub async fn damage(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let ids = scene.lineup();
    scene.afflict(&ids, Ailment::Damage).await
}
