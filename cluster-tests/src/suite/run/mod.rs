//! One run: start a cluster and its traffic, break and heal it for a time, then judge the history.

mod report;

use std::{
    fmt::Write,
    fs,
    panic::AssertUnwindSafe,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use futures::FutureExt;
use neap_suite::{
    CALLERS, Traffic,
    fault::{Backend, Scene},
    history::{Record, Watched},
    judge,
};
use tokio::time::sleep;

pub use self::report::Report;
use super::{
    Fault, Needs, WORKLOADS, Workload,
    backend::{Processes, VOLUME_BYTES},
    routes::Routes,
    schedule::{Episode, Schedule},
};
use crate::Cluster;

/// Collection, trimming and snapshots all run hard, and an abandoned transaction does not stop them.
const FLAGS: [(&str, &str); 3] =
    [("--history", "5s"), ("--log-retain", "16KiB"), ("--txn-idle", "10s")];
/// How long the first fault of an episode acts alone.
const OVERLAY_DELAY: Duration = Duration::from_millis(500);
/// An episode that is shorter than this is healed in the middle of an election. Waiting for progress would
/// spoil that, so it is played twice.
const BRIEF: Duration = Duration::from_millis(600);
/// The commits that are demanded during a fault: more than the callers can have begun before it.
const PROGRESS_WRITES: u64 = 2 * CALLERS as u64;
/// Long enough for a client on a busy machine to try every node.
const STEADFAST_TTL: Duration = Duration::from_secs(8);

/// What to run. The default is every workload under every fault that real processes can have, once each, on three nodes.
#[derive(Clone)]
pub struct Run {
    pub nodes: u64,
    pub workloads: Vec<Workload>,
    pub faults: Vec<Fault>,
    /// Picks the faults, their victims and the transactions. Timing still differs between runs.
    pub seed: u64,
    /// The run goes on for this long, and until every fault has had its turn.
    pub duration: Duration,
    /// How many transactions to begin each second, at most.
    pub rate: u32,
    /// After each healing, the cluster must commit this many writes before it is broken again.
    pub recovery_writes: u64,
    /// More flags for `neap serve`, as name and value.
    pub flags: Vec<(String, String)>,
    /// Whether the nodes require TLS and access tokens.
    pub secured: bool,
    /// An older `neap` that the nodes start with. Between faults, they are upgraded one at a time.
    pub upgrade_from: Option<PathBuf>,
}

impl Default for Run {
    fn default() -> Self {
        Self {
            nodes: 3,
            workloads: WORKLOADS.to_vec(),
            faults: Processes::faults().collect(),
            seed: rand::random(),
            duration: Duration::ZERO,
            rate: 300,
            recovery_writes: 100,
            flags: Vec::new(),
            secured: false,
            upgrade_from: None,
        }
    }
}

/// A run under way.
struct Trial {
    cluster: Cluster,
    routes: Routes,
    traffic: Traffic,
    /// What was done to the cluster and when, by the history's clock.
    journal: String,
    report: Report,
}

impl Run {
    /// Panics on an anomaly, keeping the seed, the journal of faults, the history and the logs.
    pub async fn check(&self) -> Report {
        let mut cluster = self.cluster().start().await;
        cluster.upgrade_new_nodes();
        let routes = Routes::default();
        routes.refresh(&cluster).await.expect("the nodes serve");
        let mut traffic =
            Traffic::start(&self.workloads, routes.clients.clone(), self.rate, self.seed);
        traffic.back_up(cluster.dir().join("backup.neap"));
        traffic.hold_locks(STEADFAST_TTL, self.seed);
        traffic.use_building_blocks(self.seed);
        let journal = format!("{}\n", self.arguments());
        let mut trial = Trial { cluster, routes, traffic, journal, report: Report::default() };

        // The harness panics when a node dies or a wait runs out, and the history matters then too.
        let driven = AssertUnwindSafe(trial.drive(self)).catch_unwind().await;
        let driven = driven.unwrap_or_else(|panic| {
            Err(anyhow!(panic.downcast_ref::<String>().cloned().unwrap_or("a panic".into())))
        });
        let Trial { cluster, traffic, journal, mut report, .. } = trial;
        let resolved = traffic.resolved();
        traffic.signs().iter().for_each(|(sign, &count)| report.add_signs(sign, count));
        let history = traffic.into_history();
        match driven
            .and_then(|watched| judge(&self.workloads, &history, &watched).map(|()| watched))
        {
            Ok(watched) => {
                report.add_run(&self.workloads, &history, resolved, &cluster);
                report.add_watches(&watched);
            }
            Err(error) => {
                keep(cluster.dir(), &format!("{journal}\n{error:#}\n"), &history);
                panic!("{error:#}\n\nthe run was: soak {journal}");
            }
        }
        report
    }

    fn cluster(&self) -> crate::Builder {
        let needs = |what| self.faults.iter().any(|fault| fault.needs == what);
        let mut builder = Cluster::of(self.nodes).default_timeouts().proxied();
        if self.secured {
            builder = builder.secured();
        }
        if let Some(binary) = &self.upgrade_from {
            builder = builder.binary(binary.clone());
        }
        if needs(Needs::SickDisks) {
            builder = builder.sick_disks();
        }
        if needs(Needs::FakeClocks) {
            builder = builder.fake_clocks();
        }
        if needs(Needs::Volumes) {
            builder = builder.volumes(VOLUME_BYTES);
        }
        let own = self.flags.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        FLAGS
            .into_iter()
            .chain(own)
            .fold(builder, |builder, (name, value)| builder.flag(name, value))
    }

    /// The arguments of `soak` that repeat this run.
    fn arguments(&self) -> String {
        let Self { nodes, seed, rate, recovery_writes, .. } = self;
        let seconds = self.duration.as_secs();
        let workloads: Vec<_> = self.workloads.iter().map(|workload| workload.name).collect();
        let faults: Vec<_> = self.faults.iter().map(|fault| fault.name).collect();
        let flags = self.flags.iter().map(|(name, value)| format!(" --serve={name}={value}"));
        format!(
            "--seed {seed} --nodes {nodes} --duration {seconds}s --round {seconds}s --rate {rate} \
             --recovery-writes {recovery_writes} --workloads {} --faults {}{}",
            workloads.join(","),
            faults.join(","),
            flags.chain(self.secured.then(|| " --secured".into())).collect::<String>()
        )
    }
}

impl Trial {
    async fn drive(&mut self, run: &Run) -> Result<Vec<Watched>> {
        let mut schedule = Schedule::new(&run.faults, run.seed);
        let mut episodes = 0;
        self.traffic.wait_for_writes(run.recovery_writes).await?;
        while episodes < run.faults.len() || self.traffic.elapsed() < run.duration {
            // The faults are shared out among the stages from one upgraded node to all.
            if episodes % (run.faults.len() / run.nodes as usize).max(1) == 0 {
                self.upgrade_a_node(episodes % 2 == 1).await?;
            }
            let episode = schedule.deal();
            if episode.hold < BRIEF {
                self.play(episode.clone(), false).await?;
            }
            self.play(episode, true).await?;
            self.traffic.wait_for_writes(run.recovery_writes).await?;
            episodes += 1;
        }
        // A bound on time is for a soak, which has the machine to itself.
        if !run.duration.is_zero() {
            self.traffic.check_handover().await?;
        }
        let spare = Cluster::of(1).start().await;
        let watched = self.traffic.finish(Some(spare.client().await)).await?;
        // A node that had mended itself would pass every other check.
        for node in self.cluster.nodes() {
            let log = node.log();
            let found =
                log.lines().find(|line| line.contains("is damaged") || line.contains("diverged"));
            found.map_or(Ok(()), |line| Err(anyhow!("node {}: {line}", node.id())))?;
        }
        self.cluster.verify().await.map(|()| watched)
    }

    /// Upgrades a member that runs the older release, if there is one.
    async fn upgrade_a_node(&mut self, by_kill: bool) -> Result<()> {
        let old = self.cluster.members().find(|node| node.binary.is_some());
        let Some(id) = old.map(crate::Node::id) else { return Ok(()) };
        writeln!(self.journal, "{:.3?} upgrade node {id}", self.traffic.elapsed())?;
        match by_kill {
            true => self.cluster[id].kill(),
            false => drop(self.cluster[id].terminate().await),
        }
        self.cluster[id].binary = None;
        self.cluster.start_all().await;
        self.cluster.verify().await
    }

    async fn play(&mut self, episode: Episode, makes_demands: bool) -> Result<()> {
        let leader = self.cluster.leader().await;
        let processes = Processes::new(&mut self.cluster, &self.routes, episode.seed);
        let mut scene = Scene::new(processes, leader, episode.seed);
        for (position, fault) in episode.faults.iter().enumerate() {
            if position > 0 {
                sleep(OVERLAY_DELAY).await;
            }
            write!(self.journal, "{:.3?} {}", self.traffic.elapsed(), fault.name)?;
            let injected = fault.inject(&mut scene).await;
            writeln!(self.journal, " {}", std::mem::take(&mut scene.backend.notes).join("; "))?;
            if injected.context(fault.name)? {
                self.report.add_fault(fault);
            }
        }
        let held = sleep(episode.hold);
        if makes_demands && scene.owes_progress() {
            writeln!(self.journal, "{:.3?} a sound majority must commit", self.traffic.elapsed())?;
            self.traffic.wait_for_writes(PROGRESS_WRITES).await?;
            self.report.add_sign("faults under which commits went on");
        }
        if makes_demands && scene.check_status().await? > 0 {
            self.report.add_sign("faults that the status showed");
        }
        held.await;
        writeln!(self.journal, "{:.3?} heal", self.traffic.elapsed())?;
        scene.heal().await?;
        Ok(writeln!(self.journal, "{:.3?} every member serves", self.traffic.elapsed())?)
    }
}

/// Puts the evidence beside the nodes' logs.
fn keep(dir: &Path, journal: &str, history: &[Record]) {
    let history: String = history.iter().map(|txn| format!("{txn:?}\n")).collect();
    for (name, text) in [("journal.txt", journal), ("history.txt", &history)] {
        if let Err(error) = fs::write(dir.join(name), text) {
            eprintln!("cannot keep {name}: {error}");
        }
    }
}
