//! Locks and elections, through the Rust client.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::{FutureExt, TryStreamExt};
use neap_client::{Batch, Client, ErrorKind, KeyRange};
use neap_cluster_tests::{Cluster, wait_for, within_patience};

const TTL: Duration = Duration::from_secs(60);

pub async fn wait_for_contenders(db: &Client, count: u64) {
    wait_for(&format!("{count} contenders"), async || {
        let found = db.count(KeyRange::prefix("lock/")).await?;
        ensure!(found == count, "there are {found}");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_lock_goes_in_order_of_arrival_across_a_failover() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let db = cluster.client().await;
    let first = db.session(TTL).await?.lock("lock").await?;
    let mut waiters = Vec::new();
    for place in 1..=5 {
        let session = cluster.client().await.session(TTL).await?;
        waiters.push(tokio::spawn(async move { session.lock("lock").await }));
        wait_for_contenders(&db, place + 1).await;
    }
    assert!(db.session(TTL).await?.try_lock("lock").await?.is_none());
    // One that gives up in the middle of the queue lets nobody pass.
    waiters.remove(2).abort();
    wait_for_contenders(&db, 5).await;
    let leader = cluster.leader().await;
    cluster[leader].kill();
    cluster.leader().await;

    let mut holder = first;
    while !waiters.is_empty() {
        holder.proclaim("a renewal or a new value leaves the fence").await?;
        db.write(Batch::new().if_held(&holder).add("writes", 1)).await?;
        assert!(waiters.iter().all(|waiter| !waiter.is_finished()), "two hold the lock");
        let (fence, late) = (holder.fence(), Batch::new().if_held(&holder).add("writes", 1));
        holder.unlock().await?;
        holder = within_patience("the next holder", waiters.remove(0)).await??;
        assert!(holder.fence() > fence);
        assert_eq!(db.write(late).await.unwrap_err().kind(), ErrorKind::ConditionFailed);
    }
    drop(holder);
    wait_for_contenders(&db, 0).await;
    Ok(())
}

#[tokio::test]
async fn a_holder_whose_lease_is_revoked_is_told_and_fenced_off() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let session = db.session(TTL).await?;
    let lock = session.lock("lock").await?;
    let txn = db.begin().await?;
    txn.if_held(&lock);
    txn.put("guarded", "")?;
    assert!(lock.lost().now_or_never().is_none());

    db.revoke_lease(session.lease()).await?;
    assert_eq!(within_patience("the news", lock.lost()).await.kind(), ErrorKind::Expired);
    assert_eq!(txn.commit().await.unwrap_err().kind(), ErrorKind::ConditionFailed);
    assert_eq!(session.lock("lock").await.unwrap_err().kind(), ErrorKind::Expired);
    assert_eq!(db.count(KeyRange::all()).await?, 0);
    Ok(())
}

#[tokio::test]
async fn a_contender_that_is_dropped_at_any_point_leaves_no_key() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let session = db.session(10 * TTL).await?;
    for micros in (0..4000).step_by(100) {
        drop(tokio::time::timeout(Duration::from_micros(micros), session.lock("lock")).await);
    }
    within_patience("the lock", session.lock("lock")).await?.unlock().await?;
    wait_for_contenders(&db, 0).await;
    Ok(())
}

#[tokio::test]
async fn observers_see_each_leader_and_each_value() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let mut leaders = db.observe("lock")?;
    let mut next = async || {
        let leader = within_patience("a change", leaders.try_next()).await?.expect("it goes on");
        anyhow::Ok(leader.map(|leader| String::from_utf8_lossy(&leader.value).into_owned()))
    };
    assert_eq!(next().await?, None);
    let (one, two) = (db.session(TTL).await?, db.session(TTL).await?);
    let first = one.campaign("lock", "one").await?;
    assert_eq!(next().await?.as_deref(), Some("one"));
    let second = tokio::spawn(async move { two.campaign("lock", "two").await });
    wait_for_contenders(&db, 2).await;
    first.proclaim("one, ready").await?;
    assert_eq!(next().await?.as_deref(), Some("one, ready"));
    assert_eq!(db.leader("lock").await?.map(|leader| leader.created), Some(first.fence()));

    one.close().await?;
    assert_eq!(next().await?.as_deref(), Some("two"));
    second.await??.unlock().await?;
    assert_eq!(next().await?, None);
    Ok(())
}
