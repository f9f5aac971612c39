//! A node's life: open the directory and the ports, join, serve, stop.

use std::{
    io,
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures::future::BoxFuture;
use neap_proto::net::{Listener, net};
use tokio::{task::JoinSet, time::timeout};

use crate::{
    Config, Error,
    api::Api,
    cluster::bootstrap,
    credentials::Credentials,
    grpc,
    host::disk,
    http::OwnNames,
    node::Node,
    peer, replica,
    storage::{damage::damaged, data_dir::DataDir, engine},
};

/// How long the calls under way get to finish when the node is told to stop.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// Runs a node until `shutdown` completes or the node fails.
///
/// It needs a multi-threaded Tokio runtime, which should be shut down afterwards: connections that
/// are still open belong to it.
pub async fn serve(config: Config, shutdown: impl Future<Output = ()> + Send) -> Result<(), Error> {
    boxed(config, Box::pin(shutdown)).await
}

/// A future's code is generated in the crate that polls it. Behind this, the whole node is compiled
/// once, here, and not again in each program that runs one.
#[inline(never)]
fn boxed(config: Config, shutdown: BoxFuture<'_, ()>) -> BoxFuture<'_, Result<(), Error>> {
    Box::pin(live(config, shutdown))
}

async fn live(mut config: Config, shutdown: BoxFuture<'_, ()>) -> Result<(), Error> {
    config.check()?;
    let credentials = Credentials::load(&config)?;
    // The ports come first, so that a node that cannot have them leaves no directory behind.
    let bound = async {
        Ok::<_, Error>((
            bind(&config.listen, "--listen").await?,
            bind(&config.peer_listen_address()?, "--peer-listen").await?,
            match &config.etcd_listen {
                Some(address) => Some(bind(address, "--etcd-listen").await?),
                None => None,
            },
        ))
    };
    let (clients, peers, etcd) = match bound.await {
        Ok(listeners) => listeners,
        // Starting the same node twice trips over both; the directory is the better explanation.
        Err(busy) if disk().exists(&config.data_dir) => {
            return Err(DataDir::lock(&config.data_dir).err().unwrap_or(busy));
        }
        Err(busy) => return Err(busy),
    };
    config.check_exposure("--listen", clients.address()?)?;
    config.check_exposure("--peer-listen", peers.address()?)?;
    let etcd_address = etcd.as_ref().map(|listener| listener.address()).transpose()?;
    etcd_address.map(|address| config.check_exposure("--etcd-listen", address)).transpose()?;
    let mut dir = DataDir::open(&config)?;
    let state_dir = dir.state();
    if let Some((restart, exit)) = config.restart.zip(config.exit) {
        catch_engine_panics(state_dir.clone(), restart, exit);
    }
    let own_names = OwnNames::new(clients.address()?, Some(&config.listen), &config.advertise);
    let etcd_names = etcd_address
        .map(|bound| OwnNames::new(bound, config.etcd_listen.as_ref(), &config.etcd_advertise));
    config.etcd_listen = etcd_address.map(|address| address.to_string());
    config.listen = clients.address()?.to_string();
    let peer_address = peers.address()?.to_string();
    config.peer_listen = Some(peer_address.clone());
    tracing::info!(id = %config.id, clients = %config.listen, peers = %peer_address, etcd = config.etcd_listen, "listening");

    let (accounts, started) = (Arc::default(), OnceLock::new());
    let api = Api::new(config.id, &dir, &credentials, &accounts);
    let stop = &api.stopping;
    let mut client_ports = JoinSet::new();
    client_ports.spawn(grpc::serve_clients(clients, api.clone(), own_names));
    if let Some((listener, etcd_names)) = etcd.zip(etcd_names) {
        client_ports.spawn(crate::etcd::serve(listener, api.clone(), etcd_names));
    }
    let mut background = JoinSet::new();
    background.spawn(peer::serve(peers, api.clone()));
    background.spawn(credentials.clone().follow(config.reread.clone()));

    let run = async {
        bootstrap::join(&config, &credentials, &mut dir, &peer_address).await?;
        let cluster_id = api.set_cluster_id(dir.identity.cluster_id.clone().unwrap_or_default());
        let (node, tasks) =
            Node::start(config.clone(), &mut dir, credentials.clone(), &accounts).await?;
        api.begin_serving(started.get_or_init(|| node));
        for task in tasks {
            background.spawn(async { Err(task.await) });
        }
        let ended = tokio::select! {
            ended = background.join_next() => ended,
            ended = client_ports.join_next() => ended,
            foreign = bootstrap::watch_for_foreign_cluster(&config, &credentials, cluster_id) => return Err(foreign),
        };
        ended.expect("tasks were spawned").map_err(Error::fault)?
    };
    let failure = tokio::select! {
        failed = run => Some(failed),
        () = shutdown => None,
    };
    let record_damage = || {
        let why = started.get().and_then(|node| node.replica.store().damage().map(String::from));
        why.map(|why| replica::mark_damaged(&state_dir, &why).map(|()| why)).transpose()
    };
    if let Some(failed) = failure {
        // A node may be asked to remove itself, and learn that it was removed before it has answered.
        stop.cancel();
        timeout(DRAIN_TIMEOUT / 2, client_ports.join_all()).await.ok();
        let Some(why) = record_damage()? else { return failed };
        config.restart.inspect(|restart| restart());
        return Err(Error::fault(format!("{why}. Start the node again, and it will fetch a copy")));
    }

    tracing::info!("stopping");
    if let Some(node) = started.get() {
        node.leadership.step_down_before_stopping().await;
    }
    stop.cancel();
    timeout(DRAIN_TIMEOUT, client_ports.join_all()).await.ok();
    background.shutdown().await;
    if let Some(node) = started.get() {
        let closed = tokio::select! {
            closed = node.raft.shut_down() => closed,
            stuck = node.health.wait_until_stuck() => return Err(stuck),
        };
        if record_damage()?.is_none() {
            closed?;
        }
    }
    tracing::info!("stopped");
    Ok(())
}

/// An engine meets some damage, and some errors of its disk, with a panic on any of its threads.
fn catch_engine_panics(state_dir: PathBuf, restart: fn(), exit: fn(Error) -> !) {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let Some(place) = panic.location().filter(|place| engine::is_engine_source(place.file()))
        else {
            return report(panic);
        };
        if let Some(error) = panic.payload_as_str().and_then(engine::os_error_in) {
            exit(Error::fault(format!("the engine failed at {}: {error}", state_dir.display())));
        }
        // The message may quote users' data.
        let file = place.file().rsplit('/').next().unwrap_or_default();
        let why = damaged(format_args!("the engine failed a check at {file}:{}", place.line()));
        if replica::mark_damaged(&state_dir, &why.to_string()).is_ok() {
            restart();
        }
        report(panic);
    }));
}

async fn bind(address: &str, flag: &str) -> Result<Box<dyn Listener>, Error> {
    net().listen(address).await.map_err(|error| {
        Error::usage(match error.kind() {
            io::ErrorKind::AddrInUse => format!(
                "cannot listen on {address}: the port is already in use. Stop the program that has it, \
                 or choose another with {flag}"
            ),
            _ => format!("cannot listen on {address}: {error}. Give {flag} an address of this machine"),
        })
    })
}
