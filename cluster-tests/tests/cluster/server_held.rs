//! A server-held transaction lives on the node that began it, and its token is good on any.

use anyhow::{Result, ensure};
use neap_cluster_tests::{
    Cluster,
    stub::{View, refusal},
    wait_for,
};
use neap_proto::{
    ErrorKind,
    v1::{self, delete_request::Keys, resolve_response::Resolution},
};

#[tokio::test]
async fn every_call_of_a_transaction_works_through_other_nodes() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let (leader, followers) = cluster.roles().await;
    let [mut owner, mut follower, mut leader] =
        [followers[0], followers[1], leader].map(|id| cluster[id].kv());
    leader.set("kept", "old").await?;
    leader.set("removed", "old").await?;

    let begun = owner.begin_txn().await?;
    let txn = Some(begun.txn.clone());
    follower.set_in(&begun.txn, "added", "new").await?;
    let keys = Some(Keys::Key("removed".into()));
    leader.delete(v1::DeleteRequest { keys, txn: txn.clone(), ..Default::default() }).await?;

    for kv in [&mut owner, &mut follower, &mut leader] {
        assert_eq!(kv.read("added", View::Txn(&begun.txn)).await?.as_deref(), Some("new"));
        assert_eq!(kv.read("added", View::Latest).await?, None);

        let scan = v1::ScanRequest { txn: txn.clone(), ..Default::default() };
        let streamed = kv.entries(scan.clone()).await?;
        assert_eq!(streamed.iter().map(|entry| &entry.key).collect::<Vec<_>>(), ["added", "kept"]);
        assert_eq!(kv.scan_page(scan).await?.into_inner().entries, streamed);

        let keys = vec!["removed".into(), "added".into()];
        let request = v1::MultiGetRequest { keys, txn: txn.clone(), ..Default::default() };
        let results = kv.multi_get(request).await?.into_inner().results;
        let values: Vec<_> = results.into_iter().map(|result| result.value).collect();
        assert_eq!(values, [None, Some("new".into())]);
    }

    let committed = follower.commit_txn(&begun.txn).await?;
    assert!(committed.get() > begun.snapshot);
    for kv in [&mut owner, &mut follower, &mut leader] {
        assert_eq!(kv.read("added", View::Latest).await?.as_deref(), Some("new"));
        assert_eq!(kv.read("removed", View::Latest).await?, None);
        assert_eq!(kv.commit_txn(&begun.txn).await?, committed, "a resent commit");
    }
    assert_eq!(refusal(leader.rollback_txn(&begun.txn).await).kind(), ErrorKind::Invalid);
    Ok(())
}

#[tokio::test]
async fn a_rollback_through_another_node_discards_the_writes() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let txn = cluster[1].kv().begin_txn().await?.txn;
    cluster[1].kv().set_in(&txn, "key", "value").await?;
    assert_eq!(cluster[1].status().await?.open_transactions, 1);

    cluster[2].kv().rollback_txn(&txn).await?;
    assert_eq!(cluster[1].status().await?.open_transactions, 0);
    cluster[3].kv().rollback_txn(&txn).await?;
    assert_eq!(refusal(cluster[3].kv().commit_txn(&txn).await).kind(), ErrorKind::Expired);
    assert_eq!(cluster.agreed_contents().await, []);
    Ok(())
}

#[tokio::test]
async fn a_conflict_names_its_key_and_winner_and_stays() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let txn = cluster[1].kv().begin_txn().await?.txn;
    assert_eq!(cluster[2].kv().read("read", View::Txn(&txn)).await?, None);
    cluster[3].kv().set_in(&txn, "written", "value").await?;
    let winner = cluster[3].kv().set("read", "inserted").await?;

    let conflict = refusal(cluster[2].kv().commit_txn(&txn).await);
    assert_eq!(conflict.kind(), ErrorKind::Conflict);
    assert_eq!((conflict.key(), conflict.timestamp()), (Some(&b"read"[..]), Some(winner)));
    for node in cluster.nodes() {
        assert_eq!(refusal(node.kv().read("other", View::Txn(&txn)).await), conflict);
        assert_eq!(refusal(node.kv().commit_txn(&txn).await), conflict);
        assert_eq!(node.kv().read("written", View::Latest).await?, None);
    }
    Ok(())
}

