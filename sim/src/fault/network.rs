//! Faults of the network: between nodes, and on the way back to callers.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;

use super::Scene;
use crate::{
    cluster, log,
    machine::{
        CALLERS, HostId,
        net::{self, Link},
    },
};

fn change_links(from: &[HostId], to: &[HostId], mut change: impl FnMut(&mut Link)) {
    for &from in from {
        to.iter().filter(|&&to| to != from).for_each(|&to| net::change_link(from, to, &mut change));
    }
}

fn cut(one: &[HostId], other: &[HostId]) {
    change_links(one, other, |link| link.held = true);
    change_links(other, one, |link| link.held = true);
}

fn all_but(ids: &[HostId]) -> Vec<HostId> {
    cluster::members().into_iter().filter(|id| !ids.contains(id)).collect()
}

pub async fn partition(scene: &mut Scene) -> Result<bool> {
    let side = scene.minority();
    cut(&side, &all_but(&side));
    Ok(true)
}

pub async fn one_way(scene: &mut Scene) -> Result<bool> {
    let side = scene.minority();
    let (from, to) =
        if rand::random() { (all_but(&side), side) } else { (side.clone(), all_but(&side)) };
    log::note(format_args!("  {to:?} do not hear {from:?}"));
    change_links(&from, &to, |link| link.held = true);
    Ok(true)
}

/// Two sides that cannot reach each other, and one node that reaches both.
pub async fn partial(scene: &mut Scene) -> Result<bool> {
    let ids = scene.lineup();
    let (left, right) = ids[..ids.len() - 1].split_at(ids.len() / 2);
    log::note(format_args!("  {left:?} from {right:?}, where {} led", scene.leader));
    cut(left, right);
    Ok(true)
}

/// Each direction of each link gets a delay of its own, at worst about an election timeout.
pub async fn delay(scene: &mut Scene) -> Result<bool> {
    let (ids, most_ms) = (scene.lineup(), rand::random_range(20..500));
    change_links(&ids, &ids, |link| {
        link.delay = Duration::from_millis(rand::random_range(0..most_ms))
    });
    Ok(true)
}

pub async fn slow(scene: &mut Scene) -> Result<bool> {
    let (side, bytes_per_s) = (scene.minority(), Some(rand::random_range(5_000..200_000)));
    change_links(&side, &all_but(&side), |link| link.bytes_per_s = bytes_per_s);
    change_links(&all_but(&side), &side, |link| link.bytes_per_s = bytes_per_s);
    Ok(true)
}

/// Requests get through while replies do not, and then the connections break, again and again.
pub async fn lose_replies(_: &mut Scene) -> Result<bool> {
    for _ in 0..rand::random_range(1..8) {
        change_links(&cluster::members(), &[CALLERS], |link| link.held = true);
        sleep(Duration::from_millis(rand::random_range(20..120))).await;
        net::reset_connections_of(CALLERS);
        change_links(&cluster::members(), &[CALLERS], |link| link.held = false);
        sleep(Duration::from_millis(rand::random_range(50..200))).await;
    }
    Ok(true)
}

/// All of a node's connections break, with whatever is under way on them, again and again.
pub async fn break_connections(scene: &mut Scene) -> Result<bool> {
    let ids = scene.minority();
    for _ in 0..rand::random_range(1..8) {
        ids.iter().for_each(|&id| net::reset_connections_of(id));
        sleep(Duration::from_millis(rand::random_range(5..200))).await;
    }
    Ok(true)
}
