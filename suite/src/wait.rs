//! Waiting with a deadline that only a broken cluster can miss.

use std::time::{Duration, Instant};

use anyhow::Result;

/// How long anything may take. It bounds a failing test; it is no claim about speed, and so is far
/// more than a loaded machine needs.
pub const PATIENCE: Duration = Duration::from_secs(90);

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Calls `probe` until it succeeds. After [`PATIENCE`], panics with its last error.
pub async fn wait_for<T>(what: &str, mut probe: impl AsyncFnMut() -> Result<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match within_patience(what, probe()).await {
            Ok(value) => return value,
            Err(error) if Instant::now() > deadline => {
                panic!("waited {PATIENCE:?} for {what}: {error:#}")
            }
            Err(_) => tokio::time::sleep(POLL_INTERVAL).await,
        }
    }
}

/// Awaits `future`, and panics if that takes longer than [`PATIENCE`].
pub async fn within_patience<T>(what: &str, future: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(PATIENCE, future).await;
    outcome.unwrap_or_else(|_| panic!("waited {PATIENCE:?} for {what}: no answer"))
}
