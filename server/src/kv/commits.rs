//! Writes: from a caller's request to its outcome.
//!
//! Invariant: a commit that may have applied is never reported as failed. Once any copy of it is in
//! doubt, the answer is its recorded outcome or *outcome unknown*.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use neap_proto::{
    Error, ErrorKind, KeyRange, RequestId, Result, Timestamp,
    buffer::Spans,
    check, limits,
    v1::{self, ReadSet},
};
use prost::Message;
use tokio::time::Instant;

use super::{
    barrier::ReadBarrier,
    hold_back::{held_back_at, may_be_held_back},
    proposer::{Proposer, Unanswered},
    reader::StoreReader,
    turns::Turns,
};
use crate::{
    caller::Caller,
    cluster::{ClusterTime, Health, ProtocolSwitch, Space},
    mvcc::PROTOCOL_3,
    pb::{self, command, outcome},
};

/// On a slow link, a commit of this size can take longer than its caller waits before sending it again.
const LARGE_COMMIT_BYTES: usize = 1 << 20;

/// What `Resolve` finds.
pub(crate) enum Resolution {
    Committed(Timestamp),
    /// With the reason: a conflict, say, or that resolving it was the first thing to happen to it.
    NotCommitted(Error),
    TooOld,
}

#[derive(derive_new::new)]
#[allow(clippy::too_many_arguments)]
pub(crate) struct Commits {
    time: Arc<ClusterTime>,
    health: Arc<Health>,
    space: Arc<Space>,
    protocol_switch: Arc<ProtocolSwitch>,
    proposer: Arc<Proposer>,
    barrier: Arc<ReadBarrier>,
    reader: Arc<StoreReader>,
    turns: Arc<Turns>,
}

/// What came of proposing a commit once.
pub(crate) enum Proposed {
    Decided(Result<Timestamp>),
    /// Another transaction has its turn at a key. [`Commits::resume`] gets the outcome.
    HeldBack(Box<HeldCommit>),
}

pub(crate) struct HeldCommit {
    id: RequestId,
    commit: pb::Commit,
    key: Bytes,
    in_doubt: bool,
}

impl Proposed {
    /// `copy` is the commit, if it is one that may be held back.
    fn new(
        id: RequestId,
        copy: Option<pb::Commit>,
        answer: Result<(outcome::Kind, bool), Unanswered>,
    ) -> Self {
        if let (Some(commit), Ok((outcome, in_doubt))) = (copy, &answer)
            && let Some(key) = held_back_at(outcome)
        {
            return Self::HeldBack(Box::new(HeldCommit { id, commit, key, in_doubt: *in_doubt }));
        }
        Self::Decided(result_of(id, answer))
    }
}

impl Commits {
    /// Commits a request that is no part of a server-held transaction.
    pub async fn write(
        &self,
        request: v1::WriteRequest,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        let id = parse_id(&request.request_id);
        if request.mutations.is_empty() && request.conditions.is_empty() {
            if request.turn_id != 0 {
                Box::pin(self.turns.end(request.turn_id)).await;
            }
            return match (id?, request.reads) {
                (_, Some(reads)) => Ok(reads.snapshot.into()),
                (_, None) => self.barrier.pass(deadline).await,
            };
        }
        let mut commit = checked(request, caller)?;
        let id = self.id_or_new(id?, deadline).await?;
        commit.request_id = id_bytes(id);
        self.commit(id, commit, caller, deadline).await
    }

    /// Gets the outcome of a commit that carries `id`.
    pub async fn commit(
        &self,
        id: RequestId,
        commit: pb::Commit,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        self.check_protocol(&commit)?;
        if let Err(no_room) = self.space.check_space(commit.possible_mutations()) {
            return Box::pin(self.earlier_outcome(id, caller, deadline))
                .await?
                .unwrap_or(Err(no_room));
        }
        // The log may hold a copy already, and each retry would keep the links busy for as long again.
        if commit.encoded_len() > LARGE_COMMIT_BYTES && self.health.keeps_up() {
            Box::pin(self.proposer.propose(None, deadline))
                .await
                .map_err(|unanswered| unanswered.cause)?;
            if let Some(outcome) = Box::pin(self.earlier_outcome(id, caller, deadline)).await? {
                return outcome;
            }
        }
        let copy = may_be_held_back(&commit).then(|| commit.clone());
        let answer = self
            .proposer
            .propose_for(Some(caller), Some(command::Kind::Commit(commit)), deadline)
            .await;
        match Proposed::new(id, copy, answer) {
            Proposed::Decided(result) => result,
            Proposed::HeldBack(held) => Box::pin(self.resume(*held, caller, deadline)).await,
        }
    }

