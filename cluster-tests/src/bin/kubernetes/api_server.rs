//! A real API server on many ConfigMaps: how long it takes to start, and what steady updates cost.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use neap_cluster_tests::{
    cpu_time,
    kubernetes::{CONFIG_MAPS, ControlPlane, Kube, config_map, etcd_servers},
    memory_bytes,
};
use neap_etcd_proto::{PutRequest, RangeRequest};
use rand::distr::{Alphanumeric, SampleString};
use tokio::time::{Instant, sleep, sleep_until};

use crate::{Store, percentile_ms};

const KEY_PREFIX: &str = "/registry/configmaps/default/";
/// With its metadata, a stored object then has about 2 KiB.
const VALUE_BYTES: usize = 1800;
const START_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value_t = 200_000)]
    objects: usize,
    /// Updates a second, each of a random object
    #[arg(long, default_value_t = 200)]
    rate: u32,
    /// How long the updates go on
    #[arg(long, default_value_t = 60)]
    seconds: u32,
}

fn name(n: usize) -> String {
    format!("object-{n:08}")
}

fn random_value() -> String {
    Alphanumeric.sample_string(&mut rand::rng(), VALUE_BYTES)
}

/// Creates one object through the API server, and copies its stored bytes under the other names, which is far faster.
async fn load(store: &Store, kube: &Kube, objects: usize) -> Result<()> {
    let value = random_value();
    kube.expect("POST", CONFIG_MAPS, &config_map(&name(0), &value)).await?;
    let first =
        store.kv().await?.range(RangeRequest::key(format!("{KEY_PREFIX}{}", name(0)))).await?;
    let stored = first.into_inner().kvs.pop().context("it was not stored")?.value;
    let place = |text: &str| {
        stored
            .windows(text.len())
            .position(|bytes| bytes == text.as_bytes())
            .context("it is encoded")
    };
    let (name_at, value_at) = (place(&name(0))?, place(&value)?);
    let copy = |n| {
        let mut bytes = stored.to_vec();
        for (at, text) in [(name_at, name(n)), (value_at, random_value())] {
            bytes[at..at + text.len()].copy_from_slice(text.as_bytes());
        }
        PutRequest::new(format!("{KEY_PREFIX}{}", name(n)), bytes)
    };
    store.load(1..objects, copy).await
}

/// The API server is ready before its cache of these objects is. Until then it refuses a list with a selector.
async fn wait_until_cached(kube: &Kube, last: &str) -> Result<()> {
    let (path, deadline) = (
        format!("{CONFIG_MAPS}?resourceVersion=0&fieldSelector=metadata.name={last}"),
        Instant::now() + START_TIMEOUT,
    );
    while kube.check_ready().await.is_err()
        || !kube.items(&path).await.is_ok_and(|items| items.len() == 1)
    {
        ensure!(Instant::now() < deadline, "the API server has not started");
        sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}

pub async fn measure(
    store: &str,
    &Args { objects, rate, seconds }: &Args,
) -> Result<Vec<(String, f64)>> {
    let (store, mut plane) = (Store::start(store, None).await?, ControlPlane::new()?);
    let (flags, kube) = ([etcd_servers("http", &store.endpoints())], plane.client()?);
    plane.start_api_server(&flags).await?;
    load(&store, &kube, objects).await?;
    plane.kill_api_server();
    let cpu_seconds = || {
        store
            .pids()
            .into_iter()
            .map(cpu_time)
            .sum::<Result<Duration>>()
            .map(|time| time.as_secs_f64())
    };
    // So that what the load has left to do is no part of the start.
    sleep(Duration::from_secs(30)).await;

    let (began, cpu_before) = (Instant::now(), cpu_seconds()?);
    plane.spawn_api_server(&flags)?;
    wait_until_cached(&kube, &name(objects - 1)).await?;
    let (start, cpu_started) = (began.elapsed(), cpu_seconds()?);

    // Each is timed from when it was due, so that a stall counts against all that it delays.
    let began = Instant::now();
    let update = async |n: u32| {
        let (due, name) =
            (began + Duration::from_secs(n.into()) / rate, name(rand::random_range(0..objects)));
        sleep_until(due).await;
        kube.expect("PUT", &format!("{CONFIG_MAPS}/{name}"), &config_map(&name, &random_value()))
            .await?;
        anyhow::Ok(due.elapsed())
    };
    let mut times = try_join_all((0..rate * seconds).map(update)).await?;
    let cores = (cpu_seconds()? - cpu_started) / began.elapsed().as_secs_f64();
    let most_mib = |field| {
        store.pids().into_iter().try_fold(0.0_f64, |most, pid| {
            anyhow::Ok(most.max((memory_bytes(pid, field)? >> 20) as f64))
        })
    };
    let rows = [
        ("the API server's start, s", start.as_secs_f64()),
        ("the store's CPU for that start, s", cpu_started - cpu_before),
        ("an update, median, ms", percentile_ms(&mut times, 0.5)),
        ("an update, 99th percentile, ms", percentile_ms(&mut times, 0.99)),
        ("the store's CPU under updates, % of a core", 100.0 * cores),
        ("the largest node's memory at the end, MiB", most_mib("VmRSS")?),
        ("its peak, MiB", most_mib("VmHWM")?),
    ];
    Ok(rows.map(|(name, figure)| (name.into(), figure)).into())
}
