//! A leader that was replaced while it was frozen gives the new value or an error.

use anyhow::Result;
use futures::future::join_all;
use neap_cluster_tests::{
    Cluster,
    stub::{Stub, View, refusal},
};
use neap_proto::{ErrorKind, v1};

/// Reads the key in one of the ways that promise the latest commit.
async fn read(mut kv: Stub, way: usize) -> tonic::Result<Option<String>> {
    match way % 4 {
        0 => kv.read("key", View::Latest).await,
        1 => {
            let txn = kv.begin_txn().await?.txn;
            kv.read("key", View::Txn(&txn)).await
        }
        2 => {
            let snapshot = kv.now().await?.snapshot;
            kv.read("key", View::At(snapshot.into())).await
        }
        _ => {
            let entry = kv.entries(v1::ScanRequest::default()).await?.pop();
            Ok(entry.map(|entry| String::from_utf8_lossy(&entry.value).into()))
        }
    }
}

#[tokio::test]
async fn a_thawed_leader_does_not_serve_what_it_remembers() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    for new in ["second", "third"] {
        let old = cluster.leader().await;
        let mut kv = cluster[old].kv();
        kv.set("key", "old").await?;
        cluster[old].freeze();
        cluster[cluster.leader().await].kv().set("key", new).await?;

        // The reads are in its socket when it wakes, and race the news of its successor.
        let reads = join_all((0..16).map(|way| read(kv.clone(), way)));
        let thaw = async {
            cluster.leader().await;
            cluster[old].thaw();
        };
        for answer in tokio::join!(reads, thaw).0 {
            match answer {
                Ok(value) => assert_eq!(value.as_deref(), Some(new)),
                failed => assert_eq!(refusal(failed).kind(), ErrorKind::Unavailable),
            }
        }
        assert_eq!(cluster.agreed_contents().await[0].value, new);
    }
    Ok(())
}
