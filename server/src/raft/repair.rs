//! Opens the state, and replaces it with a copy from another member if it is damaged.
//!
//! A node that finds damage writes that down and starts again. It then fetches the copy before it takes part
//! in Raft. Its log and its vote stay, so it forgets no promise. The damaged files stay too, until the copy
//! is whole, unless the disk cannot hold both.

use std::{
    collections::BTreeMap,
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use openraft::storage::RaftLogStorage;
use prost::Message;

use super::{
    catch_up,
    log::Log,
    state_dir::{State, StateDir},
    types::LogId,
    view::View,
};
use crate::{
    Config, Error, NodeId,
    host::{blocking, disk},
    pb,
    storage::{
        damage::{damaged, is_damage},
        data_dir::DataDir,
        durable,
        io_path::At,
    },
    transport::Peers,
};

/// It says what was found.
const DAMAGE_FILE: &str = "damaged";
/// The members' addresses, for when the state cannot tell them.
const MEMBERS_FILE: &str = "members.json";
/// The pause between rounds of attempts doubles from the first to the second: each can cost a source a checkpoint.
const RETRY_DELAYS: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(8));

/// Has the next start replace the state in `state_dir`.
pub(crate) fn mark_damaged(state_dir: &Path, why: &str) -> io::Result<()> {
    tracing::error!("{why}");
    durable::write(&state_dir.join(DAMAGE_FILE), why.as_bytes())
}

pub(super) fn marked_damage(state_dir: &Path) -> Option<String> {
    disk()
        .read(&state_dir.join(DAMAGE_FILE))
        .ok()
        .map(|why| String::from_utf8_lossy(&why).into_owned())
}

/// Keeps the addresses in `view`. Without them a repair goes by `--peers`, so a failure is not an error.
pub(super) async fn remember_members(state_dir: PathBuf, view: &View) {
    let members = view.members.iter().map(|(id, member)| (id.get(), member.address.clone()));
    let json = serde_json::to_vec(&members.collect::<BTreeMap<_, _>>()).expect("it is plain data");
    let path = state_dir.join(MEMBERS_FILE);
    let write = move || match disk().read(&path) {
        Ok(known) if known == json => Ok(()),
        _ => durable::write(&path, &json),
    };
    if !view.members.is_empty() {
        blocking(write).await.ok();
    }
}

/// The other members, as far as they are known.
fn sources(state_dir: &Path, config: &Config) -> BTreeMap<NodeId, String> {
    let json = disk().read(&state_dir.join(MEMBERS_FILE)).unwrap_or_default();
    let members: BTreeMap<u64, String> = serde_json::from_slice(&json).unwrap_or_default();
    if members.keys().eq([&config.id.get()]) {
        return BTreeMap::new();
    }
    let members = members.into_iter().map(|(id, address)| (id.into(), address));
    members.chain(config.peers.clone()).filter(|(id, _)| *id != config.id).collect()
}

fn applied(state: &State) -> io::Result<Option<LogId>> {
    Ok(pb::Position::decode(state.store.position())?.applied.map(Into::into))
}

/// Returns a sound state, as the current one, and leaves `log` ready to go on from it.
pub(super) async fn open_state(
    config: &Config,
    data_dir: &mut DataDir,
    log: &mut Log,
    peers: &Peers,
) -> Result<(Arc<StateDir>, State), Error> {
    let (path, kind, cache_bytes) =
        (data_dir.state(), data_dir.identity.engine, config.cache_bytes());
    let dir = Arc::new(blocking(move || StateDir::open(&path, kind, cache_bytes)).await?);
    let purged = log.get_log_state().await?.last_purged_log_id;
    let own = match marked_damage(dir.path()) {
        Some(why) => Err(why),
        None => {
            let loading = dir.clone();
            match blocking(move || load(&loading, purged)).await {
                Ok(state) => Ok(state),
                Err(error) if is_damage(&error) => Err(error.to_string()),
                Err(error) => {
                    return Err(Error::fault(format!(
                        "cannot open {}: {error}",
                        dir.path().display()
                    )));
                }
            }
        }
    };
    let state = match own {
        Ok(state) => state,
        Err(why) => fetch_copy(&dir, config, peers, purged, &why).await?,
    };
    data_dir.raise_format()?;
    let (switching, new) = (dir.clone(), state.clone());
    blocking(move || {
        switching.switch(&new)?;
        let mark = switching.path().join(DAMAGE_FILE);
        match disk().remove_file(&mark).at(&mark) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| durable::sync_dir(switching.path())),
        }
    })
    .await?;
    if let Some(applied) = applied(&state)? {
        log.continue_from(applied).await?;
    }
    Ok((dir, state))
}

/// An engine that has lost its last writes can show an older checkpoint, which is whole but of no use.
pub(super) fn load(dir: &StateDir, purged: Option<LogId>) -> io::Result<State> {
    let state = dir.load()?;
    match applied(&state)? < purged {
        true => Err(damaged("it is older than the start of the log")),
        false => Ok(state),
    }
}

async fn fetch_copy(
    dir: &Arc<StateDir>,
    config: &Config,
    peers: &Peers,
    purged: Option<LogId>,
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
    let mut delay = RETRY_DELAYS.0;
    loop {
        for (&id, address) in &sources {
            match catch_up::fetch(dir.clone(), &peers.get(id, address), purged).await {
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
