//! What a node asks of a storage engine. An engine has files and threads of its own, so a simulator replaces it whole.

use std::io;

use bytes::Bytes;

/// A map from numbers to short records.
///
/// It needs no order, snapshots, transactions or checksums. It must keep what it has flushed, and after a crash show
/// each record either whole or as it was before.
pub trait Engine: Send + Sync {
    fn get(&self, id: u64) -> io::Result<Option<Bytes>>;

    fn put(&self, id: u64, record: &[u8]) -> io::Result<()>;

    /// Says that `id`, which is not in use, will be put soon, after some ids before it. Until then it may
    /// hold anything.
    fn prepare(&self, _id: u64) -> io::Result<()> {
        Ok(())
    }

    fn remove(&self, id: u64) -> io::Result<()>;

    /// Makes every change so far survive a power loss.
    fn flush(&self) -> io::Result<()>;

    /// Sets disk space aside for the next `bytes` of writes, so that the engine can go on if something
    /// else fills the disk.
    fn reserve(&self, bytes: u64) -> io::Result<()>;

    /// Why it may not keep what it has flushed, if so. The text completes a sentence that begins with the node.
    fn power_loss_risk(&self) -> Option<String> {
        None
    }
}
