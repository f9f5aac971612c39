//! Pipelines: many calls on one stream.
//!
//! A stream's calls run in a task of their own, so they finish whether or not the caller reads. A call
//! is taken only when there is a place for its reply. The plain gets of one message share a read barrier, and
//! its plain commits a proposal; so each of the two kinds costs one future and one timer.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures::{
    Stream, StreamExt, TryStreamExt,
    stream::{self, BoxStream, FuturesUnordered},
};
use neap_proto::{
    Error, ErrorKind, Result, check, limits,
    v1::{Call, Calls, GetRequest, Replies, Reply, WriteRequest, call, reply::Kind},
};
use prost::Message;
use tokio::sync::mpsc;

use super::{
    ApiError, Call as _, Inbound, Outbound, Session,
    call::{Context, Named},
    kv::written,
};
use crate::{
    caller::{Charge, Resource},
    kv::{Proposed, is_plain_commit, plain_commit},
};

/// The calls of one stream that are running or whose replies are unsent. Later ones wait in the
/// connection.
const CALLS_UNDER_WAY: usize = 1024;
const CALL_OVERHEAD_BYTES: usize = 2 << 10;
/// A request's bytes are held a few times over, and its shortest items take far more once decoded.
const MEMORY_PER_BYTE: usize = 8;
/// A message takes no further reply once it has this much.
const FULL_MESSAGE_BYTES: usize = 24 << 10;
/// How many keys that are not cached share one turn on a thread that may wait for the disk.
const KEYS_READ_TOGETHER: usize = 16;

/// A reply with its size, and what it is charged until it is sent.
type Unsent = (Reply, usize, Option<Charge>);

impl Inbound {
    /// A pipeline with one call or reply in each message.
    pub async fn pipeline(&mut self) -> Result<Outbound, ApiError> {
        let calls = self.many(Resource::CallBytes, limits::PIPELINE_MESSAGE_BYTES).await?;
        let messages = self.session.open_pipeline(calls.map_ok(|call| vec![call]).boxed(), 1)?;
        let replies = messages.map_ok(|message| stream::iter(message.replies).map(Ok));
        Ok(Outbound::messages(Resource::CallBytes, replies.try_flatten()))
    }

    pub async fn batch_pipeline(&mut self) -> Result<Outbound, ApiError> {
        let messages =
            self.many::<Calls>(Resource::CallBytes, limits::PIPELINE_MESSAGE_BYTES).await?;
        let calls = messages.map_ok(|message| message.calls).boxed();
        let replies = self.session.open_pipeline(calls, limits::PIPELINE_MESSAGE_CALLS)?;
        Ok(Outbound::messages(Resource::CallBytes, replies))
    }
}

impl Session {
    /// Runs the calls of each message, which may have up to `most`.
    fn open_pipeline(
        &self,
        messages: BoxStream<'static, Result<Vec<Call>>>,
        most: usize,
    ) -> Result<impl Stream<Item = Result<Replies, ApiError>> + use<>> {
        let (session, access) = (self.clone(), self.caller.access.clone());
        // Taken until the calls have ended and their replies are gone.
        let slot = Arc::new(self.caller.account.charge(Resource::Pipelines, 1)?);
        let unsent = slot.clone();
        let (sender, replies) = mpsc::channel(CALLS_UNDER_WAY);
        let refusal = Arc::<OnceLock<Error>>::default();
        let refused = refusal.clone();
        tokio::spawn(async move {
            let (session, sender, refusal) = (&session, &sender, &refusal);
            let groups = stream::unfold(messages, |mut messages| async move {
                let places = sender.reserve_many(most).await.ok()?;
                let calls =
                    messages.next().await?.map_err(|error| refusal.set(advise(error))).ok()?;
                if calls.len() > most {
                    let error = Error::limit(format!(
                        "the message has {} calls; the limit is {most}",
                        calls.len()
                    ));
                    for txn in calls.into_iter().filter_map(committed_by) {
                        Box::pin(session.note_refused_commit(txn, &error)).await;
                    }
                    refusal.set(session.refuse(error)).ok();
                    return None;
                }
                Some((session.group(calls.into_iter().zip(places)), messages))
            });
            let mut groups = groups
                .take_until(session.api.stopping.cancelled())
                .take_until(session.caller.access.revoked.cancelled())
                .boxed();
            let mut running = FuturesUnordered::new();
            loop {
                tokio::select! {
                    biased;
                    Some(()) = running.next() => {}
                    next = groups.next() => {
                        let Some(next) = next else { break };
                        for (timeout, group) in next {
                            running.push(group.run(session, timeout));
                        }
                    }
                }
            }
            while running.next().await.is_some() {}
            drop(slot);
        });
        // The calls that were taken are answered first, since some of them may have committed.
        let end = stream::once(async move {
            drop(unsent);
            let revoked = access.revoked.is_cancelled().then(crate::mvcc::revoked);
            revoked.or_else(|| refused.get().cloned()).map(|error| Err(error.into()))
        });
        Ok(in_messages(replies).map(Ok).chain(end.filter_map(std::future::ready)))
    }

