//! Bounds the size of a response, and charges its caller for the part that is put together in memory.

use std::sync::Arc;

use neap_etcd_proto::KeyValue;
use neap_proto::{Error, Result, limits};

use crate::{
    api::CALL_OVERHEAD_BYTES,
    caller::{Account, Charge, Resource},
};

/// Past this much, keys that can be read again in the response's order are not kept in memory.
const KEPT_BYTES: usize = 4 << 20;

/// The memory that `kv` takes.
pub(super) fn size(kv: &KeyValue) -> usize {
    size_of::<KeyValue>() + kv.key.len() + kv.value.len()
}

pub(super) struct Room {
    account: Arc<Account>,
    charge: Charge,
    kept_bytes: usize,
    /// The size of the keys that are to be read again.
    unkept_bytes: usize,
}

impl Room {
    pub fn new(account: &Arc<Account>) -> Self {
        let charge = account.overdraw(Resource::ScanBytes, 0);
        Self { account: account.clone(), charge, kept_bytes: 0, unkept_bytes: 0 }
    }

    /// For a part of the response that is not kept in memory.
    pub fn count(&mut self, bytes: usize) -> Result<()> {
        self.unkept_bytes += bytes;
        self.check()
    }

    /// For a part that is. The call's own charge covers a small response.
    pub fn take(&mut self, bytes: usize) -> Result<()> {
        self.kept_bytes += bytes;
        self.check()?;
        if self.kept_bytes <= CALL_OVERHEAD_BYTES { Ok(()) } else { self.charge.grow(bytes) }
    }

    fn check(&self) -> Result<()> {
        let (limit, advice) = if self.kept_bytes > limits::ETCD_RESPONSE_BYTES {
            (
                limits::ETCD_RESPONSE_BYTES,
                "ask for fewer keys at a time, or for ranges in key order",
            )
        } else if self.kept_bytes + self.unkept_bytes > limits::ETCD_RANGE_BYTES {
            (limits::ETCD_RANGE_BYTES, "give a limit, or use RangeStream")
        } else {
            return Ok(());
        };
        Err(Error::limit(format!("the response would pass {} MiB: {advice}", limit >> 20)))
    }

    pub fn give_back(&mut self, bytes: usize) {
        self.kept_bytes -= bytes;
        self.charge.set(self.charge.amount().saturating_sub(bytes));
    }

    pub fn should_keep(&self, bytes: usize) -> bool {
        let total = self.kept_bytes + bytes;
        total <= CALL_OVERHEAD_BYTES
            || total <= KEPT_BYTES && self.account.has_room(Resource::ScanBytes, bytes)
    }

    pub fn into_charge(self) -> Charge {
        self.charge
    }
}
