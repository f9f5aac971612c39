//! Writes: from a caller's request to its outcome.
//!
//! Invariant: a commit that may have applied is never reported as failed. Once any copy of it is in
//! doubt, the answer is its recorded outcome or *outcome unknown*.

use bytes::Bytes;
use neap_proto::{
    Error, ErrorKind, KeyRange, RequestId, Result, Timestamp,
    buffer::Spans,
    check, limits,
    v1::{self, Mutation, ReadSet},
};
use prost::Message;
use tokio::time::Instant;

use super::{Access, Node, proposer::Unanswered, retry};
use crate::pb::{self, command, outcome, txn_call};

/// On a slow link, a commit of this size can take longer than its caller waits before sending it again.
const LARGE_COMMIT_BYTES: usize = 1 << 20;

/// What `Resolve` finds.
pub(crate) enum Resolution {
    Committed(Timestamp),
    /// With the reason: a conflict, say, or that resolving it was the first thing to happen to it.
    NotCommitted(Error),
    TooOld,
}

impl Node {
    /// Commits the mutations, or buffers them in a server-held transaction and returns zero.
    pub async fn write(
        &self,
        mut request: v1::WriteRequest,
        access: &Access,
        deadline: Instant,
    ) -> Result<Timestamp> {
        check::guarded(&request.mutations, &request.conditions)?;
        let id = parse_id(&request.request_id)?;
        if let Some(token) = request.txn.take() {
            if request.reads.is_some() {
                return Err(Error::invalid(
                    "a write in a server-held transaction cannot carry `reads`",
                ));
            }
            if !request.conditions.is_empty() {
                return Err(Error::invalid(
                    "a write in a transaction cannot have a condition: read the key in the transaction instead",
                ));
            }
            request.request_id = id.unwrap_or_else(|| RequestId::new(self.now())).to_string();
            return Box::pin(self.txn_step(token, txn_call::Kind::Write(request), deadline)).await;
        }
        if request.mutations.is_empty() && request.conditions.is_empty() {
            return match request.reads {
                Some(reads) => Ok(reads.snapshot.into()),
                None => self.latest(deadline).await,
            };
        }
        let reads = request.reads.map(bounded).transpose()?;
        let id = self.id_or_new(id, deadline).await?;
        self.commit(id, request.mutations, reads, request.conditions, access.id, deadline).await
    }

    pub(super) async fn commit(
        &self,
        id: RequestId,
        mutations: Vec<Mutation>,
        reads: Option<ReadSet>,
        conditions: Vec<v1::Condition>,
        access_id: u64,
        deadline: Instant,
    ) -> Result<Timestamp> {
        let command = commit_command(id, mutations, reads, conditions, access_id);
        self.commit_once(id, command, deadline).await
    }

    async fn commit_once(
        &self,
        id: RequestId,
        commit: pb::Commit,
        deadline: Instant,
    ) -> Result<Timestamp> {
        if let Err(no_room) = self.check_space(&commit.mutations) {
            return Box::pin(self.earlier_outcome(id, deadline)).await?.unwrap_or(Err(no_room));
        }
        // The log may hold a copy already, and each retry would keep the links busy for as long again.
        if commit.encoded_len() > LARGE_COMMIT_BYTES && self.keeps_up() {
            Box::pin(self.propose(None, deadline)).await.map_err(|unanswered| unanswered.cause)?;
            if let Some(outcome) = Box::pin(self.earlier_outcome(id, deadline)).await? {
                return outcome;
            }
        }
        self.apply_once(id, command::Kind::Commit(commit), deadline).await
    }

    /// What became of an earlier copy of the commit with this id, if one has been applied.
    async fn earlier_outcome(
        &self,
        id: RequestId,
        deadline: Instant,
    ) -> Result<Option<Result<Timestamp>>> {
        self.latest(deadline).await?;
        Ok(self.with_engine(move |store| store.outcome(id)).await.unwrap_or(None))
    }

