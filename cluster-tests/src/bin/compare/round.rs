//! One system's turn at one set: a new cluster, called at its leader.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use neap_bench::{
    Keys, Target,
    Workload::{Counter, Put, Transfer},
};
use neap_cluster_tests::{Cluster, Credentials, Etcd, Node, Wire, cpu_time, memory_bytes};
use tokio::time::sleep;

use crate::{
    Args, Measured, etcd,
    locks::{self, Locks},
    plain::{self, Http, Plain},
    python::Callers,
    sets::{Case, Set, Way, Work},
    watchers,
};

const CONNECTIONS: usize = 4;
const LOAD_BATCH_KEYS: usize = 100;
const LOAD_CALLERS: usize = 16;

pub struct Round {
    /// For each case.
    pub measured: Vec<Measured>,
    pub peak_memory_bytes: u64,
}

impl Round {
    pub async fn of_etcd(args: &Args, set: &Set) -> Result<Self> {
        let cluster = Etcd::start(&args.etcd, 3).await?;
        let turn = Turn::new(args, set, cluster.pids(), cluster.leader().await?, None)?;
        turn.run(async || etcd::Etcd::connect(turn.etcd_wire()).await).await
    }

    pub async fn of_neap(args: &Args, set: &Set, engine: &str) -> Result<Self> {
        let (engine, is_secured) =
            engine.strip_suffix("+tls").map_or((engine, false), |it| (it, true));
        let builder = Cluster::of(3).default_timeouts().flag("--engine", engine);
        let builder =
            set.cache.into_iter().fold(builder, |builder, cache| builder.flag("--cache", cache));
        let cluster = if is_secured { builder.secured() } else { builder }.start().await;
        let leader = &cluster[cluster.leader().await];
        let pids = cluster.up().map(Node::pid).collect();
        let turn = Turn::new(args, set, pids, leader.endpoint(), Some(leader))?;
        let round = turn.run(async || Ok(cluster.client_of(&[leader.id()]).await)).await?;
        ensure!(cluster.leader().await == leader.id(), "there was an election");
        cluster.verify().await.map(|()| round)
    }
}

struct Turn<'a> {
    args: &'a Args,
    set: &'a Set,
    keys: Keys,
    pids: Vec<u32>,
    /// The leader's.
    endpoint: String,
    /// The leader; `None` on etcd.
    neap: Option<&'a Node>,
}

impl<'a> Turn<'a> {
    fn new(
        args: &'a Args,
        set: &'a Set,
        pids: Vec<u32>,
        endpoint: String,
        neap: Option<&'a Node>,
    ) -> Result<Self> {
        Ok(Self { args, set, keys: Keys::random(set.keys, set.value_bytes)?, pids, endpoint, neap })
    }

    fn etcd_wire(&self) -> Wire {
        self.neap.map_or_else(|| Credentials::default().wire(&self.endpoint), Node::etcd)
    }

    /// Runs every case, and checks the data. `connect` makes a connection of the system's usual client.
    async fn run<T: Target + Locks>(&self, connect: impl AsyncFn() -> Result<T>) -> Result<Round> {
        let cases: Vec<_> = self.args.cases(self.set).collect();
        let (mut measured, mut total) = (Vec::<Measured>::new(), 0);
        let usual = try_join_all((0..CONNECTIONS).map(|_| connect())).await?;
        for (place, case) in cases.iter().enumerate() {
            let same = cases[..place].iter().position(|earlier| earlier.is_same_on_etcd(case));
            let one = match same.filter(|_| self.neap.is_none()) {
                Some(earlier) => measured[earlier],
                None => self.measure(case, &usual, &connect).await?,
            };
            eprintln!("  {}: {one}", case.name);
            measured.push(one);
            match case.work {
                Work::FlatOut(Transfer, 2..) => {
                    ensure!(self.keys.sum(&usual[0]).await? == 0, "transfers changed the total")
                }
                Work::FlatOut(Put, _) | Work::Paced(_) if self.set.keys <= 10_000 => {
                    total = self.keys.sum(&usual[0]).await?
                }
                Work::Clients(Counter, _) => {
                    total += one.operations as i64;
                    ensure!(
                        self.keys.sum(&usual[0]).await? == total,
                        "an update was lost or repeated"
                    );
                }
                _ => {}
            }
        }
        let mut peaks = self.pids.iter().map(|&pid| memory_bytes(pid, "VmHWM"));
        let peak_memory_bytes = peaks.try_fold(0, |most, peak| peak.map(|peak| peak.max(most)))?;
        // It fails if a key is missing.
        self.keys.sum(&usual[0]).await?;
        Ok(Round { measured, peak_memory_bytes })
    }

