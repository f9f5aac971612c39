//! Records what this release stores, as `cluster-tests/fixtures/format-N`. Run it once for each new format.

use anyhow::{Context, Result};
use neap_cluster_tests::fixture;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let format: u32 = std::env::args().nth(1).context("usage: fixtures FORMAT")?.parse()?;
    fixture::make(&fixture::root().join(format!("format-{format}"))).await
}
