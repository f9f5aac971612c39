//! Decides when the state is checkpointed, and how fast.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use crate::{
    host::{blocking, pause},
    mvcc::Store,
    replica::Replica,
};

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The least and the most time between checkpoints, while there is room for more dirty pages.
const CHECKPOINT_INTERVAL: std::ops::RangeInclusive<f64> = 2.0..=60.0;
/// Between those, checkpoints are spaced to write this much a second on average. The longer a page stays
/// dirty, the more writes share the cost of storing it.
const MEAN_CHECKPOINT_BYTES_PER_S: f64 = (4 << 20) as f64;
/// A checkpoint writes no faster than this, unless something is waiting, so that the log's syncs get their turn.
const CHECKPOINT_BYTES_PER_S: f64 = (12 << 20) as f64;
/// From this [urgency](Store::urgency) on, a checkpoint begins at once,
const DUE_AT: f64 = 0.9;
/// and from this one on, the work under way hurries, so that it is over by then.
const HURRY_AT: f64 = 0.45;

pub(crate) async fn write_checkpoints(replica: Arc<Replica>) -> crate::Error {
    let (mut last, mut more_garbage) = (Instant::now(), false);
    loop {
        if !more_garbage {
            sleep(CHECK_INTERVAL).await;
        }
        let store = replica.store();
        let interval = match store.has_changed() {
            true => store.dirty_bytes() as f64 / MEAN_CHECKPOINT_BYTES_PER_S,
            false => f64::MAX,
        };
        let interval = interval.clamp(*CHECKPOINT_INTERVAL.start(), *CHECKPOINT_INTERVAL.end());
        let due = last.elapsed().as_secs_f64() >= interval || store.urgency() >= DUE_AT;
        let due = due || replica.needs_checkpoint();
        if due {
            last = Instant::now();
        }
        let work = move || match due {
            true => store.paced_checkpoint(pace(&store)).map(|()| true),
            false => store.remove_garbage_step(pace(&store)),
        };
        match blocking(work).await {
            Ok(more) => more_garbage = more,
            Err(error) => {
                return crate::Error::fault(format!("cannot write to the engine: {error}"));
            }
        }
    }
}

/// Pauses, as it is told of each piece of work, for as long as keeps to [`CHECKPOINT_BYTES_PER_S`].
fn pace(store: &Store) -> impl FnMut(usize) {
    const PAUSE_EVERY_BYTES: usize = 128 << 10;
    let (mut since, mut bytes) = (std::time::Instant::now(), 0);
    move |page_bytes| {
        bytes += page_bytes;
        if bytes >= PAUSE_EVERY_BYTES {
            if store.urgency() < HURRY_AT && !store.is_checkpoint_awaited() {
                let share = Duration::from_secs_f64(bytes as f64 / CHECKPOINT_BYTES_PER_S);
                pause(share.saturating_sub(since.elapsed()));
            }
            (since, bytes) = (std::time::Instant::now(), 0);
        }
    }
}
