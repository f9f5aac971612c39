//! Adds, promotes and removes members, and moves the lead.
//!
//! The leader decides, one voter at a time. Every change can be repeated, so any node retries it
//! until the leader of the day confirms it.

use std::time::Duration;

use neap_proto::{
    Error, Result,
    v1::{ChangeMembersRequest, change_members_request::Change},
};
use tokio::time::{Instant, timeout_at};

use super::{Node, retry};
use crate::{
    NodeId,
    config::split_address,
    pb::call,
    raft::{Member, Roster},
};

/// How long a leader that is told to stop tries to hand over first.
const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(3);

impl Node {
    /// Returns the leader after the change.
    pub async fn change_members(
        &self,
        request: ChangeMembersRequest,
        deadline: Instant,
    ) -> Result<NodeId> {
        let here =
            || async { self.change_members_here(request.clone(), deadline).await.map(NodeId::get) };
        Ok(self
            .ask_leader(call::Kind::ChangeMembers(request.clone()), here, deadline)
            .await?
            .into())
    }

    pub(super) async fn change_members_here(
        &self,
        request: ChangeMembersRequest,
        deadline: Instant,
    ) -> Result<NodeId> {
        let change = request.change.ok_or_else(|| Error::invalid("the request names no change"))?;
        match change {
            Change::Add(add) => {
                self.raft
                    .change_members(|roster| self.add(roster, add.id.into(), add.peer_address))
                    .await?
            }
            Change::Promote(id) => {
                self.probe_members().await;
                self.raft.change_members(|roster| self.promote(roster, id.into())).await?
            }
            Change::Remove(id) => {
                self.probe_members().await;
                self.raft.change_members(|roster| self.remove(roster, id.into())).await?;
                if id == self.id.get() {
                    self.hand_over(None, deadline).await?;
                    return Err(Error::unavailable(
                        "the leader has handed over, so that it can be removed",
                    ));
                }
            }
            Change::TransferLeader(id) if id != self.id.get() => {
                return self.hand_over(Some(id.into()), deadline).await;
            }
            Change::StepDown(id) if id == self.id.get() => {
                return self.hand_over(None, deadline).await;
            }
            Change::TransferLeader(_) | Change::StepDown(_) => {
                self.raft.read_index(None).await.map(drop)?
            }
        }
        Ok(self.id)
    }

    fn add(&self, roster: &mut Roster, id: NodeId, address: String) -> Result<()> {
        split_address("the peer address", &address)
            .map_err(|error| Error::invalid(error.to_string()))?;
        let same =
            |(other, member): &(&NodeId, &Member)| **other == id || member.address == address;
        match roster.members.iter().find(same) {
            _ if id.get() == 0 => Err(Error::invalid("a node id must be above 0")),
            _ if self.raft.is_retired(id) => Err(Error::invalid(format!(
                "node {id} was removed, and an id is never used again: choose a new one"
            ))),
            Some((other, member)) if *other == id && member.address == address => Ok(()),
            Some((other, member)) => Err(Error::invalid(format!(
                "node {other} is a member already, at {}: choose another id and address, or remove it first",
                member.address
            ))),
            None => {
                roster.members.insert(id, Member { address, instance: 0 });
                Ok(())
            }
        }
    }

    fn promote(&self, roster: &mut Roster, id: NodeId) -> Result<()> {
        if !roster.members.contains_key(&id) {
            return Err(not_a_member(id));
        }
        if !roster.voters.insert(id) {
            return Ok(());
        }
        let progress = self.raft.progress(self.config.election_timeout);
        match progress.get(&id).filter(|_| !self.reports.is_unreachable(id)) {
            Some(progress) if progress.is_caught_up() => {
                self.check_quorum(roster, format!("promoting node {id}"))
            }
            Some(progress) => Err(Error::unavailable(format!(
                "node {id} is still {} entries behind",
                progress.lag
            ))),
            None => Err(Error::unavailable(format!(
                "node {id} is not running, or is still receiving the data"
            ))),
        }
    }

