//! A server-held transaction can begin with its first read, and commit with its last writes.

use anyhow::{Context, Result, ensure};
use futures::{TryStreamExt, stream};
use neap_client::{Batch, Rights};
use neap_cluster_tests::{
    Cluster,
    stub::{Stub, View, batch, put, refusal},
    wait_for,
};
use neap_proto::{
    ErrorKind,
    limits::{REQUEST_BYTES, TXN_BYTES, VALUE_BYTES},
    v1::{self, Mutation, kv_client::KvClient, pipeline_client::PipelineClient},
};
use tonic::codec::CompressionEncoding::Gzip;

use crate::access::every_call::piped;

fn first_get(key: &'static str) -> v1::GetRequest {
    v1::GetRequest { key: key.into(), begin: Some(Default::default()), ..Default::default() }
}

fn last_add(txn: &str) -> v1::WriteRequest {
    let add = Mutation::add("counter".into(), 1);
    v1::WriteRequest { txn: Some(txn.into()), commit: true, ..batch([add]) }
}

#[tokio::test]
async fn every_kind_of_read_can_begin_and_is_validated() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let (db, mut kv, begin) = (cluster.client().await, cluster[1].kv(), Some(Default::default()));
    // The scan takes several pages.
    db.write((0..3).fold(Batch::new(), |batch, n| batch.put([n], vec![n; 1 << 20]))).await?;
    let scan = v1::ScanRequest { begin, ..Default::default() };
    let multi_get = v1::MultiGetRequest { keys: vec!["read".into()], begin, ..Default::default() };
    for kind in ["get", "for update", "multi-get", "page", "stream"] {
        let begun = match kind {
            "get" => kv.get(first_get("read")).await?.into_inner().begun,
            "for update" => {
                kv.get(v1::GetRequest { for_update: true, ..first_get("read") })
                    .await?
                    .into_inner()
                    .begun
            }
            "multi-get" => kv.multi_get(multi_get.clone()).await?.into_inner().begun,
            "page" => {
                kv.scan_page(v1::ScanRequest { reverse: true, ..scan.clone() })
                    .await?
                    .into_inner()
                    .begun
            }
            _ => {
                let mut pages: Vec<_> =
                    kv.scan(scan.clone()).await?.into_inner().try_collect().await?;
                assert!(pages.len() > 1 && pages[1..].iter().all(|page| page.begun.is_none()));
                pages.remove(0).begun
            }
        };
        let begun = begun.context("no transaction")?;
        let winner = db.put("read", kind).await?;
        assert!((1..winner.get()).contains(&begun.snapshot));
        for node in cluster.nodes() {
            let conflict = refusal(node.kv().apply(last_add(&begun.txn)).await);
            assert_eq!(
                (conflict.kind(), conflict.timestamp()),
                (ErrorKind::Conflict, Some(winner)),
                "{kind}"
            );
        }
    }
    assert_eq!(db.get("counter").await?, None);
    Ok(())
}

#[tokio::test]
async fn the_last_writes_apply_once_however_often_they_are_sent() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, followers) = cluster.roles().await;
    let mut holder = cluster[followers[0]].kv();
    let mut begin = async || {
        anyhow::Ok(holder.get(first_get("read")).await?.into_inner().begun.context("none")?.txn)
    };
    let (txn, lost) = (begin().await?, begin().await?);
    cluster[leader].kv().set_in(&txn, "earlier", "kept").await?;
    let copies = cluster.nodes().iter().map(async |node| node.kv().apply(last_add(&txn)).await);
    let outcomes = futures::future::try_join_all(copies).await?;
    assert!(outcomes[0].get() > 0 && outcomes == [outcomes[0]; 3]);

    cluster[followers[0]].kill();
    let mut kv = cluster[leader].kv();
    assert_eq!(kv.apply(last_add(&txn)).await?, outcomes[0]);
    assert_eq!(refusal(kv.apply(last_add(&lost)).await).kind(), ErrorKind::Expired);
    assert_eq!(kv.read("counter", View::Latest).await?.as_deref(), Some("1"));
    assert_eq!(kv.read("earlier", View::Latest).await?.as_deref(), Some("kept"));
    Ok(())
}

#[tokio::test]
async fn a_commit_that_is_refused_for_now_leaves_its_writes_out_of_the_transaction() -> Result<()> {
    let cluster = Cluster::of(1).flag("--min-free", "1000000GiB").start().await;
    let mut kv = cluster[1].kv();
    wait_for("the node to know that it has no room", async || {
        ensure!(kv.clone().set("probe", "").await.is_err());
        Ok(())
    })
    .await;
    let txn = kv.get(first_get("read")).await?.into_inner().begun.context("none")?.txn;
    kv.set_in(&txn, "counter", "5").await?;
    assert_eq!(refusal(kv.apply(last_add(&txn)).await).kind(), ErrorKind::OutOfSpace);
    assert_eq!(kv.read("counter", View::Txn(&txn)).await?.as_deref(), Some("5"));
    assert_eq!(refusal(kv.commit_txn(&txn).await).kind(), ErrorKind::Invalid);
    Ok(())
}

