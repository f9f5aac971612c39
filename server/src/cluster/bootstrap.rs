//! Bootstrap: how a new data directory comes to belong to a cluster. It takes no part in Raft until then.
//!
//! It probes its configured peers. If any belongs to a cluster, it asks to be admitted there. If a
//! majority is new like itself and it has the lowest id among them, it bootstraps the cluster: it picks a
//! random cluster id and records which directories it saw. The others are then admitted by it.
//!
//! A directory joins one cluster, once. So if a partition lets two nodes bootstrap one each, at most one of
//! them can ever gather a majority.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    Config, Error, NodeId,
    credentials::Credentials,
    pb::{self, HelloResponse, admission::Verdict, peer_client::PeerClient},
    storage::data_dir::{DataDir, Founder, new_cluster_id},
    transport::{self, CONNECT_TIMEOUT, Protocols},
};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How long a majority waits for the rest. It also gives a node that has the data time to come up.
const STRAGGLER_WAIT: Duration = Duration::from_secs(2);
const ADMIT_TIMEOUT: Duration = Duration::from_secs(5);

/// Returns once the directory belongs to a cluster. `own_address` is for a cluster of one.
pub(crate) async fn join(
    config: &Config,
    credentials: &Arc<Credentials>,
    dir: &mut DataDir,
    own_address: &str,
) -> Result<(), Error> {
    // The other members may still run the release that wrote this directory, and a migration has no way back.
    if dir.needs_migration() {
        for (id, hello) in probe_peers(config, credentials).await {
            check_protocols(&config.peers[&id], &hello)?;
        }
    }
    let mut addresses = config.peers.clone();
    addresses.entry(config.id).or_insert_with(|| own_address.into());
    let mut majority_since = None;
    let mut next_notice = Instant::now() + STRAGGLER_WAIT;
    while dir.identity.cluster_id.is_none() {
        let answers = probe_peers(config, credentials).await;
        check_peers(config, &answers)?;
        let formed: Vec<_> =
            answers.iter().filter(|(_, hello)| !hello.cluster_id.is_empty()).collect();
        for (id, hello) in &formed {
            if ask_admission(config, credentials, dir, &addresses[*id]).await? {
                dir.identity.cluster_id = Some(hello.cluster_id.clone());
                break;
            }
        }
        let may_bootstrap = !config.join
            && formed.is_empty()
            && answers.len() + 1 > addresses.len() / 2
            && answers.keys().all(|&id| id > config.id);
        majority_since = may_bootstrap.then(|| majority_since.unwrap_or_else(Instant::now));
        if majority_since.is_some_and(|since| {
            answers.len() + 1 == addresses.len() || since.elapsed() > STRAGGLER_WAIT
        }) {
            let instance = |id| match answers.get(&id) {
                Some(hello) => hello.instance,
                None if id == config.id => dir.identity.instance,
                None => 0,
            };
            let founder = |(&id, address): (_, &String)| Founder {
                id,
                address: address.clone(),
                instance: instance(id),
            };
            dir.identity.founders = addresses.iter().map(founder).collect();
            dir.identity.cluster_id = Some(new_cluster_id());
        }
        if let Some(cluster) = &dir.identity.cluster_id {
            dir.save_identity()?;
            tracing::info!(%cluster, "joined the cluster");
            break;
        }
        if Instant::now() > next_notice {
            next_notice += Duration::from_secs(30);
            let answering: Vec<_> = answers.keys().map(|id| id.get()).collect();
            tracing::info!(
                ?answering,
                "waiting for a majority of --peers to form or join the cluster"
            );
        }
        sleep(POLL_INTERVAL).await;
    }
    Ok(())
}

/// Returns if most of the configured peers turn out to belong to another cluster than this node.
pub(crate) async fn watch_for_foreign_cluster(
    config: &Config,
    credentials: &Arc<Credentials>,
    cluster_id: &str,
) -> Error {
    loop {
        match check_cluster(config, credentials, cluster_id).await {
            Ok(true) => return std::future::pending().await,
            Ok(false) => sleep(10 * POLL_INTERVAL).await,
            Err(error) => return error,
        }
    }
}

