//! Each host's disk: a tree of directories, files and engines that knows what has been synced, and what ails it.

mod contents;
mod filesystem;
mod records;
mod tree;

use std::{cell::RefCell, collections::BTreeMap, io, time::Duration};

use neap_suite::fault::{Crash, Death, Errors, Operation};

pub(super) use self::filesystem::{Filesystem, open_engine};
use self::tree::Inode;
use super::{HostId, scheduler};
use crate::{log, trace, verdict};

pub const CAPACITY_BYTES: u64 = 256 << 20;

thread_local! {
    static DISKS: RefCell<BTreeMap<HostId, Disk>> = RefCell::default();
}

pub struct Disk {
    root: Inode,
    /// How long a sync takes on average.
    pub sync_time: Duration,
    pub ailments: Ailments,
    /// Whether an operation of the present process has failed.
    pub has_failed: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Ailments {
    /// How much longer each sync takes.
    pub slowness: Duration,
    /// How much later some blocking work starts, and one piece in how many does.
    pub lateness: Option<(Duration, u32)>,
    pub hangs_log: bool,
    pub hangs_all: bool,
    pub errors: Option<Errors>,
    pub crash: Option<Crash>,
    /// What another program takes.
    pub filler_bytes: u64,
}

impl Ailments {
    pub fn is_hung(&self) -> bool {
        self.hangs_log || self.hangs_all
    }
}

impl Disk {
    pub fn free_bytes(&self) -> u64 {
        CAPACITY_BYTES.saturating_sub(self.root.used_bytes() + self.ailments.filler_bytes)
    }

    /// The most records in one engine, and the most files in one directory, of the state.
    pub fn state_extent(&self) -> (usize, usize) {
        self.root.find("/data/state".as_ref()).map_or((0, 0), |state| state.extent())
    }

    /// Flips a bit under `state` in the data directory, or loses a file or a record. Says what it did.
    pub fn damage_state(&self) -> Option<String> {
        self.root.find("/data/state".as_ref()).ok()?.damage("state")
    }
}

pub fn with<T>(host: HostId, act: impl FnOnce(&mut Disk) -> T) -> T {
    DISKS.with_borrow_mut(|disks| {
        act(disks.entry(host).or_insert_with(|| Disk {
            root: Inode::directory(),
            sync_time: Duration::ZERO,
            ailments: Ailments::default(),
            has_failed: false,
        }))
    })
}

pub(super) fn crash(host: HostId, death: Death) {
    with(host, |disk| {
        disk.root.crash(death);
        disk.has_failed = false;
    });
}

fn check_alive() -> io::Result<()> {
    let dead = || io::Error::other("the process is dead");
    scheduler::is_alive(scheduler::current()).then_some(()).ok_or_else(dead)
}

/// Makes one change to the disk, unless it fails or the process dies first. `change` is told whether it fails, since
/// an operation may fail half done.
fn operate<T>(
    operation: Operation,
    bytes: &[u8],
    change: impl FnOnce(bool) -> io::Result<T>,
) -> io::Result<T> {
    check_alive()?;
    trace::record(["write", "sync", "name", "sync directory", "flush"][operation as usize], bytes);
    let host = scheduler::current();
    let (death, errno) = with(host, |disk| {
        let Ailments { crash, errors, .. } = &mut disk.ailments;
        let crash = crash.take_if(|crash| {
            crash.of.is_none_or(|of| of == operation)
                && crash.after.checked_sub(1).map(|less| crash.after = less).is_none()
        });
        let errors = errors.as_mut().filter(|errors| errors.of == operation && errors.left > 0);
        let errno = errors.filter(|errors| rand::random_ratio(1, errors.one_in)).map(|errors| {
            errors.left -= 1;
            if errors.no_space { libc::ENOSPC } else { libc::EIO }
        });
        disk.has_failed |= errno.is_some();
        (crash.map(|crash| crash.death), errno)
    });
    if let Some(death) = death {
        log::note(format_args!("node {host} dies at a {operation:?} by {death:?}"));
        verdict::count("crashes at a disk operation", 1);
        scheduler::kill(host, death);
        check_alive()?;
    }
    let changed = change(errno.is_some());
    let Some(errno) = errno else { return changed };
    log::note(format_args!("a {operation:?} fails on node {host}"));
    Err(io::Error::from_raw_os_error(errno))
}
