//! Keeps open snapshots readable, by holding back the cluster's watermark.
//!
//! Each open snapshot has a [`Hold`]. One task for each client pins the oldest, which covers all the
//! others. The watermark trails cluster time by 5 seconds or more, so a fresh snapshot needs no pin
//! in its first second, and a short transaction costs no call.
//!
//! Pins serve liveness only. If one lapses, reads get *expired*, never a wrong answer.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use neap_proto::{Error, ErrorKind, Result, Timestamp, text, v1::PinRequest};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    time::Instant,
};

use crate::transport::{Call, NodeIndex, Transport};

/// How long a fresh snapshot goes without a pin.
const GRACE: Duration = Duration::from_secs(1);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// Well inside a pin's time, so that a pin reaches another node before it lapses.
const RENEWAL_TIMEOUT: Duration = Duration::from_secs(3);
const RELEASE_TIMEOUT: Duration = Duration::from_millis(500);
const TICK: Duration = Duration::from_millis(100);

/// How long a transaction may stay open.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tenure {
    pub idle: Duration,
    pub lifetime: Duration,
}

/// One transaction's use of its [`Tenure`]. Its hold shares it, and lapses with it.
pub(crate) struct Usage {
    tenure: Tenure,
    opened: Instant,
    used: Mutex<Instant>,
}

impl Usage {
    pub fn new(tenure: Tenure) -> Arc<Self> {
        let now = Instant::now();
        Arc::new(Self { tenure, opened: now, used: Mutex::new(now) })
    }

    /// Counts as use, unless its tenure has run out.
    pub fn renew(&self) -> Result<()> {
        self.check()?;
        *self.used.lock() = Instant::now();
        Ok(())
    }

    fn check(&self) -> Result<()> {
        let (state, limit) = if self.opened.elapsed() > self.tenure.lifetime {
            ("open", self.tenure.lifetime)
        } else if self.used.lock().elapsed() > self.tenure.idle {
            ("idle", self.tenure.idle)
        } else {
            return Ok(());
        };
        let limit = text::print_duration(limit);
        Err(Error::expired(format!("the transaction has expired: it was {state} for over {limit}")))
    }
}

/// A client's open snapshots. Dropping it ends the task.
pub(crate) struct Pins {
    registry: Arc<Registry>,
    _stop: oneshot::Sender<()>,
}

/// Keeps one snapshot readable until it is dropped.
pub(crate) struct Hold {
    registry: Arc<Registry>,
    key: (Timestamp, u64),
}

struct Registry {
    transport: Arc<Transport>,
    pin_id: Bytes,
    /// By timestamp, then by a serial number.
    open: Mutex<BTreeMap<(Timestamp, u64), Open>>,
    serial: AtomicU64,
    first_opened: Notify,
    /// Locked across each call, so that a stale pin cannot overtake a newer one.
    placed: tokio::sync::Mutex<Option<Placed>>,
}

struct Open {
    pin_from: Instant,
    usage: Option<Arc<Usage>>,
}

#[derive(Clone, Copy)]
struct Placed {
    timestamp: Timestamp,
    node: NodeIndex,
    renewed: Instant,
}

impl Pins {
    pub fn start(transport: Arc<Transport>) -> Self {
        let registry = Arc::new(Registry {
            transport,
            pin_id: Bytes::copy_from_slice(&rand::random::<[u8; 16]>()),
            open: Mutex::default(),
            serial: AtomicU64::new(0),
            first_opened: Notify::new(),
            placed: tokio::sync::Mutex::default(),
        });
        let (_stop, stopped) = oneshot::channel();
        tokio::spawn(registry.clone().maintain(stopped));
        Self { registry, _stop }
    }

    /// Holds a snapshot that was taken just now.
    pub fn hold_fresh(&self, timestamp: Timestamp, usage: Option<Arc<Usage>>) -> Hold {
        self.hold(timestamp, Open { pin_from: Instant::now() + GRACE, usage })
    }