/// Whether enough of the configured peers share this node's cluster that no other can have a majority.
async fn check_cluster(
    config: &Config,
    credentials: &Arc<Credentials>,
    cluster_id: &str,
) -> Result<bool, Error> {
    let answers = probe_peers(config, credentials).await;
    // A peer at the wrong address does not stop a node that has data of its own.
    if check_peers(config, &answers).is_err() {
        return Ok(false);
    }
    let clusters = || answers.values().map(|hello| hello.cluster_id.as_str());
    let is_majority =
        |other: &&str| clusters().filter(|id| id == other).count() > config.peers.len() / 2;
    match clusters().filter(|&id| !id.is_empty() && id != cluster_id).find(is_majority) {
        Some(other) => Err(Error::usage(format!(
            "the data directory {} belongs to cluster {cluster_id}, but the nodes in --peers form cluster \
             {other}. Correct --data-dir or --peers; to move this machine there, add it with `neap member add` and an empty --data-dir",
            config.data_dir.display()
        ))),
        None => {
            Ok(2 * (1 + clusters().filter(|&id| id == cluster_id).count()) >= config.peers.len())
        }
    }
}

type Answers = BTreeMap<NodeId, HelloResponse>;

/// The answers of the configured peers that are up.
async fn probe_peers(config: &Config, credentials: &Arc<Credentials>) -> Answers {
    let others = config.peers.iter().filter(|(id, _)| **id != config.id);
    let probes = others.map(|(&id, address)| async move {
        let channel = transport::channel(transport::dialer(address), credentials);
        let hello = timeout(CONNECT_TIMEOUT, PeerClient::new(channel).hello(pb::Empty {})).await;
        Some((id, hello.ok()?.ok()?.into_inner()))
    });
    join_all(probes).await.into_iter().flatten().collect()
}

/// Fails if a peer shares no protocol with this node, or is not the node that `--peers` says it is.
fn check_peers(config: &Config, answers: &Answers) -> Result<(), Error> {
    for (id, hello) in answers {
        let address = &config.peers[id];
        check_protocols(address, hello)?;
        if hello.node_id != id.get() {
            return Err(Error::usage(format!(
                "--peers says that node {id} is at {address}, but node {} answers there. Give every node \
                 the same --peers",
                hello.node_id
            )));
        }
    }
    Ok(())
}

fn check_protocols(address: &str, hello: &HelloResponse) -> Result<(), Error> {
    let theirs = Protocols { oldest: hello.oldest_protocol, newest: hello.newest_protocol };
    let refusal = |why| Error::usage(format!("cannot work with the node at {address}: {why}"));
    theirs.check().map_err(refusal)
}

/// Whether the node at `address` admits this directory now. A refusal for good is an error.
async fn ask_admission(
    config: &Config,
    credentials: &Arc<Credentials>,
    dir: &DataDir,
    address: &str,
) -> Result<bool, Error> {
    let id = config.id;
    let member =
        pb::Member { id: id.get(), address: String::new(), instance: dir.identity.instance };
    let mut client = PeerClient::new(transport::channel(transport::dialer(address), credentials));
    let Ok(Ok(admission)) = timeout(ADMIT_TIMEOUT, client.admit(member)).await else {
        return Ok(false);
    };
    match admission.into_inner().verdict() {
        Verdict::Admitted => Ok(true),
        Verdict::Retry => Ok(false),
        Verdict::Taken => Err(Error::usage(format!(
            "the cluster knows node {id} with another data directory, and {} is new. A node that lost its \
             data cannot return under its old id, since it has forgotten its votes. Correct --data-dir, or \
             replace the node: `neap member remove {id}`, then `neap member add` with a new id",
            config.data_dir.display()
        ))),
        Verdict::NotAMember => Err(Error::usage(format!(
            "node {id} is not a member of the cluster at {address}. Add it first with `neap member add \
             {id} HOST:PORT`, or correct --id or --peers"
        ))),
        Verdict::Removed => Err(removed(id)),
    }
}

pub(crate) fn removed(id: NodeId) -> Error {
    Error::usage(format!(
        "node {id} was removed from the cluster, and an id is never used again. To bring this machine \
         back, run `neap member add` with a new id, and start it with that id and an empty --data-dir"
    ))
}
