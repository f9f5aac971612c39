//! The clients that the callers use.
//!
//! A client that fails over soon leaves a broken node, and would never see it misbehave. So half of
//! the callers know one node only, and keep asking it while it is cut off, frozen or behind.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use anyhow::Result;
use neap_client::{Builder, Client};
use parking_lot::Mutex;

use super::etcd::Door;
use crate::PATIENCE;

/// Shorter than most faults, so that calls end with unknown outcomes.
const CALL_TIMEOUT: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub struct Clients {
    clients: Mutex<Vec<Client>>,
    generation: AtomicU64,
    etcd: Mutex<Vec<Door>>,
}

impl Clients {
    /// Has the callers share these clients.
    pub fn of(clients: &[Client]) -> Self {
        Self { clients: Mutex::new(clients.to_vec()), ..Self::default() }
    }

    /// Spreads the callers afresh over the `endpoints`, which must be up. Each gets two clients: one that fails over
    /// from it, and one that does not.
    pub async fn spread(
        &self,
        mut endpoints: Vec<String>,
        builder: impl Fn(&[String]) -> Builder,
    ) -> Result<()> {
        let mut clients = Vec::new();
        for _ in 0..endpoints.len() {
            for known in [&endpoints[..], &endpoints[..1]] {
                let client = builder(known).timeout(PATIENCE).connect().await?;
                clients.push(client.with_timeout(CALL_TIMEOUT));
            }
            endpoints.rotate_left(1);
        }
        *self.clients.lock() = clients;
        self.generation.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Tells the callers where etcd's API is served, with no TLS. Until then they do without it.
    pub fn spread_etcd(
        &self,
        addresses: impl IntoIterator<Item = std::net::SocketAddr>,
        token: Option<&str>,
    ) {
        let door = |address| Door::new(address, token.map(String::from));
        *self.etcd.lock() = addresses.into_iter().map(door).collect();
    }

    pub(super) fn etcd(&self, number: usize) -> Option<Door> {
        let doors = self.etcd.lock();
        doors.get(number.checked_rem(doors.len())?).cloned()
    }

    /// Changes whenever the clients have been spread afresh.
    pub(super) fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    /// Even numbers give a client that fails over.
    pub(super) fn get(&self, number: usize) -> Client {
        let clients = self.clients.lock();
        clients[number % clients.len()].clone()
    }
}
