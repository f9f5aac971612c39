//! Fits elections to the disks. While syncs are quick and the node is well, this does nothing.
//!
//! An election takes four syncs in a row: the candidate's vote, a voter's, and then each one's record of the
//! result. openraft's timeouts are fixed at its start, so three rules stretch them as far as the syncs need.
//!
//! 1. openraft waits less than an election timeout for a vote. So the candidate asks early, while it syncs its
//!    own, and lets openraft ask once a majority has the vote on disk and can answer at once. Only openraft's
//!    own request is counted; the early one can do no more than any failed candidacy.
//! 2. After a node's vote changes, it neither stands nor grants a pre-vote until that election can have ended.
//! 3. A slow or sick node stands later than the others would, so it leads only if none of them can.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;

use super::{
    Cluster, Vitals,
    types::{LogId, Vote},
    vitals::Sickness,
};
use crate::{
    NodeId,
    pb::{self, call},
    transport::Peers,
};

/// Timeouts adapt to syncs of up to this long.
const SYNC_TIME_MAX: Duration = Duration::from_secs(10);
/// How long what another node said of its syncs counts.
const HEARD_LIFE: Duration = Duration::from_secs(30);

pub(super) struct Elections {
    peers: Arc<Peers>,
    cluster: Arc<Cluster>,
    vitals: Arc<Vitals>,
    timeout: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// How long the voters' syncs take, and when each said so.
    voters: HashMap<NodeId, (Duration, Instant)>,
    /// The same from the last candidate that asked for a vote.
    candidate: Option<(Duration, Instant)>,
    quiet_until: Option<Instant>,
    /// When this node would first have stood, since it last heard from a leader.
    leaderless_since: Option<Instant>,
}

fn recent(&(sync_time, at): &(Duration, Instant)) -> Option<Duration> {
    (at.elapsed() < HEARD_LIFE).then_some(sync_time)
}

fn in_ms(duration: Duration) -> u32 {
    duration.min(SYNC_TIME_MAX).as_millis() as u32
}

impl Elections {
    pub fn new(
        peers: Arc<Peers>,
        cluster: Arc<Cluster>,
        vitals: Arc<Vitals>,
        timeout: Duration,
    ) -> Self {
        Self { peers, cluster, vitals, timeout, state: Mutex::default() }
    }

    /// For a reply to a candidate.
    pub fn own_sync_ms(&self) -> u32 {
        in_ms(self.vitals.sync_time())
    }

    /// How long a sync takes in an election of this node: its own, or that of the quickest majority.
    pub fn candidacy_sync_ms(&self) -> u32 {
        let (own, voters) = (self.vitals.sync_time(), self.cluster.view().voters.len());
        let mut others: Vec<_> = self.state.lock().voters.values().filter_map(recent).collect();
        others.sort_unstable();
        in_ms(others.into_iter().take(voters / 2).fold(own, Duration::max))
    }

    pub fn hear_voter(&self, id: NodeId, sync_ms: u32) {
        let sync_time = Duration::from_millis(sync_ms.into());
        self.state.lock().voters.insert(id, (sync_time, Instant::now()));
    }

    pub fn hear_candidate(&self, sync_ms: u32) {
        let sync_time = Duration::from_millis(sync_ms.into()).min(SYNC_TIME_MAX);
        self.state.lock().candidate = Some((sync_time, Instant::now()));
    }

    pub fn hear_leader(&self) {
        self.state.lock().leaderless_since = None;
    }

    /// `None` if openraft's timeouts allow for it.
    fn if_slow(&self, sync_time: Duration) -> Option<Duration> {
        (sync_time > self.timeout / 4).then_some(sync_time.min(SYNC_TIME_MAX))
    }

    /// Rule 1, while this node syncs `vote`.
    pub async fn ask_early(&self, vote: Vote, last_log_id: Option<LogId>) {
        let sync_ms = self.candidacy_sync_ms();
        let is_candidacy = vote.leader_id.node_id == self.cluster.id && !vote.committed;
        let slow = self.if_slow(Duration::from_millis(sync_ms.into()));
        let Some(sync_time) = slow.filter(|_| is_candidacy) else { return };
        let request = pb::VoteRequest {
            vote: Some(vote.into()),
            last_log_id: last_log_id.map(Into::into),
            sync_ms,
            ..Default::default()
        };
        let view = self.cluster.view();
        let mut replies = FuturesUnordered::new();
        for (&id, member) in &view.members {
            if id != self.cluster.id && view.voters.contains(&id) {
                let (peer, limit) = (self.peers.get(id, &member.address), 2 * sync_time);
                replies.push(async move {
                    let reply =
                        peer.control.ask::<pb::VoteReply>(call::Kind::Vote(request), limit).await;
                    reply.is_ok_and(|reply| reply.granted)
                });
            }
        }
        let mut needed = view.voters.len() / 2;
        while needed > 0
            && let Some(granted) = replies.next().await
        {
            needed -= usize::from(granted);
        }
    }

    /// Rule 2, once this node's vote is on disk.
    pub fn note_vote_saved(&self) {
        let mut state = self.state.lock();
        let candidate = state.candidate.as_ref().and_then(recent).unwrap_or_default();
        let sync_time = self.if_slow(self.vitals.sync_time().max(candidate));
        // At random, so that two candidates that have split the vote do not meet again.
        let quiet = sync_time.map(|sync_time| sync_time.mul_f64(rand::random_range(4.0..6.0)));
        state.quiet_until = quiet.map(|quiet| Instant::now() + quiet);
    }

    pub fn is_quiet(&self) -> bool {
        self.state.lock().quiet_until.is_some_and(|until| Instant::now() < until)
    }

    /// Rules 2 and 3, when openraft would have this node stand.
    pub fn may_stand(&self) -> bool {
        let since = *self.state.lock().leaderless_since.get_or_insert_with(Instant::now);
        let delay = match self.vitals.sickness() {
            Some(Sickness::Dropped) => return false,
            Some(_) => 2 * self.vitals.stall_limit,
            None => self.if_slow(self.vitals.sync_time()).unwrap_or_default(),
        };
        since.elapsed() >= delay && !self.is_quiet()
    }
}