    /// Checks a request for which [`is_plain_commit`] holds, and makes it a command.
    pub fn check_commit(
        &self,
        request: v1::WriteRequest,
        access: &Access,
    ) -> Result<(RequestId, pb::Commit)> {
        check::guarded(&request.mutations, &request.conditions)?;
        let (id, reads) = (request.request_id.parse()?, request.reads.map(bounded).transpose()?);
        Ok((id, commit_command(id, request.mutations, reads, request.conditions, access.id)))
    }

    /// Gets the outcome of a command that carries `id`.
    pub(super) async fn apply_once(
        &self,
        id: RequestId,
        command: command::Kind,
        deadline: Instant,
    ) -> Result<Timestamp> {
        result_of(id, self.propose(Some(command), deadline).await)
    }

    /// Gets the outcomes of many commits, which go to the log together.
    pub async fn commit_all(
        &self,
        commits: Vec<(RequestId, pb::Commit)>,
        deadline: Instant,
    ) -> Vec<Result<Timestamp>> {
        if commits.iter().any(|(_, commit)| self.check_space(&commit.mutations).is_err()) {
            let each =
                commits.into_iter().map(|(id, commit)| self.commit_once(id, commit, deadline));
            return futures::future::join_all(each).await;
        }
        let (ids, commands): (Vec<_>, _) = commits
            .into_iter()
            .map(|(id, commit)| (id, Some(command::Kind::Commit(commit))))
            .unzip();
        match self.propose_all(commands, deadline).await {
            Ok((outcomes, in_doubt)) => {
                let result = |(id, outcome)| result_of(id, Ok((outcome, in_doubt)));
                ids.into_iter().zip(outcomes).map(result).collect()
            }
            Err(unanswered) => {
                ids.into_iter().map(|id| result_of(id, Err(unanswered.clone()))).collect()
            }
        }
    }

    /// Settles `id`. It goes through the log, so that a commit still on its way finds it and fails.
    pub async fn resolve(&self, id: RequestId, deadline: Instant) -> Result<Resolution> {
        let answer = self.propose(Some(command::Kind::Resolve(id_bytes(id))), deadline).await;
        match answer.map_err(|unanswered| unanswered.cause)?.0 {
            outcome::Kind::Applied(timestamp) => Ok(Resolution::Committed(timestamp.into())),
            outcome::Kind::Failed(error) => Ok(Resolution::NotCommitted(error.into())),
            outcome::Kind::Refused(error) => match Error::from(error) {
                error if error.kind() == ErrorKind::StaleRequestId => Ok(Resolution::TooOld),
                error => Err(error),
            },
        }
    }

    pub(super) async fn id_or_new(
        &self,
        id: Option<RequestId>,
        deadline: Instant,
    ) -> Result<RequestId> {
        match id {
            Some(id) => Ok(id),
            None => self.known_now(deadline).await.map(RequestId::new),
        }
    }

    /// [`Node::now`], once cluster time is known: just after a start the applied timestamp may be days old.
    pub(super) async fn known_now(&self, deadline: Instant) -> Result<Timestamp> {
        let unknown = || Error::unavailable("this node cannot reach a majority of the nodes");
        retry(deadline, || async { self.cluster_time().ok_or_else(unknown) }).await
    }
}

/// Whether the request is a commit of its own, under an id that it brings.
pub(crate) fn is_plain_commit(request: &v1::WriteRequest) -> bool {
    request.txn.is_none() && !request.mutations.is_empty() && !request.request_id.is_empty()
}

fn commit_command(
    id: RequestId,
    mutations: Vec<Mutation>,
    reads: Option<ReadSet>,
    conditions: Vec<v1::Condition>,
    access_id: u64,
) -> pb::Commit {
    let (request_id, token) = (id_bytes(id), Access::stored_id(access_id));
    pb::Commit { request_id, mutations, reads, conditions, token }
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
pub(super) fn parse_id(text: &str) -> Result<Option<RequestId>> {
    (!text.is_empty()).then(|| text.parse()).transpose()
}

pub(super) fn id_bytes(id: RequestId) -> Bytes {
    Bytes::copy_from_slice(&id.to_bytes())
}

/// Checks a caller's read set, and widens it if it is past its bound.
fn bounded(reads: ReadSet) -> Result<ReadSet> {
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
