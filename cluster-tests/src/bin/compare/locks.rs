//! Separate clients that take one lock and release it at once, so that it is handed on as fast as it can be.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use neap_client::{Client, Lock, Session};

use crate::Measured;

pub const NAME: &str = "compare-lock";
/// Longer than a measurement, so that etcd's leases need no renewal.
pub const TTL: Duration = Duration::from_secs(600);

pub trait Locks {
    type Lease;
    type Held;

    async fn lease(&self) -> Result<Self::Lease>;
    async fn lock(&self, lease: &Self::Lease) -> Result<Self::Held>;
    async fn unlock(&self, held: Self::Held) -> Result<()>;
}

impl Locks for Client {
    type Lease = Session;
    type Held = Lock;

    async fn lease(&self) -> Result<Session> {
        Ok(self.session(TTL).await?)
    }

    async fn lock(&self, session: &Session) -> Result<Lock> {
        Ok(session.lock(NAME).await?)
    }

    async fn unlock(&self, held: Lock) -> Result<()> {
        Ok(held.unlock().await?)
    }
}

/// The latencies are the waits for the lock.
pub async fn measure<L: Locks>(clients: &[L], duration: Duration) -> Result<Measured> {
    let leases = try_join_all(clients.iter().map(L::lease)).await?;
    let (start, is_held) = (Instant::now(), &AtomicBool::new(false));
    let contend = async |(client, lease): (&L, &L::Lease)| {
        let mut waits = Vec::new();
        while start.elapsed() < duration {
            let asked = Instant::now();
            let held = client.lock(lease).await?;
            waits.push(asked.elapsed().as_micros() as u64);
            ensure!(!is_held.swap(true, SeqCst), "two clients held the lock");
            tokio::task::yield_now().await;
            is_held.store(false, SeqCst);
            client.unlock(held).await?;
        }
        Ok(waits)
    };
    let waits = try_join_all(clients.iter().zip(&leases).map(contend)).await?.concat();
    Ok(Measured::of(waits, start.elapsed().as_secs_f64()))
}
