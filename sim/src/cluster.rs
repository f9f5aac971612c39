//! The nodes, as an operator and a service manager see them.
//!
//! A node that exits, or crashes at a disk operation, is started again after a moment. One that is stopped from here
//! stays down. An exit that no fault explains fails the run.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use neap_client::{Builder, Client, status::Role};
use neap_server::{Config, RootToken};
use neap_suite::{PATIENCE, fault::Death, wait_for};
use tokio::{sync::oneshot, time::sleep};

use crate::{
    log,
    machine::{HostId, disk, net, scheduler},
    plan::Settings,
    verdict,
};

const CLIENT_PORT: u16 = 7400;
const PEER_PORT: u16 = 7401;
const ETCD_PORT: u16 = 2379;
const ROOT_TOKEN: &str = "the-root-token-of-a-simulated-cluster";
const RESTART_CHECK_INTERVAL: Duration = Duration::from_millis(100);

thread_local! {
    static STATE: RefCell<State> = RefCell::default();
}

#[derive(Default)]
struct State {
    settings: Option<Settings>,
    members: BTreeMap<HostId, Member>,
    last_id: HostId,
    damaged: BTreeSet<HostId>,
}

#[derive(Default)]
struct Member {
    /// Whether it is meant to run.
    enabled: bool,
    /// Its removal has been asked for, so it may exit at any time.
    leaving: bool,
    stop: Option<oneshot::Sender<()>>,
}

fn settings() -> Settings {
    STATE.with_borrow(|state| state.settings.expect("the cluster has been created"))
}

fn with_member<T>(id: HostId, act: impl FnOnce(&mut Member) -> T) -> Option<T> {
    STATE.with_borrow_mut(|state| state.members.get_mut(&id).map(act))
}

/// Sets the first members up, without starting them.
pub fn create(settings: Settings) {
    STATE.with_borrow_mut(|state| state.settings = Some(settings));
    net::set_latency(settings.latency);
    (0..settings.nodes).for_each(|_| _ = new_member());
    tokio::spawn(async {
        loop {
            sleep(RESTART_CHECK_INTERVAL).await;
            for id in members() {
                if !scheduler::is_alive(id)
                    && with_member(id, |member| member.enabled) == Some(true)
                {
                    start(id);
                }
            }
        }
    });
}

pub fn new_member() -> HostId {
    let id = STATE.with_borrow_mut(|state| {
        state.last_id += 1;
        state.members.insert(state.last_id, Member::default());
        state.last_id
    });
    let sync_time = settings().sync_time;
    disk::with(id, |disk| disk.sync_time = sync_time);
    id
}

pub fn expect_to_leave(id: HostId) {
    with_member(id, |member| member.leaving = true);
}

pub fn forget(id: HostId) {
    kill(id, Death::Kill);
    STATE.with_borrow_mut(|state| state.members.remove(&id));
}

pub fn members() -> Vec<HostId> {
    STATE.with_borrow(|state| state.members.keys().copied().collect())
}

pub fn note_damage(id: HostId) {
    STATE.with_borrow_mut(|state| state.damaged.insert(id));
}

/// Whether it may yet find that its state is damaged.
pub fn was_damaged(id: HostId) -> bool {
    STATE.with_borrow(|state| state.damaged.contains(&id))
}

pub fn endpoint(id: HostId) -> String {
    net::address(id, CLIENT_PORT).to_string()
}

pub fn peer_address(id: HostId) -> String {
    net::address(id, PEER_PORT).to_string()
}

pub fn etcd_address(id: HostId) -> std::net::SocketAddr {
    net::address(id, ETCD_PORT)
}

pub fn token() -> Option<&'static str> {
    settings().needs_token.then_some(ROOT_TOKEN)
}

fn config(id: HostId) -> Config {
    let (settings, mut config) = (settings(), Config::default());
    config.id = id.into();
    config.data_dir = "/data".into();
    config.listen = endpoint(id);
    config.etcd_listen = Some(etcd_address(id).to_string());
    config.peers = members().into_iter().map(|id| (id.into(), peer_address(id))).collect();
    config.join = id > settings.nodes;
    config.insecure = true;
    config.history = Some(settings.history);
    config.log_retain_bytes = settings.log_retain_bytes;
    config.cache_bytes = Some(settings.cache_bytes);
    config.txn_idle = Duration::from_secs(10);
    config.root_token =
        settings.needs_token.then(|| RootToken::given(ROOT_TOKEN.as_bytes()).expect("it is long"));
    config
}

