//! Changes that an operator makes under load and during other faults: to who belongs, and to who leads.

use std::time::Duration;

use anyhow::{Context, Result};
use neap_suite::wait_for;

use super::Scene;
use crate::{cluster, log, machine::HostId};

/// How long each step is tried while the cluster may be broken.
const STEP_TIMEOUT: Duration = Duration::from_secs(3);

/// The replacement of a member, which may have got only part of the way.
pub(super) struct Replacement {
    pub old: HostId,
    new: HostId,
    /// Whether the old member is removed before the new one votes, as a dead one would be.
    removes_first: bool,
}

impl Replacement {
    /// Every step can be repeated.
    async fn attempt(&self) -> Result<()> {
        let mut stayers = cluster::members();
        stayers.retain(|&id| id != self.old && id != self.new);
        let db = cluster::client_of(&stayers, STEP_TIMEOUT).await.context("connecting")?;
        if self.removes_first {
            db.remove_member(self.old).await.context("removing")?;
        }
        db.add_member(self.new, &cluster::peer_address(self.new)).await.context("adding")?;
        cluster::start(self.new);
        db.promote_member(self.new).await.context("promoting")?;
        db.remove_member(self.old).await.context("removing")
    }

    /// The voters at each stage that it may have reached from `before`.
    pub fn stages(&self, before: &[HostId]) -> Vec<Vec<HostId>> {
        let stayers: Vec<_> = before.iter().copied().filter(|&id| id != self.old).collect();
        let between =
            if self.removes_first { stayers.clone() } else { [before, &[self.new]].concat() };
        vec![before.into(), between, [&stayers[..], &[self.new]].concat()]
    }

    /// Takes the steps that are left, once the faults have been undone.
    pub async fn finish(self) -> Result<()> {
        // A change is refused, not put off, while nodes are found to be down or sick.
        wait_for("a member to be replaced", async || self.attempt().await).await;
        cluster::forget(self.old);
        Ok(())
    }
}

pub async fn replace(scene: &mut Scene) -> Result<bool> {
    if scene.replacement.is_some() {
        return Ok(false);
    }
    let replacement = Replacement {
        old: scene.lineup()[0],
        new: cluster::new_member(),
        removes_first: rand::random(),
    };
    let Replacement { old, new, removes_first } = replacement;
    log::note(format_args!(
        "  {new} is to replace {old}, where {} led; removes first: {removes_first}",
        scene.leader
    ));
    cluster::expect_to_leave(old);
    let ending = replacement.attempt().await;
    log::note(ending.map_or_else(|error| format!("  stopped at {error:#}"), |()| "  done".into()));
    scene.replacement = Some(replacement);
    Ok(true)
}

pub async fn transfer_leader(scene: &mut Scene) -> Result<bool> {
    let ids = scene.lineup();
    let to = ids.iter().copied().find(|&id| id != scene.leader);
    let transfer = async {
        anyhow::Ok(cluster::client_of(&ids, STEP_TIMEOUT).await?.transfer_leader(to).await?)
    };
    let transferred = transfer.await;
    log::note(format_args!(
        "  from {} to {to:?}: {:?}",
        scene.leader,
        transferred.as_ref().map_err(ToString::to_string)
    ));
    Ok(transferred.map(|leader| scene.leader = leader).is_ok())
}
