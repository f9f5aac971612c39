//! Faults of the network: between nodes, and on the way back to callers.

use anyhow::Result;
use rand::Rng;

use super::{Backend, Impairment, Scene};

pub async fn partition(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let side = scene.minority();
    scene.backend.impair(Impairment::Partition(side));
    Ok(true)
}

pub async fn one_way(scene: &mut Scene<impl Backend>) -> Result<bool> {
    for id in scene.minority() {
        let cut = if scene.rng.random() { Impairment::Mute(id) } else { Impairment::Deafen(id) };
        scene.backend.note(format!("{cut:?}"));
        scene.backend.impair(cut);
    }
    Ok(true)
}

/// Two sides that cannot reach each other, and one node that reaches both.
pub async fn partial(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let ids = scene.lineup();
    let (left, right) = ids[..ids.len() - 1].split_at(ids.len() / 2);
    scene.backend.note(format!("{left:?} from {right:?}, where {} led", scene.leader));
    for &one in left {
        right.iter().for_each(|&other| scene.backend.impair(Impairment::Cut(one, other)));
    }
    Ok(true)
}

/// Each direction of each link gets a delay of its own, at worst about an election timeout.
pub async fn delay(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let (ids, most_ms) = (scene.lineup(), scene.rng.random_range(20..500));
    scene.backend.note(format!("up to {most_ms} ms"));
    for &from in &ids {
        for &to in ids.iter().filter(|&&to| to != from) {
            let delay = scene.any_ms(0..most_ms);
            scene.backend.impair(Impairment::Delay(from, to, delay));
        }
    }
    Ok(true)
}

/// From a rate that a node under the suite's load cannot keep up at, to one that it just can.
pub async fn slow(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let bytes_per_s = scene.rng.random_range(5_000..200_000);
    scene.backend.note(format!("{bytes_per_s} bytes a second"));
    for id in scene.minority() {
        scene.backend.impair(Impairment::Slow(id, bytes_per_s));
    }
    Ok(true)
}

/// Requests get through while replies do not, and then the connections break, again and again.
pub async fn lose_replies(scene: &mut Scene<impl Backend>) -> Result<bool> {
    for _ in 0..scene.rng.random_range(3..=10) {
        scene.backend.impair(Impairment::HoldReplies);
        scene.pause(20..120).await;
        scene.backend.impair(Impairment::DropReplies);
        scene.pause(50..200).await;
    }
    Ok(true)
}

/// All of a node's connections break, with whatever is under way on them, again and again.
pub async fn break_connections(scene: &mut Scene<impl Backend>) -> Result<bool> {
    let ids = scene.minority();
    for _ in 0..scene.rng.random_range(1..8) {
        ids.iter().for_each(|&id| scene.backend.impair(Impairment::Reset(id)));
        scene.pause(5..200).await;
    }
    Ok(true)
}
