//! Calls find a node that works, within their deadline.

use std::time::{Duration, Instant};

use neap_client::{Client, Error, ErrorKind};
use tokio::net::{TcpListener, TcpSocket};

use crate::mock::{Fault, cluster};

/// A port that refuses connections, and stays ours so that nothing else can come to listen on it.
fn closed_port() -> (TcpSocket, String) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

#[tokio::test]
async fn connect_passes_closed_and_frozen_endpoints() {
    let (_, [node]) = cluster().await;
    let (_socket, closed) = closed_port();
    let frozen = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let by_name = node.address.replace("127.0.0.1", "localhost");
    let endpoints = [closed, frozen.local_addr().unwrap().to_string(), by_name];
    let db = neap_client::connect(endpoints).await.unwrap();
    assert_eq!(db.put("k", "v").await, Ok(1.into()));
}

#[tokio::test]
async fn calls_pass_hanging_nodes_and_stay_with_the_one_that_answered() {
    let (db, [a, b, c]) = cluster().await;
    a.state().then = Some(Fault::Hang);
    b.state().then = Some(Fault::Hang);
    db.put("k", "v").await.unwrap();
    db.get("k").await.unwrap();
    assert_eq!(a.state().calls, ["write"]);
    assert_eq!(c.state().calls, ["write", "get"]);
}

#[tokio::test]
async fn a_node_without_a_quorum_is_passed_over_but_can_be_connected_to() {
    let (db, [a, _]) = cluster().await;
    a.state().then = Some(Fault::Refuse(Error::unavailable("no leader")));
    assert_eq!(db.get("k").await, Ok(None));
    assert!(neap_client::connect([&a.address]).await.is_ok());
}

#[tokio::test]
async fn the_deadline_holds_when_every_node_hangs() {
    let (db, nodes) = cluster::<2>().await;
    nodes.iter().for_each(|node| node.state().then = Some(Fault::Hang));
    let (db, started) = (db.with_timeout(Duration::from_millis(400)), Instant::now());
    assert_eq!(db.get("k").await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(db.put("k", "v").await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    assert!(started.elapsed() < Duration::from_secs(3));
}

#[tokio::test]
async fn a_refused_connection_puts_no_write_in_doubt() {
    let (_, [node]) = cluster().await;
    let (_socket, closed) = closed_port();
    let db = neap_client::connect([&node.address, &closed]).await.unwrap();
    node.state().then = Some(Fault::Refuse(Error::unavailable("no leader")));
    let outcome = db.with_timeout(Duration::from_millis(600)).put("k", "v").await;
    assert_eq!(outcome, Err(Error::unavailable("no leader")));
}

#[tokio::test]
async fn failing_to_connect_names_the_endpoint_and_the_cause() {
    let (_socket, closed) = closed_port();
    let builder = Client::builder([&closed]).timeout(Duration::from_millis(300));
    let error = builder.connect().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.to_string().contains(&format!("{closed}: Connection refused")), "{error}");
    assert_eq!(neap_client::connect([""; 0]).await.unwrap_err().kind(), ErrorKind::Invalid);
}

#[tokio::test]
async fn the_longest_timeout_does_not_overflow() {
    let (db, [_]) = cluster().await;
    assert_eq!(db.with_timeout(Duration::MAX).get("k").await, Ok(None));
}