#[tokio::test]
async fn a_transaction_whose_last_writes_are_refused_never_commits_without_them() -> Result<()> {
    let cluster = Cluster::of(3).tokens().start().await;
    let db = cluster.client().await;
    let rights = Rights { read: vec!["".into()], write: vec!["app/".into()], ..Rights::default() };
    let app = cluster.credentials().with_token(Some(&db.create_token("app", rights).await?));
    let wire = |node| app.wire(&cluster[node].endpoint());
    let mut owner = Stub::new(wire(1));
    let begin = async |owner: &mut Stub| {
        let txn = owner.begin_txn().await?.txn;
        owner.set_in(&txn, "app/first", "half").await?;
        anyhow::Ok(txn)
    };
    let last = |txn: &str, write| v1::WriteRequest { txn: Some(txn.into()), commit: true, ..write };
    let fine = || batch([put("app/second", "half")]);
    let condition = v1::Condition { key: "app/second".into(), ..Default::default() };
    // It is too large only together with the first half.
    let large = |n| put(format!("app/{n}"), vec![0; VALUE_BYTES - 5]);

    for (refused, kind) in [
        (batch([put("foreign", "")]), ErrorKind::PermissionDenied),
        (v1::WriteRequest { conditions: vec![condition], ..fine() }, ErrorKind::Invalid),
        (batch([put("app/second", vec![0; VALUE_BYTES + 1])]), ErrorKind::Limit),
        (batch((0..TXN_BYTES / VALUE_BYTES).map(large)), ErrorKind::Limit),
        // This one is refused before it is decoded.
        (batch([put("app/second", vec![0; REQUEST_BYTES])]), ErrorKind::Limit),
    ] {
        // A pipeline takes no large call.
        let other = if kind == ErrorKind::Limit { "compressed" } else { "piped" };
        for (node, how) in [(1, "plain"), (2, "plain"), (2, other)] {
            let txn = begin(&mut owner).await?;
            let (write, mut kv) = (last(&txn, refused.clone()), KvClient::new(wire(node)));
            let sent = match how {
                "piped" => piped(wire(node), v1::call::Kind::Write(write)).await,
                "compressed" => kv.send_compressed(Gzip).write(write).await.map(drop),
                _ => kv.write(write).await.map(drop),
            };
            assert_eq!(refusal(sent).kind(), kind);
            let commit = owner.commit_txn(&txn).await;
            ensure!(commit.is_err(), "half committed after {kind:?} on node {node}, {how}");
            assert_eq!(refusal(commit).kind(), ErrorKind::Invalid);
            assert!(owner.apply(last(&txn, fine())).await.is_err(), "the transaction went on");
        }
    }
    // This one is too large only for a pipeline, which refuses its whole message.
    let txn = begin(&mut owner).await?;
    let write = last(&txn, batch([put("app/second", vec![0; VALUE_BYTES / 20])]));
    assert_eq!(
        refusal(piped(wire(2), v1::call::Kind::Write(write)).await).kind(),
        ErrorKind::Limit
    );
    assert_eq!(refusal(owner.commit_txn(&txn).await).kind(), ErrorKind::Invalid);
    assert_eq!(db.count(..).await?, 0);

    // The last writes may be sent again, without the flag or with it.
    let txn = begin(&mut owner).await?;
    assert!(owner.apply(last(&txn, batch([put("foreign", "")]))).await.is_err());
    owner.set_in(&txn, "app/second", "half").await?;
    owner.commit_txn(&txn).await?;
    assert_eq!(db.count(..).await?, 2);
    let txn = begin(&mut owner).await?;
    assert!(owner.apply(last(&txn, batch([put("foreign", "")]))).await.is_err());
    let committed = owner.apply(last(&txn, fine())).await?;
    assert_eq!((owner.commit_txn(&txn).await?, db.count(..).await?), (committed, 2));
    Ok(())
}

#[tokio::test]
async fn a_read_that_fails_leaves_no_transaction_and_a_commit_needs_one() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let (db, mut kv) = (cluster.client().await, cluster[1].kv());
    for request in [
        first_get(""),
        v1::GetRequest { stale: true, ..first_get("key") },
        v1::GetRequest { at: Some(1), ..first_get("key") },
    ] {
        assert_eq!(refusal(kv.get(request).await).kind(), ErrorKind::Invalid);
    }
    let request_id = neap_client::RequestId::new(db.cluster_time().await?).to_string();
    let alone = v1::WriteRequest { commit: true, request_id, ..batch([put("key", "")]) };
    assert_eq!(refusal(kv.apply(alone.clone()).await).kind(), ErrorKind::Invalid);

    let calls = [v1::call::Kind::Get(first_get("key")), v1::call::Kind::Write(alone)];
    let calls = stream::iter(calls.map(|kind| v1::Call { kind: Some(kind), ..Default::default() }));
    let replies: Vec<_> = PipelineClient::new(cluster[1].channel())
        .exchange(calls)
        .await?
        .into_inner()
        .try_collect()
        .await?;
    let is_invalid = |reply: &v1::Reply| matches!(&reply.kind, Some(v1::reply::Kind::Error(error)) if error.kind() == v1::ErrorKind::Invalid);
    assert!(replies.len() == 2 && replies.iter().all(is_invalid), "{replies:?}");

    wait_for("no transaction to be open", async || {
        ensure!(db.open_transactions().await?.transactions.is_empty());
        Ok(())
    })
    .await;
    assert_eq!(cluster.agreed_contents().await, []);
    Ok(())
}
