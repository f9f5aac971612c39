//! Past a limit the answer is an error that names it, and nothing is written. The limits that every way in
//! shares are in `ways_in`.

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use neap_cluster_tests::{
    Cluster,
    stub::{batch, put, refusal},
};
use neap_proto::{
    ErrorKind,
    limits::*,
    v1::{self, delete_request::Keys},
};

#[track_caller]
fn assert_refused<T>(result: tonic::Result<T>, kind: ErrorKind, naming: &str) {
    let error = refusal(result);
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(naming), "`{error}` should name {naming}");
}

/// Puts whose keys and values come to exactly `TXN_BYTES`.
fn largest_transaction() -> Vec<v1::Mutation> {
    (0..TXN_BYTES / VALUE_BYTES).map(|n| put([n as u8], vec![7; VALUE_BYTES - 1])).collect()
}

#[tokio::test]
async fn the_largest_transaction_replicates_and_a_larger_one_is_refused() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let (_, followers) = cluster.roles().await;
    let mut kv = cluster[followers[0]].kv();

    let larger = batch(largest_transaction().into_iter().chain([put("k", "")]));
    assert_refused(kv.apply(larger).await, ErrorKind::Limit, "16 MiB");
    let longer = batch((0..=TXN_WRITES).map(|n| put(n.to_be_bytes(), "")));
    assert_refused(kv.apply(longer).await, ErrorKind::Limit, &TXN_WRITES.to_string());
    assert_eq!(cluster.agreed_contents().await.len(), 0);

    let txn = cluster[followers[1]].kv().begin_txn().await?.txn;
    kv.apply(v1::WriteRequest { txn: Some(txn.clone()), ..batch(largest_transaction()) }).await?;
    assert_refused(kv.set_in(&txn, "k", "").await, ErrorKind::Limit, "16 MiB");
    kv.commit_txn(&txn).await?;
    assert_eq!(cluster.agreed_contents().await.len(), largest_transaction().len());
    Ok(())
}

#[tokio::test]
async fn a_range_delete_of_too_much_or_of_everything_is_refused() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let mut kv = cluster[1].kv();
    let delete = |keys| v1::DeleteRequest { keys: Some(keys), ..Default::default() };
    // The longest keys reach the bound on bytes with far fewer writes than the bound on keys takes.
    let count = TXN_BYTES / KEY_BYTES + 1;
    let puts: Vec<_> = (0..count).map(|n| put(format!("k{n:0>0$}", KEY_BYTES - 1), "")).collect();
    for puts in puts.chunks(128) {
        kv.apply(batch(puts.to_vec())).await?;
    }

    assert_refused(kv.delete(delete(Keys::Prefix("k".into()))).await, ErrorKind::Limit, "range");
    for everything in [Keys::Prefix("".into()), Keys::Range(v1::KeyRange::all())] {
        assert_refused(kv.delete(delete(everything)).await, ErrorKind::Invalid, "every key");
    }
    assert_eq!(cluster[1].status().await?.keys, count as u64);
    Ok(())
}

#[tokio::test]
async fn a_node_holds_a_bounded_number_of_transactions() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let mut kv = cluster[1].kv();
    let begins = stream::iter(0..OPEN_TXNS).map(|_| {
        let mut kv = kv.clone();
        async move { kv.begin_txn().await }
    });
    let open: Vec<_> = begins.buffer_unordered(64).try_collect().await?;

    assert_refused(kv.begin_txn().await, ErrorKind::Busy, &OPEN_TXNS.to_string());
    kv.rollback_txn(&open[0].txn).await?;
    kv.begin_txn().await?;
    Ok(())
}

#[tokio::test]
async fn a_node_buffers_a_bounded_number_of_bytes() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let mut kv = cluster[1].kv();
    let value = vec![7; VALUE_BYTES];
    let mut open = Vec::new();
    let (last, refused) = loop {
        let txn = kv.begin_txn().await?.txn;
        match kv.set_in(&txn, "key", &value).await {
            Ok(()) => open.push(txn),
            refused => break (txn, refused),
        }
        assert!(open.len() * VALUE_BYTES <= OPEN_TXN_BYTES, "the node buffers without bound");
    };

    assert_eq!(refusal(refused).kind(), ErrorKind::Busy);
    assert!((open.len() + 1) * VALUE_BYTES >= OPEN_TXN_BYTES, "refused after {}", open.len());
    kv.rollback_txn(&open[0]).await?;
    kv.set_in(&last, "key", &value).await?;
    Ok(())
}

#[tokio::test]
async fn scans_that_are_left_unread_get_busy_and_are_never_cut_short() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    // More than a connection buffers, so that no scan ends unread.
    cluster[1].kv().apply(batch(largest_transaction())).await?;
    let mut unread = Vec::new();
    for _ in 0..=OPEN_SCANS {
        unread.push(cluster[1].kv().scan(v1::ScanRequest::default()).await);
    }

    let mut refused = 0;
    for scan in unread {
        let count = async |entries, page: v1::ScanResponse| Ok(entries + page.entries.len());
        match async { scan?.into_inner().try_fold(0, count).await }.await {
            Ok(entries) => assert_eq!(entries, TXN_BYTES / VALUE_BYTES),
            failed => {
                assert_refused(failed, ErrorKind::Busy, "scans");
                refused += 1;
            }
        }
    }
    assert!(refused > 0, "the node kept every scan");
    cluster[1].kv().entries(v1::ScanRequest::default()).await?;
    Ok(())
}

#[tokio::test]
async fn history_has_a_minimum() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let mut admin = cluster[1].admin();
    let minimum = HISTORY_MIN.as_millis() as u64;
    let history = |history_ms| v1::ConfigureRequest { history_ms };

    assert_refused(admin.configure(history(Some(minimum - 1))).await, ErrorKind::Limit, "5s");
    let unchanged = admin.configure(history(None)).await?.into_inner();
    assert_eq!(u128::from(unchanged.history_ms), HISTORY.as_millis());
    assert_eq!(admin.configure(history(Some(minimum))).await?.into_inner().history_ms, minimum);
    Ok(())
}
