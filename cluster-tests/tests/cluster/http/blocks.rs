//! Batches, reads of many keys, counts, leases, feeds and base64.

use anyhow::{Context, Result};
use neap_client::{Batch, limits};
use neap_cluster_tests::Cluster;
use serde_json::{Value, json};

use super::{ok, send, string};

fn put(key: &str, value: &str) -> Value {
    json!({ "type": "put", "key": key, "value": value })
}

#[tokio::test]
async fn a_transfer_takes_two_requests_and_conflicts_as_any_transaction_does() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let db = cluster.client().await;
    db.put("ada", "100").await?;
    let read = json!({ "keys": ["ada", "bob"], "begin": true }).to_string();
    let (winner, loser) = (
        ok(&cluster[1], "POST /v1/get", &read).await?,
        ok(&cluster[2], "POST /v1/get", &read).await?,
    );
    assert_eq!(
        (&winner["entries"][0]["value"], &winner["entries"][1]),
        (&json!("100"), &Value::Null)
    );

    let write =
        json!({ "writes": [put("ada", "70"), put("bob", "30")], "commit": true }).to_string();
    let commit = |begun: &Value| format!("POST /v1/batch?txn={}", string(&begun["txn"]));
    let committed = ok(&cluster[2], &commit(&winner), &write).await?;
    assert_eq!(ok(&cluster[3], &commit(&winner), &write).await?, committed);
    assert_eq!(send(&cluster[3], &commit(&loser), &write).await?.status, 409);
    assert_eq!(db.multi_get(["ada", "bob"]).await?, [Some("70".into()), Some("30".into())]);

    // A transaction must not commit without the last writes that it was refused.
    for (parameter, body) in [("", &write[..20]), ("&misspelt", &write)] {
        let begun = ok(&cluster[1], "POST /v1/get", &read).await?;
        assert_eq!(send(&cluster[2], &(commit(&begun) + parameter), body).await?.status, 400);
        assert_eq!(
            send(&cluster[2], &format!("POST /v1/txn/{}/commit", string(&begun["txn"])), "")
                .await?
                .status,
            400
        );
    }
    Ok(())
}

#[tokio::test]
async fn a_batch_has_every_kind_of_write_and_applies_whole_or_not_at_all() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let (node, db) = (&cluster[1], cluster.client().await);
    let keys = ["gone", "prefix/1", "range/1", "range/2"];
    let version = db
        .write(keys.iter().fold(Batch::new(), |batch, key| batch.put(key, "")))
        .await?
        .to_string();
    let lease = ok(node, "POST /v1/leases?ttl=1h", "").await?["lease"].clone();
    let large = "x".repeat(limits::VALUE_BYTES);
    let batch = json!({
        "conditions": [
            { "type": "absent", "key": "n" },
            { "type": "version", "key": "gone", "version": version },
            { "type": "created", "key": "range/2", "created": version },
        ],
        "writes": [
            { "type": "put", "key": "leased", "value": large, "lease": lease },
            { "type": "put", "key": "timed", "value": large, "ttl": "1h" },
            { "type": "delete", "key": "gone" },
            { "type": "delete_prefix", "prefix": "prefix/" },
            { "type": "delete_range", "from": "range/1", "to": "range/2" },
            { "type": "add", "key": "n", "number": 9 },
            { "type": "min", "key": "n", "number": 5 },
            { "type": "max", "key": "n", "number": 6 },
            { "type": "append", "prefix": "a", "value": "1" },
            { "type": "append", "prefix": "a", "value": "2" },
        ],
    });
    let written = ok(node, "POST /v1/batch", format!("\u{feff}\r\n{batch:#}")).await?;
    assert_eq!(send(node, "POST /v1/batch", batch.to_string()).await?.status, 412);
    let left = ok(node, "GET /v1/kv?keys-only", "").await?;
    let left: Vec<_> = left["entries"]
        .as_array()
        .context("none")?
        .iter()
        .map(|entry| string(&entry["key"]))
        .collect();
    let appended = [0, 1].map(|place| string(&written["appended"][place]));
    assert_eq!(
        (left, db.get("n").await?),
        ([&appended[..], &["leased", "n", "range/2", "timed"]].concat(), Some("6".into()))
    );

    let both = ok(node, "POST /v1/get", r#"{"keys": ["leased", "timed"]}"#).await?;
    assert_eq!((&both["more"], &both["entries"][0]["lease"]), (&json!(true), &lease));
    assert_eq!(ok(node, "GET /v1/leases", "").await?["leases"][0]["keys"], 1);
    assert_eq!(
        ok(node, &format!("POST /v1/leases/{}/renew", string(&lease)), "").await?["ttl_ms"],
        3_600_000
    );
    ok(node, &format!("DELETE /v1/leases/{}", string(&lease)), "").await?;
    ok(node, "DELETE /v1/kv?prefix=a", "").await?;
    assert_eq!(ok(node, "GET /v1/kv?count", "").await?["count"], 3);
    Ok(())
}

#[tokio::test]
async fn a_feed_is_read_and_acknowledged_with_base64_throughout() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let node = &cluster[1];
    ok(node, "PUT /v1/feeds/app%2Ffeed?prefix=%FF&keep=1h", "").await?;
    let mut commits = Vec::new();
    for key in ["/wA=", "/wE="] {
        let batch = json!({ "conditions": [{ "type": "absent", "key": key }], "writes": [put(key, "gA==")] }).to_string();
        commits
            .push(ok(node, "POST /v1/batch?encoding=base64", &batch).await?["timestamp"].clone());
        assert_eq!(
            send(node, "POST /v1/batch?encoding=base64", &batch).await?.json().await?["key"],
            key
        );
    }
    let next = ok(node, "GET /v1/kv?limit=1&encoding=base64", "").await?["next"].clone();
    assert_eq!(ok(node, &format!("GET {}", string(&next)), "").await?["entries"][0]["key"], "/wE=");

    let first_unacknowledged = async || {
        let mut events = send(node, "GET /v1/feeds/app%2Ffeed/read?encoding=base64", "").await?;
        loop {
            if let Some(data) = events.line().await?.context("it has ended")?.strip_prefix("data: ")
            {
                return anyhow::Ok(serde_json::from_str::<Value>(data)?);
            }
        }
    };
    assert_eq!(
        first_unacknowledged().await?,
        json!({ "timestamp": commits[0], "events": [put("/wA=", "gA==")] })
    );
    let ack = json!({ "writes": [{ "type": "ack", "feed": "app/feed", "timestamp": commits[0] }, put("effect", "")] });
    ok(node, "POST /v1/batch", ack.to_string()).await?;
    let again = send(node, "POST /v1/batch", ack.to_string()).await?;
    assert_eq!((again.status, &again.json().await?["feed"]), (409, &json!("app/feed")));
    assert_eq!(first_unacknowledged().await?["timestamp"], commits[1]);

    let listed = ok(node, "GET /v1/feeds?encoding=base64", "").await?;
    assert_eq!(
        [&listed["feeds"][0]["position"], &listed["feeds"][0]["from"]],
        [&commits[0], &json!("/w==")]
    );
    ok(node, &format!("POST /v1/feeds/app%2Ffeed/ack?timestamp={}", string(&commits[1])), "")
        .await?;
    ok(node, "DELETE /v1/feeds/app%2Ffeed", "").await?;
    assert_eq!(send(node, "GET /v1/feeds/app%2Ffeed", "").await?.status, 410);
    Ok(())
}
