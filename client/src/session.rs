//! A lease that renews itself.

use std::{fmt, sync::Arc, time::Duration};

use neap_proto::{Error, ErrorKind, Result};
use tokio::{
    sync::{oneshot, watch},
    time::{Instant, sleep, sleep_until},
};

use crate::{Client, transport::is_transient};

pub(crate) const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// A lease that is renewed in the background, four times in each TTL. It is what [locks](Session::lock) and
/// [elections](Session::campaign) are held on.
///
/// Clones share it. When the last clone and the last lock are dropped, the lease is revoked in the background.
///
/// ```no_run
/// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
/// let session = db.session(std::time::Duration::from_secs(10)).await?;
/// db.put_with_lease("workers/7", "10.0.0.7:80", session.lease()).await?;
/// eprintln!("stopping: {}", session.lost().await);
/// session.close().await
/// # }
/// ```
#[derive(Clone)]
pub struct Session {
    pub(crate) client: Client,
    lease: u64,
    pub(crate) standing: Standing,
    /// The renewals end when it is dropped.
    _open: Arc<oneshot::Sender<()>>,
}

/// What is known of a session's lease: until when it is sure to last, or why it has ended.
#[derive(Clone)]
pub(crate) struct Standing(watch::Sender<Result<Instant>>);

/// A fifth of the TTL is left for the owner to stop in, and for clocks that run at different rates.
fn sure_until(sent: Instant, ttl: Duration) -> Instant {
    sent + ttl - ttl / 5
}

impl Client {
    /// Grants a lease with this TTL, and keeps it alive.
    pub async fn session(&self, ttl: Duration) -> Result<Session> {
        let sent = Instant::now();
        let lease = self.grant_lease(ttl).await?;
        let standing = Standing(watch::Sender::new(Ok(sure_until(sent, ttl))));
        let (open, dropped) = oneshot::channel();
        let (client, shared) = (self.clone(), standing.clone());
        tokio::spawn(async move {
            tokio::select! {
                error = renew(&client, lease, ttl, sent, &shared) => shared.end(error),
                _ = shared.ended() => {}
                _ = dropped => drop(revoke(&client, lease, &shared).await),
            }
        });
        Ok(Session { client: self.clone(), lease, standing, _open: open.into() })
    }
}

/// Returns only when the cluster has refused a renewal.
async fn renew(
    client: &Client,
    lease: u64,
    ttl: Duration,
    mut sent: Instant,
    standing: &Standing,
) -> Error {
    // A node that hangs must leave time to try the others.
    let client = client.with_timeout(client.timeout.min(ttl / 2));
    loop {
        sleep_until(sent + ttl / 4).await;
        let began = Instant::now();
        match client.renew_lease(lease).await {
            Ok(_) => {
                sent = began;
                standing.0.send_if_modified(|state| {
                    state.as_mut().map(|until| *until = sure_until(sent, ttl)).is_ok()
                });
            }
            Err(error) if is_transient(&error) || error.kind() == ErrorKind::Internal => {
                sleep(RETRY_PAUSE).await
            }
            Err(error) => return error,
        }
    }
}

async fn revoke(client: &Client, lease: u64, standing: &Standing) -> Result<()> {
    standing.end(Error::expired(format!("the session of lease {lease} was closed")));
    match client.revoke_lease(lease).await {
        Err(error) if error.kind() != ErrorKind::Expired => Err(error),
        _ => Ok(()),
    }
}

impl Standing {
    fn end(&self, why: Error) {
        self.0.send_if_modified(|state| {
            let was_open = state.is_ok();
            if was_open {
                *state = Err(why);
            }
            was_open
        });
    }

    /// Waits until the lease has ended for certain, or its renewals have.
    pub async fn ended(&self) -> Error {
        let mut states = self.0.subscribe();
        let state = states.wait_for(Result::is_err).await.expect("the sender is part of `self`");
        state.clone().expect_err("it was waited for")
    }

    /// Waits until the lease is sure to last a while yet.
    pub async fn live(&self) -> Result<()> {
        let mut states = self.0.subscribe();
        let is_settled =
            |state: &Result<Instant>| !state.as_ref().is_ok_and(|until| *until <= Instant::now());
        states.wait_for(is_settled).await.expect("the sender is part of `self`").clone().map(drop)
    }
}

impl Session {
    /// The lease's id.
    pub fn lease(&self) -> u64 {
        self.lease
    }

    /// Whether the lease is sure not to have lapsed. After an outage it may be so again: the session keeps trying.
    pub fn is_live(&self) -> bool {
        self.standing.0.borrow().as_ref().is_ok_and(|until| Instant::now() < *until)
    }

    /// Waits until the session is not [live](Self::is_live), and says why. If renewals go unanswered, that is a fifth
    /// of the TTL before the cluster could let the lease lapse.
    pub async fn lost(&self) -> Error {
        while self.is_live() {
            let Ok(until) = self.standing.0.borrow().clone() else { break };
            tokio::select! {
                () = sleep_until(until) => {}
                _ = self.standing.ended() => {}
            }
        }
        let unanswered = || {
            Error::expired(format!(
                "lease {} may have lapsed: no renewal was answered in time",
                self.lease
            ))
        };
        self.standing.0.borrow().clone().err().unwrap_or_else(unanswered)
    }

    /// Revokes the lease, which deletes its keys and so releases its locks. If that fails, the lease lapses.
    pub async fn close(self) -> Result<()> {
        revoke(&self.client, self.lease, &self.standing).await
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("lease", &self.lease).finish_non_exhaustive()
    }
}
