//! Carries the catalogue's faults out on real processes.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use neap_client::Client;
use neap_suite::fault::{Ailment, Backend, Condition, Death, Impairment, Operation};
use rand::{SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::routes::Routes;
use crate::{Ailment as Sickness, Cluster, Node, NodeId, wait_for};

pub const VOLUME_BYTES: u64 = 384 << 20;
const LEFT_FREE_BYTES: u64 = VOLUME_BYTES / 12;
/// A node that is cut off writes nothing, and so may never meet an error.
const FAILURE_PATIENCE: Duration = Duration::from_secs(3);
/// The callers send several times as much as the simulator's do.
const SLOWEST_BYTES_PER_S: u32 = 20_000;

/// It lasts for one episode.
pub struct Processes<'a> {
    cluster: &'a mut Cluster,
    routes: &'a Routes,
    rng: StdRng,
    frozen: BTreeSet<NodeId>,
    sick_disks: BTreeSet<NodeId>,
    hung_disks: BTreeSet<NodeId>,
    full_disks: BTreeSet<NodeId>,
    /// What was done to whom, for the run's journal.
    pub notes: Vec<String>,
}

impl<'a> Processes<'a> {
    pub fn new(cluster: &'a mut Cluster, routes: &'a Routes, seed: u64) -> Self {
        let (frozen, sick_disks, hung_disks, full_disks, notes) = Default::default();
        let rng = StdRng::seed_from_u64(!seed);
        Self { cluster, routes, rng, frozen, sick_disks, hung_disks, full_disks, notes }
    }

    fn sicken(&mut self, ids: &[NodeId], part: &str, sickness: Sickness) {
        ids.iter().for_each(|&id| self.cluster[id].afflict_disk(part, sickness));
        self.sick_disks.extend(ids);
    }

