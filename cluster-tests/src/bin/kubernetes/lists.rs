//! Lists in pages, each with the count of the keys that are left, all at the first page's revision.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use neap_client::KeyRange;
use neap_cluster_tests::Wire;
use neap_etcd_proto::{PutRequest, RangeRequest, kv_client::KvClient};

use crate::{Store, percentile_ms};

const PREFIX: &str = "/registry/pods/";
const PAGE_KEYS: i64 = 500;
const LISTS: usize = 5;
/// How many pages, or single ranges, a median is taken of.
const SAMPLES: usize = 40;
const UPDATE_INTERVAL: Duration = Duration::from_millis(5);

#[derive(clap::Args)]
pub struct Args {
    /// The keys in a whole list
    #[arg(long, default_value_t = 100_000)]
    keys: usize,
    /// The keys that there are when a page is measured again
    #[arg(long, default_value_t = 1_000_000)]
    many_keys: usize,
    #[arg(long, default_value_t = 256)]
    value_bytes: usize,
}

/// The names are in no order, as those of pods are not.
fn put(n: usize, value_bytes: usize) -> PutRequest {
    let key = format!("{PREFIX}default/{:016x}", (n as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let mut value = vec![0; value_bytes];
    rand::fill(&mut value[..]);
    PutRequest::new(key, value)
}

fn first_page(limit: i64) -> RangeRequest {
    RangeRequest { range_end: KeyRange::prefix(PREFIX).end, limit, ..RangeRequest::key(PREFIX) }
}

/// Returns how long each of up to `pages` pages took.
async fn list(kv: &mut KvClient<Wire>, keys: usize, pages: usize) -> Result<Vec<Duration>> {
    let (mut request, mut left, mut times) = (first_page(PAGE_KEYS), keys as i64, Vec::new());
    while left > 0 && times.len() < pages {
        let began = Instant::now();
        let page = kv.range(request.clone()).await?.into_inner();
        times.push(began.elapsed());
        ensure!(
            page.count == left && page.kvs.len() as i64 == left.min(PAGE_KEYS),
            "a page has the wrong keys"
        );
        left -= page.kvs.len() as i64;
        request.key = KeyRange::key(&page.kvs[page.kvs.len() - 1].key).end;
        if request.revision == 0 {
            request.revision = page.header.unwrap_or_default().revision;
        }
    }
    Ok(times)
}

async fn median_list_ms(kv: &mut KvClient<Wire>, keys: usize) -> Result<f64> {
    let mut times = Vec::new();
    for _ in 0..LISTS {
        times.push(list(kv, keys, usize::MAX).await?.into_iter().sum());
    }
    Ok(percentile_ms(&mut times, 0.5))
}

async fn median_range_ms(kv: &mut KvClient<Wire>, request: RangeRequest) -> Result<f64> {
    let mut times = Vec::new();
    for _ in 0..SAMPLES {
        let began = Instant::now();
        ensure!(kv.range(request.clone()).await?.get_ref().kvs.len() == 1, "the key is missing");
        times.push(began.elapsed());
    }
    Ok(percentile_ms(&mut times, 0.5))
}

async fn keep_updating(mut kv: KvClient<Wire>, args: &Args) -> Result<f64> {
    let mut pace = tokio::time::interval(UPDATE_INTERVAL);
    loop {
        pace.tick().await;
        kv.put(put(rand::random_range(0..args.keys), args.value_bytes)).await?;
    }
}

pub async fn measure(name: &str, args: &Args) -> Result<Vec<(String, f64)>> {
    let &Args { keys, many_keys, value_bytes } = args;
    let store = Store::start(name, None).await?;
    store.load(0..keys, |n| put(n, value_bytes)).await?;
    let mut kv = store.kv().await?;
    let mut rows =
        vec![(format!("a list of {keys} keys, ms"), median_list_ms(&mut kv, keys).await?)];
    let under_updates = tokio::select! {
        failed = keep_updating(kv.clone(), args) => failed?,
        listed = median_list_ms(&mut kv, keys) => listed?,
    };
    rows.push(("the same, under 200 updates a second".into(), under_updates));
    for (loaded, keys) in [(keys, keys), (keys, many_keys)] {
        store.load(loaded..keys, |n| put(n, value_bytes)).await?;
        let mut times = list(&mut store.kv().await?, keys, SAMPLES).await?;
        rows.push((
            format!("one of the first pages of {keys} keys, ms"),
            percentile_ms(&mut times, 0.5),
        ));
    }
    drop(store);

    let store = Store::start(name, Some("64MiB")).await?;
    store.load(0..300_000, |n| put(n, 1000)).await?;
    let mut kv = store.kv().await?;
    rows.push((
        "`limit` 1 over 300,000 values of 1,000 bytes, ms".into(),
        median_range_ms(&mut kv, first_page(1)).await?,
    ));
    rows.push((
        "a get there, ms".into(),
        median_range_ms(&mut kv, RangeRequest::key(put(7, 0).key)).await?,
    ));
    Ok(rows)
}
