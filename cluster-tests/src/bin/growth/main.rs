//! Measures how nodes with default settings bear up as data, history and watchers grow.

mod blocks;
mod catch_up;
mod deletes;

use std::{
    cell::Cell,
    future::pending,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use clap::Parser;
use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use neap_bench::{Keys, Plan, Report, Workload};
use neap_client::{Batch, Client, KeyRange};
use neap_cluster_tests::{Cluster, ENGINES};
use neap_proto::text::parse_duration;
use rand::{Rng, RngCore};
use tokio::time::sleep;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const LONG: Duration = Duration::from_secs(3600);

#[derive(Parser)]
enum Measure {
    /// On each engine, load a node, put and get, and then kill it, back it up, and copy it to a new one under load
    Size {
        keys: usize,
        #[arg(long, default_value = "256MiB")]
        cache: String,
        #[arg(long, value_delimiter = ',', default_value = "sled,fjall")]
        engines: Vec<String>,
    },
    /// Have a new node join a node of this size under writes, on a slow link that is cut every 20 s, and later rejoin
    CatchUp { gibibytes: usize },
    /// On three nodes, append to one prefix and put to 10,000 keys, in turns
    Appends,
    /// On three nodes, have 16 workers take jobs as they come, and then drain a queue of this many
    Queue { jobs: u64 },
    /// On each engine, delete and collect large values, long keys and many keys, while another caller writes
    Deletes,
    /// Overwrite 10,000 keys flat out on three nodes of both engines, with a history of 10 s. An
    /// election is a failure
    Overwrite {
        #[arg(value_parser = parse_duration)]
        duration: Duration,
    },
    /// On each engine, try a long chain of versions, an emptied range and a hot key
    Shapes,
    /// On each engine, put flat out with and without 1,000 watchers on other prefixes
    Watchers,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    match Measure::parse() {
        Measure::Size { keys, cache, engines } => {
            stream::iter(&engines).map(Ok).try_for_each(|engine| size(engine, keys, &cache)).await
        }
        Measure::CatchUp { gibibytes } => catch_up::measure(gibibytes << 30).await,
        Measure::Appends => blocks::appends().await,
        Measure::Queue { jobs } => blocks::queue(jobs).await,
        Measure::Deletes => stream::iter(ENGINES).map(Ok).try_for_each(deletes::measure).await,
        Measure::Overwrite { duration } => overwrite(duration).await,
        Measure::Shapes => stream::iter(ENGINES).map(Ok).try_for_each(shapes).await,
        Measure::Watchers => stream::iter(ENGINES).map(Ok).try_for_each(watchers).await,
    }
}

fn value() -> Vec<u8> {
    let mut value = vec![0; 256];
    rand::rng().fill_bytes(&mut value);
    value
}

async fn load(db: &Client, prefix: &str, keys: usize) -> Result<()> {
    let part = |start: usize| {
        (start..keys.min(start + 2000))
            .fold(Batch::new(), |batch, n| batch.put(format!("{prefix}{n:09}"), value()))
    };
    let writes = stream::iter((0..keys).step_by(2000)).map(|start| db.write(part(start)));
    Ok(writes.buffered(2).map_ok(drop).try_collect().await?)
}

async fn timed<T>(work: impl Future<Output = T>) -> (T, Duration) {
    let start = Instant::now();
    (work.await, start.elapsed())
}

async fn size(engine: &str, keys: usize, cache: &str) -> Result<()> {
    const WINDOW: Duration = Duration::from_secs(20);
    let mut cluster = Cluster::of(1)
        .default_timeouts()
        .flag("--engine", engine)
        .flag("--cache", cache)
        .start()
        .await;
    let connections = futures::future::join_all([(); 4].map(|()| cluster.client())).await;
    let (db, data) = (connections[0].with_timeout(LONG), Keys::new(keys, 256)?);
    let loading = Duration::from_secs_f64(data.load(&connections, 1000, 4).await?.seconds);
    let mut rates = Vec::new();
    for (workload, time) in [(Workload::Put, WINDOW), (Workload::Get, WINDOW / 2)] {
        let report = data.measure(&connections, workload, 256, time, None).await?;
        ensure!(report.errors == 0, "{report:?}");
        rates.push(report.ops_per_second);
    }
    let (mut peak, disk) =
        (cluster[1].memory_bytes("VmHWM")?, cluster[1].status().await?.disk_bytes);

    // It is killed in the middle of writes, with as much to replay as it ever has.
    data.measure(&connections, Workload::Put, 256, WINDOW / 2, None).await?;
    cluster.kill_all();
    let ((), restarting) = timed(cluster.start_all()).await;
    println!(
        "{engine}, {keys} keys: load {loading:.1?}, {} puts/s, {} gets/s, disk {} MiB, peak memory {} MiB, \
         restart after SIGKILL {restarting:.1?}",
        rates[0],
        rates[1],
        disk >> 20,
        peak >> 20
    );
    let (backup, backing_up) =
        timed(db.snapshot().await?.backup(cluster.dir().join("backup"), |_| ())).await;
    ensure!(backup?.keys() == keys as u64, "the backup lacks keys");

    // Until its log has been trimmed, a new node would need no snapshot.
    while cluster[1].status().await?.first_log_index == 0 {
        load(&db, "key/", keys.min(20_000)).await?;
    }
    let writer = async || loop {
        let key = format!("key/{:09}", rand::rng().random_range(..keys));
        db.put(key, value()).await?;
    };
    let learner = cluster.add_learner().await?;
    let catching_up = tokio::select! {
        took = catch_up::time(&cluster, learner) => took?,
        failed = try_join_all((0..8).map(|_| writer())) => return failed.map(|_: Vec<()>| ()),
    };
    let copies = cluster[learner].log().matches("received a copy of the state").count();
    for node in cluster.nodes() {
        peak = peak.max(node.memory_bytes("VmHWM")?);
    }
    println!(
        "{engine}, {keys} keys: backup {backing_up:.1?}, catch-up {catching_up:.1?} with {copies} snapshot(s), \
         peak memory {} MiB",
        peak >> 20
    );
    Ok(())
}

async fn bench(
    cluster: &Cluster,
    workload: Workload,
    callers: usize,
    duration: Duration,
) -> Result<Report> {
    let leader = [cluster.leader().await];
    let connections = futures::future::join_all([(); 4].map(|()| cluster.client_of(&leader))).await;
    let report = Plan { workload, callers, duration, keys: 10_000, value_bytes: 256 }
        .run(&connections, pending())
        .await?;
    ensure!(report.errors == 0, "{report:?}");
    Ok(report)
}

/// Has 256 callers overwrite 10,000 keys until one fails.
async fn put_flat_out(db: &Client, puts: &Cell<u64>) -> Result<()> {
    let writer = async || loop {
        db.put(format!("key/{:09}", rand::rng().random_range(..10_000_u32)), value()).await?;
        puts.set(puts.get() + 1);
    };
    try_join_all((0..256).map(|_| writer())).await.map(|_: Vec<()>| ())
}

async fn overwrite(duration: Duration) -> Result<()> {
    let cluster = Cluster::of(3).default_timeouts().flag("--history", "10s").start().await;
    let db = cluster.client_of(&[cluster.leader().await]).await;
    let puts = Cell::new(0);
    let term = cluster[1].status().await?.term;
    let observe = async {
        for step in 1..=10 {
            sleep(duration / 10).await;
            print!(
                "{:>5.0?}: {:.0} puts/s",
                duration / 10 * step,
                puts.take() as f64 / (duration / 10).as_secs_f64()
            );
            for node in cluster.statuses().await? {
                let memory = cluster[node.id].memory_bytes("VmRSS")? >> 20;
                print!(
                    " | {}: disk {} MiB, memory {memory} MiB, {} versions",
                    node.engine,
                    node.disk_bytes >> 20,
                    node.versions
                );
                ensure!(node.term == term, "there was an election");
            }
            println!();
        }
        anyhow::Ok(())
    };
    tokio::select! {
            observed = observe => observed?,
    failed = put_flat_out(&db, &puts) => return failed,
        }
    cluster.verify().await
}

/// The median time of a scan for the first key of `prefix`.
async fn scan_time(db: &Client, prefix: &str) -> Result<Duration> {
    let mut times = Vec::new();
    for _ in 0..201 {
        let (scanned, time) =
            timed(db.scan(KeyRange::prefix(prefix)).limit(2).try_collect::<Vec<_>>()).await;
        times.push(scanned.map(|_| time)?);
    }
    times.sort();
    Ok(times[times.len() / 2])
}

async fn shapes(engine: &str) -> Result<()> {
    let cluster = Cluster::of(3).default_timeouts().flag("--engine", engine).start().await;
    let db = cluster.client_of(&[cluster.leader().await]).await;
    db.put("fresh/key", value()).await?;
    let versions = stream::iter(0..100_000).map(|_| db.put("chain/key", value()));
    versions.buffer_unordered(256).map_ok(drop).try_collect::<()>().await?;
    sleep(Duration::from_secs(3)).await;
    let (fresh, chain) = (scan_time(&db, "fresh/").await?, scan_time(&db, "chain/").await?);

    load(&db, "emptied/", 100_000).await?;
    let deleted = db.delete_range(KeyRange::prefix("emptied/")).await?;
    db.set_history(Duration::from_secs(5)).await?;
    cluster.wait_for_watermark(deleted).await;
    db.collect().await?;
    let (_, first) = timed(db.scan(KeyRange::prefix("emptied/")).next()).await;
    let emptied = scan_time(&db, "emptied/").await?;
    println!(
        "{engine}: a scan takes {fresh:.0?} on a fresh key, {chain:.0?} on 100,000 versions, and {emptied:.0?} on an emptied range ({first:.0?} the first time)"
    );

    let hot = bench(&cluster, Workload::Counter, 64, Duration::from_secs(3)).await?;
    println!(
        "{engine}: 64 callers on one key made {}/s, and the slowest call took {} ms",
        hot.ops_per_second,
        hot.max_us / 1000
    );

    Ok(())
}

async fn watchers(engine: &str) -> Result<()> {
    // A node writes a checkpoint about every two seconds. Each window has the same share of that.
    const WINDOW: Duration = Duration::from_secs(4);
    let cluster = Cluster::of(3).default_timeouts().flag("--engine", engine).start().await;
    let leader = [cluster.leader().await];
    let (db, watching) = (cluster.client_of(&leader).await, cluster.client_of(&leader).await);
    let puts = Cell::new(0);
    let count = async |windows: u32| {
        puts.set(0);
        sleep(WINDOW * windows).await;
        puts.get() as f64
    };
    let observe = async {
        count(1).await;
        let mut ratios = Vec::new();
        for _ in 0..5 {
            let before = count(1).await;
            let watches = try_join_all(
                (0..1000).map(|n| watching.watch(KeyRange::prefix(format!("other/{n}/")))),
            )
            .await?;
            let with = tokio::select! {
            with = count(2) => with,
            ended = stream::select_all(watches).map_ok(drop).try_collect::<()>() => anyhow::bail!("the watches ended: {ended:?}"),
            };
            ratios.push(with / (before + count(1).await));
        }
        ratios.sort_by(f64::total_cmp);
        println!(
            "{engine}: with 1,000 watchers on other prefixes, puts run at {ratios:.2?} of their rate without"
        );
        Ok(())
    };
    tokio::select! {
    observed = observe => observed,
    failed = put_flat_out(&db, &puts) => failed,
    }
}
