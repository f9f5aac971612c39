//! Conditional writes and adds.

use anyhow::Result;
use futures::{
    TryStreamExt,
    future::{join_all, try_join_all},
};
use neap_client::{Batch, ErrorKind};
use neap_cluster_tests::{Cluster, stub::refusal};
use neap_proto::v1;

use crate::checks::assert_fails;

#[tokio::test]
async fn one_of_many_conditional_writes_wins_and_the_rest_write_nothing() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let db = cluster.client().await;
    let claim =
        |n| db.write(Batch::new().if_absent("owner").put("owner", "x").put(format!("by/{n}"), ""));
    let (won, lost): (Vec<_>, Vec<_>) =
        join_all((0..20).map(claim)).await.into_iter().partition(Result::is_ok);
    let [Ok(version)] = won[..] else { panic!("{won:?}") };
    for error in lost.into_iter().map(Result::unwrap_err) {
        assert_eq!(
            (error.kind(), error.key(), error.timestamp()),
            (ErrorKind::ConditionFailed, Some(&b"owner"[..]), Some(version))
        );
    }
    assert_eq!(cluster.agreed_contents().await.len(), 2);

    let first = version.to_string();
    assert_fails(cluster.cli(&["put", "owner", "y", "--if-absent"]).await, 3, "is present");
    let second = cluster.cli(&["put", "owner", "y", "--if-version", &first]).await;
    assert_fails(cluster.cli(&["del", "owner", "--if-version", &first]).await, 3, second.success());
    cluster.cli(&["del", "owner", "--if-version", second.success()]).await.success();
    assert_fails(cluster.cli(&["put", "owner", "z", "--if-version", &first]).await, 3, "is absent");

    let mut kv = cluster[2].kv();
    let put = v1::PutRequest { key: "owner".into(), if_absent: true, ..Default::default() };
    kv.put(put.clone()).await?;
    assert_eq!(refusal(kv.put(put.clone()).await).kind(), ErrorKind::ConditionFailed);
    let txn = Some(kv.begin_txn().await?.txn);
    assert_eq!(refusal(kv.put(v1::PutRequest { txn, ..put }).await).kind(), ErrorKind::Invalid);
    Ok(())
}

#[tokio::test]
async fn adds_conflict_only_with_readers_and_a_bad_one_fails_its_whole_transaction() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let db = cluster.client().await;
    let txns = try_join_all((0..10).map(|_| db.begin())).await?;
    let reader = db.begin().await?;
    reader.add("n", 5)?;
    assert_eq!(reader.get("n").await?.unwrap(), "5");
    txns.iter().try_for_each(|txn| txn.add("n", 2))?;
    try_join_all(txns.into_iter().map(|txn| txn.commit())).await?;
    assert_eq!(reader.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
    cluster[3].kv().add(v1::AddRequest { key: "n".into(), delta: 1, ..Default::default() }).await?;
    cluster.cli(&["add", "n", "-28"]).await.success();
    assert_eq!(db.get("n").await?.unwrap(), "-7");

    db.put("word", "seven").await?;
    assert_fails(
        cluster.cli(&["add", "n", &i64::MIN.to_string()]).await,
        2,
        "\"n\": the sum would overflow",
    );
    let error = db.write(Batch::new().put("other", "1").add("word", 1)).await.unwrap_err();
    assert_eq!((error.kind(), error.key()), (ErrorKind::Invalid, Some(&b"word"[..])));

    let txn = db.begin_on_server(Default::default(), None).await?;
    txn.add("n", 10).await?;
    assert_eq!(txn.scan("n".."o").try_next().await?.unwrap().value, "3");
    txn.put("other", "text").await?;
    let error = txn.add("other", 1).await.unwrap_err();
    assert_eq!(txn.commit().await, Err(error));
    let txn = db.begin().await?;
    txn.put("other", "text")?;
    let error = txn.add("other", 1).unwrap_err();
    assert_eq!(txn.commit().await, Err(error));
    assert_eq!(db.multi_get(["n", "other"]).await?, [Some("-7".into()), None]);
    Ok(())
}
