//! Leadership transfer: when an operator asks for it, when the leader is sick, and before it stops.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use neap_proto::{Error, Result};
use tokio::time::{Instant, sleep, timeout_at};

use super::{gossip::Gossip, health::Health, retry::retry};
use crate::{NodeId, raft::Raft};

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// How long a leader that is told to stop tries to hand over first.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(derive_new::new)]
pub(crate) struct Leadership {
    raft: Arc<Raft>,
    health: Arc<Health>,
    gossip: Arc<Gossip>,
}

impl Leadership {
    /// Gives up the lead whenever this node is sick and the others can do without it.
    pub async fn run(self: Arc<Self>) -> crate::Error {
        loop {
            sleep(CHECK_INTERVAL).await;
            if self.raft.cluster.view().is_leader() && self.health.check_not_sidelined().is_err() {
                match self.transfer(None, Instant::now() + self.raft.vitals.stall_limit).await {
                    Ok(leader) => tracing::warn!(to = %leader, "gave up the lead, being sick"),
                    Err(error) => tracing::debug!(%error, "cannot give up the lead"),
                }
            }
        }
    }

    /// Hands the lead to `to`, or to the voter that is furthest along, and returns the new leader.
    pub async fn transfer(&self, to: Option<NodeId>, deadline: Instant) -> Result<NodeId> {
        self.raft.consensus.check_leading()?;
        let mut view = self.raft.cluster.watch_view();
        let voters = view.borrow().voters.clone();
        match to {
            Some(id) if !voters.contains(&id) => {
                return Err(Error::invalid(format!("node {id} is not a voter")));
            }
            None if voters.len() == 1 => {
                return Err(Error::invalid("there is no other voter to lead"));
            }
            _ => {}
        }
        let is_fit = |id: NodeId| {
            id != self.raft.cluster.id && to.is_none_or(|to| to == id) && self.health.is_sound(id)
        };
        let is_enough = |synced: &BTreeSet<NodeId>| {
            let mut fit = voters.iter().filter(|&&id| is_fit(id)).peekable();
            fit.peek().is_none() || fit.any(|id| synced.contains(id))
        };
        let synced = self.raft.prove_syncs(is_enough).await;
        for id in synced.into_iter().filter(|id| voters.contains(id)) {
            if self.gossip.exchange_reports(id).await.is_ok() && is_fit(id) {
                self.raft.transfer_leadership(id).await?;
                let changed = timeout_at(
                    deadline,
                    view.wait_for(|view| {
                        view.leader.is_some_and(|new| new != self.raft.cluster.id)
                    }),
                );
                let leader = changed.await.ok().and_then(|view| view.ok()?.leader);
                return leader
                    .filter(|&new| to.is_none_or(|to| to == new))
                    .ok_or_else(|| Error::unavailable(format!("node {id} did not take over")));
            }
        }
        Err(Error::unavailable(match to {
            Some(id) => format!("node {id} cannot lead: it is sick, down or behind"),
            None => "no other voter is up and caught up".into(),
        }))
    }

    /// Spares the cluster an election timeout, if this node leads and another can.
    pub async fn step_down_before_stopping(&self) {
        let deadline = Instant::now() + TRANSFER_TIMEOUT;
        // A voter that is merely behind is worth waiting for; one that is down is not.
        let worth_trying = || {
            let view = self.raft.cluster.view();
            view.is_leader()
                && view
                    .voters
                    .iter()
                    .any(|&id| id != self.raft.cluster.id && self.health.is_sound(id))
        };
        let transfer = || async {
            if worth_trying() { self.transfer(None, deadline).await.map(drop) } else { Ok(()) }
        };
        if let Err(error) = retry(deadline, transfer).await {
            tracing::info!("stopping without handing over: {error}");
        }
    }
}
