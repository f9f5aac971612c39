//! What the faults of one episode act on, how they choose their victims, and how it is all undone.

use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};

use crate::{Cluster, Node, NodeId, suite::traffic::Routes};

pub struct Scene<'a> {
    pub(super) cluster: &'a mut Cluster,
    pub(super) routes: &'a Routes,
    pub(super) rng: StdRng,
    /// Who led when the episode began.
    pub(super) leader: NodeId,
    pub(super) frozen: Vec<NodeId>,
    pub(super) wrong_clocks: Vec<NodeId>,
    pub(super) full_disks: Vec<NodeId>,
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

    /// Undoes every fault, and waits until every member serves.
    pub async fn heal(self) {
        self.cluster.network().heal();
        self.wrong_clocks.iter().for_each(|&id| self.cluster[id].skew_clock(0));
        self.full_disks.iter().for_each(|&id| self.cluster[id].free_disk());
        self.frozen.iter().for_each(|&id| self.cluster[id].thaw());
        self.cluster.start_all().await;
    }
}
