//! What stock clients and proxies expect of any HTTP server.

use anyhow::{Context, Result};
use neap_cluster_tests::{Cluster, http, within_patience};
use neap_proto::limits::{ETCD_JSON_BYTES, VALUE_BYTES};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpSocket,
};

/// Sends a whole request before it reads anything, as Python's `http.client` does. Returns the status.
async fn send_then_read(endpoint: &str, request: &str, headers: &str, body: &str) -> Result<u16> {
    // With so small a buffer, the body is sent only if the node reads it.
    let socket = TcpSocket::new_v4()?;
    socket.set_send_buffer_size(64 << 10)?;
    let mut stream = BufReader::new(socket.connect(endpoint.parse()?).await?);
    let length = body.len();
    let head = format!(
        "{request} HTTP/1.1\r\nHost: localhost\r\n{headers}Content-Length: {length}\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).await?;
    stream.write_all(body.as_bytes()).await.context("sending the body")?;
    let mut line = String::new();
    stream.read_line(&mut line).await.context("reading the status")?;
    Ok(line.split(' ').nth(1).context("no status")?.parse()?)
}

#[tokio::test]
async fn a_client_that_sends_its_whole_body_first_gets_the_refusal() -> Result<()> {
    let cluster = Cluster::of(1).tokens().start().await;
    let secret = cluster.credentials().token.as_ref().context("no root token")?;
    let root = &format!("Authorization: Bearer {secret}\r\n")[..];
    let (own, etcd) = (cluster[1].endpoint(), cluster[1].etcd_endpoint());
    let mut wrong = Vec::new();
    for (endpoint, request, headers, bytes, status) in [
        (&own, "PUT /v1/kv/key", root, VALUE_BYTES + 1, 413),
        (&own, "PUT /v1/kv/key", root, 3 * VALUE_BYTES, 413),
        (&own, "PUT /v1/kv/key", "", VALUE_BYTES, 401),
        (&own, "PUT /v1/kv/key?unknown", root, VALUE_BYTES, 400),
        (&own, "POST /v1/kv/key", root, VALUE_BYTES, 405),
        (&etcd, "POST /v3/kv/put", root, ETCD_JSON_BYTES + VALUE_BYTES, 400),
        (&etcd, "POST /v3/kv/put", "", VALUE_BYTES, 400),
    ] {
        let body = format!(r#"{{"key":"{}"}}"#, "A".repeat(bytes - 10));
        let sent =
            within_patience(request, send_then_read(endpoint, request, headers, &body)).await;
        if sent.as_ref().ok() != Some(&status) {
            wrong.push(format!("{request} of {bytes} bytes: {sent:?}, and not {status}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    Ok(())
}

#[tokio::test]
async fn head_over_http_2_has_the_status_of_get_and_no_body() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let own = ["/livez", "/readyz", "/metrics", "/", "/v1/kv/absent", "/v1/kv/k?unknown", "/none"];
    let etcd = ["/health", "/version", "/v3/kv/range", "/none"];
    for (wire, paths) in [(cluster[1].channel(), &own[..]), (cluster[1].etcd(), &etcd)] {
        for path in paths {
            let get = http::send(wire.clone(), &format!("GET {path}"), &[], "").await?;
            let head = http::send(wire.clone(), &format!("HEAD {path}"), &[], "").await?;
            assert_eq!(head.status, get.status, "{path}");
            assert_eq!(head.bytes().await.context(*path)?, b"", "{path}");
        }
    }
    Ok(())
}

#[tokio::test]
async fn if_match_takes_a_list_and_compares_strongly() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    for method in ["GET", "PUT", "DELETE"] {
        for (tags, status) in [
            (r#""OLD", "NEW""#, 200),
            (r#""NEW","OLD""#, 200),
            (r#"W/"OLD", "other", "NEW""#, 200),
            ("*", 200),
            (r#""OLD", "7""#, 412),
            (r#"W/"NEW""#, 412),
            (r#""OLD", W/"NEW""#, 412),
            (r#""other""#, 412),
        ] {
            let (old, new) = (db.put("key", "old").await?, db.put("key", "new").await?);
            let header = tags.replace("OLD", &old.to_string()).replace("NEW", &new.to_string());
            let (request, headers) = (format!("{method} /v1/kv/key"), [("if-match", &header[..])]);
            let response = http::send(cluster[1].channel(), &request, &headers, "").await?;
            let wrote = db.get("key").await?.is_none_or(|value| value != "new");
            let expected = (status, status == 200 && method != "GET");
            assert_eq!((response.status, wrote), expected, "{method} with {tags}");
        }
    }
    let absent = http::send(cluster[1].channel(), "PUT /v1/kv/absent", &[("if-match", "*")], "");
    assert_eq!((absent.await?.status, db.get("absent").await?), (412, None));
    Ok(())
}

#[tokio::test]
async fn a_watch_tells_a_proxy_not_to_buffer_it() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    for (wire, request, body) in [
        (cluster[1].channel(), "GET /v1/watch", ""),
        (cluster[1].etcd(), "POST /v3/watch", r#"{"create_request": {"key": "YQ=="}}"#),
    ] {
        let watch = http::send(wire, request, &[], body).await?;
        assert_eq!(
            (watch.status, watch.header("x-accel-buffering")),
            (200, Some("no")),
            "{request}"
        );
    }
    Ok(())
}