    /// Holds a past snapshot. The watermark may be about to pass it, so it is pinned on return.
    pub async fn hold_past(
        &self,
        timestamp: Timestamp,
        usage: Option<Arc<Usage>>,
        timeout: Duration,
    ) -> Result<Hold> {
        let hold = self.hold(timestamp, Open { pin_from: Instant::now(), usage });
        self.registry.reconcile(timeout).await?;
        Ok(hold)
    }

    /// Moves or releases the pin now, not at the next tick.
    pub async fn flush(&self) {
        // A renewal may be stuck on a cluster without a quorum, and is not worth waiting for.
        let _ = tokio::time::timeout(2 * RELEASE_TIMEOUT, self.registry.reconcile(RELEASE_TIMEOUT))
            .await;
    }

    fn hold(&self, timestamp: Timestamp, open: Open) -> Hold {
        let key = (timestamp, self.registry.serial.fetch_add(1, Relaxed));
        let mut all = self.registry.open.lock();
        if all.is_empty() {
            self.registry.first_opened.notify_one();
        }
        all.insert(key, open);
        Hold { registry: self.registry.clone(), key }
    }
}

impl Hold {
    pub fn timestamp(&self) -> Timestamp {
        self.key.0
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.registry.open.lock().remove(&self.key);
    }
}

impl Registry {
    async fn maintain(self: Arc<Self>, mut stopped: oneshot::Receiver<()>) {
        loop {
            let idle = self.placed.lock().await.is_none() && self.open.lock().is_empty();
            let due = async {
                if idle {
                    self.first_opened.notified().await;
                }
                tokio::time::sleep(TICK).await;
            };
            let last = tokio::select! {
                () = due => false,
                _ = &mut stopped => true,
            };
            // The next tick tries again.
            let _ = self.reconcile(RENEWAL_TIMEOUT).await;
            if last {
                return;
            }
        }
    }

    /// Brings the cluster's pin in line with the open snapshots.
    async fn reconcile(&self, timeout: Duration) -> Result<()> {
        let mut placed = self.placed.lock().await;
        while let Some(timestamp) = self.oldest_due() {
            let in_force = |pin: Placed| {
                pin.timestamp == timestamp && pin.renewed.elapsed() < RENEWAL_INTERVAL
            };
            if placed.is_some_and(in_force) {
                return Ok(());
            }
            let (request, mut call) = (self.request(Some(timestamp)), Call::new(timeout));
            match self.transport.run(&request, &mut call).await {
                Ok(_) => {
                    let node = call.answered_by.expect("a response comes from a node");
                    let before =
                        placed.replace(Placed { timestamp, node, renewed: Instant::now() });
                    self.release(before.filter(|before| before.node != node)).await;
                    return Ok(());
                }
                // These are past saving, and their own reads will say so. Save the next oldest.
                Err(error) if error.kind() == ErrorKind::Expired => {
                    self.open.lock().retain(|(held, _), _| *held != timestamp);
                }
                Err(error) => return Err(error),
            }
        }
        self.release(placed.take()).await;
        Ok(())
    }

    fn oldest_due(&self) -> Option<Timestamp> {
        let mut open = self.open.lock();
        open.retain(|_, open| open.usage.as_ref().is_none_or(|usage| usage.check().is_ok()));
        let now = Instant::now();
        open.iter().find(|(_, open)| open.pin_from <= now).map(|((timestamp, _), _)| *timestamp)
    }

    /// If this fails, the pin lapses by itself.
    async fn release(&self, pin: Option<Placed>) {
        if let Some(pin) = pin {
            self.transport.tell(pin.node, self.request(None), RELEASE_TIMEOUT).await;
        }
    }

    fn request(&self, timestamp: Option<Timestamp>) -> PinRequest {
        PinRequest { pin_id: self.pin_id.clone(), timestamp: timestamp.map(Timestamp::get) }
    }
}
