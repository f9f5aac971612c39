//! `neap dev`: starting, stopping and restarting a local cluster.

use std::net::TcpListener;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::process::{Dev, Ran, address, eventually, free_ports, is_listening, signal};

#[test]
fn a_transaction_spans_commands_and_nodes_and_outlives_a_restart() {
    let (dir, port) = (TempDir::new().unwrap(), free_ports());
    let mut dev = Dev::start(dir.path(), port, 3);
    let on = |node: u16, line: &str| {
        dev.run(&format!("{line} --endpoints {}", address(port + 2 * node)))
    };
    let token = on(0, "begin").ok();
    assert_eq!(on(1, &format!("put greeting hello --txn {token}")).ok(), "");
    assert_eq!(on(2, &format!("get greeting --txn {token}")).ok(), "hello");
    on(2, "get greeting").fails(1, "not found");
    let committed = on(1, &format!("commit --txn {token}")).ok();
    assert_eq!(on(2, &format!("commit --txn {token}")).ok(), committed);
    assert!(dev.run("status").ok().starts_with("healthy: 3 of 3 nodes up"));

    signal(dev.child.id(), Signal::INT);
    assert!(dev.child.wait().unwrap().success());
    assert!(!(port..port + 6).any(is_listening));
    Ran::of(&mut Dev::command(dir.path(), port, 5), b"").fails(2, "a cluster of 3 nodes, not 5");

    let dev = Dev::start(dir.path(), port, 3);
    let entry = dev.run("get greeting --json").json();
    assert_eq!((&entry["value"], &entry["version"]), (&"hello".into(), &committed.into()));
}

#[test]
fn it_serves_without_one_node_and_says_so_without_two() {
    let dir = TempDir::new().unwrap();
    let mut dev = Dev::start(dir.path(), free_ports(), 3);
    signal(dev.node_pids[0], Signal::KILL);
    assert!(dev.next_message().starts_with("Its status page is at http://127.0.0.1:"));
    assert!(dev.next_message().starts_with("node 1 stopped"));
    dev.run("put k v").ok();
    let status = dev.run("status --json").json();
    assert_eq!(status["health"], "degraded");
    assert_eq!(status["nodes"][0]["role"], "unreachable");

    dev.run(&format!("get k --endpoints {}", address(dev.port + 4))).ok();
    signal(dev.node_pids[1], Signal::KILL);
    eventually("status is unavailable", || dev.run("status").code == Some(5));
    assert_eq!(dev.run("get k --stale").ok(), "v");
    dev.run("get k --timeout 1s").fails(5, "error: ");
}

#[test]
fn its_nodes_stop_when_it_is_killed() {
    let dev = Dev::single();
    signal(dev.child.id(), Signal::KILL);
    eventually("the node stops", || !is_listening(dev.port));
}

#[test]
fn a_busy_port_is_refused_before_anything_is_created() {
    let (dir, port) = (TempDir::new().unwrap(), free_ports());
    let _taken = TcpListener::bind(address(port + 3)).unwrap();
    let ran = Ran::of(&mut Dev::command(dir.path(), port, 3), b"");
    ran.fails(2, &format!("cannot listen on {}", address(port + 3)));
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_directory_in_use_is_refused_with_the_nodes_own_words() {
    let dir = TempDir::new().unwrap();
    let first = Dev::start(dir.path(), free_ports(), 1);
    let second = Ran::of(&mut Dev::command(dir.path(), free_ports(), 1), b"");
    second.fails(2, "node 1 stopped: the data directory");
    second.fails(2, "is locked");
    first.run("put k v").ok();
}

#[test]
fn a_stopped_node_is_stood_in_for_and_started_again_when_asked() {
    let dir = TempDir::new().unwrap();
    let mut dev = Dev::start(dir.path(), free_ports(), 3);
    signal(dev.node_pids[0], Signal::KILL);
    let said: Vec<_> = (0..5).map(|_| dev.next_message()).collect();
    assert_eq!(said[3], format!("To start it again, run: kill -USR1 {}", dev.child.id()));
    dev.run(&format!("put k v --endpoints {}", address(dev.port))).ok();

    signal(dev.child.id(), Signal::USR1);
    assert!(dev.next_message().starts_with("started node 1"));
    eventually("all are up", || dev.run("status").ok().starts_with("healthy: 3 of 3"));
}

#[test]
#[cfg(target_os = "linux")]
fn its_nodes_share_the_cache_that_one_would_have() {
    let cache_bytes = |nodes: u16| -> u64 {
        let dir = TempDir::new().unwrap();
        let dev = Dev::start(dir.path(), free_ports(), nodes);
        let settings =
            std::fs::read_to_string(format!("/proc/{}/environ", dev.node_pids[0])).unwrap();
        let size =
            settings.split('\0').find_map(|one| one.strip_prefix("NEAP_CACHE=")?.strip_suffix('B'));
        size.unwrap().parse().unwrap()
    };
    assert_eq!(cache_bytes(3), cache_bytes(1) / 3);
}
