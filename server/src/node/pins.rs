//! Pins: holds that clients take for their own transactions, and must keep renewing.

use std::collections::HashMap;

use bytes::Bytes;
use neap_proto::{
    Error, Result, Timestamp, limits, text,
    v1::{self, open_transaction::Kind},
};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    Caller, Node,
    holds::{Hold, aborted},
};

#[derive(Default)]
pub(super) struct Pins(Mutex<HashMap<Bytes, Pin>>);

struct Pin {
    snapshot: Timestamp,
    /// `None` once it has been aborted. The pin stays, so that it cannot be renewed.
    hold: Option<Hold>,
    /// When it was set to its timestamp.
    since: Instant,
    renewed: Instant,
}

impl Pins {
    pub fn expire(&self) {
        self.0.lock().retain(|_, pin| {
            pin.hold.take_if(|hold| hold.holder.aborted.is_cancelled());
            pin.renewed.elapsed() < limits::PIN_LEASE
        });
    }
}

impl Node {
    pub async fn pin(
        &self,
        request: v1::PinRequest,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<()> {
        if !(16..=64).contains(&request.pin_id.len()) {
            return Err(Error::invalid("a pin id must be 16 to 64 random bytes"));
        }
        // Each access token has its own names for pins.
        let id = Bytes::from([&caller.access.id.to_be_bytes(), &request.pin_id[..]].concat());
        let Some(snapshot) = request.timestamp.map(Timestamp::from) else {
            self.pins.0.lock().remove(&id);
            return Ok(());
        };
        let is_renewal = match self.pins.0.lock().get_mut(&id) {
            Some(pin) if pin.snapshot == snapshot && pin.hold.is_none() => return Err(aborted()),
            Some(pin)
                if pin.snapshot == snapshot && pin.since.elapsed() > self.config.txn_lifetime =>
            {
                let limit = text::print_duration(self.config.txn_lifetime);
                return Err(Error::expired(format!(
                    "snapshot {} has been pinned past the limit of {limit}",
                    text::print_timestamp(snapshot)
                )));
            }
            // Its owner is alive, so it must not lapse merely because there is no leader to confirm it.
            Some(pin) if pin.since.elapsed() <= self.config.txn_lifetime => {
                pin.renewed = Instant::now();
                pin.snapshot == snapshot
            }
            _ => false,
        };
        let hold = (!is_renewal).then(|| self.holds.hold(Kind::Pin, caller, || snapshot));
        // A renewal is confirmed too: a pin on a node that is cut off would hold nothing back.
        self.confirm_hold(snapshot, deadline).await?;

        let (now, mut pins) = (Instant::now(), self.pins.0.lock());
        if pins.len() >= limits::PINS && !pins.contains_key(&id) {
            return Err(Error::busy(format!(
                "the node is busy: it is at its limit of {} pins",
                limits::PINS
            )));
        }
        if hold.is_some() {
            pins.insert(id, Pin { snapshot, hold, since: now, renewed: now });
        }
        Ok(())
    }
}
