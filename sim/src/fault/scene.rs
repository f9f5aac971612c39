//! What the faults of one episode act on, how they choose their victims, what the cluster still owes under them, and
//! how it is all undone.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Result, ensure};
use neap_client::status::Health;
use neap_suite::wait_for;
use rand::seq::SliceRandom;

use super::members::Replacement;
use crate::{
    cluster, log,
    machine::{
        HostId, clock,
        disk::{self, Ailments},
        net, scheduler,
    },
    verdict,
};

pub struct Scene {
    /// Who led when the episode began.
    pub(super) leader: HostId,
    /// Who belonged then.
    members: Vec<HostId>,
    pub(super) wrong_clocks: Vec<HostId>,
    /// The nodes that may crash or exit at any moment.
    pub(super) doomed: BTreeSet<HostId>,
    pub(super) replacement: Option<Replacement>,
}

impl Scene {
    pub fn new(leader: HostId) -> Self {
        Self {
            leader,
            members: cluster::members(),
            wrong_clocks: Vec::new(),
            doomed: BTreeSet::new(),
            replacement: None,
        }
    }

    /// The members in random order, but more often than not with the leader first.
    pub(super) fn lineup(&self) -> Vec<HostId> {
        let mut ids = self.members.clone();
        ids.shuffle(&mut rand::rng());
        if rand::random() {
            ids.sort_by_key(|&id| id != self.leader);
        }
        ids
    }

    /// At least one member, and fewer than half.
    pub(super) fn minority(&self) -> Vec<HostId> {
        let mut ids = self.lineup();
        ids.truncate(rand::random_range(1..=(ids.len() - 1) / 2));
        log::note(format_args!("  on {ids:?}, where {} led", self.leader));
        ids
    }

    /// A minority, or at times every member.
    pub(super) fn minority_or_all(&self) -> Vec<HostId> {
        if rand::random_ratio(2, 3) {
            return self.minority();
        }
        log::note("  on all");
        self.lineup()
    }

    /// Whether it is down, frozen or has a hung disk, and will stay so.
    fn is_broken(&self, id: HostId) -> bool {
        let is_down =
            !scheduler::is_alive(id) && !self.doomed.contains(&id) && !cluster::was_damaged(id);
        is_down || scheduler::is_frozen(id) || disk::with(id, |disk| disk.ailments.is_hung())
    }

    fn is_sound(&self, id: HostId) -> bool {
        !(self.is_broken(id)
            || self.doomed.contains(&id)
            || cluster::was_damaged(id)
            || cluster::is_stopping(id))
    }

    /// Whether a majority is sound, and has sound links among itself. A voter with a full disk has new values
    /// refused by design. A replacement that is half done must keep a majority of whichever voters there are.
    pub fn owes_progress(&self) -> bool {
        let has_majority = |voters: &[HostId]| {
            (0..1_u32 << voters.len())
                .filter(|chosen| chosen.count_ones() as usize > voters.len() / 2)
                .any(|chosen| {
                    let ids = || {
                        (0..voters.len())
                            .filter(|place| chosen >> place & 1 == 1)
                            .map(|place| voters[place])
                    };
                    ids().all(|one| {
                        self.is_sound(one) && ids().all(|other| net::is_sound(one, other))
                    })
                })
        };
        let is_full = |&id: &HostId| disk::with(id, |disk| disk.ailments.filler_bytes > 0);
        let stages = self
            .replacement
            .as_ref()
            .map_or(vec![self.members.clone()], |change| change.stages(&self.members));
        !self.members.iter().any(is_full) && stages.iter().all(|voters| has_majority(voters))
    }

    /// Waits until a sound node's status names each one that is down, frozen or has a hung disk.
    pub async fn check_status(&self) {
        let stays = |id: &HostId| {
            self.replacement.as_ref().is_none_or(|replacement| replacement.old != *id)
        };
        let members = || self.members.iter().copied().filter(stays);
        let Some(asked) = members().find(|&id| self.is_sound(id)) else { return };
        // A hung disk shows only once there is something to write to it.
        let shows =
            |&id: &HostId| self.is_broken(id) && (self.owes_progress() || !scheduler::is_alive(id));
        for id in members().filter(shows).collect::<Vec<_>>() {
            wait_for(&format!("the status to show node {id}"), async || {
                let status =
                    cluster::client_of(&[asked], Duration::from_secs(5)).await?.status().await?;
                let names_it =
                    status.problems.iter().any(|problem| problem.contains(&format!("node {id} ")));
                ensure!(status.health() != Health::Healthy && names_it, "{status:?}");
                Ok(())
            })
            .await;
            verdict::count("broken nodes that the status had to show", 1);
        }
    }

    /// Undoes every fault, waits until every member serves, and returns the leader.
    pub async fn heal(self) -> Result<HostId> {
        net::heal();
        for id in cluster::members() {
            disk::with(id, |disk| disk.ailments = Ailments::default());
            clock::skew(id, 0);
            scheduler::freeze(id, false);
        }
        wait_for("the nodes that were told to stop", async || {
            ensure!(!cluster::members().into_iter().any(cluster::is_stopping), "one still runs");
            Ok(())
        })
        .await;
        self.members.into_iter().for_each(cluster::start);
        if let Some(replacement) = self.replacement {
            replacement.finish().await?;
        }
        Ok(cluster::start_all().await)
    }
}
