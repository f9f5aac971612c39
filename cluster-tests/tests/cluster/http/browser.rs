//! A page from another origin can neither read nor write.

use anyhow::Result;
use neap_cluster_tests::Cluster;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};

use crate::checks::page_in_browser;

const SECRET: &str = "window.leaked = 'the hidden value'";

/// Serves the page, and passes `/v1/` on to the node, as if the page's name had been pointed there.
async fn serve_site(listener: TcpListener, page: String, node: String) -> Result<()> {
    let mut connections = JoinSet::new();
    loop {
        let (mut browser, page, node) = (listener.accept().await?.0, page.clone(), node.clone());
        connections.spawn(async move {
            let mut head = Vec::new();
            while !head.ends_with(b"\r\n\r\n") {
                head.push(browser.read_u8().await?);
            }
            let body = match str::from_utf8(&head)?.split(' ').nth(1).unwrap_or_default() {
                "/" => &page,
                "/never" => std::future::pending().await,
                path if path.starts_with("/v1/") => {
                    let mut node = TcpStream::connect(node).await?;
                    node.write_all(&head).await?;
                    return Ok(copy_bidirectional(&mut browser, &mut node).await.map(drop)?);
                }
                _ => "readable",
            };
            let response = format!("HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n{body}");
            anyhow::Ok(browser.write_all(response.as_bytes()).await?)
        });
    }
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_page_from_another_origin_can_neither_read_nor_write() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    db.put("secret", SECRET).await?;
    // The page is even given a transaction's token.
    let txn = db.begin_on_server(Default::default(), None).await?;
    txn.put("planted", "1").await?;
    let before = cluster.agreed_contents().await;

    let node = cluster[1].endpoint();
    let page = include_str!("elsewhere.html")
        .replace("NODE", &format!("http://{node}"))
        .replace("TXN", txn.token());
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://elsewhere.test:{}/", listener.local_addr()?.port());
    let shown = tokio::select! {
        shown = page_in_browser(&cluster, &url, &[]) => shown,
        failed = serve_site(listener, page, node) => return failed,
    };

    let results =
        shown.split_once("id=\"results\">").and_then(|(_, rest)| rest.split_once("</pre>"));
    let results: Vec<_> =
        results.expect(&shown).0.lines().filter(|line| !line.is_empty()).collect();
    let blocked =
        ["fetch", "script", "watch", "put", "begin"].map(|name| format!("{name}: blocked"));
    assert_eq!(results.len(), 11, "{results:#?}");
    assert_eq!([results[0], results[6]], ["control: readable", "form: loaded"]);
    assert_eq!(results[1..6], blocked);
    assert!(results[7..].iter().all(|line| line.contains("permission_denied")), "{results:#?}");
    // So each of the ten got as far as the node, and it was the node that said no.
    assert!(
        cluster[1].metric(r#"neap_request_errors_total{kind="permission_denied"}"#).await? >= 10.0
    );
    assert_eq!(cluster.agreed_contents().await, before);
    assert_eq!(db.open_transactions().await?.transactions.len(), 1);
    Ok(())
}
