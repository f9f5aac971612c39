//! Opens the state, and replaces it with a copy from another member if it is damaged.
//!
//! A node that finds damage writes that down and starts again. It then fetches the copy before it takes part
//! in Raft. Its log and its vote stay, so it forgets no promise. The damaged files stay too, until the copy
//! is whole, unless the disk cannot hold both.

use std::{collections::BTreeMap, io, path::Path, sync::Arc, time::Duration};

use super::{
    Replica,
    copy::Receiver,
    state_dir::{State, StateDir},
};
use crate::{
    Config, Error, NodeId,
    host::{blocking, disk},
    pb,
    storage::{
        damage::{damaged, is_damage},
        data_dir::DataDir,
        durable,
    },
    transport::Peers,
};

/// It says what was found.
const DAMAGE_FILE: &str = "damaged";
/// It is there only while the node is stopped, and only if the last checkpoint has all that the node has served.
const CLEAN_STOP_FILE: &str = "stopped";
/// The members' addresses, for when the state cannot tell them.
const MEMBERS_FILE: &str = "members.json";
/// The pause between rounds of attempts doubles from the first to the second: each can cost a source a checkpoint.
const RETRY_DELAYS: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(8));

/// Has the next start replace the state in `state_dir`.
pub(crate) fn mark_damaged(state_dir: &Path, why: &str) -> io::Result<()> {
    tracing::error!("{why}");
    durable::write(&state_dir.join(DAMAGE_FILE), why.as_bytes())
}

fn marked_damage(state_dir: &Path) -> Option<String> {
    disk()
        .read(&state_dir.join(DAMAGE_FILE))
        .ok()
        .map(|why| String::from_utf8_lossy(&why).into_owned())
}

/// The other members, as far as they are known.
fn sources(state_dir: &Path, config: &Config) -> BTreeMap<NodeId, String> {
    let json = disk().read(&state_dir.join(MEMBERS_FILE)).unwrap_or_default();
    let members: BTreeMap<NodeId, String> = serde_json::from_slice(&json).unwrap_or_default();
    if members.keys().eq([&config.id]) {
        return BTreeMap::new();
    }
    members.into_iter().chain(config.peers.clone()).filter(|(id, _)| *id != config.id).collect()
}

impl Replica {
    /// Opens a sound state that has applied the log at least up to `purged`.
    pub async fn open(
        config: &Config,
        data_dir: &mut DataDir,
        purged: Option<pb::LogId>,
        peers: &Peers,
    ) -> Result<Arc<Self>, Error> {
        let (path, kind, cache_bytes) =
            (data_dir.state(), data_dir.identity.engine, config.cache_bytes());
        let dir = Arc::new(blocking(move || StateDir::open(&path, kind, cache_bytes)).await?);
        let own = match marked_damage(dir.path()) {
            Some(why) => Err(why),
            None => {
                let loading = dir.clone();
                match blocking(move || load(&loading, purged)).await {
                    Ok(state) => Ok(state),
                    Err(error) if is_damage(&error) => Err(error.to_string()),
                    Err(error) => {
                        let path = dir.path().display();
                        return Err(Error::fault(format!("cannot open {path}: {error}")));
                    }
                }
            }
        };
        let stopped_cleanly = own.is_ok() && disk().exists(&dir.path().join(CLEAN_STOP_FILE));
        let state = match own {
            Ok(state) => state,
            Err(why) => fetch_copy(&dir, config, peers, purged, &why).await?,
        };
        data_dir.raise_format()?;
        let (switching, new) = (dir.clone(), state.clone());
        blocking(move || {
            durable::remove(&switching.path().join(CLEAN_STOP_FILE))?;
            switching.switch(&new)?;
            durable::remove(&switching.path().join(DAMAGE_FILE))
        })
        .await?;
        if let Some(risk) = state.store.power_loss_risk() {
            tracing::warn!("this node {risk}");
        }
        let replica = Self::new(dir, state)?;
        if stopped_cleanly {
            replica.note_recovered();
        }
        Ok(replica)
    }

    /// Leaves a checkpoint, so that the next start has nothing to replay and can serve stale reads at once.
    pub fn close(&self) -> io::Result<()> {
        self.store().checkpoint()?;
        if self.has_recovered() {
            // Without the file, as on a full disk, the next start only takes this for a crash.
            durable::write(&self.dir.path().join(CLEAN_STOP_FILE), &[]).ok();
        }
        Ok(())
    }

    /// Opens the state of a stopped node that has no other to fetch a copy from. Nothing on the disk changes until
    /// [`Self::make_current`].
    pub fn open_survivor(
        data_dir: &DataDir,
        purged: Option<pb::LogId>,
    ) -> Result<Arc<Self>, Error> {
        let unfit = |why| {
            Error::fault(format!("{why}. Recover from another survivor, or restore a backup"))
        };
        if let Some(why) = marked_damage(&data_dir.state()) {
            return Err(unfit(why));
        }
        let (id, engine) = (data_dir.identity.node_id, data_dir.identity.engine);
        let dir = StateDir::open(&data_dir.state(), engine, Config::default().cache_bytes())?;
        let state = load(&dir, purged)?;
        if state.store.is_dropped() {
            return Err(unfit(format!("node {id} had dropped its state to make room for a copy")));
        }
        Ok(Self::new(Arc::new(dir), state)?)
    }

    pub fn make_current(&self) -> io::Result<()> {
        self.dir.switch(&self.current.read())
    }

    /// Keeps the members' addresses. Without them a repair goes by `--peers`, so a failure is not an error.
    pub async fn remember_members(&self, addresses: BTreeMap<NodeId, &str>) {
        let json = serde_json::to_vec(&addresses).expect("it is plain data");
        let path = self.dir.path().join(MEMBERS_FILE);
        let write = move || match disk().read(&path) {
            Ok(known) if known == json => Ok(()),
            _ => durable::write(&path, &json),
        };
        if !addresses.is_empty() {
            blocking(write).await.ok();
        }
    }
}

/// An engine that has lost its last writes can show an older checkpoint, which is whole but of no use.
fn load(dir: &StateDir, purged: Option<pb::LogId>) -> io::Result<State> {
    let state = dir.load()?;
    match state.position()?.applied < purged {
        true => Err(damaged("it is older than the start of the log")),
        false => Ok(state),
    }
}

async fn fetch_copy(
    dir: &Arc<StateDir>,
    config: &Config,
    peers: &Peers,
    purged: Option<pb::LogId>,
    why: &str,
) -> Result<State, Error> {
    let sources = sources(dir.path(), config);
    if sources.is_empty() {
        return Err(Error::fault(format!(
            "{why}. No other node has a copy. Move {} aside, start the node on an empty directory, and run \
             `neap restore` with a backup. If the fault was not in the files, remove {} and start again",
            config.data_dir.display(),
            dir.path().join(DAMAGE_FILE).display(),
        )));
    }
    tracing::error!("{why}; fetching a copy from another node");
    let (receiver, mut delay) = (Receiver::new(dir.clone()), RETRY_DELAYS.0);
    loop {
        for (&id, address) in &sources {
            match receiver.fetch(&peers.get(id, address), purged).await {
                Ok(state) => {
                    tracing::info!(from = %id, "replaced the damaged state with a copy");
                    return Ok(state);
                }
                Err(error) => {
                    tracing::warn!(from = %id, %error, "cannot fetch a copy of the state yet")
                }
            }
        }
        tokio::time::sleep(delay).await;
        delay = (2 * delay).min(RETRY_DELAYS.1);
    }
}