    /// Fails if the commit has a kind of mutation that some member may not know yet.
    fn check_protocol(&self, commit: &pb::Commit) -> Result<()> {
        use v1::mutation::Kind::{Ack, Append, Max, Min};
        let mut kinds = commit.mutations.iter().map(|mutation| &mutation.kind);
        match kinds.any(|kind| matches!(kind, Some(Min(_) | Max(_) | Append(_) | Ack(_)))) {
            true => self.protocol_switch.require_protocol(PROTOCOL_3),
            false => Ok(()),
        }
    }

    /// Commits what `branch` chooses as it is applied.
    pub async fn commit_branch(
        &self,
        branch: pb::Branch,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        let id = self.id_or_new(None, deadline).await?;
        let commit = pb::Commit {
            request_id: id_bytes(id),
            token: caller.access.stored_id().get(),
            branch: Some(branch),
            ..Default::default()
        };
        self.commit(id, commit, caller, deadline).await
    }

    /// Gets a command applied that has no outcome, and that is safe to apply twice.
    pub async fn apply_idempotent(&self, command: command::Kind, deadline: Instant) -> Result<()> {
        let applied = self.proposer.propose(Some(command), deadline).await;
        applied.map(drop).map_err(|unanswered| unanswered.cause)
    }

    /// Waits for the turn that held a commit back, and gets its outcome.
    pub async fn resume(
        &self,
        held: HeldCommit,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        let HeldCommit { id, commit, key, in_doubt } = held;
        let snapshot = commit.reads.as_ref().map_or(0, |reads| reads.snapshot);
        if let Some(conflict) =
            self.turns.await_end(key, commit.turn_id, id, snapshot, deadline).await
        {
            return Err(conflict);
        }
        let command = command::Kind::Commit(pb::Commit { has_waited: true, ..commit });
        let answer = match self.proposer.propose_for(Some(caller), Some(command), deadline).await {
            Ok((outcome, again)) => Ok((outcome, in_doubt || again)),
            Err(again) => Err(Unanswered { in_doubt: in_doubt || again.in_doubt, ..again }),
        };
        result_of(id, answer)
    }

