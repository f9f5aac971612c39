//! A small ext4 filesystem in a file, which can be filled or lose power. It needs root.
//!
//! Writes that were not synced wait in the page cache of the mounted filesystem and have not reached
//! the file. So a copy of the file is what a disk would hold after a power cut.

use std::{
    fs::{self, File},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use rustix::fs::statvfs;

use super::run;

/// Mounted until it is dropped. The image stays.
pub(crate) struct Volume {
    image: PathBuf,
    mount_point: PathBuf,
    /// Unmounts when its input closes, which happens however the test ends.
    janitor: Child,
}

impl Volume {
    pub fn create(mount_point: PathBuf, bytes: u64) -> Self {
        assert!(rustix::process::geteuid().is_root(), "disk faults need root, to mount a volume");
        let image = mount_point.with_extension("ext4");
        fs::create_dir(&mount_point).expect("a mount point");
        File::create(&image).and_then(|file| file.set_len(bytes)).expect("an image file");
        // No blocks are kept for root, who runs the node, and nothing is left to initialise later.
        let eager = "lazy_itable_init=0,lazy_journal_init=0";
        run(Command::new("mkfs.ext4").args(["-q", "-b4096", "-m0", "-E", eager]).arg(&image));
        let janitor = Command::new("sh")
            .args(["-c", r#"read -r _; umount --lazy "$0""#])
            .arg(&mount_point)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn();
        let volume = Self { image, mount_point, janitor: janitor.expect("a shell") };
        volume.mount();
        volume
    }

    pub fn path(&self) -> &Path {
        &self.mount_point
    }

    fn mount(&self) {
        // The journal is committed by syncs alone, so that a missing sync loses as much as it can.
        // Unmounting detaches the loop device.
        let options = "loop,noatime,commit=600";
        run(Command::new("mount").args(["-o", options]).args([&self.image, &self.mount_point]));
    }

    /// Takes all the free space but `leave_bytes`.
    pub fn fill(&self, leave_bytes: u64) {
        self.free();
        let stats = statvfs(&self.mount_point).expect("the volume's size");
        let bytes = (stats.f_bavail * stats.f_frsize).saturating_sub(leave_bytes);
        let mut fallocate = Command::new("fallocate");
        fallocate.args(["--length", &bytes.to_string()]).arg(self.ballast());
        // It fails, having taken what there was, if the node wrote meanwhile.
        fallocate.output().expect("fallocate should run");
        assert!(bytes == 0 || self.ballast().exists(), "the volume was not filled");
    }

    /// Gives back what [`Volume::fill`] took.
    pub fn free(&self) {
        if self.ballast().exists() {
            fs::remove_file(self.ballast()).expect("the ballast can be removed");
            // Or a power cut would bring it back.
            File::open(&self.mount_point).and_then(|dir| dir.sync_all()).expect("a sync");
        }
    }

    fn ballast(&self) -> PathBuf {
        self.mount_point.join("ballast")
    }

    /// Copies what has reached the disk. Whoever writes to the volume must be stopped.
    pub fn capture(&self) {
        let modified = || fs::metadata(&self.image).and_then(|file| file.modified()).ok();
        // A sync under way, or the kernel's own writeback, would make the copy a mix of two moments.
        for _ in 0..100 {
            let before = modified();
            run(Command::new("cp").arg("--sparse=always").args([&self.image, &self.captured()]));
            if modified() == before {
                return;
            }
        }
        panic!("{} does not stop changing", self.image.display());
    }

    /// Goes back to the last [`Volume::capture`]. No file on the volume may be open.
    pub fn revert(&self) {
        // Lazily, because a child that another thread is spawning may hold one for a moment.
        run(Command::new("umount").arg("--lazy").arg(&self.mount_point));
        fs::rename(self.captured(), &self.image).expect("a captured image");
        self.mount();
    }

    fn captured(&self) -> PathBuf {
        self.image.with_extension("captured")
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        // Waiting closes its input.
        self.janitor.wait().ok();
    }
}