    /// Every sync or write under one directory fails, until the node has exited.
    async fn fail_disks(&mut self, ids: &[NodeId], of: Operation) -> Result<()> {
        let sickness = match of {
            Operation::Write | Operation::ChangeName => Sickness::FailingWrites,
            _ => Sickness::FailingSyncs,
        };
        let part = *["", "wal", "state"].choose(&mut self.rng).expect("there are three");
        self.note(format!("{sickness:?} in /{part}"));
        self.sicken(ids, part, sickness);
        let began = Instant::now();
        for &id in ids {
            let node = &mut self.cluster[id];
            while !node.has_exited() && began.elapsed() < FAILURE_PATIENCE {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            if let Some(status) = node.reap() {
                let (log, dir) = (node.log(), node.data_dir().display().to_string());
                let last = log.lines().rfind(|line| line.starts_with("error")).unwrap_or_default();
                let names_the_file = status.code() == Some(8) && last.contains(&dir);
                ensure!(names_the_file, "node {id} ended with {status}: {last}");
            }
            node.cure_disk();
        }
        Ok(())
    }

    async fn fill_disk(&mut self, id: NodeId) {
        let node = &self.cluster[id];
        node.fill_disk(LEFT_FREE_BYTES);
        self.full_disks.insert(id);
        // On a hung disk the node cannot take the measure.
        if !self.hung_disks.contains(&id) {
            wait_for(&format!("node {id} to be out of space"), async || {
                ensure!(node.status().await?.out_of_space, "it has not noticed");
                Ok(())
            })
            .await;
        }
    }
}

impl Backend for Processes<'_> {
    /// Nothing here stops a process at a chosen operation, stalls one thread, or resets the links between nodes. A run
    /// fails on any damage, and measures a skew against a majority of clocks that have never been wrong.
    const CANNOT: &'static [&'static str] = &[
        "crash-at-disk-operation",
        "power-loss-after-restart",
        "crash-in-election",
        "broken-connections",
        "lead-comes-back",
        "damaged-state",
        "clocks-go-back",
    ];
    const IS_ORDERLY: bool = true;

    fn note(&mut self, note: String) {
        self.notes.push(note);
    }

    fn members(&self) -> Vec<NodeId> {
        self.cluster.members().map(Node::id).collect()
    }

    fn condition(&self, id: NodeId) -> Condition {
        match () {
            () if self.frozen.contains(&id) => Condition::Frozen,
            () if !self.cluster[id].is_up() => Condition::Down,
            () if self.hung_disks.contains(&id) => Condition::HungDisk,
            () => Condition::Sound,
        }
    }

    fn is_linked(&self, one: NodeId, other: NodeId) -> bool {
        self.cluster.network().is_sound(one, other)
    }

    async fn client_of(&self, ids: &[NodeId], timeout: Duration) -> Result<Client> {
        let endpoints: Vec<_> = ids.iter().map(|&id| self.cluster[id].endpoint()).collect();
        Ok(self.cluster.credentials().builder(&endpoints).timeout(timeout).connect().await?)
    }

    fn start(&mut self, id: NodeId) {
        if self.condition(id) == Condition::Down {
            self.cluster[id].start();
        }
    }

    fn end(&mut self, ids: &[NodeId], death: Death) {
        // Stopping them first leaves none running while another is being reaped.
        ids.iter().for_each(|&id| self.freeze(id, true));
        match death {
            Death::Kill => ids.iter().for_each(|&id| self.cluster[id].kill()),
            Death::PowerCut => self.cluster.cut_power(ids),
        }
        self.frozen.retain(|id| !ids.contains(id));
    }

    async fn terminate(&mut self, id: NodeId) -> Result<()> {
        if self.cluster[id].is_up() {
            let status = self.cluster[id].terminate().await;
            ensure!(status.success(), "node {id} ended with {status} on SIGTERM");
        }
        Ok(())
    }

    fn freeze(&mut self, id: NodeId, frozen: bool) {
        if frozen && self.cluster[id].is_up() {
            self.cluster[id].freeze();
            self.frozen.insert(id);
        } else if !frozen && self.frozen.remove(&id) {
            self.cluster[id].thaw();
        }
    }

    fn impair(&mut self, impairment: Impairment) {
        let (network, proxies) = (self.cluster.network(), self.routes.proxies());
        match impairment {
            Impairment::Partition(side) => network.partition(&side),
            Impairment::Cut(one, other) => network.cut(one, other),
            Impairment::Mute(id) => network.mute(id),
            Impairment::Deafen(id) => network.deafen(id),
            Impairment::Delay(from, to, delay) => network.delay(from, to, delay),
            Impairment::Slow(id, rate) => network.slow_links_of(id, rate.max(SLOWEST_BYTES_PER_S)),
            Impairment::HoldReplies => proxies.iter().for_each(|proxy| proxy.hold_replies()),
            Impairment::DropReplies => proxies.iter().for_each(|proxy| proxy.drop_held()),
            Impairment::Reset(_) => panic!("real processes cannot be given {impairment:?}"),
        }
    }

    async fn afflict(&mut self, ids: &[NodeId], ailment: Ailment) -> Result<bool> {
        let mut ids: Vec<_> = ids.iter().copied().filter(|&id| self.cluster[id].is_up()).collect();
        match ailment {
            Ailment::Slow(delay) => {
                ids.retain(|id| !self.hung_disks.contains(id));
                self.sicken(&ids, "", Sickness::SlowSyncs(delay));
            }
            Ailment::Hung { all } => {
                self.sicken(&ids, "", if all { Sickness::HungWrites } else { Sickness::HungSyncs });
                self.hung_disks.extend(&ids);
            }
            Ailment::Errors(errors) => self.fail_disks(&ids, errors.of).await?,
            Ailment::Full => {
                for &id in &ids {
                    self.fill_disk(id).await;
                }
            }
            _ => bail!("real processes cannot be given {ailment:?}"),
        }
        Ok(!ids.is_empty())
    }

    fn skew_clock(&mut self, id: NodeId, seconds: i64) {
        self.cluster[id].skew_clock(seconds);
    }

    fn successor_of(&mut self, _: NodeId) -> (NodeId, String) {
        let new = self.cluster.new_node();
        (new, self.cluster.peer_address(new))
    }

    async fn forget(&mut self, id: NodeId, must_exit: bool) -> Result<()> {
        if must_exit {
            return self.cluster.remove(id).await;
        }
        self.cluster[id].reap();
        self.cluster.forget(id);
        Ok(())
    }

    async fn mend(&mut self) {
        self.sick_disks.iter().for_each(|&id| self.cluster[id].cure_disk());
        self.cluster.network().heal();
        self.full_disks.iter().for_each(|&id| self.cluster[id].free_disk());
        self.members().into_iter().for_each(|id| self.freeze(id, false));
    }

    async fn start_all(&mut self) -> Result<NodeId> {
        self.cluster.start_all().await;
        self.routes.refresh(self.cluster).await?;
        Ok(self.cluster.leader().await)
    }
}
