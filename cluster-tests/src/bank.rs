//! The bank workload, in the background of a test that brings its own faults.

use std::sync::Arc;

use anyhow::Result;
use neap_client::Client;
use neap_suite::{Clients, Traffic, bank::BANK, judge};

/// Transactions begun each second, at most.
const RATE: u32 = 300;

/// The running workload. Dropping it stops the traffic.
pub struct Bank(Traffic);

impl Bank {
    pub fn open(clients: &[Client]) -> Self {
        Self(Traffic::start(&[BANK], Arc::new(Clients::of(clients)), RATE, rand::random()))
    }

    /// Waits for this many more acknowledged transfers.
    pub async fn wait_for_transfers(&mut self, count: u64) -> Result<()> {
        self.0.wait_for_writes(count).await
    }

    /// Stops the traffic, and checks that every acknowledged transfer applied once, and no other.
    pub async fn close(mut self) -> Result<()> {
        self.0.wait_for_evidence().await?;
        let watched = self.0.finish(None).await?;
        judge(&[BANK], &self.0.into_history(), &watched)
    }
}