    /// What became of an earlier copy of the commit with this id, if one has been applied.
    async fn earlier_outcome(
        &self,
        id: RequestId,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<Option<Result<Timestamp>>> {
        self.barrier.pass(deadline).await?;
        let key = caller.idempotency_key.clone();
        Ok(self
            .reader
            .with_engine(move |store| store.outcome(id, key.as_deref()))
            .await
            .unwrap_or(None))
    }

    /// Gets the outcome of a command that carries `id`.
    pub async fn apply_once(
        &self,
        id: RequestId,
        command: command::Kind,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        result_of(id, self.proposer.propose_for(Some(caller), Some(command), deadline).await)
    }

    /// Proposes many commits, which go to the log together.
    pub async fn commit_all(
        &self,
        commits: Vec<(RequestId, pb::Commit)>,
        caller: &Caller,
        deadline: Instant,
    ) -> Vec<Proposed> {
        let is_refused = |commit: &pb::Commit| {
            self.check_protocol(commit).is_err()
                || self.space.check_space(commit.possible_mutations()).is_err()
        };
        if commits.iter().any(|(_, commit)| is_refused(commit)) {
            let each =
                commits.into_iter().map(|(id, commit)| self.commit(id, commit, caller, deadline));
            return join_all(each).await.into_iter().map(Proposed::Decided).collect();
        }
        let (sent, commands): (Vec<_>, _) = commits
            .into_iter()
            .map(|(id, commit)| {
                let copy = may_be_held_back(&commit).then(|| commit.clone());
                ((id, copy), Some(command::Kind::Commit(commit)))
            })
            .unzip();
        match self.proposer.propose_all(Some(caller), commands, deadline).await {
            Ok((outcomes, in_doubt)) => {
                let result =
                    |((id, copy), outcome)| Proposed::new(id, copy, Ok((outcome, in_doubt)));
                sent.into_iter().zip(outcomes).map(result).collect()
            }
            Err(unanswered) => {
                let result = |(id, _)| Proposed::new(id, None, Err(unanswered.clone()));
                sent.into_iter().map(result).collect()
            }
        }
    }

    /// Decides what became of `id`. It goes through the log, so that a commit still on its way finds it and fails.
    pub async fn resolve(&self, id: RequestId, deadline: Instant) -> Result<Resolution> {
        let answer =
            self.proposer.propose(Some(command::Kind::Resolve(id_bytes(id))), deadline).await;
        match answer.map_err(|unanswered| unanswered.cause)?.0 {
            outcome::Kind::Applied(timestamp) => Ok(Resolution::Committed(timestamp.into())),
            outcome::Kind::Failed(error) => Ok(Resolution::NotCommitted(error.into())),
            outcome::Kind::Refused(error) => match Error::from(error) {
                error if error.kind() == ErrorKind::StaleRequestId => Ok(Resolution::TooOld),
                error => Err(error),
            },
        }
    }

    pub async fn id_or_new(&self, id: Option<RequestId>, deadline: Instant) -> Result<RequestId> {
        match id {
            Some(id) => Ok(id),
            None => self.time.once_known(deadline).await.map(RequestId::new),
        }
    }
}

/// Whether the request is a commit of its own, under an id that it brings.
pub(crate) fn is_plain_commit(request: &v1::WriteRequest) -> bool {
    request.txn.is_none()
        && !request.commit
        && !request.mutations.is_empty()
        && !request.request_id.is_empty()
}

/// Checks a request for which [`is_plain_commit`] holds, and makes it a command.
pub(crate) fn plain_commit(
    request: v1::WriteRequest,
    caller: &Caller,
) -> Result<(RequestId, pb::Commit)> {
    let id = request.request_id.parse();
    let (commit, id) = (checked(request, caller)?, id?);
    Ok((id, pb::Commit { request_id: id_bytes(id), ..commit }))
}

/// Checks a request, and makes it a command with no request id yet.
fn checked(request: v1::WriteRequest, caller: &Caller) -> Result<pb::Commit> {
    let v1::WriteRequest { mutations, conditions, reads, turn_id, .. } = request;
    check::guarded(&mutations, &conditions)?;
    Ok(pb::Commit {
        request_id: Bytes::new(),
        mutations,
        reads: reads.map(bounded).transpose()?,
        conditions,
        token: caller.access.stored_id().get(),
        turn_id,
        has_waited: false,
        branch: None,
    })
}

fn result_of(
    id: RequestId,
    answer: Result<(outcome::Kind, bool), Unanswered>,
) -> Result<Timestamp> {
    match answer {
        Ok((outcome::Kind::Applied(timestamp), _)) => Ok(timestamp.into()),
        Ok((outcome::Kind::Failed(error), _) | (outcome::Kind::Refused(error), false)) => {
            Err(error.into())
        }
        Ok((outcome::Kind::Refused(error), true)) => Err(Error::outcome_unknown(id, error.message)),
        Err(Unanswered { cause, in_doubt: true }) => Err(Error::outcome_unknown(id, cause)),
        Err(Unanswered { cause, in_doubt: false }) => Err(cause),
    }
}

/// A request may leave its id empty.
pub(crate) fn parse_id(text: &str) -> Result<Option<RequestId>> {
    (!text.is_empty()).then(|| text.parse()).transpose()
}

pub(crate) fn id_bytes(id: RequestId) -> Bytes {
    Bytes::copy_from_slice(&id.to_bytes())
}

/// Checks a caller's read set, and widens it if it is past its bound.
pub(crate) fn bounded(reads: ReadSet) -> Result<ReadSet> {
    reads.keys.iter().try_for_each(|key| check::key(key))?;
    reads.ranges.iter().try_for_each(check::range)?;
    let key_bytes: usize = reads.keys.iter().map(Bytes::len).sum();
    let range_bytes: usize =
        reads.ranges.iter().map(|range| range.start.len() + range.end.len()).sum();
    if reads.keys.len() + reads.ranges.len() <= limits::READ_SET_SPANS
        && key_bytes + range_bytes <= limits::READ_SET_BYTES
    {
        return Ok(reads);
    }
    let mut spans = Spans::default();
    for span in reads.keys.iter().map(KeyRange::key).chain(reads.ranges) {
        spans.insert(span);
        spans.widen_to(limits::READ_SET_SPANS, limits::READ_SET_BYTES);
    }
    Ok(spans.to_read_set(reads.snapshot.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_that_may_have_applied_is_never_reported_as_failed() {
        let kind =
            |answer| result_of(RequestId::new(1.into()), answer).map_err(|error| error.kind());
        let (busy, expired) = (Error::busy("busy"), Error::expired("expired"));
        let refused = || outcome::Kind::Refused(busy.clone().into());
        assert_eq!(kind(Ok((outcome::Kind::Applied(7), true))), Ok(7.into()));
        assert_eq!(
            kind(Ok((outcome::Kind::Failed(expired.into()), true))),
            Err(ErrorKind::Expired),
            "it is recorded"
        );
        for (in_doubt, expected) in [(false, ErrorKind::Busy), (true, ErrorKind::OutcomeUnknown)] {
            assert_eq!(kind(Ok((refused(), in_doubt))), Err(expected));
            assert_eq!(kind(Err(Unanswered { cause: busy.clone(), in_doubt })), Err(expected));
        }
    }

    #[test]
    fn a_read_set_past_its_bound_is_widened_and_loses_no_key() {
        let keys: Vec<Bytes> =
            (0..=limits::READ_SET_SPANS).map(|n| format!("{n:06}").into()).collect();
        let reads =
            bounded(ReadSet { keys: keys.clone(), snapshot: 9, ..Default::default() }).unwrap();
        assert!(
            reads.snapshot == 9 && reads.keys.len() + reads.ranges.len() <= limits::READ_SET_SPANS
        );
        let spans: Spans = reads.keys.iter().map(KeyRange::key).chain(reads.ranges).collect();
        assert!(keys.iter().all(|key| spans.contains(key)));
    }
}
