//! Small commits pass bulk work.

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use neap_cluster_tests::Cluster;
use tokio::sync::oneshot::{self, error::TryRecvError::Empty};

use super::{
    caller::{Call, WAYS},
    new_token, pairs,
};

#[tokio::test(flavor = "multi_thread")]
async fn another_tokens_puts_do_not_queue_behind_six_imports() -> Result<()> {
    const IMPORTS: usize = 6;
    const BATCHES: usize = 3;
    let cluster = Cluster::of(1).tokens().start().await;
    let (bulk, small) = (new_token(&cluster, "bulk").await?, new_token(&cluster, "small").await?);
    // As `neap import` does, each sends one batch after another. Its many keys make it long, though it has few bytes.
    let batch = Call::Write(pairs("bulk/", 1500, 10));
    for way in WAYS.into_iter().filter(|way| way.has(&batch)) {
        let import = async |_| {
            let (caller, mut commits) = (way.caller(&cluster[1], Some(&bulk)), Vec::new());
            for _ in 0..BATCHES {
                commits.push(caller.call(batch.clone()).await?.position);
            }
            anyhow::Ok(commits)
        };
        let (caller, (stop, mut stopped)) =
            (way.caller(&cluster[1], Some(&small)), oneshot::channel::<()>());
        let mut puts = vec![caller.put("small", "").await?];
        // A task of its own, so that encoding the batches does not hold it up.
        let puts = tokio::spawn(async move {
            while stopped.try_recv() == Err(Empty) {
                puts.push(caller.put("small", "").await?);
            }
            anyhow::Ok(puts)
        });
        let batches = try_join_all((0..IMPORTS).map(import)).await?;
        drop(stop);
        let puts = puts.await??;

        // The batches that commit between the same two puts are those that the second put waited for.
        let gap = |batch: &u64| puts.partition_point(|put| put < batch);
        let mut gaps: Vec<_> = batches.concat().iter().map(gap).collect();
        gaps.sort();
        let runs: Vec<_> = gaps.chunk_by(usize::eq).map(<[_]>::len).collect();
        let in_long_runs: usize = runs.iter().filter(|&&run| run > 2).sum();
        ensure!(in_long_runs < gaps.len() / 2, "{way:?}: puts waited for {runs:?} batches");
    }
    Ok(())
}
