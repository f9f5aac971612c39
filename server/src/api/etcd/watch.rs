//! The `Watch` service: many watches on one stream.
//!
//! A watch that waits holds no events. When the connection can take a page, one of the watches that have events reads
//! it. So a stream holds one page, however many watches it has.

use std::{collections::HashMap, time::Duration};

use futures::{
    FutureExt, StreamExt,
    future::{self, AbortHandle, Abortable, BoxFuture},
    stream::{self, BoxStream, FuturesUnordered},
};
use neap_etcd_proto::{
    Event, EventType, WatchCreateRequest, WatchRequest, WatchResponse,
    watch_create_request::FilterType, watch_request::RequestUnion,
};
use neap_proto::{Error, ErrorKind, KeyRange, Result, Timestamp, check, limits, v1};
use prost::Message;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

use super::{Cause, header, header_now, range::key_value, revision, translate::key_range};
use crate::{
    api::{ApiError, Inbound, Outbound, Session, Wire, inbound::CONTROL_BYTES},
    caller::Resource,
    feed::{Encoding, Filter, Page, Watch},
    mvcc::ChangeKind::{Delete, Put},
};

/// Far more often than in etcd, as a watcher that reconnects must have heard of a revision that is still kept.
const NOTIFY_INTERVAL: Duration = Duration::from_secs(3);
const STALL_PAUSE: Duration = Duration::from_millis(200);
const BARRIER_TIMEOUT: Duration = Duration::from_secs(2);
/// A request has at most the two ends of a range.
const REQUEST_BYTES: usize = 2 * limits::KEY_BYTES + CONTROL_BYTES;
/// In a response that is about no one watch.
const NO_WATCH: i64 = -1;

impl Inbound {
    pub async fn etcd_watch(&mut self) -> Result<Outbound, ApiError> {
        let watches = Watches {
            requests: Some(self.many(Resource::CallBytes, REQUEST_BYTES).await?),
            session: self.session.clone(),
            waiting: FuturesUnordered::new(),
            in_revision: None,
            open: HashMap::new(),
            next_id: 0,
            queued: None,
            newest_sent: Timestamp::ZERO,
            owed: watch::Sender::new(Timestamp::ZERO),
        };
        let next = async |mut watches: Watches| Ok(Some((watches.next().await?, watches)));
        Ok(Outbound::Stream(
            Resource::WatchBytes,
            self.session.guard(stream::try_unfold(watches, next)).boxed(),
        ))
    }
}

impl Session {
    /// A watch of the puts and the deletes of present keys.
    pub(super) fn watch_changes(&self, after: Timestamp, range: KeyRange) -> Result<Watch> {
        self.node.feed.watch(after, Filter { range, kinds: &[Put, Delete] }, &self.caller.account)
    }

    /// As [`Watch::wait`]. It outlasts a loss of the leader, unless the caller has asked otherwise.
    pub(super) async fn wait_for_events<F: Future<Output = ()>>(
        &self,
        watch: &mut Watch,
        mut hurry: impl FnMut() -> F,
    ) -> Result<bool, ApiError> {
        loop {
            match watch.wait(hurry()).await {
                Err(error) if error.kind() == ErrorKind::Unavailable => self.pause().await?,
                has_events => return Ok(has_events?),
            }
        }
    }

    /// Waits a little for the leader to come back.
    pub(super) async fn pause(&self) -> Result<(), ApiError> {
        if self.requires_leader {
            return Err(Cause::NoLeader.into());
        }
        sleep(STALL_PAUSE).await;
        Ok(())
    }
}

