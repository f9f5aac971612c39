//! A bound on something that callers can make a node hold. Past it the answer is *busy*.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use bytes::Bytes;
use neap_proto::{Error, Result};

pub(crate) struct Budget {
    /// What is counted, for the error: "bytes of waiting commits".
    what: &'static str,
    limit: usize,
    used: AtomicUsize,
}

/// A part of a budget, given back when dropped.
pub(crate) struct Charge {
    budget: Arc<Budget>,
    amount: usize,
}

impl Budget {
    pub fn new(what: &'static str, limit: usize) -> Arc<Self> {
        Arc::new(Self { what, limit, used: AtomicUsize::new(0) })
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// A charge that cannot be refused.
    pub fn overdraw(self: &Arc<Self>, amount: usize) -> Charge {
        let mut charge = Charge { budget: self.clone(), amount: 0 };
        charge.set(amount);
        charge
    }

    pub fn charge(self: &Arc<Self>, amount: usize) -> Result<Charge> {
        let mut charge = Charge { budget: self.clone(), amount: 0 };
        charge.grow(amount).map(|()| charge)
    }
}

impl Charge {
    pub fn grow(&mut self, amount: usize) -> Result<()> {
        let Budget { what, limit, used } = &*self.budget;
        used.fetch_update(Relaxed, Relaxed, |used| {
            used.checked_add(amount).filter(|sum| sum <= limit)
        })
        .map_err(|_| {
            Error::busy(format!("the node is busy: it is at its limit of {limit} {what}"))
        })?;
        self.amount += amount;
        Ok(())
    }

    /// Keeps the charge until the last of these bytes has been sent or dropped.
    pub fn hold(self, bytes: Bytes) -> Bytes {
        struct Held {
            bytes: Bytes,
            _charge: Charge,
        }
        impl AsRef<[u8]> for Held {
            fn as_ref(&self) -> &[u8] {
                &self.bytes
            }
        }
        Bytes::from_owner(Held { bytes, _charge: self })
    }

    /// Corrects the charge to what is really held, even if that passes the limit.
    pub fn set(&mut self, amount: usize) {
        self.budget.used.fetch_add(amount.wrapping_sub(self.amount), Relaxed);
        self.amount = amount;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
