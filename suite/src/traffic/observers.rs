//! Follows the workloads from outside their transactions: by watching them, and by backing them up.

use std::{ops::Range, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail};
use futures::{StreamExt, TryStreamExt};
use neap_client::{Backup, Client, Error, ErrorKind, Isolation, KeyRange, Timestamp};
use tokio::time::sleep;

use super::{Shared, value};
use crate::history::{Kind, Outcome, Record, Scan, Step, Watched};

pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(100);
const BACKUP_PAUSE: Duration = Duration::from_secs(3);

pub(super) fn is_from_a_fault(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Busy | ErrorKind::Expired)
}

pub(super) fn relative(workload: &str, key: &[u8]) -> Result<String> {
    let key = str::from_utf8(key)?.strip_prefix(workload).and_then(|key| key.strip_prefix('/'));
    Ok(key.context("a key is outside the range asked for")?.into())
}

/// Watches `keys` of one workload until it has passed the end of the run, beginning again whenever it expires.
pub(super) async fn watch(
    shared: Arc<Shared>,
    workload: &'static str,
    keys: Range<String>,
    client: usize,
) -> Result<Vec<Watched>> {
    let range =
        || KeyRange::new(format!("{workload}/{}", keys.start), format!("{workload}/{}", keys.end));
    let mut all = Vec::new();
    loop {
        let mut watch = match shared.clients.get(client).watch(range()).await {
            Ok(watch) => watch,
            Err(error) if is_from_a_fault(&error) => {
                sleep(RETRY_PAUSE).await;
                continue;
            }
            Err(error) => bail!("cannot watch {workload}: {error:?}"),
        };
        let (after, mut commits) = (watch.position(), Vec::new());
        let ended = |at: Timestamp| shared.end.get().is_some_and(|(end, _)| at >= *end);
        while !ended(watch.position())
            && let Some(next) = watch.next().await
        {
            match next {
                Ok(commit) if commit.events.is_empty() => {}
                Ok(commit) => {
                    let mut revisions = commit
                        .events
                        .iter()
                        .map(|event| event.revision)
                        .filter(|&known| known != 0);
                    revisions.try_for_each(|revision| {
                        shared.timeline.lock().learn(revision, commit.timestamp)
                    })?;
                    let events = commit.events.iter().map(|event| {
                        Ok((
                            relative(workload, &event.key)?,
                            event.value.as_deref().map(value::text).transpose()?,
                        ))
                    });
                    commits.push((commit.timestamp, events.collect::<Result<_>>()?));
                }
                // The members that this client knows may all have been replaced.
                Err(error) if is_from_a_fault(&error) => {
                    match shared.clients.get(client).watch_after(range(), watch.position()).await {
                        Ok(resumed) => watch = resumed,
                        // The old watch may have no node left to tell it so.
                        Err(error) if error.kind() == ErrorKind::Expired => break,
                        Err(error) if is_from_a_fault(&error) => {}
                        Err(error) => bail!("cannot resume the watch of {workload}: {error:?}"),
                    }
                }
                Err(error) => bail!("the watch of {workload} failed: {error:?}"),
            }
        }
        all.push(Watched {
            workload,
            keys: keys.clone(),
            only_changes: false,
            after,
            through: watch.position(),
            commits,
        });
        if ended(watch.position()) {
            return Ok(all);
        }
    }
}

/// Backs up again and again to one file, which a failure must leave whole. Returns when the last
/// success was under way.
pub(super) async fn back_up(
    shared: Arc<Shared>,
    path: PathBuf,
) -> Result<(PathBuf, Range<Duration>)> {
    let mut last = None;
    while !*shared.stop.borrow() {
        let (start, db) = (shared.began.elapsed(), shared.clients.get(0));
        match async { db.snapshot().await?.backup(&path, |_| ()).await }.await {
            Ok(_) => last = Some(start..shared.began.elapsed()),
            Err(error) if is_from_a_fault(&error) => {}
            Err(error) => bail!("a backup failed: {error:?}"),
        }
        tokio::time::timeout(BACKUP_PAUSE, shared.stop.subscribe().wait_for(|&stop| stop))
            .await
            .ok();
    }
    Ok((path, last.context("no backup succeeded")?))
}

/// Restores the backup to an empty cluster, and records what it holds as scans at the backup's timestamp.
pub(super) async fn restore(
    shared: &Shared,
    db: &Client,
    path: PathBuf,
    time: Range<Duration>,
) -> Result<()> {
    let backup = Backup::check(path, |_| ()).await?;
    db.restore(&backup, |_| ()).await?;
    for (workload, _) in &shared.workloads {
        let entries: Vec<_> =
            db.scan(KeyRange::prefix(format!("{}/", workload.name))).try_collect().await?;
        let found = entries
            .iter()
            .map(|entry| Ok((relative(workload.name, &entry.key)?, value::text(&entry.value)?)));
        let steps = vec![Step::Scan { scan: Scan::all(), found: found.collect::<Result<_>>()? }];
        shared.history.lock().push(Record {
            workload: workload.name,
            kind: Kind::Plain,
            isolation: Isolation::Serializable,
            time: time.clone(),
            snapshot: Some(backup.timestamp()),
            steps,
            outcome: Outcome::Read,
        });
    }
    Ok(())
}
