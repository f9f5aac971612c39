//! A revoked token keeps nothing alive.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::join_all;
use neap_client::{ErrorKind, KeyRange};
use neap_cluster_tests::{Cluster, wait_for};
use tokio::time::sleep;

use super::{
    caller::{Call, WAYS, read_keys},
    new_token,
};

#[tokio::test]
async fn a_watch_ends_with_its_token() -> Result<()> {
    let cluster = Cluster::of(1).tokens().start().await;
    let root = cluster.client().await;
    for way in WAYS {
        let caller = way.caller(&cluster[1], Some(&new_token(&cluster, "watcher").await?));
        let after = caller.put("before", "").await?;
        let mut events = caller.open(Call::Watch(vec![KeyRange::key("w")], after)).await?;
        root.put("w", "seen").await?;
        read_keys(&mut events, 1).await?;
        root.revoke_token("watcher").await?;
        root.put("w", "unseen").await?;
        let end = read_keys(&mut events, 1).await.map_err(|error| error.kind());
        assert_eq!(end, Err(ErrorKind::Unauthenticated), "{way:?}");
    }
    Ok(())
}

#[tokio::test]
async fn a_follower_that_has_not_heard_of_the_revocation_renews_no_lease() -> Result<()> {
    const TTL: Duration = Duration::from_secs(600);
    const LAG: Duration = Duration::from_secs(2);
    // A new leader would give every lease its full time, so the lag must cause no election.
    let cluster = Cluster::of(3).tokens().proxied().flag("--election-timeout", "5s").start().await;
    let (leader, followers) = cluster.roles().await;
    let (root, secret) = (cluster.client_of(&[leader]).await, new_token(&cluster, "app").await?);
    let app = cluster.credentials().with_token(Some(&secret)).client(&cluster.endpoints()).await;
    let mut holders = Vec::new();
    for way in WAYS.into_iter().filter(|way| way.has(&Call::Renew(0))) {
        let caller = way.caller(&cluster[followers[0]], Some(&secret));
        let lease = app.grant_lease(TTL).await?;
        caller.call(Call::Renew(lease)).await?;
        holders.push((way, caller, lease));
    }
    // Fails for a lease that has been renewed in the last second.
    let all_run_down = async || {
        let leases = root.leases().await?;
        for (way, _, id) in &holders {
            let runs_down = |lease: &neap_client::Lease| {
                lease.id == *id && lease.remaining < TTL - Duration::from_secs(1)
            };
            ensure!(leases.iter().any(runs_down), "the lease was renewed through {way:?}");
        }
        Ok(())
    };
    wait_for("the leases to run down", all_run_down).await;

    cluster.network().delay(leader, followers[0], LAG);
    root.revoke_token("app").await?;
    let renewals = holders.iter().map(|(_, caller, lease)| caller.call(Call::Renew(*lease)));
    let mut renewals = Box::pin(join_all(renewals));
    let outcomes = loop {
        tokio::select! {
            outcomes = &mut renewals => break outcomes,
            () = sleep(LAG / 10) => all_run_down().await?,
        }
    };
    all_run_down().await?;
    for ((way, ..), outcome) in holders.iter().zip(outcomes) {
        let refusal = outcome.err().map(|error| error.kind());
        assert_eq!(refusal, Some(ErrorKind::Unauthenticated), "{way:?}");
    }
    Ok(())
}
