//! The tree of names. A directory's changes are durable once that directory is synced; until then a power cut keeps
//! only the first few of them. Syncing a file does nothing for its name.

use std::{
    collections::BTreeMap,
    ffi::{OsStr, OsString},
    io,
    path::{Component, Path},
    sync::Arc,
};

use neap_suite::fault::Death;
use parking_lot::Mutex;
use rand::seq::SliceRandom;

use super::{contents::Contents, records::Records};

#[derive(Clone)]
pub(super) enum Inode {
    Directory(Arc<Mutex<Directory>>),
    File(Arc<Mutex<Contents>>),
    Engine(Arc<Mutex<Records>>),
}

type Names = BTreeMap<OsString, Inode>;

#[derive(Default)]
pub(super) struct Directory {
    pub names: Names,
    /// What it held at each moment since it was last synced, but for now.
    earlier: Vec<Names>,
}

impl Directory {
    /// Makes one atomic change.
    pub fn change<T>(&mut self, change: impl FnOnce(&mut Names) -> T) -> T {
        self.earlier.push(self.names.clone());
        change(&mut self.names)
    }

    pub fn sync(&mut self) {
        self.earlier.clear();
    }
}

impl Inode {
    pub fn directory() -> Self {
        Self::Directory(Arc::default())
    }

    pub fn as_directory(&self) -> io::Result<Arc<Mutex<Directory>>> {
        match self {
            Self::Directory(directory) => Ok(directory.clone()),
            _ => Err(io::ErrorKind::NotADirectory.into()),
        }
    }

    pub fn child(&self, name: &OsStr) -> io::Result<Self> {
        self.as_directory()?.lock().names.get(name).cloned().ok_or(io::ErrorKind::NotFound.into())
    }

    pub fn find(&self, path: &Path) -> io::Result<Self> {
        path.components().try_fold(self.clone(), |inode, component| match component {
            Component::Normal(name) => inode.child(name),
            _ => Ok(inode),
        })
    }

    pub fn used_bytes(&self) -> u64 {
        match self {
            Self::Directory(directory) => {
                directory.lock().names.values().map(Self::used_bytes).sum()
            }
            Self::File(contents) => {
                let contents = contents.lock();
                contents.reserved_bytes.max(contents.cached.len() as u64)
            }
            Self::Engine(records) => records.lock().bytes,
        }
    }

    /// The most records in one engine, and the most names in one directory, from here down.
    pub fn extent(&self) -> (usize, usize) {
        match self {
            Self::Directory(directory) => {
                let names = &directory.lock().names;
                let below = names.values().map(Self::extent);
                below.fold((0, names.len()), |most, one| (most.0.max(one.0), most.1.max(one.1)))
            }
            Self::File(_) => (0, 0),
            Self::Engine(records) => (records.lock().count(), 0),
        }
    }

    /// An engine buffers its writes in the process, so it loses them in any death.
    pub fn crash(&self, death: Death) {
        match self {
            Self::Directory(directory) => {
                let directory = &mut *directory.lock();
                if death == Death::PowerCut {
                    let moment = rand::random_range(0..=directory.earlier.len());
                    if let Some(names) = directory.earlier.drain(..).nth(moment) {
                        directory.names = names;
                    }
                }
                directory.names.values().for_each(|inode| inode.crash(death));
            }
            Self::File(contents) if death == Death::PowerCut => contents.lock().cut_power(),
            Self::File(_) => {}
            Self::Engine(records) => records.lock().crash(),
        }
    }

    /// Damages something under this inode, whose path is `path`, and says what.
    pub fn damage(&self, path: &str) -> Option<String> {
        match self {
            Self::Directory(directory) => {
                let mut children = Vec::from_iter(directory.lock().names.clone());
                children.shuffle(&mut rand::rng());
                // The list of members is only a hint, and is not checked.
                children.retain(|(name, _)| name != "members.json");
                children.iter().find_map(|(name, child)| {
                    let path = format!("{path}/{}", name.display());
                    if matches!(child, Self::File(_)) && rand::random_ratio(1, 8) {
                        directory.lock().change(|names| names.remove(name));
                        return Some(format!("{path} is lost"));
                    }
                    child.damage(&path)
                })
            }
            Self::File(contents) => Some(format!("{path} at {}", contents.lock().flip_a_bit()?)),
            Self::Engine(records) => Some(format!("{path}, record {:x}", records.lock().damage()?)),
        }
    }
}