    async fn measure<T: Target + Locks>(
        &self,
        case: &Case,
        usual: &[T],
        connect: impl AsyncFn() -> Result<T>,
    ) -> Result<Measured> {
        let Self { keys, set, .. } = self;
        let clients = |count| try_join_all((0..count).map(|_| connect()));
        let etcd_api =
            || try_join_all((0..CONNECTIONS).map(|_| etcd::Etcd::connect(self.etcd_wire())));
        match (case.work, case.way) {
            (Work::Load, _) => {
                self.with_cpu(async {
                    keys.load(usual, LOAD_BATCH_KEYS, LOAD_CALLERS).await?.try_into()
                })
                .await
            }
            (Work::Lock(count), _) => {
                self.with_cpu(locks::measure(&clients(count).await?, self.args.duration)).await
            }
            (Work::Clients(_, count), _) => self.run_callers(case, &clients(count).await?).await,
            (Work::Watch(count), _) => {
                let connections = etcd_api().await?;
                let open = watchers::open(&connections, count).await?;
                self.with_cpu(watchers::measure(
                    &connections[0],
                    open,
                    set.value_bytes,
                    self.end(case),
                ))
                .await
            }
            (Work::CompareAndPut, _) => {
                let (first, end) =
                    keys.names().next().zip(keys.names().last()).expect("there are keys");
                let known = Arc::new(plain::revisions(self.etcd_wire(), first, end).await?.into());
                let target = |etcd::Etcd(wire)| Plain::CompareAndPut(wire, Arc::clone(&known));
                self.run_callers(case, &Vec::from_iter(etcd_api().await?.into_iter().map(target)))
                    .await
            }
            (Work::FlatOut(workload, count), Way::Python) => {
                let (interpreter, endpoint) = (&*self.args.python, &*self.endpoint);
                let system = if self.neap.is_some() { "neap" } else { "etcd" };
                let callers = Callers {
                    interpreter,
                    system,
                    endpoint,
                    workload,
                    count,
                    value_bytes: set.value_bytes,
                };
                self.with_cpu(callers.measure(keys, self.end(case))).await
            }
            (Work::FlatOut(_, count), Way::Http) => {
                let connections =
                    try_join_all((0..count).map(|_| Http::connect(&self.endpoint))).await?;
                let target = if self.neap.is_some() { Plain::Http } else { Plain::Gateway };
                self.run_callers(case, &Vec::from_iter(connections.into_iter().map(target))).await
            }
            (_, Way::Stubs) if let Some(node) = self.neap => {
                self.run_callers(case, &[(); CONNECTIONS].map(|()| Plain::Stubs(node.channel())))
                    .await
            }
            (_, Way::EtcdApi) => self.run_callers(case, &etcd_api().await?).await,
            _ => self.run_callers(case, usual).await,
        }
    }

    async fn run_callers(&self, case: &Case, connections: &[impl Target]) -> Result<Measured> {
        let (workload, callers, per_second) = match case.work {
            Work::FlatOut(workload, callers) | Work::Clients(workload, callers) => {
                (workload, callers, None)
            }
            Work::Paced(per_second) => (Put, 256, Some(per_second)),
            _ => (Put, 256, None),
        };
        let report =
            self.keys.measure_until(connections, workload, callers, self.end(case), per_second);
        self.with_cpu(async { report.await?.try_into() }).await
    }

    /// Completes when the case has run for long enough. On Neap a write row goes on until the leader has ended two
    /// checkpoints, so that a whole cycle lies within it.
    async fn end(&self, case: &Case) {
        let whole_cycle = async {
            let Some(node) = self.neap.filter(|_| case.writes_flat_out()) else { return };
            let written =
                async || node.metric("neap_checkpoints_total").await.expect("it has the metric");
            let before = written().await;
            while written().await < before + 2.0 {
                sleep(Duration::from_millis(500)).await;
            }
        };
        tokio::join!(sleep(self.args.duration.mul_f64(case.length)), whole_cycle);
    }

    async fn with_cpu(&self, work: impl Future<Output = Result<Measured>>) -> Result<Measured> {
        let used = || self.pids.iter().map(|&pid| cpu_time(pid)).sum::<Result<Duration>>();
        let (before, measured) = (used()?, work.await?);
        Ok(Measured { cpu: used()? - before, ..measured })
    }
}
