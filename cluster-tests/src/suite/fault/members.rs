//! Changes that an operator makes under load: to who belongs, and to who leads.

use std::time::Duration;

use anyhow::{Context, Result};
use rand::Rng;

use super::Scene;
use crate::{Cluster, NodeId};

/// How long each step is tried while the cluster is broken.
const STEP_TIMEOUT: Duration = Duration::from_secs(3);

/// The replacement of a member, which may have got only part of the way.
pub(super) struct Replacement {
    pub old: NodeId,
    pub new: NodeId,
    /// From then on the old member may learn at any time that it is one no more, and exit.
    removal_asked: bool,
}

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

/// Replaces a member while another fault lasts, as far as the cluster can and will. It must refuse a step that
/// would stop its progress. The rest is done when the cluster is healed.
pub async fn replace_meanwhile(scene: &mut Scene<'_>) -> Result<()> {
    let old = scene.lineup()[0];
    let builder = scene.cluster.credentials().builder(&scene.cluster.endpoints());
    let new = scene.cluster.new_node();
    let mut replacement = Replacement { old, new, removal_asked: false };
    let steps = async {
        let db = builder.timeout(STEP_TIMEOUT).connect().await.context("connecting")?;
        db.add_member(new, &scene.cluster.peer_address(new)).await.context("adding")?;
        scene.cluster[new].start();
        db.promote_member(new).await.context("promoting")?;
        replacement.removal_asked = true;
        db.remove_member(old).await.context("removing")
    };
    let ending =
        steps.await.map_or_else(|error| format!("stopped at {error:#}"), |()| "done".into());
    scene.note(format!("{new} is to replace {old}: {ending}"));
    scene.replacement = Some(replacement);
    Ok(())
}

impl Replacement {
    /// Takes the steps that are left, once the faults have been undone.
    pub async fn finish(self, cluster: &mut Cluster) -> Result<()> {
        let Self { old, new, removal_asked } = self;
        if removal_asked {
            cluster[old].reap();
            cluster.forget(old);
        }
        let down = cluster.members().filter(|node| !node.is_up() && node.id() != new);
        for id in down.map(|node| node.id()).collect::<Vec<_>>() {
            cluster[id].start();
        }
        let db = cluster
            .credentials()
            .builder(&cluster.endpoints())
            .timeout(crate::PATIENCE)
            .connect()
            .await?;
        if !cluster[new].is_up() {
            db.add_member(new, &cluster.peer_address(new)).await.context("adding a member")?;
            cluster[new].start();
        }
        // A change is refused, not put off, while nodes are found to be down or sick.
        crate::wait_for("the new member to be promoted", async || {
            Ok(db.promote_member(new).await?)
        })
        .await;
        cluster[old].reap();
        cluster.forget(old);
        crate::wait_for("the old member to be removed", async || Ok(db.remove_member(old).await?))
            .await;
        Ok(())
    }
}

pub async fn transfer_leader(scene: &mut Scene<'_>) -> Result<()> {
    let others = scene.lineup().into_iter().find(|&id| id != scene.leader);
    let to = others.context("there is no other node to lead")?;
    scene.note(format!("from {} to {to}", scene.leader));
    scene.leader = scene.cluster.client().await.transfer_leader(Some(to)).await?;
    Ok(())
}