#[tokio::test]
async fn when_its_node_dies_a_transaction_has_expired_or_can_be_resolved() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, followers) = cluster.roles().await;
    let owner = followers[0];
    let mut kv = cluster[owner].kv();
    let (done, open) = (kv.begin_txn().await?, kv.begin_txn().await?);
    kv.set_in(&done.txn, "done", "value").await?;
    kv.set_in(&open.txn, "open", "value").await?;
    let committed = kv.commit_txn(&done.txn).await?;

    cluster[owner].kill();
    let mut kv = cluster[leader].kv();
    assert_eq!(kv.commit_txn(&done.txn).await?, committed);
    assert_eq!(kv.outcome(&done.request_id).await?, (Resolution::Committed, committed.get()));
    assert_eq!(refusal(kv.read("open", View::Txn(&open.txn)).await).kind(), ErrorKind::Expired);
    assert_eq!(refusal(kv.commit_txn(&open.txn).await).kind(), ErrorKind::Expired);
    assert_eq!(kv.outcome(&open.request_id).await?.0, Resolution::NotCommitted);

    cluster.start_all().await;
    let mut kv = cluster[owner].kv();
    assert_eq!(kv.commit_txn(&done.txn).await?, committed);
    assert_eq!(refusal(kv.commit_txn(&open.txn).await).kind(), ErrorKind::Expired);
    let keys: Vec<_> = cluster.agreed_contents().await.into_iter().map(|entry| entry.key).collect();
    assert_eq!(keys, ["done"]);
    Ok(())
}

#[tokio::test]
async fn an_idle_transaction_expires_and_lets_go_of_its_snapshot() -> Result<()> {
    let cluster = Cluster::of(1).flag("--txn-idle", "3s").start().await;
    let mut kv = cluster[1].kv();
    let txn = kv.begin_txn().await?.txn;
    kv.set_in(&txn, "key", "value").await?;

    wait_for("the transaction to let go", async || {
        let status = cluster[1].status().await?;
        ensure!(status.oldest_snapshot.is_none(), "{status:?}");
        Ok(())
    })
    .await;
    assert_eq!(refusal(kv.read("key", View::Txn(&txn)).await).kind(), ErrorKind::Expired);
    assert_eq!(refusal(kv.commit_txn(&txn).await).kind(), ErrorKind::Expired);
    assert_eq!(kv.read("key", View::Latest).await?, None);
    Ok(())
}

#[tokio::test]
async fn a_busy_transaction_expires_at_the_end_of_its_lifetime() -> Result<()> {
    let cluster = Cluster::of(1).flag("--txn-lifetime", "2s").start().await;
    let mut kv = cluster[1].kv();
    let txn = kv.begin_txn().await?.txn;

    let last = wait_for("the transaction to end", async || {
        let result = kv.set_in(&txn, "key", "value").await;
        ensure!(result.is_err(), "it still takes writes");
        Ok(result)
    });
    assert_eq!(refusal(last.await).kind(), ErrorKind::Expired);
    assert_eq!(refusal(kv.commit_txn(&txn).await).kind(), ErrorKind::Expired);
    assert_eq!(kv.read("key", View::Latest).await?, None);
    Ok(())
}

#[tokio::test]
async fn an_empty_or_malformed_token_never_becomes_an_autocommit() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let mut kv = cluster[1].kv();
    for token in ["", "not a token"] {
        assert_eq!(refusal(kv.set_in(token, "key", "value").await).kind(), ErrorKind::Invalid);
        assert_eq!(refusal(kv.commit_txn(token).await).kind(), ErrorKind::Invalid);
    }
    assert_eq!(cluster.agreed_contents().await, []);
    Ok(())
}

#[tokio::test]
async fn a_commit_that_no_node_answers_is_unknown_unless_it_is_known_to_be_the_first() -> Result<()>
{
    let mut cluster = Cluster::of(1).start().await;
    let db = cluster.client().await;
    let begin = async || db.begin_on_server(Default::default(), None).await;
    let (committed, shared) = (begin().await?, begin().await?);
    committed.put("key", "value").await?;
    committed.commit().await?;
    let brief = db.with_timeout(std::time::Duration::from_secs(2));
    let unsent = brief.begin_on_server(Default::default(), None).await?;
    cluster[1].kill();
    // By then the client knows that its connection is gone, so no attempt is in doubt.
    assert!(brief.get("key").await.is_err());

    let again = cluster[1].cli(&["commit", "--txn", committed.token(), "--timeout", "300ms"]).await;
    assert!(again.code == Some(6) && again.stderr.contains("neap resolve"), "{again:?}");
    let kind = |outcome: neap_client::Result<_>| outcome.map_err(|error| error.kind());
    let by_token = brief.server_transaction(shared.token());
    let (by_token, first) = tokio::join!(by_token.commit(), unsent.commit());
    assert_eq!(
        [kind(by_token), kind(first)],
        [Err(ErrorKind::OutcomeUnknown), Err(ErrorKind::Unavailable)]
    );
    Ok(())
}
