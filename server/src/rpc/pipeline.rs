//! The `Pipeline` and `BatchPipeline` services.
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
    Error, Result, check, limits,
    v1::{
        Call, Calls, GetRequest, Replies, Reply, WriteRequest,
        batch_pipeline_server::BatchPipeline, call, pipeline_server::Pipeline, reply::Kind,
    },
};
use prost::Message;
use tokio::sync::mpsc;
use tonic::{Code, Request, Response, Status, Streaming};

use super::{
    Answer, Service,
    call::{Context, Named},
    kv::written,
};
use crate::{
    budget::Charge,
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

#[tonic::async_trait]
impl Pipeline for Service {
    type ExchangeStream = BoxStream<'static, Result<Reply, Status>>;

    async fn exchange(&self, request: Request<Streaming<Call>>) -> Answer<Self::ExchangeStream> {
        let messages = self.open_pipeline(request, 1, |call| vec![call])?;
        let replies = messages.map_ok(|message| stream::iter(message.replies).map(Ok));
        Ok(Response::new(replies.try_flatten().boxed()))
    }
}

#[tonic::async_trait]
impl BatchPipeline for Service {
    type ExchangeStream = BoxStream<'static, Result<Replies, Status>>;

    async fn exchange(&self, request: Request<Streaming<Calls>>) -> Answer<Self::ExchangeStream> {
        let most = limits::PIPELINE_MESSAGE_CALLS;
        Ok(Response::new(self.open_pipeline(request, most, |message| message.calls)?.boxed()))
    }
}

impl Service {
    /// Runs the calls that `calls_in` finds in each message, which may have up to `most`.
    fn open_pipeline<M: Send + 'static>(
        &self,
        request: Request<Streaming<M>>,
        most: usize,
        calls_in: fn(M) -> Vec<Call>,
    ) -> Result<impl Stream<Item = Result<Replies, Status>> + use<M>> {
        let (service, node) = (self.clone(), self.node()?.clone());
        let (caller, messages) =
            self.receive(request).map(|(received, body)| (received.caller, body))?;
        let access = caller.access.clone();
        // Taken until the calls have ended and their replies are gone.
        let slot = Arc::new(self.0.pipelines.charge(1)?);
        let unsent = slot.clone();
        let (sender, replies) = mpsc::channel(CALLS_UNDER_WAY);
        let refusal = Arc::<OnceLock<Error>>::default();
        let refused = refusal.clone();
        tokio::spawn(async move {
            let (service, sender, node, caller) = (&service, &sender, &node, &caller);
            let refusal = &refusal;
            let groups = stream::unfold(messages, |mut messages| async move {
                let places = sender.reserve_many(most).await.ok()?;
                let calls = match messages.message().await.transpose()?.map(calls_in) {
                    Ok(calls) if calls.len() <= most => calls,
                    unfit => {
                        let error = refusal.get_or_init(|| refuse(unfit.map(|calls| calls.len())));
                        node.activity.record_error(error, &caller.access.name, caller.address);
                        return None;
                    }
                };
                Some((service.group(calls.into_iter().zip(places)), messages))
            });
            let mut groups = groups
                .take_until(service.0.stopping.cancelled())
                .take_until(caller.access.revoked.cancelled())
                .boxed();
            let mut running = FuturesUnordered::new();
            loop {
                tokio::select! {
                    biased;
                    Some(()) = running.next() => {}
                    next = groups.next() => {
                        let Some(next) = next else { break };
                        for (timeout, group) in next {
                            running.push(group.run(Context::new(node, caller, timeout)));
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
            let charge = self
                .0
                .call_bytes
                .charge(CALL_OVERHEAD_BYTES + call.encoded_len() * MEMORY_PER_BYTE);
            let (id, ms) = (call.id, call.timeout_ms);
            let slot = match charge {
                Ok(charge) => Slot { id, place, charge },
                Err(busy) => {
                    place.send(unsent(id, Kind::Error(busy.into()), None));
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

/// The error that ends a stream, for a message that has too many calls or cannot be read.
fn refuse(calls: Result<usize, Status>) -> Error {
    match calls {
        Ok(calls) => Error::limit(format!(
            "the message has {calls} calls; the limit is {}",
            limits::PIPELINE_MESSAGE_CALLS
        )),
        Err(status) if matches!(status.code(), Code::OutOfRange | Code::ResourceExhausted) => {
            Error::limit(format!(
                "a message on the pipeline is too large; the limit is {} KiB. Make that call on Kv",
                limits::PIPELINE_MESSAGE_BYTES >> 10
            ))
        }
        Err(status) => {
            Error::invalid(format!("cannot read a message on the pipeline: {}", status.message()))
        }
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
    fn answer(self, result: Result<Kind>) {
        let Self { id, place, mut charge } = self;
        let mut reply = unsent(id, result.unwrap_or_else(|error| Kind::Error(error.into())), None);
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
}

impl Group<'_> {
    async fn run(self, cx: Context<'_>) {
        match self {
            Self::Gets(gets) => get_all(cx, gets).await,
            Self::Commits(commits) => commit_all(cx, commits).await,
            Self::One(slot, call) => slot.answer(run_one(cx, call).await),
        }
    }
}

async fn get_all(cx: Context<'_>, gets: Vec<(Slot<'_>, GetRequest)>) {
    let answer = |slot: Slot, key, result| {
        slot.answer(cx.finish::<GetRequest, _>(&Named::key(key), result).map(Kind::Get))
    };
    let mut allowed = Vec::with_capacity(gets.len());
    for (slot, get) in gets {
        match cx.authorize(&get) {
            Ok(()) => allowed.push((slot, get.key)),
            Err(error) => answer(slot, get.key, Err(error)),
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
                .for_each(|(slot, key)| answer(slot, key, Err(error.clone())));
        }
    };
    let mut misses = Vec::new();
    for (slot, key) in allowed {
        match cx.node.reader.get_cached(&key, snapshot).transpose() {
            Some(result) => answer(slot, key, result),
            None => misses.push((slot, key)),
        }
    }
    let read = async |misses: Vec<(Slot, bytes::Bytes)>| {
        let keys = misses.iter().map(|(_, key)| key.clone()).collect();
        for ((slot, key), result) in
            misses.into_iter().zip(cx.node.reader.get_stored(keys, snapshot).await)
        {
            answer(slot, key, result);
        }
    };
    let mut reads = Vec::new();
    while !misses.is_empty() {
        reads.push(read(misses.split_off(misses.len().saturating_sub(KEYS_READ_TOGETHER))));
    }
    futures::future::join_all(reads).await;
}

async fn commit_all(cx: Context<'_>, writes: Vec<(Slot<'_>, WriteRequest)>) {
    let answer = |slot: Slot, named: &Named, result| {
        slot.answer(cx.finish::<WriteRequest, _>(named, result).map(written).map(Kind::Write));
    };
    let (mut slots, mut commits) =
        (Vec::with_capacity(writes.len()), Vec::with_capacity(writes.len()));
    for (slot, write) in writes {
        let named = cx.named_in(&write);
        match cx.authorize(&write).and_then(|()| plain_commit(write, cx.caller.access.stored_id()))
        {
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
        (cx.node.commits.commit_all(commits, cx.deadline).await, Vec::new());
    for ((slot, named), proposed) in slots.into_iter().zip(proposed) {
        match proposed {
            Proposed::Decided(result) => answer(slot, &named, result),
            Proposed::HeldBack(held) => held_back.push(async move {
                answer(slot, &named, cx.node.commits.resume(*held, cx.deadline).await);
            }),
        }
    }
    futures::future::join_all(held_back).await;
}

async fn run_one(cx: Context<'_>, call: Option<call::Kind>) -> Result<Kind> {
    let Context { node, caller, deadline, .. } = cx;
    let unknown = || Error::invalid("the call is empty, or of a kind that this node does not know");
    Ok(match call.ok_or_else(unknown)? {
        call::Kind::Get(request) => {
            Kind::Get(cx.run(request, |_, get| node.keyspace.get(get, deadline)).await?)
        }
        call::Kind::MultiGet(request) => {
            Kind::MultiGet(cx.run(request, |_, get| node.keyspace.multi_get(get, deadline)).await?)
        }
        call::Kind::ScanPage(request) => Kind::ScanPage(
            cx.run(request, |_, scan| node.keyspace.scan_page(scan, deadline)).await?,
        ),
        call::Kind::Write(request) => {
            let write =
                cx.run(request, |_, write| node.keyspace.write(write, &caller.access, deadline));
            Kind::Write(written(Box::pin(write).await?))
        }
        call::Kind::TakeSnapshot(request) => Kind::TakeSnapshot(
            cx.run(request, |_, take| node.reads.take_snapshot(take.stale, deadline)).await?,
        ),
    })
}
