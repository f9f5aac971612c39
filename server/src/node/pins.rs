//! Pins: holds that clients take for their own transactions, and must keep renewing.

use std::collections::HashMap;

use bytes::Bytes;
use neap_proto::{Error, Result, Timestamp, limits, text, v1};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Node, holds::Hold};

#[derive(Default)]
pub(super) struct Pins(Mutex<HashMap<Bytes, Pin>>);

struct Pin {
    hold: Hold,
    /// When it was set to its timestamp.
    since: Instant,
    renewed: Instant,
}

impl Pins {
    pub fn expire(&self) {
        self.0.lock().retain(|_, pin| pin.renewed.elapsed() < limits::PIN_LEASE);
    }
}

impl Node {
    pub async fn pin(&self, request: v1::PinRequest, deadline: Instant) -> Result<()> {
        if !(16..=64).contains(&request.pin_id.len()) {
            return Err(Error::invalid("a pin id must be 16 to 64 random bytes"));
        }
        let Some(snapshot) = request.timestamp.map(Timestamp::from) else {
            self.pins.0.lock().remove(&request.pin_id);
            return Ok(());
        };
        // Its owner is alive, so it must not lapse merely because there is no leader to confirm it.
        if let Some(pin) = self.pins.0.lock().get_mut(&request.pin_id)
            && pin.since.elapsed() <= self.config.txn_lifetime
        {
            pin.renewed = Instant::now();
        }
        // A renewal is confirmed too: a pin on a node that is cut off would hold nothing back.
        let hold = self.hold_past(snapshot, deadline).await?;

        let now = Instant::now();
        let mut pins = self.pins.0.lock();
        let since = match pins.get(&request.pin_id) {
            Some(pin) if pin.hold.snapshot == snapshot => pin.since,
            None if pins.len() >= limits::PINS => {
                return Err(Error::busy(format!(
                    "the node is busy: it is at its limit of {} pins",
                    limits::PINS
                )));
            }
            _ => now,
        };
        if now - since > self.config.txn_lifetime {
            let limit = text::print_duration(self.config.txn_lifetime);
            return Err(Error::expired(format!(
                "snapshot {snapshot} has been pinned past the limit of {limit}"
            )));
        }
        pins.insert(Bytes::copy_from_slice(&request.pin_id), Pin { hold, since, renewed: now });
        Ok(())
    }
}
