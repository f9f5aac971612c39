//! The `Idempotency-Key` header.

use anyhow::Result;
use neap_client::{KeyRange, RequestId, Rights};
use neap_cluster_tests::{Cluster, Node, http, wait_for};
use serde_json::Value;

use super::{send, string};

const VERSION_4: &str = "3f2b8c1e-7d4a-4b6f-9a2e-5c8d1e0f7a3b";

async fn keyed(node: &Node, key: &str, request: &str, body: &str) -> Result<(u16, Value)> {
    let response = http::send(node.channel(), request, &[("idempotency-key", key)], body).await?;
    Ok((response.status, response.json().await?))
}

#[tokio::test]
async fn the_same_request_applies_once_and_another_is_refused() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let db = cluster.client().await;
    let version_7 = RequestId::new(db.cluster_time().await?).to_string();
    let add = r#"{"writes": [{"type": "add", "key": "sum", "number": 1}, {"type": "append", "prefix": "log", "value": ""}]}"#;
    let requests = [
        (VERSION_4, "PUT /v1/kv/key", "first"),
        (&version_7, "PUT /v1/kv/key", "second"),
        ("order 17", "POST /v1/batch", add),
        ("a lease", "POST /v1/leases?ttl=1h", ""),
    ];
    let mut answers = Vec::new();
    for (key, request, body) in requests {
        answers.push(keyed(&cluster[1], key, request, body).await?);
    }
    let contents = cluster.agreed_contents().await;
    cluster.kill_all();
    cluster.start_all().await;
    for ((key, request, body), first) in requests.into_iter().zip(answers) {
        assert_eq!((first.0, &keyed(&cluster[2], key, request, body).await?), (200, &first));
        for (request, body) in
            [("PUT /v1/kv/key", "other"), ("PUT /v1/kv/other", "first"), ("DELETE /v1/kv/key", "")]
        {
            let (status, error) = keyed(&cluster[3], key, request, body).await?;
            assert_eq!(
                (status, string(&error["kind"])),
                (422, "reused_request_id"),
                "{key} {request}"
            );
        }
    }
    assert_eq!((cluster.agreed_contents().await, db.leases().await?.len()), (contents, 1));
    Ok(())
}

#[tokio::test]
async fn a_key_serves_in_a_transaction_and_ends_one_whose_answer_was_lost() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let (db, first_read) = (cluster.client().await, r#"{"keys": ["sum"], "begin": true}"#);
    keyed(&cluster[1], "begin", "POST /v1/get", first_read).await?;
    let (_, begun) = keyed(&cluster[2], "begin", "POST /v1/get", first_read).await?;
    wait_for("the first transaction to end", async || {
        let open = [
            cluster[1].status().await?.open_transactions,
            cluster[2].status().await?.open_transactions,
        ];
        anyhow::ensure!(open == [0, 1], "{open:?}");
        Ok(())
    })
    .await;

    let (txn, mut statuses) = (string(&begun["txn"]), Vec::new());
    for number in [1, 1, 2] {
        let add = format!(r#"{{"writes": [{{"type": "add", "key": "sum", "number": {number}}}]}}"#);
        statuses.push(
            keyed(&cluster[3], VERSION_4, &format!("POST /v1/batch?txn={txn}"), &add).await?.0,
        );
    }
    let sum = send(&cluster[3], &format!("GET /v1/kv/sum?txn={txn}"), "").await?.bytes().await?;
    assert_eq!((statuses, sum), (vec![200, 200, 422], "1".into()));
    // It would commit without the batch that was refused.
    let commit = send(&cluster[3], &format!("POST /v1/txn/{txn}/commit"), "").await?;
    assert_eq!((commit.status, db.get("sum").await?), (400, None));
    Ok(())
}

#[tokio::test]
async fn each_access_token_has_its_own_keys() -> Result<()> {
    let cluster = Cluster::of(1).tokens().start().await;
    let db = cluster.client().await;
    for name in ["one", "two"] {
        let token =
            db.create_token(name, Rights { write: vec![name.into()], ..Rights::default() }).await?;
        let wire = cluster.credentials().with_token(Some(&token)).wire(&cluster[1].endpoint());
        let put = http::send(wire, &format!("PUT /v1/kv/{name}"), &[("idempotency-key", "1")], "")
            .await?;
        assert_eq!(put.status, 200);
    }
    assert_eq!(db.count(KeyRange::all()).await?, 2);
    Ok(())
}
