//! One run: load the keys, keep the callers busy, check the data, and delete it.
//!
//! Each caller makes its next call when its last is answered, so latencies are those of a closed loop. At a
//! fixed rate, each call is due at a set time instead, and its latency counts from then.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use neap_client::Bytes;
use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};

use crate::{
    Target, Workload,
    workload::{Data, NUMBER_BYTES, number},
};

const PART_BYTES: usize = 512 << 10;
const PART_KEYS: usize = 2000;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(10);

#[derive(Clone, Debug)]
pub struct Plan {
    pub workload: Workload,
    pub callers: usize,
    /// Callers begin operations for this long, and each then finishes its last.
    pub duration: Duration,
    pub keys: usize,
    pub value_bytes: usize,
}

#[derive(Clone, Debug, serde::Serialize)]
pub struct Report {
    pub workload: Workload,
    pub callers: usize,
    pub seconds: f64,
    pub operations: u64,
    pub ops_per_second: f64,
    pub p50_us: u64,
    pub p99_us: u64,
    pub p999_us: u64,
    pub max_us: u64,
    pub conflicts: u64,
    pub errors: u64,
    pub first_error: Option<String>,
}

struct Tally {
    latencies_us: Histogram<u64>,
    conflicts: u64,
    errors: u64,
    first_error: Option<String>,
}

impl Tally {
    fn new() -> Self {
        let latencies_us = Histogram::new(2).expect("two digits are a valid precision");
        Self { latencies_us, conflicts: 0, errors: 0, first_error: None }
    }
}

impl Plan {
    /// Spreads the callers over `connections`. If `interrupt` comes first, it only deletes the keys.
    pub async fn run<T: Target>(
        &self,
        connections: &[T],
        interrupt: impl Future<Output = ()>,
    ) -> Result<Report> {
        let (keys, target) = (Keys::new(self.keys, self.value_bytes)?, &connections[0]);
        let work = async {
            let batch_keys = (PART_BYTES / self.value_bytes).clamp(1, PART_KEYS);
            keys.load(connections, batch_keys, 2).await.context("cannot load the keys")?;
            let report =
                keys.measure(connections, self.workload, self.callers, self.duration, None).await?;
            let sum = keys.sum(target).await;
            sum.and_then(|sum| self.workload.check_sum(sum, report.operations, report.errors))
                .context("the data is wrong, or cannot be read")?;
            Ok(report)
        };
        let report = tokio::select! {
            report = work => report,
            () = interrupt => Err(anyhow::anyhow!("interrupted")),
        };
        let (mut deleted, data) = (Ok(()), &keys.0);
        for part in keys.parts() {
            deleted = target.delete(&data.key(part.start), &data.key(part.end)).await;
            if deleted.is_err() {
                break;
            }
        }
        let left =
            || format!("cannot delete the keys that start like {}", data.key(0).escape_ascii());
        match (report, deleted) {
            (report, Ok(())) => report,
            (Ok(_), Err(error)) => Err(error.context(left())),
            (Err(error), Err(_)) => Err(error.context(left())),
        }
    }
}

/// A set of keys under a prefix of their own, on which any number of measurements can run.
pub struct Keys(Arc<Data>);

impl Keys {
    pub fn new(keys: usize, value_bytes: usize) -> Result<Self> {
        ensure!(keys >= 2 && value_bytes >= NUMBER_BYTES, "too few keys, or too short values");
        Ok(Self(Arc::new(Data::new(keys, value_bytes)?)))
    }

    /// Likewise, with random names, which are loaded in no order.
    pub fn random(keys: usize, value_bytes: usize) -> Result<Self> {
        let data = Arc::into_inner(Self::new(keys, value_bytes)?.0).expect("it has one owner");
        Ok(Self(Arc::new(data.with_random_names())))
    }

    /// Every key, in order, and then one that is past them all.
    pub fn names(&self) -> impl Iterator<Item = Bytes> {
        (0..=self.0.keys).map(|number| self.0.key(number))
    }

    fn parts(&self) -> impl Iterator<Item = std::ops::Range<usize>> + use<> {
        let (keys, size) = (self.0.keys, (PART_BYTES / self.0.value_bytes).clamp(1, PART_KEYS));
        (0..keys).step_by(size).map(move |start| start..keys.min(start + size))
    }

