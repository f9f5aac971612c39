//! Faults of the network: between nodes, and on the way back to callers.

use std::time::Duration;

use anyhow::Result;
use rand::Rng;
use tokio::time::sleep;

use super::Scene;

const REPLY_LOSSES: usize = 10;

pub async fn partition(scene: &mut Scene<'_>) -> Result<()> {
    let side = scene.minority();
    scene.cluster.network().partition(&side);
    Ok(())
}

pub async fn one_way(scene: &mut Scene<'_>) -> Result<()> {
    for id in scene.minority() {
        if scene.rng.random() {
            scene.cluster.network().mute(id);
            scene.note(format!("{id} is not heard"));
        } else {
            scene.cluster.network().deafen(id);
            scene.note(format!("{id} hears nothing"));
        }
    }
    Ok(())
}

/// Two sides that cannot reach each other, and one node that reaches both.
pub async fn partial(scene: &mut Scene<'_>) -> Result<()> {
    let mut ids = scene.lineup();
    ids.pop();
    let (left, right) = ids.split_at(ids.len() / 2);
    for &one in left {
        right.iter().for_each(|&other| scene.cluster.network().cut(one, other));
    }
    scene.note(format!("{left:?} from {right:?}, where {} led", scene.leader));
    Ok(())
}

/// Each direction of each link gets a delay of its own, at worst about an election timeout.
pub async fn delay(scene: &mut Scene<'_>) -> Result<()> {
    let ids = scene.lineup();
    let max_ms = scene.rng.random_range(20..500);
    for &from in &ids {
        for &to in ids.iter().filter(|&&to| to != from) {
            let delay = Duration::from_millis(scene.rng.random_range(0..max_ms));
            scene.cluster.network().delay(from, to, delay);
        }
    }
    scene.note(format!("up to {max_ms} ms"));
    Ok(())
}

/// Requests get through while replies do not, and then the connections break, again and again.
pub async fn lose_replies(scene: &mut Scene<'_>) -> Result<()> {
    let proxies = scene.routes.proxies();
    for _ in 0..REPLY_LOSSES {
        proxies.iter().for_each(|proxy| proxy.hold_replies());
        sleep(Duration::from_millis(scene.rng.random_range(20..80))).await;
        proxies.iter().for_each(|proxy| proxy.drop_held());
        sleep(Duration::from_millis(scene.rng.random_range(50..200))).await;
    }
    Ok(())
}

/// From a rate that a node under the suite's load cannot keep up at, to one that it just can.
pub async fn slow(scene: &mut Scene<'_>) -> Result<()> {
    let bytes_per_s = scene.rng.random_range(20_000..200_000);
    for id in scene.minority() {
        scene.cluster.network().slow_links_of(id, bytes_per_s);
    }
    scene.note(format!("{bytes_per_s} bytes a second"));
    Ok(())
}