struct Watches {
    session: Session,
    /// The watches go on after the caller has said its last.
    requests: Option<BoxStream<'static, Result<WatchRequest>>>,
    waiting: FuturesUnordered<Abortable<Wait>>,
    /// A watch in the middle of a revision. Nothing else may come between its parts, not even between fragments: Go's
    /// client takes whatever comes next for the next fragment.
    in_revision: Option<Follower>,
    open: HashMap<i64, Open>,
    next_id: i64,
    queued: Option<WatchResponse>,
    /// The newest commit that any event so far was of.
    newest_sent: Timestamp,
    /// How far every watch must get before a request for progress is answered; zero if there is no such request.
    owed: watch::Sender<Timestamp>,
}

/// It ends with whether the watch has events.
type Wait = BoxFuture<'static, (Follower, Result<bool, ApiError>)>;

struct Open {
    /// Up to where it has sent everything; zero until it has reached its start.
    through: Timestamp,
    handle: AbortHandle,
}

/// One watch.
struct Follower {
    id: i64,
    watch: Watch,
    encoding: Encoding,
    /// It may lie in the future.
    after: Timestamp,
    takes_fragments: bool,
    wants_progress: bool,
    last_sent: Instant,
}

impl Watches {
    async fn next(&mut self) -> Result<Wire, ApiError> {
        loop {
            let sent = match self.in_revision.take() {
                Some(follower) if follower.takes_fragments => {
                    self.on_wake(follower, Ok(true)).await?
                }
                Some(mut follower) => {
                    // The response has begun, so only the stream can fail. Clients resume after this kind of error.
                    let page = follower.watch.read(follower.encoding).await;
                    let page = page.map_err(|error| Error::unavailable(error.to_string()))?;
                    Some(self.send_events(follower, page, Wire::default()))
                }
                None => self.next_response().await?,
            };
            if let Some(sent) = sent {
                return Ok(sent);
            }
        }
    }

    async fn next_response(&mut self) -> Result<Option<Wire>, ApiError> {
        if let Some(response) = self.queued.take().or_else(|| self.progress()) {
            return Ok(Some(Wire::of(&response)));
        }
        tokio::select! {
            Some(request) = future::OptionFuture::from(self.requests.as_mut().map(StreamExt::next)) => {
                Ok(self.on_request(request.transpose()?).await?.as_ref().map(Wire::of))
            }
            Some(woken) = self.waiting.next() => match woken {
                Ok((follower, has_events)) => self.on_wake(follower, has_events).await,
                Err(_cancelled) => Ok(None),
            },
            else => future::pending().await,
        }
    }

    fn about(&self, watch_id: i64) -> WatchResponse {
        WatchResponse {
            header: header_now(&self.session.node),
            watch_id,
            ..WatchResponse::default()
        }
    }

    /// A response that says that a watch has sent everything up to `through`.
    fn at(&self, watch_id: i64, through: Timestamp) -> WatchResponse {
        WatchResponse {
            header: header(&self.session.node, through),
            watch_id,
            ..WatchResponse::default()
        }
    }

    async fn on_request(
        &mut self,
        request: Option<WatchRequest>,
    ) -> Result<Option<WatchResponse>, ApiError> {
        let Some(request) = request else {
            self.requests = None;
            return Ok(None);
        };
        Ok(match request.request_union {
            Some(RequestUnion::CreateRequest(create)) => Some(self.create(create).await?),
            Some(RequestUnion::CancelRequest(cancel)) => {
                self.open.remove(&cancel.watch_id).map(|open| {
                    open.handle.abort();
                    WatchResponse { canceled: true, ..self.about(cancel.watch_id) }
                })
            }
            Some(RequestUnion::ProgressRequest(_)) => {
                // A node that has applied nothing yet owes an answer too.
                let applied = self.session.node.replica.store().applied();
                self.owed.send_replace(applied.max(Timestamp::ZERO.next()));
                None
            }
            None => None,
        })
    }

