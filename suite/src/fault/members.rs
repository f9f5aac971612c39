//! Changes that an operator makes under load and during other faults: to who belongs, and to who leads.

use std::time::Duration;

use anyhow::{Context, Result};
use rand::Rng;

use super::{Ailment, Backend, Death, NodeId, Scene};
use crate::{PATIENCE, wait_for};

/// How long each step is tried while the cluster may be broken.
const STEP_TIMEOUT: Duration = Duration::from_secs(3);

/// The replacement of a member, which may have got only part of the way.
pub(super) struct Replacement {
    pub old: NodeId,
    new: NodeId,
    address: String,
    stayers: Vec<NodeId>,
    /// Whether the old member is removed before the new one votes, as a dead one would be.
    removes_first: bool,
}

impl Replacement {
    fn plan(scene: &mut Scene<impl Backend>, removes_first: bool) -> Self {
        let mut stayers = scene.lineup();
        let (old, leader) = (stayers.remove(0), scene.leader);
        let (new, address) = scene.backend.successor_of(old);
        scene.backend.note(format!(
            "{new} is to replace {old}, where {leader} led; removes first: {removes_first}"
        ));
        Self { old, new, address, stayers, removes_first }
    }

    /// Every step can be repeated.
    async fn attempt(&self, backend: &mut impl Backend, timeout: Duration) -> Result<()> {
        let db = backend.client_of(&self.stayers, timeout).await.context("connecting")?;
        if self.removes_first {
            db.remove_member(self.old).await.context("removing")?;
        }
        db.add_member(self.new, &self.address).await.context("adding")?;
        backend.start(self.new);
        db.promote_member(self.new).await.context("promoting")?;
        db.remove_member(self.old).await.context("removing")
    }

    /// The voters at each stage that it may have reached.
    pub fn later_stages(&self) -> [Vec<NodeId>; 2] {
        let with = |ids: &[NodeId]| [&self.stayers, ids].concat();
        [
            if self.removes_first { with(&[]) } else { with(&[self.old, self.new]) },
            with(&[self.new]),
        ]
    }

    /// Takes the steps that are left, once the faults have been undone.
    pub async fn finish(self, backend: &mut impl Backend) -> Result<()> {
        // A change is refused, not put off, while nodes are found to be down or sick.
        wait_for("a member to be replaced", async || self.attempt(backend, STEP_TIMEOUT).await)
            .await;
        backend.forget(self.old, false).await
    }
}

/// Swaps a member for a new node: either after its successor votes, or first, as if it were dead.
pub async fn replace<B: Backend>(scene: &mut Scene<B>) -> Result<bool> {
    // Of two members, the one that is left could not remove the other.
    let removes_first = scene.members.len() > 2 && scene.rng.random();
    if !B::IS_ORDERLY {
        return begin(scene, removes_first).await;
    }
    let replacement = Replacement::plan(scene, removes_first);
    if removes_first {
        scene.backend.end(&[replacement.old], Death::Kill);
    }
    replacement.attempt(&mut scene.backend, PATIENCE).await?;
    scene.backend.forget(replacement.old, true).await?;
    (scene.leader, scene.members) = (scene.backend.start_all().await?, scene.backend.members());
    Ok(true)
}

/// The cluster must refuse a step that would stop its progress.
pub async fn replace_meanwhile(scene: &mut Scene<impl Backend>) -> Result<bool> {
    begin(scene, false).await
}

/// Replaces a member as far as the cluster can and will. The rest is done when it is healed.
async fn begin(scene: &mut Scene<impl Backend>, removes_first: bool) -> Result<bool> {
    if scene.replacement.is_some() {
        return Ok(false);
    }
    let replacement = Replacement::plan(scene, removes_first);
    let ending = replacement.attempt(&mut scene.backend, STEP_TIMEOUT).await;
    scene
        .backend
        .note(ending.map_or_else(|error| format!("stopped at {error:#}"), |()| "done".into()));
    scene.replacement = Some(replacement);
    Ok(true)
}

pub async fn transfer_leader<B: Backend>(scene: &mut Scene<B>) -> Result<bool> {
    let (to, ids) = (scene.follower()?, scene.lineup());
    match hand_over(scene, to, &ids, if B::IS_ORDERLY { PATIENCE } else { STEP_TIMEOUT }).await {
        Err(error) if B::IS_ORDERLY => Err(error),
        transferred => Ok(transferred.is_ok()),
    }
}

/// Some of the leader's work is held up while another node leads, and goes on once the lead has come back. What that
/// work decided in the old term is out of date, though the node passes every test of whether it leads.
pub async fn lead_comes_back(scene: &mut Scene<impl Backend>) -> Result<bool> {
    // Any longer, and the node would be found sick and be refused the lead.
    let (old, other, by) = (scene.leader, scene.follower()?, scene.any_ms(1100..1500));
    // At first only a few pieces, so that any task may be the first to be held up.
    scene.afflict(&[old], Ailment::Late { by, one_in: 6 }).await?;
    scene.pause(100..200).await;
    scene.afflict(&[old], Ailment::Late { by, one_in: 1 }).await?;
    let mut came_back = false;
    if hand_over(scene, other, &[other], STEP_TIMEOUT).await.is_ok() {
        scene.pause(400..650).await;
        came_back = hand_over(scene, old, &[other], STEP_TIMEOUT).await.is_ok();
    }
    scene.afflict(&[old], Ailment::Late { by: Duration::ZERO, one_in: 1 }).await?;
    scene.pause(500..800).await;
    Ok(came_back)
}

/// Asks the nodes `ids` to have the lead handed over.
async fn hand_over(
    scene: &mut Scene<impl Backend>,
    to: NodeId,
    ids: &[NodeId],
    timeout: Duration,
) -> Result<()> {
    let transfer = async {
        anyhow::Ok(scene.backend.client_of(ids, timeout).await?.transfer_leader(Some(to)).await?)
    };
    let transferred = transfer.await;
    let ending = transferred.as_ref().map_err(ToString::to_string);
    scene.backend.note(format!("from {} to {to}: {ending:?}", scene.leader));
    transferred.map(|leader| scene.leader = leader)
}
