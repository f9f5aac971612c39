//! One run: load the keys, keep the callers busy, check the data, and delete it.
//!
//! Each caller makes its next call when its last is answered, so latencies are those of a closed loop.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use hdrhistogram::Histogram;
use rand::{SeedableRng, rngs::SmallRng};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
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
        ensure!(
            self.keys >= 2 && self.value_bytes >= NUMBER_BYTES,
            "too few keys, or too short values"
        );
        let (data, target) = (Arc::new(Data::new(self.keys, self.value_bytes)?), &connections[0]);
        let work = async {
            self.load(target, &data).await.context("cannot load the keys")?;
            let report = self.measure(connections, &data).await?;
            self.check(target, &data, &report)
                .await
                .context("the data is wrong, or cannot be read")?;
            Ok(report)
        };
        let report = tokio::select! {
            report = work => report,
            () = interrupt => Err(anyhow::anyhow!("interrupted")),
        };
        let mut deleted = Ok(());
        for part in self.parts() {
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

    fn parts(&self) -> impl Iterator<Item = std::ops::Range<usize>> + use<> {
        let (keys, size) = (self.keys, (PART_BYTES / self.value_bytes).clamp(1, PART_KEYS));
        (0..keys).step_by(size).map(move |start| start..keys.min(start + size))
    }

    async fn load(&self, target: &impl Target, data: &Data) -> Result<()> {
        let value = data.value(&mut SmallRng::seed_from_u64(0));
        let load = |part: std::ops::Range<usize>| {
            let (keys, value) = (part.map(|key| data.key(key)).collect::<Vec<_>>(), &value);
            async move { target.load(&keys, value).await }.boxed()
        };
        stream::iter(self.parts()).map(load).buffered(2).try_collect().await
    }

    async fn measure<T: Target>(&self, connections: &[T], data: &Arc<Data>) -> Result<Report> {
        let (start, workload) = (Instant::now(), self.workload);
        let end = start + self.duration;
        let callers =
            connections.iter().cycle().take(self.callers).zip(0..).map(|(target, seed)| {
                let (target, data, mut rng) =
                    (target.clone(), data.clone(), SmallRng::seed_from_u64(seed));
                async move {
                    let (mut tally, mut began) = (Tally::new(), Instant::now());
                    while began < end {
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
                        began = Instant::now();
                    }
                    anyhow::Ok(tally)
                }
            });
        let mut all = Tally::new();
        for tally in callers.collect::<JoinSet<_>>().join_all().await {
            let tally = tally?;
            all.latencies_us.add(tally.latencies_us)?;
            all.conflicts += tally.conflicts;
            all.errors += tally.errors;
            all.first_error = all.first_error.or(tally.first_error);
        }
        let (seconds, latencies) = (start.elapsed().as_secs_f64(), all.latencies_us);
        Ok(Report {
            workload,
            callers: self.callers,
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

    async fn check(&self, target: &impl Target, data: &Data, report: &Report) -> Result<()> {
        let mut sum = 0;
        for part in self.parts() {
            let values =
                target.scan(&data.key(part.start), &data.key(part.end), part.len()).await?;
            ensure!(values.len() == part.len(), "keys are missing");
            sum += values.iter().map(|value| number(value)).sum::<Result<i64>>()?;
        }
        self.workload.check_sum(sum, report.operations, report.errors)
    }
}
