//! Keys, scans and transactions.

use std::time::Duration;

use anyhow::{Context, Result};
use neap_client::{Batch, RequestId};
use neap_cluster_tests::{Cluster, Node, http};
use neap_proto::{limits, text};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{encoded, ok, send, string};

/// The entries of every page, with how many pages there were.
async fn scan(node: &Node, query: &str) -> Result<(Vec<Value>, usize)> {
    let (mut next, mut entries, mut pages) = (json!(format!("/v1/kv?{query}")), Vec::new(), 0);
    while let Some(path) = next.as_str() {
        let page = ok(node, &format!("GET {path}"), "").await?;
        entries.extend(page["entries"].as_array().context("no entries")?.clone());
        (next, pages) = (page["next"].clone(), pages + 1);
    }
    Ok((entries, pages))
}

fn keys_of(entries: &[Value]) -> Vec<&str> {
    entries.iter().map(|entry| string(&entry["key"])).collect()
}

#[tokio::test]
async fn any_bytes_pass_as_key_or_value_and_a_value_is_never_a_page() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let (node, db) = (&cluster[1], cluster.client().await);
    let every_byte = Vec::from_iter(0..=255);
    let mut pairs = vec![
        (
            every_byte.clone(),
            every_byte.iter().cycle().take(limits::VALUE_BYTES).copied().collect(),
        ),
        (vec![0xff; limits::KEY_BYTES], Vec::new()),
        (vec![0xfe; limits::KEY_BYTES], b"\r\n".into()),
        (b"../a//b?c#d+e f%/".into(), b"<script>alert(1)</script>".into()),
        (br#"b"\x00""#.into(), br#"b"\x01""#.into()),
    ];
    for (key, value) in &pairs {
        let path = format!("/v1/kv/{}", encoded(key));
        let put = http::send(
            node.channel(),
            &format!("PUT {path}"),
            &[("content-type", "text/html")],
            value,
        )
        .await?;
        let entry = db.get_entry(key).await?.context("it is absent")?;
        let tag = format!("\"{}\"", entry.version);
        assert!(entry.value == *value && put.header("etag") == Some(&tag));

        for (method, body) in [("GET", &value[..]), ("HEAD", &[])] {
            let got = send(node, &format!("{method} {path}"), "").await?;
            assert_eq!(
                ["etag", "content-type", "x-content-type-options"].map(|name| got.header(name)),
                [&tag, "application/octet-stream", "nosniff"].map(Some)
            );
            assert_eq!(got.header("content-length").unwrap_or("0"), value.len().to_string());
            assert!(got.bytes().await? == body);
        }
    }
    pairs.sort();
    let field = |entry: &Value, name| text::parse(string(&entry[name]).as_bytes()).unwrap();
    let (entries, _) = scan(node, "limit=1").await?;
    assert!(
        entries.iter().map(|entry| (field(entry, "key"), field(entry, "value"))).eq(pairs.clone())
    );
    let long_prefix = format!("prefix={}&limit=1", encoded(&[0xfe; limits::KEY_BYTES - 1]));
    let (entries, pages) = scan(node, &long_prefix).await?;
    assert_eq!((entries.len(), pages), (1, 2));
    for (key, _) in &pairs {
        ok(node, &format!("DELETE /v1/kv/{}", encoded(key)), "").await?;
    }
    assert_eq!(db.count(..).await?, 0);
    Ok(())
}