    /// Writes every key, each with a value of its own. An operation in the report is one key, and a
    /// latency is that of a batch.
    pub async fn load<T: Target>(
        &self,
        connections: &[T],
        batch_keys: usize,
        callers: usize,
    ) -> Result<Report> {
        let mut order = Vec::from_iter(0..self.0.keys);
        if self.0.is_random {
            order.shuffle(&mut SmallRng::seed_from_u64(0));
        }
        let (start, next, order) = (Instant::now(), Arc::new(AtomicUsize::new(0)), Arc::new(order));
        let caller = |(target, seed): (&T, u64)| {
            let (target, data) = (target.clone(), self.0.clone());
            let (next, order) = (next.clone(), order.clone());
            async move {
                let (mut tally, mut rng) = (Tally::new(), SmallRng::seed_from_u64(seed));
                while let first = next.fetch_add(batch_keys, Relaxed)
                    && first < data.keys
                {
                    let numbers = order[first..data.keys.min(first + batch_keys)].iter();
                    let entries: Vec<_> =
                        numbers.map(|&key| (data.key(key), data.value(&mut rng))).collect();
                    let began = Instant::now();
                    target.load(&entries).await?;
                    tally
                        .latencies_us
                        .record_n(began.elapsed().as_micros() as u64, entries.len() as u64)?;
                }
                Ok(tally)
            }
        };
        let tallies = connections.iter().cycle().take(callers).zip(0..).map(caller).collect();
        report(Workload::Put, start, tallies).await
    }

    /// Keeps the callers busy for `duration`, or has them make `per_second` calls between them.
    pub async fn measure<T: Target>(
        &self,
        connections: &[T],
        workload: Workload,
        callers: usize,
        duration: Duration,
        per_second: Option<u32>,
    ) -> Result<Report> {
        self.measure_until(connections, workload, callers, sleep(duration), per_second).await
    }

    /// Likewise, until `end` completes.
    pub async fn measure_until<T: Target>(
        &self,
        connections: &[T],
        workload: Workload,
        callers: usize,
        end: impl Future<Output = ()>,
        per_second: Option<u32>,
    ) -> Result<Report> {
        let (start, first_seed) = (Instant::now(), rand::random::<u32>());
        let has_ended = Arc::new(AtomicBool::new(false));
        let caller = |(target, number): (&T, u32)| {
            let (target, data, has_ended) = (target.clone(), self.0.clone(), has_ended.clone());
            // Else a measurement would find cached the very keys that the last one used.
            let mut rng = SmallRng::seed_from_u64(u64::from(first_seed) << 32 | u64::from(number));
            let gap = per_second.map(|calls| Duration::from_secs(1) / calls);
            async move {
                let mut tally = Tally::new();
                let mut began = gap.map_or_else(Instant::now, |gap| start + gap * number);
                while !has_ended.load(Relaxed) {
                    if gap.is_some() {
                        sleep_until(began).await;
                    }
                    match workload.operate(&target, &data, &mut rng).await {
                        Ok(conflicts) => {
                            tally.conflicts += conflicts;
                            tally.latencies_us.record(began.elapsed().as_micros() as u64)?;
                        }
                        Err(error) => {
                            tally.errors += 1;
                            tally.first_error.get_or_insert_with(|| format!("{error:#}"));
                            sleep(PAUSE_AFTER_ERROR).await;
                        }
                    }
                    began = gap.map_or_else(Instant::now, |gap| began + gap * callers as u32);
                }
                Ok(tally)
            }
        };
        let tallies = connections.iter().cycle().take(callers).zip(0..).map(caller).collect();
        end.await;
        has_ended.store(true, Relaxed);
        report(workload, start, tallies).await
    }

    /// The sum of the values' numbers. It fails if a key is missing.
    pub async fn sum(&self, target: &impl Target) -> Result<i64> {
        let (data, mut sum) = (&self.0, 0);
        for part in self.parts() {
            let values =
                target.scan(&data.key(part.start), &data.key(part.end), part.len()).await?;
            ensure!(values.len() == part.len(), "keys are missing");
            sum += values.iter().map(|value| number(value)).sum::<Result<i64>>()?;
        }
        Ok(sum)
    }
}

async fn report(
    workload: Workload,
    start: Instant,
    mut tallies: JoinSet<Result<Tally>>,
) -> Result<Report> {
    let (callers, mut all) = (tallies.len(), Tally::new());
    while let Some(tally) = tallies.join_next().await {
        let tally = tally??;
        all.latencies_us.add(tally.latencies_us)?;
        all.conflicts += tally.conflicts;
        all.errors += tally.errors;
        all.first_error = all.first_error.or(tally.first_error);
    }
    let (seconds, latencies) = (start.elapsed().as_secs_f64(), all.latencies_us);
    Ok(Report {
        workload,
        callers,
        seconds,
        operations: latencies.len(),
        ops_per_second: (latencies.len() as f64 / seconds).round(),
        p50_us: latencies.value_at_quantile(0.5),
        p99_us: latencies.value_at_quantile(0.99),
        p999_us: latencies.value_at_quantile(0.999),
        max_us: latencies.max(),
        conflicts: all.conflicts,
        errors: all.errors,
        first_error: all.first_error,
    })
}
