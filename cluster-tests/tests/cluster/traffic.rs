//! Calls from Rust clients with default settings, of which not one may fail.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use neap_client::Client;
use neap_cluster_tests::{wait_for, within_patience};
use tokio::task::JoinSet;

/// Leaves the CPU to the nodes, which would otherwise be late for no fault of their own.
const PAUSE: Duration = Duration::from_millis(5);

pub struct Traffic {
    progress: Arc<Progress>,
    callers: JoinSet<Result<()>>,
}

#[derive(Default)]
struct Progress {
    rounds: AtomicUsize,
    /// Set to finish, or by a caller whose call has failed.
    stop: AtomicBool,
}

impl Traffic {
    /// Starts three callers, which begin on different endpoints as far as there are any.
    pub async fn start(mut endpoints: Vec<String>) -> Result<Self> {
        let (progress, mut callers) = (Arc::<Progress>::default(), JoinSet::new());
        for caller in 0..3 {
            endpoints.rotate_left(1);
            let (db, progress) = (neap_client::connect(&endpoints).await?, progress.clone());
            callers.spawn(async move {
                let called = call(db, format!("traffic/{caller}"), &progress).await;
                called.inspect_err(|_| progress.stop.store(true, Relaxed))
            });
        }
        Ok(Self { progress, callers })
    }

    /// Waits for some more calls. After a failed one it returns at once, and `finish` reports it.
    pub async fn flow(&self) {
        let goal = self.progress.rounds.load(Relaxed) + 15;
        wait_for("more calls", async || {
            ensure!(self.progress.rounds.load(Relaxed) >= goal || self.progress.stop.load(Relaxed));
            Ok(())
        })
        .await
    }

    pub async fn finish(self) -> Result<()> {
        self.flow().await;
        self.progress.stop.store(true, Relaxed);
        within_patience("the callers to finish", self.callers.join_all())
            .await
            .into_iter()
            .collect()
    }
}

/// Grows a key of its own by one byte a round, so that a lost or doubled commit shows.
async fn call(db: Client, key: String, progress: &Progress) -> Result<()> {
    let mut length = db.get(&key).await?.unwrap_or_default().len();
    while !progress.stop.load(Relaxed) {
        let append = async {
            let txn = db.begin().await?;
            let value = txn.get(&key).await?.unwrap_or_default();
            txn.put(&key, [&value[..], b"x"].concat())?;
            txn.commit().await
        };
        append.await.context("a transaction failed")?;
        length += 1;
        db.put(format!("{key}/{length}"), "value").await.context("a put failed")?;
        let found = db.get(&key).await.context("a get failed")?.unwrap_or_default().len();
        ensure!(found == length, "{key} shows {found} of {length} commits");
        progress.rounds.fetch_add(1, Relaxed);
        tokio::time::sleep(PAUSE).await;
    }
    Ok(())
}