#[tokio::test]
async fn pages_keep_one_snapshot_and_have_the_clis_fields() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let (node, db) = (&cluster[1], cluster.client().await);
    let lease = db.grant_lease(Duration::from_secs(3600)).await?;
    let first = db.write(Batch::new().put("a", "").put("k/1 +&", "old").put("z", "")).await?;
    ok(node, "PUT /v1/kv/k/2?ttl=1h", "2").await?;
    ok(node, &format!("PUT /v1/kv/k/3?lease={lease}"), "3").await?;
    for (query, flags) in
        [("limit=2", &[][..]), ("limit=1&reverse&keys-only", &["--reverse", "--keys-only"])]
    {
        let printed = cluster.cli(&[&["scan", "--json", "--prefix", "k/"], flags].concat()).await;
        let expected = printed
            .success()
            .lines()
            .map(serde_json::from_str)
            .collect::<Result<Vec<Value>, _>>()?;
        let (entries, pages) = scan(node, &format!("prefix=k/&{query}")).await?;
        assert!(entries == expected && entries.len() == 3 && pages > 1, "{entries:?}");
    }
    let (entries, _) = scan(node, "from=k/2&to=z&stale").await?;
    assert_eq!(keys_of(&entries), ["k/2", "k/3"]);
    assert!(
        entries[0]["expires_at"].is_string() && string(&entries[1]["lease"]).parse() == Ok(lease)
    );

    let page = ok(node, "GET /v1/kv?limit=1", "").await?;
    db.write(Batch::new().put("k/1 +&", "new").put("later", "")).await?;
    let (rest, _) = scan(node, string(&page["next"]).trim_start_matches("/v1/kv?")).await?;
    assert_eq!(
        (keys_of(&rest), string(&rest[0]["value"])),
        (vec!["k/1 +&", "k/2", "k/3", "z"], "old")
    );
    for (at, value) in [(first.to_string(), "old"), ("-0s".into(), "new")] {
        let read = send(node, &format!("GET /v1/kv/k/1%20+&?at={at}"), "").await?;
        assert_eq!(read.bytes().await?, value.as_bytes());
    }
    Ok(())
}

#[tokio::test]
async fn conditions_and_request_ids_guard_a_write() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let with = async |method: &str, header: (&str, &str)| {
        let body = if method == "PUT" { header.0 } else { "" };
        http::send(cluster[1].channel(), &format!("{method} /v1/kv/key"), &[header], body).await
    };
    let created = with("PUT", ("if-none-match", "*")).await?;
    let old = created.header("etag").context("no tag")?;
    let replaced = with("PUT", ("if-match", old)).await?;
    let new = replaced.header("etag").context("no tag")?;
    for (method, header) in [
        ("PUT", ("if-none-match", "*")),
        ("PUT", ("if-match", old)),
        ("DELETE", ("if-match", old)),
        ("GET", ("if-match", old)),
    ] {
        let refused = with(method, header).await?;
        assert_eq!(refused.status, 412, "{method} {header:?}");
        let error = refused.json().await?;
        assert_eq!(
            ["kind", "key", "timestamp"].map(|name| string(&error[name])),
            ["condition_failed", "key", new.trim_matches('"')]
        );
    }
    assert_eq!(with("GET", ("if-none-match", old)).await?.status, 200);
    assert_eq!(with("GET", ("if-none-match", &format!("{old}, W/{new}"))).await?.status, 304);
    assert_eq!(with("DELETE", ("if-match", new)).await?.status, 200);

    let id = RequestId::new(db.cluster_time().await?);
    let first = with("PUT", ("idempotency-key", &id.to_string())).await?.json().await?;
    db.put("key", "later").await?;
    assert_eq!(with("PUT", ("idempotency-key", &format!("\"{id}\""))).await?.json().await?, first);
    assert_eq!(db.get("key").await?.unwrap(), "later");
    Ok(())
}

