//! Tries a call again while the cluster is unavailable.

use std::time::Duration;

use neap_proto::{Error, Result};
use tokio::time::{Instant, sleep};

/// How long to wait before trying again when there is no leader to be had.
pub(crate) const RETRY_DELAY: Duration = Duration::from_millis(10);

/// Tries `attempt` until it gives anything but *unavailable*, or time is up.
pub(crate) async fn retry<T, F>(deadline: Instant, attempt: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let mut last = Error::unavailable("the cluster did not answer in time");
    loop {
        match tokio::time::timeout_at(deadline, attempt()).await {
            Ok(Err(error)) if error.kind() == neap_proto::ErrorKind::Unavailable => last = error,
            Ok(result) => return result,
            Err(_) => return Err(last),
        }
        if Instant::now() + RETRY_DELAY >= deadline {
            return Err(last);
        }
        sleep(RETRY_DELAY).await;
    }
}

pub(crate) fn time_left(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now())
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[tokio::test]
    async fn only_unavailability_is_tried_again() {
        let attempts = Cell::new(0);
        let attempt = || async {
            match attempts.replace(attempts.get() + 1) {
                ..2 => Err::<(), _>(Error::unavailable("no leader")),
                _ => Err(Error::invalid("bad")),
            }
        };
        let result = retry(Instant::now() + Duration::from_secs(60), attempt).await;
        assert_eq!((result, attempts.get()), (Err(Error::invalid("bad")), 3));
    }

    #[tokio::test]
    async fn the_last_reason_outlives_the_deadline() {
        let refused = || async { Err::<(), _>(Error::unavailable("no leader")) };
        assert_eq!(
            retry(Instant::now() + 3 * RETRY_DELAY, refused).await,
            Err(Error::unavailable("no leader"))
        );
    }
}
