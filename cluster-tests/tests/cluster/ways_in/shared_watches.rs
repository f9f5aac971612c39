//! Watchers share their reads, so their number multiplies neither the work nor the memory.

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use neap_client::{KeyRange, limits::UNREAD_WATCH_BYTES};
use neap_cluster_tests::{Cluster, Node, wait_for};

use super::{
    MIB,
    caller::{Call, WAYS, read_keys},
    store, value,
};

const VERSIONS_READ: &str = "neap_watch_versions_read_total";
const EVENTS_ENCODED: &str = "neap_watch_events_encoded_total";

async fn wait_for_watchers(node: &Node, count: usize) {
    wait_for(&format!("{count} watchers"), async || {
        let open = node.metric("neap_watchers").await?;
        ensure!(open == count as f64, "there are {open}");
        Ok(())
    })
    .await
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "reads /proc")]
async fn watchers_that_stop_reading_take_bounded_memory_and_miss_nothing() -> Result<()> {
    const WATCHERS: usize = 100;
    const KEYS: usize = 150;
    // What docs/storage.md allows for this cache, and docs/limits.md for all callers' watches.
    const BOUND: usize = 64 * MIB * 3 / 2 + 256 * MIB + UNREAD_WATCH_BYTES * 4 / 3;
    for way in WAYS {
        let cluster = Cluster::of(1).flag("--cache", "64MiB").start().await;
        let node = &cluster[1];
        let after = way.caller(node, None).put("before", "").await?;
        let mut watchers = Vec::new();
        for _ in 0..WATCHERS {
            let watch = Call::Watch(vec![KeyRange::prefix("w/")], after);
            watchers.push(way.caller(node, None).open(watch).await?);
        }
        wait_for_watchers(node, WATCHERS).await;
        store(&cluster, "w/", KEYS, 100_000).await?;

        // While these read on, the node does all that it will for the others.
        for n in [WATCHERS - 1, 0] {
            let read = read_keys(&mut watchers[n], KEYS).await;
            let peak = node.memory_bytes("VmHWM")? as usize;
            ensure!(peak < BOUND, "{way:?}: the node took {} MiB", peak / MIB);
            read.context(format!("{way:?}"))?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn many_watches_of_one_caller_all_get_a_large_value() -> Result<()> {
    // Their copies of the value come to more than the node reads ahead for all watches.
    const WATCHES: usize = UNREAD_WATCH_BYTES * 3 / 2 / MIB;
    let cluster = Cluster::of(1).start().await;
    for way in WAYS {
        let caller = way.caller(&cluster[1], None);
        let after = caller.put("before", "").await?;
        let mut events = caller.open(Call::Watch(vec![KeyRange::key("w"); WATCHES], after)).await?;
        wait_for_watchers(&cluster[1], WATCHES).await;
        let (read, written) =
            tokio::join!(read_keys(&mut events, WATCHES), caller.put("w", value(MIB)));
        written.and(read).context(format!("{way:?}"))?;
        drop(events);
        wait_for_watchers(&cluster[1], 0).await;
    }
    Ok(())
}

#[tokio::test]
async fn a_commit_is_read_and_encoded_once_for_all_the_watchers_that_are_current() -> Result<()> {
    const WATCHERS: usize = 30;
    const KEYS: usize = 100;
    let cluster = Cluster::of(1).start().await;
    let node = &cluster[1];
    for way in WAYS {
        let after = way.caller(node, None).put("before", "").await?;
        let mut watchers = Vec::new();
        for _ in 0..WATCHERS {
            let watch = Call::Watch(vec![KeyRange::prefix("w/")], after);
            watchers.push(way.caller(node, None).open(watch).await?);
        }
        let mut commit = async |keys| {
            store(&cluster, "w/", keys, 10).await?;
            try_join_all(watchers.iter_mut().map(|events| read_keys(events, keys))).await?;
            anyhow::Ok([node.metric(VERSIONS_READ).await?, node.metric(EVENTS_ENCODED).await?])
        };
        // The first one shows that they are all current.
        let (before, after) = (commit(1).await?, commit(KEYS).await?);
        let [read, encoded] = [0, 1].map(|n| (after[n] - before[n]) as usize);
        ensure!(
            read < 2 * KEYS && (KEYS..2 * KEYS).contains(&encoded),
            "{way:?}: {read} versions were read, and {encoded} events encoded"
        );
    }
    Ok(())
}

#[tokio::test]
async fn watches_that_resume_together_share_their_passes_over_the_history() -> Result<()> {
    const WATCHES: usize = 300;
    const CHANGES: usize = 30_000;
    // A watch that opens while a pass is under way may need the next one.
    const PASSES: usize = 10;
    let cluster = Cluster::of(1).start().await;
    let node = &cluster[1];
    let mut starts = Vec::new();
    for way in WAYS {
        starts.push((way, way.caller(node, None).put("before", "").await?));
    }
    store(&cluster, "other/", CHANGES, 1).await?;
    store(&cluster, "w/", WATCHES, 1).await?;

    for (way, after) in starts {
        let keys = (0..WATCHES).map(|n| KeyRange::key(format!("w/{n:06}"))).collect();
        let before = node.metric(VERSIONS_READ).await?;
        let mut events = way.caller(node, None).open(Call::Watch(keys, after)).await?;
        read_keys(&mut events, WATCHES).await.context(format!("{way:?}"))?;
        let read = (node.metric(VERSIONS_READ).await? - before) as usize;
        ensure!(read < PASSES * CHANGES, "{way:?}: {read} versions were read");
    }
    ensure!(node.metric(VERSIONS_READ).await? >= CHANGES as f64, "no pass was counted");
    Ok(())
}
