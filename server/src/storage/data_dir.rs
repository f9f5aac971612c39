//! The data directory: its lock, and the record of whose it is.

use std::{
    io,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};

use crate::{
    Config, EngineKind, Error, NodeId,
    host::{Lock, disk},
    storage::{durable, generations::Generations, io_path::At, wal::Wal},
};

/// Covers everything in the directory. See `docs/formats.md`.
const FORMAT: u32 = 3;
/// The oldest that is migrated.
const OLDEST_FORMAT: u32 = 1;
const IDENTITY_FILE: &str = "identity.json";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Identity {
    format: u32,
    pub engine: EngineKind,
    pub node_id: NodeId,
    /// Random, and never 0. It tells this directory from an earlier one with the same node id.
    pub instance: u64,
    /// Set once the node belongs to a cluster, and before it first votes.
    pub cluster_id: Option<String>,
    /// The first members, on the node that founded the cluster.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub founders: Vec<Founder>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Founder {
    pub id: NodeId,
    pub address: String,
    /// 0 if the node was not up at the time.
    pub instance: u64,
}

pub(crate) struct DataDir {
    path: PathBuf,
    pub identity: Identity,
    _lock: Lock,
}

impl DataDir {
    /// Locks the directory, and sets it up if it is new. One that is refused is left as it was.
    pub fn open(config: &Config) -> Result<Self, Error> {
        let path = config.data_dir.clone();
        let unusable = |error| unusable(&path, error);
        durable::create_dir(&path).map_err(unusable)?;
        let lock = Self::lock(&path)?;
        let identity = match disk().read(&path.join(IDENTITY_FILE)) {
            Ok(json) => read_identity(&json, config)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => new_identity(config)?,
            Err(error) => return Err(unusable(error)),
        };
        let dir = Self { path: path.clone(), identity, _lock: lock };
        if dir.identity.cluster_id.is_none() {
            durable::sync_ancestors(&path).map_err(unusable)?;
            dir.save_identity().map_err(unusable)?;
            Wal::create(&dir.wal()).map_err(unusable)?;
            Generations::create(&dir.state()).map_err(unusable)?;
        } else if let Some(lost) = [dir.wal(), dir.state()].iter().find(|part| !disk().exists(part))
        {
            return Err(Error::fault(format!(
                "{} is missing, so this node has lost data. Replace it with a new node, which will \
                 copy the data from the others",
                lost.display()
            )));
        }
        dir.sync_names().map_err(unusable)?;
        Ok(dir)
    }

    /// A process that ended between a rename and its sync has left names that a power cut would take back. Nothing
    /// may be built on them before this.
    fn sync_names(&self) -> io::Result<()> {
        [&self.path, &self.wal(), &self.state()]
            .into_iter()
            .try_for_each(|dir| durable::sync_dir(dir))
    }

    /// Locks a directory that belongs to a cluster, whichever node's it is.
    pub fn open_existing(path: &Path) -> Result<Self, Error> {
        let lock = Self::lock(path)?;
        let json = disk().read(&path.join(IDENTITY_FILE)).map_err(|error| unusable(path, error))?;
        let identity = parse_identity(&json, path)?;
        if identity.cluster_id.is_none() {
            return Err(Error::usage(format!(
                "{} has never belonged to a cluster",
                path.display()
            )));
        }
        let dir = Self { path: path.into(), identity, _lock: lock };
        dir.sync_names().map_err(|error| unusable(path, error))?;
        Ok(dir)
    }

    /// Locks the directory until the result is dropped.
    pub fn lock(path: &Path) -> Result<Lock, Error> {
        match disk().lock(path) {
            Ok(lock) => Ok(lock),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(unusable(path, error)),
            Err(_) => Err(Error::usage(format!(
                "the data directory {} is locked: another node is using it. Stop that node, or give \
                 this one its own --data-dir",
                path.display()
            ))),
        }
    }

    pub fn wal(&self) -> PathBuf {
        self.path.join("wal")
    }

    pub fn state(&self) -> PathBuf {
        self.path.join("state")
    }

    pub fn needs_migration(&self) -> bool {
        self.identity.format < FORMAT
    }

    /// Shuts older releases out, which must come before anything that they would misread takes effect.
    pub fn raise_format(&mut self) -> io::Result<()> {
        match std::mem::replace(&mut self.identity.format, FORMAT) {
            FORMAT => Ok(()),
            _ => self.save_identity(),
        }
    }

    pub fn save_identity(&self) -> io::Result<()> {
        let json = serde_json::to_string_pretty(&self.identity)? + "\n";
        durable::write(&self.path.join(IDENTITY_FILE), json.as_bytes())
    }
}

fn unusable(path: &Path, error: io::Error) -> Error {
    Error::fault(format!(
        "cannot use the data directory {}: {}; check --data-dir",
        path.display(),
        crate::storage::io_path::without_path(&error)
    ))
}

fn parse_identity(json: &[u8], path: &Path) -> Result<Identity, Error> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let shown = path.display();
    let unreadable = |error| Error::fault(format!("cannot read {shown}/{IDENTITY_FILE}: {error}"));
    let Versioned { format } = serde_json::from_slice(json).map_err(unreadable)?;
    if !(OLDEST_FORMAT..=FORMAT).contains(&format) {
        return Err(Error::usage(format!(
            "the data directory {shown} has format {format}, and this release reads formats up to {FORMAT}. \
             Run a newer release of Neap on it"
        )));
    }
    serde_json::from_slice(json).map_err(unreadable)
}

fn read_identity(json: &[u8], config: &Config) -> Result<Identity, Error> {
    let identity = parse_identity(json, &config.data_dir)?;
    let shown = config.data_dir.display();
    let Identity { node_id, engine, .. } = identity;
    if node_id != config.id {
        return Err(Error::usage(format!(
            "the data directory {shown} belongs to node {node_id}, not node {}. Start it with --id \
             {node_id}, or give this node its own --data-dir",
            config.id
        )));
    }
    if config.engine.is_some_and(|wanted| wanted != engine) {
        return Err(Error::usage(format!(
            "the data directory {shown} uses the {engine} engine. Start it with --engine {engine}; to \
             change engines, replace the node"
        )));
    }
    Ok(identity)
}

fn new_identity(config: &Config) -> Result<Identity, Error> {
    // A fresh volume holds `lost+found`, and a crash while writing the identity leaves its temporary.
    for name in disk().list(&config.data_dir).at(&config.data_dir)? {
        if name != "lost+found"
            && name != "identity.tmp"
            && !name.as_encoded_bytes().starts_with(b".")
        {
            return Err(Error::usage(format!(
                "{} is not empty and has no {IDENTITY_FILE}, so it is not a Neap data directory. \
                 Give a new or empty --data-dir",
                config.data_dir.display()
            )));
        }
    }
    Ok(Identity {
        format: FORMAT,
        engine: config.engine.unwrap_or_default(),
        node_id: config.id,
        // Below 2^53, so that any JSON tool keeps it exact.
        instance: rand::random_range(1..1 << 53),
        cluster_id: None,
        founders: Vec::new(),
    })
}

pub(crate) fn new_cluster_id() -> String {
    format!("{:016x}", rand::random::<u64>())
}
