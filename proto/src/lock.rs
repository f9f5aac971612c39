//! Which keys contend for a lock or an election. The clients and etcd's services must agree on that.

use crate::KeyRange;

/// The range that has the contenders for the lock with this name, among other keys.
pub fn queue(name: &[u8]) -> KeyRange {
    KeyRange::prefix([name, b"/"].concat())
}

/// Whether `key` contends in `queue`. A key with a further slash belongs to a lock with a longer name.
pub fn contends(queue: &KeyRange, key: &[u8]) -> bool {
    key.strip_prefix(&queue.start[..]).is_some_and(|own| !own.contains(&b'/'))
}
