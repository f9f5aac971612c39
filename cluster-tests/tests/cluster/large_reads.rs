//! Reads of more data than one gRPC message holds. The stubs here refuse any response over the
//! stock 4 MiB, so each read that succeeds was paged.

use anyhow::Result;
use neap_cluster_tests::{
    Cluster,
    stub::{Stub, batch, put},
};
use neap_proto::{
    limits::{PAGE_BYTES, PAGE_ENTRIES, VALUE_BYTES},
    v1::{self, scan_request::Keys},
};

/// Stores 10 MiB, ordered so that a page just short of full meets a value of the largest size.
async fn store_large_values(kv: &mut Stub) -> Result<Vec<v1::Entry>> {
    let almost = PAGE_BYTES - 100;
    let mut stored = Vec::new();
    for size in [almost, VALUE_BYTES, VALUE_BYTES, 0, VALUE_BYTES, VALUE_BYTES, almost] {
        let (key, value) = (format!("key/{}", stored.len()), vec![stored.len() as u8; size]);
        let (version, revision) = (kv.set(&key, &value).await?.get(), stored.len() as u64 + 2);
        stored.push(v1::Entry {
            key: key.into(),
            value: value.into(),
            version,
            created: version,
            writes: 1,
            mod_revision: revision,
            create_revision: revision,
            ..Default::default()
        });
    }
    Ok(stored)
}

/// Reads page by page at the first page's snapshot, as `ScanPage` documents.
async fn paged(kv: &mut Stub, mut request: v1::ScanRequest) -> Result<Vec<v1::Entry>> {
    let mut entries = Vec::new();
    loop {
        let page = kv.scan_page(request.clone()).await?.into_inner();
        assert!(page.entries.len() <= PAGE_ENTRIES);
        entries.extend(page.entries);
        let Some(remaining) = page.remaining else { return Ok(entries) };
        request.keys = Some(Keys::Range(remaining));
        request.at = request.txn.is_none().then_some(page.snapshot);
    }
}

/// `assert_eq!` would print megabytes.
#[track_caller]
fn assert_same(found: &[v1::Entry], expected: &[v1::Entry]) {
    assert_eq!(found.len(), expected.len());
    for (found, expected) in found.iter().zip(expected) {
        assert!(found == expected, "{:?} differs from {:?}", found.key, expected.key);
    }
}

#[tokio::test]
async fn scans_of_large_values_stream_and_page_in_both_directions() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    let mut expected = store_large_values(&mut cluster[1].kv()).await?;
    let forwarded = cluster[2].kv().begin_txn().await?.txn;

    let mut kv = cluster[3].kv();
    for reverse in [false, true] {
        for txn in [None, Some(forwarded.clone())] {
            let request = v1::ScanRequest { reverse, txn, ..Default::default() };
            assert_same(&kv.entries(request.clone()).await?, &expected);
            assert_same(&paged(&mut kv, request.clone()).await?, &expected);
            assert_same(
                &kv.entries(v1::ScanRequest { limit: 3, ..request }).await?,
                &expected[..3],
            );
        }
        expected.reverse();
    }
    Ok(())
}

#[tokio::test]
async fn a_streamed_scan_keeps_its_snapshot_while_the_data_changes() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let expected = store_large_values(&mut cluster[1].kv()).await?;
    let mut pages = cluster[1].kv().scan(v1::ScanRequest::default()).await?.into_inner();
    let first = pages.message().await?.expect("a first page");

    cluster[1].kv().apply(batch([put("key/6", "changed"), put("key/7", "added")])).await?;
    let mut entries = first.entries;
    while let Some(page) = pages.message().await? {
        assert_eq!(page.snapshot, first.snapshot);
        entries.extend(page.entries);
    }
    assert_same(&entries, &expected);
    Ok(())
}

#[tokio::test]
async fn a_multi_get_of_large_values_is_answered_in_parts() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let mut kv = cluster[1].kv();
    let expected = store_large_values(&mut kv).await?;

    let mut keys: Vec<_> = expected.iter().map(|entry| entry.key.clone()).collect();
    let (mut found, mut at) = (Vec::new(), None);
    while !keys.is_empty() {
        let request = v1::MultiGetRequest { keys: keys.clone(), at, ..Default::default() };
        let part = kv.multi_get(request).await?.into_inner();
        assert!(!part.results.is_empty(), "a part must make progress");
        for (key, result) in keys.drain(..part.results.len()).zip(part.results) {
            let value = result.value.expect("the key is present");
            let version = result.version;
            found.push(v1::Entry { key, value, version, ..expected[found.len()].clone() });
        }
        assert_eq!(part.more, !keys.is_empty());
        at = Some(part.snapshot);
        kv.set("key/6", "changed between parts").await?;
    }
    assert_same(&found, &expected);
    Ok(())
}

#[tokio::test]
async fn a_scan_of_many_small_keys_pages_without_gap_or_repeat() -> Result<()> {
    let cluster = Cluster::of(1).start().await;
    let mut kv = cluster[1].kv();
    let keys: Vec<_> = (0..=PAGE_ENTRIES).map(|n| format!("key/{n:05}")).collect();
    kv.apply(batch(keys.iter().map(|key| put(key, "")))).await?;

    let found = paged(&mut kv, v1::ScanRequest::default()).await?;
    assert!(found.iter().map(|entry| &entry.key).eq(&keys));
    Ok(())
}