    async fn on_wake(
        &mut self,
        mut follower: Follower,
        has_events: Result<bool, ApiError>,
    ) -> Result<Option<Wire>, ApiError> {
        let Follower { id, encoding, takes_fragments, .. } = follower;
        let watch = &mut follower.watch;
        // Only a fragment may end inside a revision. Otherwise the response is as long as the rest of the revision.
        let read = async move {
            if !has_events? {
                return Ok(None);
            }
            let page = watch.read(encoding).await?;
            let rest = match takes_fragments {
                true => 0,
                false => watch.measure_rest(encoding, limits::ETCD_RESPONSE_BYTES).await?,
            };
            Ok::<_, ApiError>(Some((page.bytes() + rest, page)))
        };
        let last = match read.await {
            Ok(None) => return Ok(self.on_quiet(follower)),
            Ok(Some((bytes @ ..=limits::ETCD_RESPONSE_BYTES, page))) => {
                let head = WatchResponse {
                    fragment: takes_fragments && page.is_partial(),
                    ..self.at(id, page.newest())
                };
                let mut wire = Wire::default();
                wire.begin_message(head.encoded_len() + bytes);
                wire.put_fields(&head);
                return Ok(Some(self.send_events(follower, page, wire)));
            }
            Ok(Some(_)) => WatchResponse {
                canceled: true,
                cancel_reason: "neap: a revision is too large for one response: ask for fragments"
                    .into(),
                ..self.at(id, follower.watch.through())
            },
            Err(failure) if failure.error.kind() == ErrorKind::Expired => self.compacted(id),
            Err(failure) => return Err(failure),
        };
        self.open.remove(&id);
        Ok(Some(Wire::of(&last)))
    }

    fn on_quiet(&mut self, mut follower: Follower) -> Option<Wire> {
        let through = follower.watch.through();
        let is_due = follower.last_sent.elapsed() >= NOTIFY_INTERVAL && through >= follower.after;
        let notice = (follower.wants_progress && is_due).then(|| {
            follower.last_sent = Instant::now();
            Wire::of(&self.at(follower.id, through))
        });
        self.await_events(follower);
        notice
    }

    fn send_events(&mut self, mut follower: Follower, page: Page, mut wire: Wire) -> Wire {
        self.newest_sent =
            page.events.last().map_or(Timestamp::ZERO, |event| event.0).max(self.newest_sent);
        follower.last_sent = Instant::now();
        match page.is_partial() {
            true => self.in_revision = Some(follower),
            false => self.await_events(follower),
        }
        page.events.into_iter().for_each(|(_, event)| wire.put(event));
        wire
    }

    fn await_events(&mut self, mut follower: Follower) {
        let (reached, (handle, registration)) = (follower.watch.through(), AbortHandle::new_pair());
        let through = if reached < follower.after { Timestamp::ZERO } else { reached };
        self.open.insert(follower.id, Open { through, handle });
        let (session, owed) = (self.session.clone(), self.owed.subscribe());
        let wait = async move {
            let hurry = || {
                let mut owed = owed.clone();
                async move { owed.wait_for(|&owed| owed > reached).await.map(drop).unwrap_or(()) }
            };
            let has_events = session.wait_for_events(&mut follower.watch, hurry).await;
            (follower, has_events)
        };
        self.waiting.push(Abortable::new(wait.boxed(), registration));
    }

    /// Clients resume after the revision in it, so it is behind no event that was sent, and ahead of none that was not.
    fn progress(&mut self) -> Option<WatchResponse> {
        let owed = Some(*self.owed.borrow()).filter(|&owed| owed != Timestamp::ZERO)?;
        if self.open.values().any(|open| open.through < owed) {
            return None;
        }
        let reached =
            self.open.values().map(|open| open.through).min().unwrap_or(owed.max(self.newest_sent));
        if reached < self.newest_sent {
            self.owed.send_replace(self.newest_sent);
            return None;
        }
        self.owed.send_replace(Timestamp::ZERO);
        Some(self.at(NO_WATCH, reached))
    }