#[tokio::test]
async fn a_transaction_goes_through_any_node_and_ends_once() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let db = cluster.client().await;
    db.write(Batch::new().put("kept", "old").put("removed", "")).await?;
    let begin = async |query: &str| {
        anyhow::Ok(
            string(&ok(&cluster[1], &format!("POST /v1/txn{query}"), "{}").await?["txn"])
                .to_owned(),
        )
    };
    let (winner, loser, weaker, dropped) =
        (begin("").await?, begin("").await?, begin("?isolation=snapshot").await?, begin("").await?);
    for txn in [&loser, &weaker, &dropped] {
        assert_eq!(
            send(&cluster[2], &format!("GET /v1/kv/kept?txn={txn}"), "").await?.bytes().await?,
            b"old"
        );
    }
    ok(&cluster[2], &format!("PUT /v1/kv/lost?txn={loser}"), "").await?;
    ok(&cluster[2], &format!("PUT /v1/kv/skewed?txn={weaker}"), "").await?;
    ok(&cluster[2], &format!("PUT /v1/kv/dropped?txn={dropped}"), "").await?;
    assert_eq!(
        ok(&cluster[2], &format!("PUT /v1/kv/kept?txn={winner}"), "new").await?,
        json!({ "timestamp": null })
    );
    ok(&cluster[3], &format!("DELETE /v1/kv/removed?txn={winner}"), "").await?;
    ok(&cluster[3], &format!("PUT /v1/kv/zebra?txn={winner}"), "").await?;
    let own = send(&cluster[3], &format!("GET /v1/kv/kept?txn={winner}&for-update"), "").await?;
    assert_eq!(own.header("etag"), None);
    assert_eq!(own.bytes().await?, b"new");
    assert_eq!(
        keys_of(&scan(&cluster[2], &format!("txn={winner}&limit=1")).await?.0),
        ["kept", "zebra"]
    );

    let committed = ok(&cluster[3], &format!("POST /v1/txn/{winner}/commit"), "").await?;
    assert_eq!(ok(&cluster[2], &format!("POST /v1/txn/{winner}/commit"), "").await?, committed);
    let conflict = send(&cluster[3], &format!("POST /v1/txn/{loser}/commit"), "").await?;
    assert_eq!(conflict.status, 409);
    assert_eq!(conflict.json().await?["timestamp"], committed["timestamp"]);
    ok(&cluster[3], &format!("POST /v1/txn/{weaker}/commit"), "").await?;
    assert_eq!(
        ok(&cluster[3], &format!("POST /v1/txn/{dropped}/rollback"), "").await?,
        json!({ "rolled_back": true })
    );
    assert_eq!(send(&cluster[3], &format!("POST /v1/txn/{dropped}/commit"), "").await?.status, 410);
    assert_eq!(keys_of(&scan(&cluster[1], "").await?.0), ["kept", "skewed", "zebra"]);
    Ok(())
}

