//! Pins: snapshots that clients keep open for their own transactions, and must keep renewing.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use neap_proto::{
    Error, Result, Timestamp, limits, text,
    v1::{self, open_transaction::Kind},
};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::open::{OpenSnapshot, OpenSnapshots, aborted};
use crate::{
    caller::{Caller, Charge, Resource},
    cluster::Gossip,
};

#[derive(derive_new::new)]
pub(crate) struct Pins {
    snapshots: Arc<OpenSnapshots>,
    gossip: Arc<Gossip>,
    #[new(default)]
    by_id: Mutex<HashMap<Bytes, Pin>>,
    lifetime: Duration,
}

struct Pin {
    snapshot: Timestamp,
    /// `None` once it has been aborted. The pin stays, so that it cannot be renewed.
    open: Option<OpenSnapshot>,
    /// When it was set to its timestamp.
    since: Instant,
    renewed: Instant,
    slot: Charge,
}

impl Pins {
    pub fn expire(&self) {
        self.by_id.lock().retain(|_, pin| {
            pin.open.take_if(|open| open.owner.aborted.is_cancelled());
            pin.renewed.elapsed() < limits::PIN_LEASE
        });
    }

    pub(crate) async fn pin(
        &self,
        request: v1::PinRequest,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<()> {
        if !(16..=64).contains(&request.pin_id.len()) {
            return Err(Error::invalid("a pin id must be 16 to 64 random bytes"));
        }
        // Each access token has its own names for pins.
        let id = Bytes::from([&caller.access.id.get().to_be_bytes(), &request.pin_id[..]].concat());
        let Some(snapshot) = request.timestamp.map(Timestamp::from) else {
            self.by_id.lock().remove(&id);
            return Ok(());
        };
        let is_renewal = match self.by_id.lock().get_mut(&id) {
            Some(pin) if pin.snapshot == snapshot && pin.open.is_none() => return Err(aborted()),
            Some(pin) if pin.snapshot == snapshot && pin.since.elapsed() > self.lifetime => {
                let limit = text::print_duration(self.lifetime);
                return Err(Error::expired(format!(
                    "snapshot {} has been pinned past the limit of {limit}",
                    text::print_timestamp(snapshot)
                )));
            }
            // Its owner is alive, so it must not lapse merely because there is no leader to confirm it.
            Some(pin) if pin.since.elapsed() <= self.lifetime => {
                pin.renewed = Instant::now();
                pin.snapshot == snapshot
            }
            _ => false,
        };
        let open = (!is_renewal).then(|| self.snapshots.open(Kind::Pin, caller, || snapshot));
        // A renewal is confirmed too: a pin on a node that is cut off would hold nothing back.
        self.gossip.confirm_snapshot(snapshot, deadline).await?;

        let (now, mut pins) = (Instant::now(), self.by_id.lock());
        if open.is_some() {
            let slot = pins
                .remove(&id)
                .map_or_else(|| caller.account.charge(Resource::Pins, 1), |old| Ok(old.slot))?;
            pins.insert(id, Pin { snapshot, open, since: now, renewed: now, slot });
        }
        Ok(())
    }
}