    /// Charges for the calls and sorts them into groups, each with its timeout.
    fn group<'a>(
        &self,
        calls: impl Iterator<Item = (Call, mpsc::Permit<'a, Unsent>)>,
    ) -> Vec<(Option<Duration>, Group<'a>)> {
        let (mut groups, mut gets, mut commits) = (Vec::new(), Vec::new(), Vec::new());
        let timeout = |ms: u32| (ms > 0).then(|| Duration::from_millis(ms.into()));
        let mut shared_ms = None;
        for (call, place) in calls {
            let bytes = CALL_OVERHEAD_BYTES + call.encoded_len() * MEMORY_PER_BYTE;
            let (id, ms) = (call.id, call.timeout_ms);
            let slot = match self.caller.account.charge(Resource::CallBytes, bytes) {
                Ok(charge) => Slot { id, place, charge },
                Err(busy) => {
                    let commits = committed_by(call);
                    groups.push((
                        None,
                        Group::Refused { id, place, busy: self.refuse(busy), commits },
                    ));
                    continue;
                }
            };
            // A call may be given up a little early, but never late.
            let least_ms = *shared_ms.get_or_insert(ms - ms / 16);
            let shares = (least_ms..=least_ms.saturating_add(least_ms / 8)).contains(&ms);
            match call.kind {
                Some(call::Kind::Get(get)) if shares && is_plain_get(&get) => {
                    gets.push((slot, get))
                }
                Some(call::Kind::Write(write)) if shares && is_plain_commit(&write) => {
                    commits.push((slot, write))
                }
                kind => groups.push((timeout(ms), Group::One(slot, kind))),
            }
        }
        let shared = shared_ms.and_then(timeout);
        groups.extend((!gets.is_empty()).then_some((shared, Group::Gets(gets))));
        groups.extend((!commits.is_empty()).then_some((shared, Group::Commits(commits))));
        groups
    }
}

/// The transaction that `call` asks to commit.
fn committed_by(call: Call) -> Option<String> {
    match call.kind? {
        call::Kind::Write(WriteRequest { txn, commit: true, .. }) => txn,
        _ => None,
    }
}

/// Says what to do about a message that is too large.
fn advise(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Limit => Error::limit(format!(
            "a message on the pipeline is too large; the limit is {} KiB. Make that call on Kv",
            limits::PIPELINE_MESSAGE_BYTES >> 10
        )),
        _ => error,
    }
}

fn is_plain_get(get: &GetRequest) -> bool {
    let takes_turn = get.for_update || get.turn_id != 0 || get.reads.is_some();
    get.txn.is_none()
        && get.begin.is_none()
        && get.at.is_none()
        && !get.stale
        && !takes_turn
        && check::key(&get.key).is_ok()
}

/// Each message has the replies that are ready, as far as they fit.
fn in_messages(mut ready: mpsc::Receiver<Unsent>) -> impl Stream<Item = Replies> {
    stream::poll_fn(move |cx| {
        ready.poll_recv(cx).map(|first| {
            let mut replies = Vec::with_capacity((1 + ready.len()).min(128));
            let (mut next, mut message_bytes) = (Some(first?), 0);
            while let Some((reply, bytes, _charge)) = next.take() {
                replies.push(reply);
                message_bytes += bytes;
                if message_bytes < FULL_MESSAGE_BYTES {
                    next = ready.try_recv().ok();
                }
            }
            Some(Replies { replies })
        })
    })
}

fn unsent(id: u64, kind: Kind, charge: Option<Charge>) -> Unsent {
    let bytes = kind.encoded_len();
    (Reply { id, kind: Some(kind) }, bytes, charge)
}

/// A call's place among the replies.
struct Slot<'a> {
    id: u64,
    place: mpsc::Permit<'a, Unsent>,
    charge: Charge,
}

impl Slot<'_> {
    fn answer(self, result: Result<Kind, ApiError>) {
        let Self { id, place, mut charge } = self;
        let mut reply =
            unsent(id, result.unwrap_or_else(|failure| Kind::Error(failure.error.into())), None);
        let instead = match reply.1 {
            ..CALL_OVERHEAD_BYTES => None,
            // A write's error must never look like a call that was not made.
            _ if matches!(reply.0.kind, Some(Kind::Error(_))) => None,
            bytes @ ..=limits::PIPELINE_MESSAGE_BYTES => {
                charge.grow(2 * bytes).err().map(|busy| Kind::Error(busy.into()))
            }
            _ => Some(Kind::TooLarge(true)),
        };
        if let Some(instead) = instead {
            reply = unsent(id, instead, None);
        }
        place.send((reply.0, reply.1, Some(charge)));
    }
}