#[tokio::test]
async fn bad_input_is_named_and_writes_nothing() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let none = ("accept", "*/*");
    let old_id = RequestId::new(1.into()).to_string();
    for (request, header, body, status, words) in [
        ("PUT /v1/kv/100%", none, "", 400, "%25"),
        ("PUT /v1/kv/k?tnx=1", none, "", 400, "\"tnx\" is not a parameter"),
        ("PUT /v1/kv/k?txn=", none, "", 400, "token is empty"),
        ("PUT /v1/kv/k?txn=null", none, "", 400, "not one that"),
        ("PUT /v1/kv/k?ttl=1h&ttl=2h", none, "", 400, "twice"),
        ("PUT /v1/kv/k?ttl=30", none, "", 400, "with a unit"),
        ("PUT /v1/kv/k?ttl=0s", none, "", 400, "above zero"),
        ("PUT /v1/kv/k?lease=0", none, "", 400, "`lease`"),
        ("PUT /v1/kv/k?lease=1&ttl=1s", none, "", 400, "both"),
        ("PUT /v1/kv/k?lease=1", none, "", 410, "lease"),
        ("PUT /v1/kv/k", ("if-match", ""), "", 400, "If-Match takes"),
        ("PUT /v1/kv/k", ("if-match", "\"0\""), "", 412, "does not meet"),
        ("PUT /v1/kv/k", ("if-match", "*"), "", 412, "does not meet"),
        ("PUT /v1/kv/k", ("if-none-match", "seven"), "", 400, "If-None-Match takes"),
        ("PUT /v1/kv/k", ("idempotency-key", ""), "", 400, "is empty"),
        ("PUT /v1/kv/k", ("idempotency-key", &old_id), "", 400, "too old"),
        ("PUT /v1/kv/k", ("content-encoding", "gzip"), "", 400, "content-encoding"),
        (
            "PUT /v1/kv/k",
            ("if-unmodified-since", "Sat, 01 Jan 2000 00:00:00 GMT"),
            "",
            400,
            "if-unmodified-since",
        ),
        ("POST /v1/txn/TXN/commit", ("if-match", "7"), "", 400, "if-match"),
        ("GET /v1/kv/k", ("upgrade-insecure-requests", "1"), "", 403, "web pages"),
        ("GET /v1/kv/k", ("referer", "http://elsewhere.test/"), "", 403, "web pages"),
        ("GET /v1/kv?page=2", none, "", 400, "`next`"),
        ("PUT /v1/kv/k", ("origin", "null"), "", 403, "web pages"),
        ("GET /v1/kv/k", ("sec-fetch-site", "cross-site"), "", 403, "web pages"),
        ("GET /v1/kv/k", ("sec-fetch-site", "none"), "", 404, "not found"),
        ("POST /v1/kv/k", none, "value", 405, "PUT"),
        ("PUT /v1/kv?prefix=k", none, "", 405, "GET, DELETE"),
        ("DELETE /v1/kv", none, "", 400, "every key"),
        ("DELETE /v1/kv?prefix=", none, "", 400, "every key"),
        ("GET /v1/kv?encoding=hex", none, "", 400, "`encoding`"),
        ("POST /v1/batch", none, "", 400, "JSON object"),
        ("POST /v1/batch", none, r#"{"write": []}"#, 400, "unknown field `write`"),
        (
            "POST /v1/batch",
            none,
            r#"{"writes": [{"type": "put", "key": "k"}]}"#,
            400,
            "missing field `value`",
        ),
        ("POST /v1/batch", none, r#"{"commit": true}"#, 400, "needs the `txn`"),
        ("POST /v1/batch", ("if-match", "7"), "{}", 400, "if-match"),
        ("POST /v1/get?encoding=base64", none, r#"{"keys": ["k!"]}"#, 400, "not base64"),
        ("POST /v1/get?isolation=snapshot", none, r#"{"keys": []}"#, 400, "begin"),
        ("POST /v1/leases", none, "", 400, "`ttl`"),
        ("PUT /v1/feeds/a%20b", none, "", 400, "name of a feed"),
        ("GET /v1/feeds/", none, "", 400, "name of a feed"),
        ("GET /v1/feeds/absent/read", none, "", 410, "no feed named"),
        ("GET /v1/keys/k", none, "", 400, "openapi.json"),
        ("GET /v1/kv/k?at=yesterday", none, "", 400, "not a time"),
        ("GET /v1/kv/k?at=1&stale", none, "", 400, "stale"),
        ("GET /v1/kv/k?for-update", none, "", 400, "needs a transaction"),
        ("GET /v1/kv?reverse=no", none, "", 400, "true nor false"),
        ("GET /v1/kv?limit=0", none, "", 400, "`limit`"),
        ("GET /v1/kv?prefix=a&to=b", none, "", 400, "one way"),
        ("GET /v1/kv?from=b&to=a", none, "", 400, "before its start"),
        ("GET /v1/watch?key=", none, "", 400, "key is empty"),
        ("GET /v1/watch", ("last-event-id", "soon"), "", 400, "Last-Event-ID"),
        ("POST /v1/txn?isolation=strong", none, "", 400, "isolation level"),
        ("POST /v1/txn", none, r#"{"isolation": "snapshot"}"#, 400, "has no body"),
    ] {
        let response = http::send(cluster[1].channel(), request, &[header], body).await?;
        let (found, error) = (response.status, response.json().await?);
        let says = error["kind"].is_string() && string(&error["message"]).contains(words);
        assert!(found == status && says, "{request:.40} {header:?}: {found} {error}");
    }

    let mut cut_short = TcpStream::connect(cluster[1].endpoint()).await?;
    cut_short
        .write_all(b"PUT /v1/kv/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\npart")
        .await?;
    cut_short.shutdown().await?;
    cut_short.read_to_end(&mut Vec::new()).await?;
    assert_eq!(cluster.agreed_contents().await, []);
    Ok(())
}

#[tokio::test]
async fn unread_values_make_the_node_busy_until_they_are_let_go() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    ok(&cluster[1], "PUT /v1/kv/large", vec![7; limits::VALUE_BYTES]).await?;
    let (mut unread, endpoint) = (Vec::new(), format!("http://{}", cluster[1].endpoint()));
    // With so small a window, each value waits in the node.
    let channel = tonic::transport::Endpoint::from_shared(endpoint)?
        .initial_stream_window_size(1024)
        .connect_lazy();
    let wire = cluster.credentials().over(channel);
    let refused = loop {
        let response = http::send(wire.clone(), "GET /v1/kv/large", &[], "").await?;
        if response.status != 200 {
            break response;
        }
        unread.push(response);
        assert!(unread.len() * limits::VALUE_BYTES <= limits::CALL_BYTES, "nothing bounds them");
    };
    assert_eq!((refused.status, &refused.json().await?["kind"]), (429, &json!("busy")));
    drop(unread);
    neap_cluster_tests::wait_for("the node to have room", async || {
        ok(&cluster[1], "PUT /v1/kv/large", vec![8; limits::VALUE_BYTES]).await
    })
    .await;
    Ok(())
}