/// Starts a node, unless it runs.
pub fn start(id: HostId) {
    with_member(id, |member| member.enabled = true);
    if scheduler::is_alive(id) {
        return;
    }
    let ((stop, stopped), config) = (oneshot::channel(), config(id));
    with_member(id, |member| member.stop = Some(stop));
    let main = async move {
        let served = neap_server::serve(config, async { _ = stopped.await }).await;
        if scheduler::is_alive(id) {
            judge_exit(id, served);
            scheduler::kill(id, Death::Kill);
        }
    };
    scheduler::start(id, Box::pin(main));
}

fn judge_exit(id: HostId, served: Result<(), neap_server::Error>) {
    let Err(error) = served else { return log::note(format_args!("node {id} has stopped")) };
    log::note(format_args!("node {id} exits: {error}"));
    let says = |words| error.to_string().contains(words);
    let is_leaving = with_member(id, |member| member.leaving) == Some(true);
    if is_leaving && says("was removed") {
        with_member(id, |member| member.enabled = false);
        return;
    }
    let is_explained = disk::with(id, |disk| disk.has_failed) && says("/data")
        || was_damaged(id) && says("is damaged")
        || says("dropped to make room");
    if !is_explained {
        verdict::fail(format!("node {id} exited, and no fault explains it: {error}"));
    }
}

pub fn kill(id: HostId, death: Death) {
    with_member(id, |member| member.enabled = false);
    scheduler::kill(id, death);
}

/// Asks a node to stop, as SIGTERM does.
pub fn terminate(id: HostId) {
    with_member(id, |member| {
        member.enabled = false;
        member.stop = None;
    });
}

pub fn is_stopping(id: HostId) -> bool {
    scheduler::is_alive(id) && with_member(id, |member| member.stop.is_none()) == Some(true)
}

pub fn builder(endpoints: &[String]) -> Builder {
    match settings().needs_token {
        true => Client::builder(endpoints).token(ROOT_TOKEN),
        false => Client::builder(endpoints),
    }
}

pub async fn client_of(ids: &[HostId], timeout: Duration) -> Result<Client> {
    let endpoints: Vec<_> = ids.iter().copied().map(endpoint).collect();
    Ok(builder(&endpoints).timeout(timeout).connect().await?)
}

/// Starts every member, waits until each serves, and returns the leader.
pub async fn start_all() -> HostId {
    members().into_iter().for_each(start);
    wait_for("every member to serve", async || {
        let mut last = None;
        for id in members() {
            let serves = async {
                let db = client_of(&[id], Duration::from_secs(2)).await?;
                db.get("ready").await?;
                anyhow::Ok(db)
            };
            last = Some(serves.await.with_context(|| format!("node {id} does not serve"))?);
        }
        let status = last.expect("there are members").status().await?;
        let leader = status.nodes.iter().find(|node| node.role() == Role::Leader);
        Ok(leader.context("no node leads")?.id)
    })
    .await
}

/// Fails unless the members, and no others, have the same data.
pub async fn verify() -> Result<()> {
    let db = client_of(&members(), PATIENCE).await?;
    let replicas = wait_for("every replica's checksum", async || {
        let replicas = db.verify().await?.replicas;
        // Reading all of its state is how a node may first come to find the damage.
        let is_mending = |id, error: &str| was_damaged(id) && !error.is_empty();
        ensure!(
            !replicas.iter().any(|replica| is_mending(replica.id, &replica.error)),
            "{replicas:?}"
        );
        Ok(replicas)
    })
    .await;
    ensure!(
        replicas.iter().map(|replica| replica.id).eq(members()),
        "these are not the members: {replicas:?}"
    );
    let agree = replicas
        .iter()
        .all(|replica| replica.error.is_empty() && replica.checksum == replicas[0].checksum);
    ensure!(agree, "the replicas differ: {replicas:?}");
    Ok(())
}
