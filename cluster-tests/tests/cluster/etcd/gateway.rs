//! The JSON gateway, over plain HTTP/1.1.

use anyhow::{Context, Result};
use neap_cluster_tests::{Cluster, Node, within_patience};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

/// A response that is being read.
pub struct Reply {
    pub status: u16,
    body: BufReader<TcpStream>,
}

impl Reply {
    /// The next line that is JSON, and so no header and no chunk's length.
    pub async fn json(&mut self) -> Result<Value> {
        let mut line = String::new();
        while !line.starts_with('{') {
            line.clear();
            anyhow::ensure!(
                within_patience("a line", self.body.read_line(&mut line)).await? > 0,
                "it has ended"
            );
        }
        Ok(serde_json::from_str(&line)?)
    }
}

/// `request` is a method and a path, and each of the `headers` ends its line.
pub async fn send(node: &Node, request: &str, headers: &str, body: &str) -> Result<Reply> {
    let host = if headers.contains("Host:") { "" } else { "Host: localhost\r\n" };
    let length = body.len();
    let text = format!(
        "{request} HTTP/1.1\r\n{host}{headers}Connection: close\r\nContent-Length: {length}\r\n\r\n{body}"
    );
    let mut body = BufReader::new(TcpStream::connect(node.etcd_endpoint()).await?);
    body.write_all(text.as_bytes()).await?;
    let mut line = String::new();
    within_patience(request, body.read_line(&mut line)).await?;
    Ok(Reply { status: line.split(' ').nth(1).context("no status")?.parse()?, body })
}

#[tokio::test]
async fn calls_and_streams_pass_as_json() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let post = async |path: &str, body: &str| {
        send(&cluster[1], &format!("POST /v3/{path}"), "", body).await
    };
    let mut watch = post(
        "watch",
        r#"{"create_request": {"key": "YQ==", "note": "}\""}} {"progress_request": {}}"#,
    )
    .await?;
    assert_eq!(watch.json().await?["result"]["created"], true);
    assert_eq!(watch.json().await?["result"]["watch_id"], "-1");

    let lease =
        post("lease/grant", r#"{"TTL": 600, "ID": "9007199254740993"}"#).await?.json().await?;
    let put = json!({ "key": "YQ==", "value": "/wA=", "lease": lease["ID"], "unknown": [1] });
    let revision = &post("kv/put", &put.to_string()).await?.json().await?["header"]["revision"];
    let kv = json!({
        "key": "YQ==", "create_revision": revision, "mod_revision": revision, "version": "1", "value": "/wA=",
        "lease": "9007199254740993",
    });
    assert_eq!(watch.json().await?["result"]["events"], json!([{ "kv": kv }]));
    let txn = r#"{"compare": [{"key": "YQ==", "target": "CREATE", "createRevision": 0}],
        "failure": [{"requestRange": {"key": "YQ=="}}]}"#;
    let failed = post("kv/txn", txn).await?.json().await?;
    assert_eq!(
        (failed.get("succeeded"), &failed["responses"][0]["response_range"]["kvs"][0]),
        (None, &kv)
    );

    let mut renewals = post("lease/keepalive", r#"{"ID": "9007199254740993"}{"ID": 5}"#).await?;
    assert_eq!(renewals.json().await?["result"]["TTL"], "600");
    assert_eq!(renewals.json().await?["result"].get("TTL"), None);
    assert!(renewals.json().await.is_err(), "the stream outlasts its requests");
    let mut broken = post("watch", r#"{"progress_request": {}} {"cancel_request": 7}"#).await?;
    while broken.json().await?.get("error").is_none() {}
    assert!(broken.json().await.is_err(), "the stream outlasts its error");
    assert_eq!(post("cluster/member/list", "").await?.json().await?["members"][0]["ID"], "1");
    assert_eq!(send(&cluster[1], "GET /health", "", "").await?.json().await?["health"], "true");
    Ok(())
}

#[tokio::test]
async fn what_is_refused_gets_a_status_and_a_cause_and_writes_nothing() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let put = r#"{"key": "YQ=="}"#;
    for (request, headers, body, status, cause) in [
        ("POST /v3/kv/put", "", r#"{"key": "YQ==""#, 400, "EOF"),
        ("POST /v3/kv/put", "", r#"{"key": "not base64!"}"#, 400, "base64"),
        ("POST /v3/kv/put", "", "key=a", 400, "not valid"),
        ("POST /v3/kv/put", "", "{}", 400, "etcdserver: key is not provided"),
        (
            "POST /v3/kv/put",
            "",
            r#"{"key": "YQ==", "lease": 1}"#,
            404,
            "etcdserver: requested lease not found",
        ),
        (
            "POST /v3/kv/txn",
            "",
            r#"{"compare": [{"key": "YQ==", "result": "NOTEQUAL"}], "success": [{"request_put": {"key": "YQ=="}}]}"#,
            400,
            "NOTEQUAL",
        ),
        ("POST /v3/kv/range", "", r#"{"key": "YQ==", "sort_order": "descend"}"#, 400, "descend"),
        ("GET /v3/kv/put", "", put, 405, "POST"),
        ("POST /v3/kv/put", "Origin: http://elsewhere.example\r\n", put, 403, "web pages"),
        ("POST /v3/kv/put", "Host: elsewhere.example\r\n", put, 403, "localhost"),
        ("POST /v3/auth/authenticate", "", "{}", 412, "etcdserver: authentication is not enabled"),
        ("POST /v3/cluster/member/add", "", "{}", 501, "`neap member add`"),
        ("POST /v3/auth/user/add", "", "{}", 501, "`neap token`"),
        ("GET /v2/keys", "", "", 404, "/v3/"),
    ] {
        let mut reply = send(&cluster[1], request, headers, body).await?;
        let error = reply.json().await?;
        let message = error["error"].as_str().unwrap_or_default();
        assert!(
            reply.status == status && message.contains(cause),
            "{request} {body}: {} {error}",
            reply.status
        );
    }
    assert_eq!(cluster.client().await.count(..).await?, 0);
    Ok(())
}
