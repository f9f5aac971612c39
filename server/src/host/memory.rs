//! How much memory this process has, and may have.

use std::{fs, path::Path};

/// For a system that does not tell.
const ASSUMED_BYTES: u64 = 1 << 30;

/// A quarter of the machine's or the container's memory.
pub(crate) fn default_cache_bytes() -> u64 {
    limit_bytes(Path::new("/")).unwrap_or(ASSUMED_BYTES) / 4
}

/// `None` on a system that does not tell.
pub(crate) fn resident_bytes() -> Option<u64> {
    size_in(&fs::read_to_string("/proc/self/status").ok()?, "VmRSS:")
}

fn size_in(text: &str, label: &str) -> Option<u64> {
    let line = text.lines().find_map(|line| line.strip_prefix(label))?;
    Some(line.trim().strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}

/// The least of the machine's memory and the limits of this process's control group and those above it.
fn limit_bytes(root: &Path) -> Option<u64> {
    let read = |path: &Path| fs::read_to_string(root.join(path)).ok();
    let machine = read("proc/meminfo".as_ref()).and_then(|text| size_in(&text, "MemTotal:"));
    let groups = read("proc/self/cgroup".as_ref()).unwrap_or_default();
    let files =
        groups.lines().filter_map(|line| match line.split_once(':')?.1.split_once(":/")? {
            ("", group) => Some(("sys/fs/cgroup", group, "memory.max")),
            ("memory", group) => Some(("sys/fs/cgroup/memory", group, "memory.limit_in_bytes")),
            _ => None,
        });
    let limits = files.flat_map(|(mount, group, file)| {
        let limit =
            move |group| read(&Path::new(mount).join(group).join(file))?.trim().parse().ok();
        Path::new(group).ancestors().filter_map(limit)
    });
    limits.chain(machine).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_counts() {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
            limit_bytes(root.path())
        };
        assert_eq!(write("proc/self/cgroup", "4:memory:/old\n0::/slice/neap\n"), None);
        assert_eq!(write("proc/meminfo", "MemTotal:     8 kB\nMemFree: 1 kB\n"), Some(8192));
        assert_eq!(write("sys/fs/cgroup/slice/neap/memory.max", "max\n"), Some(8192));
        assert_eq!(write("sys/fs/cgroup/slice/memory.max", "5000\n"), Some(5000));
        assert_eq!(write("sys/fs/cgroup/memory/memory.limit_in_bytes", "4000\n"), Some(4000));
    }
}