    /// For the leader itself it only checks: another leader has to make the change.
    fn remove(&self, roster: &mut Roster, id: NodeId) -> Result<()> {
        let mut without = roster.clone();
        if without.members.remove(&id).is_none() {
            return if self.raft.is_retired(id) { Ok(()) } else { Err(not_a_member(id)) };
        }
        if without.voters.remove(&id) {
            self.check_quorum(&without, format!("removing node {id}"))?;
        }
        if id != self.id {
            *roster = without;
        }
        Ok(())
    }

    fn check_quorum(&self, roster: &Roster, change: String) -> Result<()> {
        let live = self.raft.progress(2 * self.config.election_timeout);
        let up: Vec<_> =
            roster.voters.iter().filter(|&&id| !self.reports.is_unreachable(id)).collect();
        let following = up.iter().filter(|id| live.contains_key(id)).count();
        let (up, voters) = (up.len(), roster.voters.len());
        if following > voters / 2 {
            return Ok(());
        }
        // A new leader has yet to hear how far its followers are, and that is worth waiting for.
        if up > voters / 2 {
            return Err(Error::unavailable(format!(
                "{change} has to wait: only {following} of the {voters} voters after it follow the leader"
            )));
        }
        Err(Error::invalid(format!(
            "{change} would lose the quorum: {up} of the {voters} voters after it would be up. Bring the \
             others back or remove them first"
        )))
    }

    /// Finds out who answers right now: a node that died a moment ago still has a fresh heartbeat.
    pub(super) async fn probe_members(&self) {
        futures::future::join_all(self.others().into_iter().map(|id| self.exchange_reports(id)))
            .await;
    }

    /// Hands the lead to `to`, or to the voter that is furthest along, and returns the new leader.
    async fn hand_over(&self, to: Option<NodeId>, deadline: Instant) -> Result<NodeId> {
        self.raft.check_leading()?;
        let mut view = self.raft.watch_view();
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
        let mut fit: Vec<_> =
            self.raft.progress(self.config.election_timeout).into_iter().collect();
        fit.retain(|(id, progress)| {
            *id != self.id
                && voters.contains(id)
                && to.is_none_or(|to| to == *id)
                && progress.is_caught_up()
        });
        fit.sort_by_key(|(_, progress)| progress.lag);
        for (id, _) in fit {
            if self.exchange_reports(id).await.is_ok() {
                self.raft.hand_over(id).await?;
                let changed = timeout_at(
                    deadline,
                    view.wait_for(|view| view.leader.is_some_and(|new| new != self.id)),
                );
                let leader = changed.await.ok().and_then(|view| view.ok()?.leader);
                return leader
                    .filter(|&new| to.is_none_or(|to| to == new))
                    .ok_or_else(|| Error::unavailable(format!("node {id} did not take over")));
            }
        }
        Err(Error::unavailable(match to {
            Some(id) => format!("node {id} cannot lead: it is down or behind"),
            None => "no other voter is up and caught up".into(),
        }))
    }

    /// Spares the cluster an election timeout, if this node leads and another can.
    pub async fn step_down_before_stopping(&self) {
        let deadline = Instant::now() + HAND_OVER_TIMEOUT;
        // A voter that is merely behind is worth waiting for; one that is down is not.
        let worth_trying = || {
            let view = self.raft.view();
            view.is_leader()
                && view.voters.iter().any(|&id| id != self.id && !self.reports.is_unreachable(id))
        };
        let hand_over = || async {
            if worth_trying() { self.hand_over(None, deadline).await.map(drop) } else { Ok(()) }
        };
        if let Err(error) = retry(deadline, hand_over).await {
            tracing::info!("stopping without handing over: {error}");
        }
    }
}

fn not_a_member(id: NodeId) -> Error {
    Error::invalid(format!("node {id} is not a member; `neap member list` shows them"))
}
