//! Adds, promotes and removes members, and moves the lead.
//!
//! The leader decides, one voter at a time. Every change can be repeated, so any node retries it
//! until the leader of the day confirms it.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use neap_proto::{
    Error, Result, text,
    v1::{ChangeMembersRequest, change_members_request::Change},
};
use tokio::time::Instant;

use super::{
    addresses::Addresses,
    gossip::Gossip,
    health::Health,
    leadership::Leadership,
    reports::Reports,
    router::{Leader, Router},
};
use crate::{
    NodeId,
    config::{is_wildcard, split_address},
    pb::{self, admission::Verdict, call},
    raft::{Member, Raft, Roster},
    replica::Replica,
};

/// A learner that lacks more entries than this is not worth waiting for yet. A busy leader is always a few ahead.
const CAUGHT_UP_ENTRIES: u64 = 64;
const ADMIT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(derive_new::new)]
#[allow(clippy::too_many_arguments)]
pub(crate) struct Members {
    raft: Arc<Raft>,
    replica: Arc<Replica>,
    router: Arc<Router>,
    reports: Arc<Reports>,
    health: Arc<Health>,
    addresses: Arc<Addresses>,
    gossip: Arc<Gossip>,
    leadership: Arc<Leadership>,
}

impl Members {
    /// Returns the leader after the change.
    pub async fn change(&self, request: ChangeMembersRequest, deadline: Instant) -> Result<NodeId> {
        let here = || self.change_here(request.clone(), deadline);
        self.router.ask_leader(call::Kind::ChangeMembers(request.clone()), here, deadline).await
    }