    async fn create(&mut self, mut request: WatchCreateRequest) -> Result<WatchResponse, ApiError> {
        if request.key.is_empty() {
            request.key = [0][..].into();
        }
        let about_none = self.about(NO_WATCH);
        let refusal = |why: &str| WatchResponse {
            created: true,
            canceled: true,
            cancel_reason: why.into(),
            ..about_none.clone()
        };
        // A copy, so that a long-lived watch does not keep the connection's buffer alive.
        let KeyRange { start, end } = key_range(&request.key, &request.range_end);
        let range = KeyRange::new(start, end);
        if range.is_empty() {
            return Ok(refusal("mvcc: watcher range is empty"));
        }
        if request.watch_id == NO_WATCH
            || request.watch_id != 0 && self.open.contains_key(&request.watch_id)
        {
            return Ok(refusal("mvcc: duplicate watch ID provided on the WatchStream"));
        }
        let node = self.session.node.clone();
        let begin = async |_, _| {
            check::range(&range)?;
            // With no quorum it starts from what this node has.
            let latest = node.barrier.pass(Instant::now() + BARRIER_TIMEOUT).await;
            Ok(latest.or_else(|_| node.replica.store().applied_unless_dropped())?.get())
        };
        let now = match self.session.step(None).run(request.clone(), begin).await {
            Ok(now) => Timestamp::from(now),
            Err(failure) if failure.error.kind() == ErrorKind::Unavailable => return Err(failure),
            Err(failure) => return Ok(refusal(failure.into_etcd_status().message())),
        };
        let after = if request.start_revision > 0 {
            revision::end(request.start_revision - 1)
        } else {
            now
        };
        let kinds: &[_] = match [FilterType::Noput, FilterType::Nodelete]
            .map(|not| request.filters.contains(&not.into()))
        {
            [false, false] => &[Put, Delete],
            [false, true] => &[Put],
            [true, false] => &[Delete],
            [true, true] => &[],
        };
        let floor = revision::of(node.replica.store().read_floor());
        let watch =
            match node.feed.watch(after, Filter { range, kinds }, &self.session.caller.account) {
                _ if (1..floor).contains(&request.start_revision) => None,
                Ok(watch) => Some(watch),
                Err(error) if error.kind() == ErrorKind::Expired => None,
                Err(error) => return Ok(refusal(&format!("neap: {}", self.session.refuse(error)))),
            };

        while self.open.contains_key(&self.next_id) {
            self.next_id += 1;
        }
        let id = if request.watch_id == 0 { self.next_id } else { request.watch_id };
        self.next_id += i64::from(request.watch_id == 0);
        match watch {
            None => self.queued = Some(self.compacted(id)),
            Some(watch) => self.await_events(Follower {
                id,
                watch,
                encoding: Encoding { name: "etcd", with_previous: request.prev_kv, encode },
                after,
                takes_fragments: request.fragment,
                wants_progress: request.progress_notify,
                last_sent: Instant::now(),
            }),
        }
        Ok(WatchResponse { created: true, ..self.at(id, now) })
    }

    /// It names the first revision that can be watched from.
    fn compacted(&self, watch_id: i64) -> WatchResponse {
        let store = self.session.node.replica.store();
        let compact_revision =
            revision::of(store.read_floor()).max(revision::of(store.watermark()) + 1);
        WatchResponse { canceled: true, compact_revision, ..self.about(watch_id) }
    }
}

/// An event as a field of a `WatchResponse`.
fn encode(timestamp: Timestamp, event: v1::Event, _: bool) -> Vec<u8> {
    let v1::Event { key, value, expires_at, created, writes, lease, previous } = event;
    let kind = if value.is_some() { EventType::Put } else { EventType::Delete };
    let (value, version) = (value.unwrap_or_default(), timestamp.get());
    let kv = key_value(v1::Entry { key, value, version, expires_at, created, writes, lease });
    let event = Event { r#type: kind.into(), kv: Some(kv), prev_kv: previous.map(key_value) };
    WatchResponse { events: vec![event], ..WatchResponse::default() }.encode_to_vec()
}