/// Calls that run as one.
enum Group<'a> {
    Gets(Vec<(Slot<'a>, GetRequest)>),
    Commits(Vec<(Slot<'a>, WriteRequest)>),
    One(Slot<'a>, Option<call::Kind>),
    /// A call that there is no room for, with the transaction that it was to commit.
    Refused {
        id: u64,
        place: mpsc::Permit<'a, Unsent>,
        busy: Error,
        commits: Option<String>,
    },
}

impl Group<'_> {
    async fn run(self, session: &Session, timeout: Option<Duration>) {
        match self {
            Self::Gets(gets) => get_all(session.step(timeout), gets).await,
            Self::Commits(commits) => commit_all(session.step(timeout), commits).await,
            Self::One(slot, call) => {
                slot.answer(run_one(&Session { timeout, ..session.clone() }, call).await)
            }
            Self::Refused { id, place, busy, commits } => {
                if let Some(txn) = commits {
                    Box::pin(session.note_refused_commit(txn, &busy)).await;
                }
                place.send(unsent(id, Kind::Error(busy.into()), None));
            }
        }
    }
}

async fn get_all(cx: Context<'_>, gets: Vec<(Slot<'_>, GetRequest)>) {
    let answer = |slot: Slot, named: &Named, result: Result<_>| {
        slot.answer(cx.finish::<GetRequest, _>(named, result.map_err(Into::into)).map(Kind::Get))
    };
    let mut allowed = Vec::with_capacity(gets.len());
    for (slot, get) in gets {
        match (cx.named_in(&get), cx.authorize(&get)) {
            (named, Ok(())) => allowed.push((slot, named)),
            (named, Err(error)) => answer(slot, &named, Err(error)),
        }
    }
    if allowed.is_empty() {
        return;
    }
    let snapshot = match cx.node.barrier.pass(cx.deadline).await {
        Ok(snapshot) => snapshot,
        Err(error) => {
            return allowed
                .into_iter()
                .for_each(|(slot, named)| answer(slot, &named, Err(error.clone())));
        }
    };
    let mut misses = Vec::new();
    for (slot, named) in allowed {
        match cx.node.reader.get_cached(&named.first_key, snapshot).transpose() {
            Some(result) => answer(slot, &named, result),
            None => misses.push((slot, named)),
        }
    }
    let read = async |misses: Vec<(Slot, Named)>| {
        let keys = misses.iter().map(|(_, named)| named.first_key.clone()).collect();
        let results = cx.node.reader.get_stored(keys, snapshot, &cx.caller.account).await;
        misses
            .into_iter()
            .zip(results)
            .for_each(|((slot, named), result)| answer(slot, &named, result));
    };
    let mut reads = Vec::new();
    while !misses.is_empty() {
        reads.push(read(misses.split_off(misses.len().saturating_sub(KEYS_READ_TOGETHER))));
    }
    futures::future::join_all(reads).await;
}

async fn commit_all(cx: Context<'_>, writes: Vec<(Slot<'_>, WriteRequest)>) {
    let answer = |slot: Slot, named: &Named, result: Result<_>| {
        slot.answer(
            cx.finish::<WriteRequest, _>(named, result.map(written).map_err(Into::into))
                .map(Kind::Write),
        );
    };
    let (mut slots, mut commits) =
        (Vec::with_capacity(writes.len()), Vec::with_capacity(writes.len()));
    for (slot, write) in writes {
        let named = cx.named_in(&write);
        match cx.authorize(&write).and_then(|()| plain_commit(write, cx.caller)) {
            Ok(commit) => {
                commits.push(commit);
                slots.push((slot, named));
            }
            Err(error) => answer(slot, &named, Err(error)),
        }
    }
    if commits.is_empty() {
        return;
    }
    let (proposed, mut held_back) =
        (cx.node.commits.commit_all(commits, cx.caller, cx.deadline).await, Vec::new());
    for ((slot, named), proposed) in slots.into_iter().zip(proposed) {
        match proposed {
            Proposed::Decided(result) => answer(slot, &named, result),
            Proposed::HeldBack(held) => held_back.push(async move {
                answer(slot, &named, cx.node.commits.resume(*held, cx.caller, cx.deadline).await);
            }),
        }
    }
    futures::future::join_all(held_back).await;
}

async fn run_one(session: &Session, call: Option<call::Kind>) -> Result<Kind, ApiError> {
    let unknown = || Error::invalid("the call is empty, or of a kind that this node does not know");
    Ok(match call.ok_or_else(unknown)? {
        // A reply that is too large for the pipeline is dropped, and the transaction's token would go with it.
        call::Kind::Get(GetRequest { begin: Some(_), .. })
        | call::Kind::MultiGet(neap_proto::v1::MultiGetRequest { begin: Some(_), .. })
        | call::Kind::ScanPage(neap_proto::v1::ScanRequest { begin: Some(_), .. }) => {
            return Err(Error::invalid(
                "a read with `begin` cannot go on a pipeline: make it on Kv",
            )
            .into());
        }
        call::Kind::Get(request) => Kind::Get(request.call(session).await?),
        call::Kind::MultiGet(request) => Kind::MultiGet(request.call(session).await?),
        call::Kind::ScanPage(request) => Kind::ScanPage(request.call(session).await?),
        call::Kind::Write(request) => Kind::Write(Box::pin(request.call(session)).await?),
        call::Kind::TakeSnapshot(request) => Kind::TakeSnapshot(request.call(session).await?),
    })
}