    pub async fn change_here(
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
                let synced = self.prove_voters(id.into(), true).await;
                self.raft.change_members(|roster| self.promote(roster, id.into(), &synced)).await?
            }
            Change::Remove(id) => {
                let synced = self.prove_voters(id.into(), false).await;
                self.raft.change_members(|roster| self.remove(roster, id.into(), &synced)).await?;
                if id == self.raft.cluster.id.get() {
                    self.leadership.transfer(None, deadline).await?;
                    return Err(Error::unavailable(
                        "the leader has handed over, so that it can be removed",
                    ));
                }
            }
            Change::TransferLeader(id) if id != self.raft.cluster.id.get() => {
                return self.leadership.transfer(Some(id.into()), deadline).await;
            }
            Change::StepDown(id) if id == self.raft.cluster.id.get() => {
                return self.leadership.transfer(None, deadline).await;
            }
            Change::TransferLeader(_) | Change::StepDown(_) => {
                self.raft.consensus.read_index(None).await.map(drop)?
            }
        }
        Ok(self.raft.cluster.id)
    }

    fn add(&self, roster: &mut Roster, id: NodeId, address: String) -> Result<()> {
        let (_, port) = split_address("the peer address", &address)
            .map_err(|error| Error::invalid(error.to_string()))?;
        if port == 0 || is_wildcard(&address) {
            return Err(Error::invalid(format!(
                "no node can be reached at {address}: give the new machine's name or address, and its peer port"
            )));
        }
        let in_use = |other: NodeId| self.addresses.peer_address(other).unwrap_or_default();
        let same = |(other, _): &(&NodeId, &Member)| **other == id || in_use(**other) == address;
        match roster.members.iter().find(same) {
            _ if id.get() == 0 => Err(Error::invalid("a node id must be above 0")),
            _ if self.replica.is_retired(id) => Err(Error::invalid(format!(
                "node {id} was removed, and an id is never used again: choose a new one"
            ))),
            Some((other, member))
                if *other == id && (member.address == address || in_use(id) == address) =>
            {
                Ok(())
            }
            Some((other, _)) => Err(Error::invalid(format!(
                "node {other} is a member already, at {}: choose another id and address, or remove it first",
                text::quote(in_use(*other).as_bytes())
            ))),
            None => {
                roster.members.insert(id, Member { address, instance: 0 });
                Ok(())
            }
        }
    }

    fn lag(&self, id: NodeId) -> u64 {
        self.raft
            .consensus
            .lags()
            .into_iter()
            .find(|(member, _)| *member == id)
            .map_or(0, |(_, lag)| lag)
    }

    /// The members that prove able to commit, as far as the voters need them once `id` `votes` or does not.
    async fn prove_voters(&self, id: NodeId, votes: bool) -> BTreeSet<NodeId> {
        self.gossip.probe_members().await;
        let view = self.raft.cluster.view();
        let mut after = BTreeSet::from_iter(view.voters.iter().copied());
        let changes = if votes { after.insert(id) } else { after.remove(&id) };
        let is_enough = |synced: &BTreeSet<NodeId>| {
            let sound: BTreeSet<_> =
                after.iter().copied().filter(|&id| self.health.is_sound(id)).collect();
            let is_hopeless = sound.len() <= after.len() / 2 || votes && !sound.contains(&id);
            let is_proven = sound.intersection(synced).count() > after.len() / 2;
            is_hopeless || is_proven && (!votes || synced.contains(&id))
        };
        if !changes || !view.members.contains_key(&id) || votes && self.lag(id) > CAUGHT_UP_ENTRIES
        {
            return BTreeSet::new();
        }
        self.raft.prove_syncs(is_enough).await
    }

    fn promote(&self, roster: &mut Roster, id: NodeId, synced: &BTreeSet<NodeId>) -> Result<()> {
        if !roster.members.contains_key(&id) {
            return Err(not_a_member(id));
        }
        if !roster.voters.insert(id) {
            return Ok(());
        }
        let not_yet = |why: &str| Err(Error::unavailable(format!("node {id} {why}")));
        if self.reports.is_unreachable(id) {
            return not_yet("is not running, or is still receiving the data");
        }
        if self.health.is_sick(id) {
            return not_yet("is sick; `neap status` says why");
        }
        self.check_quorum(roster, synced, &format!("promoting node {id}")).or_else(|error| {
            // Its own lag is the better explanation of a wait.
            let waits = error.kind() == neap_proto::ErrorKind::Unavailable && !synced.contains(&id);
            if waits { Ok(()) } else { Err(error) }
        })?;
        match synced.contains(&id) {
            true => Ok(()),
            false => not_yet(&format!("is still {} entries behind", self.lag(id).max(1))),
        }
    }

    /// For the leader itself it only checks: another leader has to make the change.
    fn remove(&self, roster: &mut Roster, id: NodeId, synced: &BTreeSet<NodeId>) -> Result<()> {
        let mut without = roster.clone();
        if without.members.remove(&id).is_none() {
            return if self.replica.is_retired(id) { Ok(()) } else { Err(not_a_member(id)) };
        }
        if without.voters.remove(&id) {
            self.check_quorum(&without, synced, &format!("removing node {id}"))?;
        }
        if id != self.raft.cluster.id {
            *roster = without;
        }
        Ok(())
    }

    fn check_quorum(&self, roster: &Roster, synced: &BTreeSet<NodeId>, change: &str) -> Result<()> {
        let (sound, unsound): (Vec<NodeId>, _) =
            roster.voters.iter().partition(|&&id| self.health.is_sound(id));
        let following = sound.iter().filter(|id| synced.contains(id)).count();
        let (up, voters) = (sound.len(), roster.voters.len());
        if following > voters / 2 {
            return Ok(());
        }
        // They may be catching up, or have yet to be found sick.
        if up > voters / 2 {
            return Err(Error::unavailable(format!(
                "{change} has to wait: only {following} of the {voters} voters after it keep up with the leader"
            )));
        }
        let why = |id| {
            format!(" Node {id} is {}.", if self.health.is_sick(id) { "sick" } else { "down" })
        };
        Err(Error::invalid(format!(
            "{change} would lose the quorum: {up} of the {voters} voters after it would be up and sound.{} Bring \
             the others back or remove them first",
            unsound.into_iter().map(why).collect::<String>()
        )))
    }

    /// Answers a new data directory that asks to be a member, asking the leader if need be.
    pub async fn admit(&self, member: pb::Member) -> Verdict {
        let verdict = self.raft.admit(member.id.into(), member.instance).await;
        let (Verdict::Retry, Ok(Leader::At(leader))) = (verdict, self.router.leader()) else {
            return verdict;
        };
        let reply = leader.control.ask(call::Kind::Admit(member), ADMIT_TIMEOUT).await;
        reply.map_or(Verdict::Retry, |admission: pb::Admission| admission.verdict())
    }
}

fn not_a_member(id: NodeId) -> Error {
    Error::invalid(format!("node {id} is not a member; `neap member list` shows them"))
}
