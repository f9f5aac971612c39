//! A large answer costs only the caller that asked for it.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::{
    FutureExt,
    future::{join_all, try_join_all},
};
use neap_client::{
    ErrorKind, KeyRange,
    limits::{CALL_BYTES, VALUE_BYTES},
};
use neap_cluster_tests::{Cluster, Node, wait_for};
use tokio::time::timeout;

use super::{
    caller::{Call, WAYS, Way},
    new_token, store, value,
};
use crate::etcd::gateway;

/// The values under `large/`, which come to 50 MiB.
const LARGE_VALUES: usize = 25;
/// A call that has no answer by then is taken to wait for memory. If it is only slow, the test asks less of the node.
const WAITING: Duration = Duration::from_secs(3);

/// Checks that another caller can read, scan and write, through every way in.
async fn assert_serves(node: &Node, token: Option<&str>) -> Result<()> {
    for way in WAYS {
        let caller = way.caller(node, token);
        for (what, call) in [
            ("get", Call::Get("large/000000".into())),
            ("scan", Call::Scan(KeyRange::new("large/", "large/000001"))),
            ("put", Call::Put("other".into(), value(VALUE_BYTES))),
        ] {
            caller.call(call).await.with_context(|| format!("a {what} through {way:?}"))?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn unread_ranges_of_the_gateway_keep_no_other_connection_waiting() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    store(&cluster, "large/", LARGE_VALUES, VALUE_BYTES).await?;
    let mut unread = Vec::new();
    for _ in 0..3 {
        let all = r#"{"key": "AA==", "range_end": "AA=="}"#;
        let mut reply = Box::pin(gateway::send(&cluster[1], "POST /v3/kv/range", "", all));
        unread.push((timeout(WAITING, &mut reply).await, reply));
    }
    assert_serves(&cluster[1], None).await
}

#[tokio::test]
async fn a_token_that_leaves_all_that_it_may_unread_keeps_no_other_waiting() -> Result<()> {
    let cluster = Cluster::of(1).tokens().start().await;
    store(&cluster, "large/", LARGE_VALUES, VALUE_BYTES).await?;
    let (greedy, other) =
        (new_token(&cluster, "greedy").await?, new_token(&cluster, "other").await?);
    let (scan, get) = (Call::Scan(KeyRange::prefix("large/")), Call::Get("large/000000".into()));
    for way in WAYS {
        let (caller, mut unread, mut waiting) =
            (way.caller(&cluster[1], Some(&greedy)), Vec::new(), Vec::new());
        // Each kind asks for more than the node has for all callers. A gRPC scan holds only one page.
        for (call, most) in [(&scan, if way == Way::Grpc { 140 } else { 6 }), (&get, 140)] {
            for _ in 0..most {
                let mut opening = caller.open(call.clone()).boxed_local();
                match timeout(WAITING, &mut opening).await {
                    Ok(Ok(answer)) => unread.push(answer),
                    Ok(Err(error)) => {
                        ensure!(error.kind() == ErrorKind::Busy, "{way:?}: {error}");
                        break;
                    }
                    Err(_) => {
                        waiting.push(opening);
                        break;
                    }
                }
            }
        }
        assert_serves(&cluster[1], Some(&other)).await.context(format!("beside {way:?}"))?;

        drop((unread, waiting));
        wait_for("the memory to come back", async || Ok(caller.call(get.clone()).await?)).await;
    }
    Ok(())
}

#[tokio::test]
async fn unread_answers_to_calls_that_came_together_stay_within_the_limit() -> Result<()> {
    const BYTES: usize = 200 << 10;
    let cluster = Cluster::of(1).tokens().start().await;
    store(&cluster, "medium/", 1, BYTES).await?;
    for (way, token) in [(Way::Grpc, "native"), (Way::Etcd, "etcd")] {
        let caller = way.caller(&cluster[1], Some(&new_token(&cluster, token).await?));
        let gets =
            (0..2 * CALL_BYTES / BYTES).map(|_| caller.open(Call::Get("medium/000000".into())));
        let unread = join_all(gets).await;
        let held = cluster[1].metric(&format!("neap_caller_held_bytes{{token=\"{token}\"}}")).await;
        let held = held.context("the token holds nothing")? as usize;
        ensure!((CALL_BYTES / 10..CALL_BYTES * 4 / 3).contains(&held), "{way:?}: {held} bytes");
        drop(unread);
    }
    Ok(())
}

#[tokio::test]
async fn ranges_of_many_small_keys_cost_the_leader_no_election() -> Result<()> {
    const KEYS: usize = 60_000;
    let cluster = Cluster::of(3).flag("--election-timeout", "2s").start().await;
    store(&cluster, "small/", KEYS, 1).await?;
    let leader = &cluster[cluster.leader().await];
    let term = leader.status().await?.term;
    // Enough to keep every thread of the node's runtime busy, on all but a large machine.
    let at_once = std::thread::available_parallelism()?.get().clamp(2, 8);
    for way in [Way::Gateway, Way::Etcd, Way::Http, Way::Grpc] {
        let caller = way.caller(leader, None);
        let scans = (0..at_once).map(|_| caller.call(Call::Scan(KeyRange::prefix("small/"))));
        assert!(try_join_all(scans).await?.iter().all(|scan| scan.keys == KEYS), "{way:?}");
        caller.put("after", "").await?;
        assert!(cluster.statuses().await?.iter().all(|node| node.term == term), "{way:?}");
    }
    Ok(())
}
