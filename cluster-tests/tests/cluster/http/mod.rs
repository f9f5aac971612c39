//! The HTTP API.

mod blocks;
mod browser;
mod curl;
mod idempotency;
mod keys;
mod standards;
mod watches;

use anyhow::{Result, ensure};
use neap_cluster_tests::{Node, http};
use serde_json::Value;

/// A request with no header of its own.
async fn send(node: &Node, request: &str, body: impl AsRef<[u8]>) -> Result<http::Response> {
    http::send(node.channel(), request, &[], body).await
}

/// The JSON of a request that must succeed.
async fn ok(node: &Node, request: &str, body: impl AsRef<[u8]>) -> Result<Value> {
    let response = send(node, request, body).await?;
    let (status, json) = (response.status, response.json().await?);
    ensure!(status == 200, "{request}: {status} {json}");
    Ok(json)
}

fn string(json: &Value) -> &str {
    json.as_str().unwrap_or_else(|| panic!("{json} is no string"))
}

fn encoded(key: &[u8]) -> String {
    key.iter().map(|byte| format!("%{byte:02x}")).collect()
}
