//! What the faults of one episode act on, how they choose their victims, what the cluster still owes under them, and
//! how it is all undone.

use std::{collections::BTreeSet, ops::Range, time::Duration};

use anyhow::{Context, Result, ensure};
use neap_client::status::Health;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::{Ailment, Backend, Condition, NodeId, members::Replacement};
use crate::wait_for;

const STATUS_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Scene<B> {
    pub backend: B,
    pub(super) rng: StdRng,
    /// Who led when the episode began, or has been handed the lead since.
    pub(super) leader: NodeId,
    /// Who belongs, before any replacement that is unfinished.
    pub(super) members: Vec<NodeId>,
    pub(super) replacement: Option<Replacement>,
    /// The only nodes whose clocks may be ahead.
    pub(super) clock_victims: Vec<NodeId>,
    wrong_clocks: BTreeSet<NodeId>,
    pub(super) has_full_disk: bool,
}

impl<B: Backend> Scene<B> {
    /// `seed` picks the victims, and all else that the faults choose.
    pub fn new(backend: B, leader: NodeId, seed: u64) -> Self {
        Self {
            members: backend.members(),
            backend,
            rng: StdRng::seed_from_u64(seed),
            leader,
            replacement: None,
            clock_victims: Vec::new(),
            wrong_clocks: BTreeSet::new(),
            has_full_disk: false,
        }
    }

    pub(super) fn any_of<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.rng.random_range(..N)]
    }

    pub(super) fn any_ms(&mut self, ms: Range<u64>) -> Duration {
        Duration::from_millis(self.rng.random_range(ms))
    }

    pub(super) async fn pause(&mut self, ms: Range<u64>) {
        tokio::time::sleep(self.any_ms(ms)).await;
    }

    /// The members in random order, but more often than not with the leader first.
    pub(super) fn lineup(&mut self) -> Vec<NodeId> {
        let mut ids = self.members.clone();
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
        self.backend.note(format!("on {ids:?}, where {} led", self.leader));
        ids
    }

    /// A minority, or at times every member.
    pub(super) fn minority_or_all(&mut self) -> Vec<NodeId> {
        if self.rng.random_ratio(2, 3) {
            return self.minority();
        }
        self.backend.note("on all".into());
        self.lineup()
    }

    pub(super) fn follower(&mut self) -> Result<NodeId> {
        self.lineup().into_iter().find(|&id| id != self.leader).context("there is only one node")
    }

    pub(super) fn runs_any(&self, ids: &[NodeId]) -> bool {
        ids.iter().any(|&id| self.backend.condition(id) != Condition::Down)
    }

    pub(super) async fn afflict(&mut self, ids: &[NodeId], ailment: Ailment) -> Result<bool> {
        self.backend.note(format!("{ailment:?}"));
        self.backend.afflict(ids, ailment).await
    }

    pub(super) fn skew_clock(&mut self, id: NodeId, seconds: i64) {
        self.wrong_clocks.insert(id);
        self.backend.skew_clock(id, seconds);
    }

    fn is_sound(&self, id: NodeId) -> bool {
        self.backend.condition(id) == Condition::Sound
    }

    /// Whether a majority of `voters` is sound, and has sound links among itself.
    fn has_majority(&self, voters: &[NodeId]) -> bool {
        let subsets = 0..1_u32 << voters.len();
        subsets.filter(|subset| subset.count_ones() as usize > voters.len() / 2).any(|subset| {
            let places = (0..voters.len()).filter(|place| subset >> place & 1 == 1);
            let ids = || places.clone().map(|place| voters[place]);
            let reaches_all =
                |one| ids().all(|other| one == other || self.backend.is_linked(one, other));
            ids().all(|one| self.is_sound(one) && reaches_all(one))
        })
    }

    /// Whether writes must go on committing. A voter with a full disk has new values refused by design.
    pub fn owes_progress(&self) -> bool {
        // A replacement that comes last must refuse any step that would stop progress. One that other faults may
        // follow cannot foresee them, and may be at any of its stages.
        let unforeseeing = self.replacement.iter().filter(|_| !B::IS_ORDERLY);
        !self.has_full_disk
            && self.has_majority(&self.members)
            && unforeseeing
                .flat_map(Replacement::later_stages)
                .all(|voters| self.has_majority(&voters))
    }

    /// Demands that a sound node's status names each one that is down, frozen or has a hung disk. Returns how many
    /// there were.
    pub async fn check_status(&self) -> Result<u64> {
        let leaving = self.replacement.as_ref().map(|replacement| replacement.old);
        let stayers = || self.members.iter().copied().filter(|&id| Some(id) != leaving);
        let Some(asked) = stayers().find(|&id| self.is_sound(id)) else { return Ok(0) };
        let mut shown = 0;
        for id in stayers() {
            let must_show_at_once = match self.backend.condition(id) {
                Condition::Down | Condition::Frozen => true,
                // A hang is told from a slow sync only by time, and only if there is something to write.
                Condition::HungDisk if B::IS_ORDERLY || self.owes_progress() => false,
                _ => continue,
            };
            let (shows, status) = wait_for(&format!("the status to show node {id}"), async || {
                let status =
                    self.backend.client_of(&[asked], STATUS_TIMEOUT).await?.status().await?;
                let names_it =
                    status.problems.iter().any(|problem| problem.contains(&format!("node {id} ")));
                let shows = status.health() != Health::Healthy && names_it;
                ensure!(shows || must_show_at_once, "{status:?}");
                Ok((shows, status))
            })
            .await;
            ensure!(shows, "the status does not show that node {id} is down: {status:?}");
            shown += 1;
        }
        Ok(shown)
    }

    /// Undoes every fault, waits until every member serves, and returns the leader.
    pub async fn heal(mut self) -> Result<NodeId> {
        self.wrong_clocks.iter().for_each(|&id| self.backend.skew_clock(id, 0));
        self.backend.mend().await;
        self.members.iter().for_each(|&id| self.backend.start(id));
        if let Some(replacement) = self.replacement {
            replacement.finish(&mut self.backend).await?;
        }
        self.backend.start_all().await
    }
}
