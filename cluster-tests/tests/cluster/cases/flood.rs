//! A flood gets *busy* or a limit's error. It takes bounded memory, and costs the leader nothing.

use anyhow::Result;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use neap_cluster_tests::{
    Cluster, Node, PATIENCE,
    stub::{Stub, batch, refusal},
};
use neap_proto::{
    ErrorKind,
    limits::{OPEN_SCANS, REQUEST_BYTES, REQUEST_ITEMS},
    v1,
};

const MIB: usize = 1 << 20;
/// Twice the sum of a node's budgets. Unchecked, any one of the floods would take more.
const MEMORY_BOUND: usize = 1024 * MIB;

fn peak_memory(node: &Node) -> Result<usize> {
    Ok(node.memory_bytes("VmHWM")? as usize)
}

/// Checks that some calls were turned away, each with this kind of error.
#[track_caller]
fn assert_turned_away<T>(results: Vec<tonic::Result<T>>, kind: ErrorKind) {
    let errors: Vec<_> = results.into_iter().filter(Result::is_err).map(refusal).collect();
    assert!(!errors.is_empty(), "no call got {kind:?}");
    errors.iter().for_each(|error| assert_eq!(error.kind(), kind, "{error}"));
}

fn patient<T>(message: T) -> tonic::Request<T> {
    let mut request = tonic::Request::new(message);
    request.set_timeout(PATIENCE);
    request
}

fn write(key: String, value: &Bytes) -> v1::WriteRequest {
    batch([v1::Mutation::put(key.into(), value.clone())])
}

async fn writes(stubs: &[Stub], value: &Bytes) {
    let calls = stubs.iter().cycle().take(400).enumerate().map(|(n, kv)| async move {
        kv.clone().write(patient(write(format!("key/{}", n % 16), value))).await
    });
    let results = join_all(calls).await;
    assert!(results.iter().any(Result::is_ok), "no write got through");
    assert_turned_away(results, ErrorKind::Busy);
}

async fn huge_requests(stubs: &[Stub]) {
    let long = Bytes::from(vec![7; REQUEST_BYTES]);
    let calls = stubs
        .iter()
        .cycle()
        .take(48)
        .map(async |kv| kv.clone().apply(write("key".into(), &long)).await);
    let results: Vec<_> = stream::iter(calls).buffer_unordered(8).collect().await;
    assert!(results.iter().all(Result::is_err));
    assert_turned_away(results, ErrorKind::Limit);

    // Two bytes each on the wire, and many times that once decoded.
    let many = batch(vec![v1::Mutation::default(); REQUEST_ITEMS + 1]);
    assert_turned_away(vec![stubs[0].clone().apply(many).await], ErrorKind::Limit);
}

async fn abandoned_transactions(stubs: &[Stub], value: &Bytes) {
    let calls = stubs.iter().cycle().take(1100).map(async |kv| {
        let txn = Some(kv.clone().begin_txn().await?.txn);
        kv.clone().apply(v1::WriteRequest { txn, ..write("key".into(), value) }).await
    });
    assert_turned_away(stream::iter(calls).buffer_unordered(8).collect().await, ErrorKind::Busy);
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(target_os = "linux"), ignore = "reads /proc")]
async fn floods_are_turned_away_in_bounded_memory_and_the_leader_stays() -> Result<()> {
    // The flood's sender competes with all three nodes for the CPU.
    let cluster = Cluster::of(3).flag("--election-timeout", "3s").start().await;
    let leader = &cluster[cluster.leader().await];
    let term = leader.status().await?.term;
    let stubs: Vec<_> = (0..16).map(|_| leader.kv()).collect();
    let value = Bytes::from(vec![7; MIB]);
    for n in 0..16 {
        leader.kv().apply(write(format!("key/{n}"), &value)).await?;
    }

    // What these two hold stays held while the others come.
    abandoned_transactions(&stubs, &value).await;
    let mut unread = Vec::new();
    for _ in 0..OPEN_SCANS + 16 {
        unread.push(leader.kv().scan(v1::ScanRequest::default()).await);
    }
    huge_requests(&stubs).await;
    writes(&stubs, &value).await;

    for node in cluster.nodes() {
        let peak = peak_memory(node)?;
        eprintln!("node {} took {} MiB", node.id(), peak / MIB);
        assert!(peak < MEMORY_BOUND);
        assert_eq!(node.status().await?.term, term);
    }
    let last = unread.split_off(OPEN_SCANS).into_iter();
    let read = last.map(async |scan| scan?.into_inner().try_for_each(async |_| Ok(())).await);
    assert_turned_away(join_all(read).await, ErrorKind::Busy);
    drop(unread);
    leader.kv().set("after", "value").await?;
    Ok(())
}
