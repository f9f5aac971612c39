//! What the faults of one episode act on, how they choose their victims, what the cluster still owes under
//! them, and how it is all undone.

use anyhow::{Result, ensure};
use neap_client::status::Health;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::members::Replacement;
use crate::{Cluster, Node, NodeId, suite::routes::Routes, wait_for};

pub struct Scene<'a> {
    pub(super) cluster: &'a mut Cluster,
    pub(super) routes: &'a Routes,
    pub(super) rng: StdRng,
    /// Who led when the episode began.
    pub(super) leader: NodeId,
    pub(super) frozen: Vec<NodeId>,
    pub(super) wrong_clocks: Vec<NodeId>,
    pub(super) full_disks: Vec<NodeId>,
    pub(super) slow_disks: Vec<NodeId>,
    pub(super) hung_disks: Vec<NodeId>,
    pub(super) replacement: Option<Replacement>,
    /// What was done to whom, for the run's journal.
    pub notes: Vec<String>,
}

impl<'a> Scene<'a> {
    /// Waits until every node serves.
    pub async fn new(cluster: &'a mut Cluster, routes: &'a Routes, seed: u64) -> Self {
        Self {
            leader: cluster.leader().await,
            cluster,
            routes,
            rng: StdRng::seed_from_u64(seed),
            frozen: Vec::new(),
            wrong_clocks: Vec::new(),
            full_disks: Vec::new(),
            slow_disks: Vec::new(),
            hung_disks: Vec::new(),
            replacement: None,
            notes: Vec::new(),
        }
    }

    /// The members in random order, but more often than not with the leader first.
    pub(super) fn lineup(&mut self) -> Vec<NodeId> {
        let mut ids: Vec<_> = self.cluster.members().map(Node::id).collect();
        ids.shuffle(&mut self.rng);
        if self.rng.random() {
            ids.sort_by_key(|&id| id != self.leader);
        }
        ids
    }

    /// At least one member, and fewer than half if there are more than two.
    pub(super) fn minority(&mut self) -> Vec<NodeId> {
        let mut ids = self.lineup();
        ids.truncate(self.rng.random_range(1..=((ids.len() - 1) / 2).max(1)));
        self.note(format!("nodes {ids:?}, where {} led", self.leader));
        ids
    }

    /// Those of a minority that an earlier fault has left up.
    pub(super) fn running_minority(&mut self) -> Vec<NodeId> {
        let mut ids = self.minority();
        ids.retain(|&id| self.cluster[id].is_up());
        ids
    }

    pub(super) fn note(&mut self, note: String) {
        self.notes.push(note);
    }

    /// The members from before any replacement, each with whether it is up and has a disk that works.
    fn soundness(&self) -> Vec<(NodeId, bool)> {
        let new = self.replacement.as_ref().map(|replacement| replacement.new);
        let members = self.cluster.members().filter(|node| Some(node.id()) != new);
        members
            .map(|node| (node.id(), node.is_up() && !self.hung_disks.contains(&node.id())))
            .collect()
    }

    /// Whether a majority is sound, and has sound links among itself. A voter with a full disk has new values
    /// refused by design.
    pub fn owes_progress(&self) -> bool {
        let members = self.soundness();
        let sound: Vec<_> = members.iter().filter(|(_, sound)| *sound).map(|(id, _)| *id).collect();
        let is_connected_majority = |chosen: usize| {
            let ids = sound
                .iter()
                .enumerate()
                .filter(|(place, _)| chosen >> place & 1 == 1)
                .map(|(_, &id)| id);
            let reaches_all = |one| {
                ids.clone().all(|other| one == other || self.cluster.network().is_sound(one, other))
            };
            ids.clone().count() > members.len() / 2 && ids.clone().all(reaches_all)
        };
        self.full_disks.is_empty() && (0..1 << sound.len()).any(is_connected_majority)
    }

    /// Fails if a node that is up calls the cluster healthy, while another is down, frozen or has a hung disk.
    /// Returns whether there was such a node.
    pub async fn check_status(&self) -> Result<bool> {
        let mut members = self.soundness();
        members.retain(|(id, _)| {
            self.replacement.as_ref().is_none_or(|replacement| replacement.old != *id)
        });
        let (sound, unsound): (Vec<_>, Vec<_>) = members.into_iter().partition(|(_, sound)| *sound);
        let Some((asked, _)) = sound.first() else { return Ok(false) };
        for (id, _) in &unsound {
            let check = async || {
                let status = self.cluster[*asked].cluster_status().await?;
                let names_it =
                    status.problems.iter().any(|problem| problem.contains(&format!("node {id} ")));
                anyhow::Ok((status.health() != Health::Healthy && names_it, status))
            };
            // A hang is told from a slow sync only by time, while a node that is down must show at once.
            let (shows, status) = wait_for(&format!("the status to show node {id}"), async || {
                let (shows, status) = check().await?;
                ensure!(shows || !self.cluster[*id].is_up(), "{status:?}");
                Ok((shows, status))
            })
            .await;
            ensure!(shows, "the status does not show that node {id} is down: {status:?}");
        }
        Ok(!unsound.is_empty())
    }

    /// Undoes every fault, and waits until every member serves.
    pub async fn heal(self) -> Result<()> {
        self.slow_disks.iter().chain(&self.hung_disks).for_each(|&id| self.cluster[id].cure_disk());
        self.cluster.network().heal();
        self.wrong_clocks.iter().for_each(|&id| self.cluster[id].skew_clock(0));
        self.full_disks.iter().for_each(|&id| self.cluster[id].free_disk());
        self.frozen.iter().for_each(|&id| self.cluster[id].thaw());
        if let Some(replacement) = self.replacement {
            replacement.finish(self.cluster).await?;
        }
        self.cluster.start_all().await;
        Ok(())
    }
}
