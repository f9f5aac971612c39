//! `neap serve` refuses what is not its own, with the cause.

use std::{net::TcpListener, path::Path};

use tempfile::TempDir;

use crate::process::{Dev, Ran, address, free_ports, neap};

/// The message of a node that must fail to start.
fn refusal(id: &str, dir: &Path, port: u16) -> String {
    let (listen, peer) = (address(port), address(port + 1));
    let mut serve = neap(["serve", "--exit-on-stdin-close", "--id", id, "--listen", &listen]);
    serve.args(["--peer-listen", &peer, "--peers", &format!("{id}={peer}"), "--data-dir"]).arg(dir);
    let ran = Ran::of(&mut serve, b"");
    ran.fails(2, "error: ");
    ran.stderr
}

#[test]
fn a_busy_port() {
    let (dir, port) = (TempDir::new().unwrap(), free_ports());
    let _taken = TcpListener::bind(address(port)).unwrap();
    let message = refusal("1", dir.path(), port);
    assert!(message.contains(&address(port)) && message.contains("--listen"), "{message}");
}

#[test]
fn a_locked_directory_and_another_nodes() {
    let dir = TempDir::new().unwrap();
    let dev = Dev::start(dir.path(), free_ports(), 1);
    let message = refusal("1", &dir.path().join("node-1"), free_ports());
    assert!(message.contains("is locked"), "{message}");
    drop(dev);
    let message = refusal("2", &dir.path().join("node-1"), free_ports());
    assert!(message.contains("belongs to node 1"), "{message}");
}
