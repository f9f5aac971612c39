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

use super::{Cause, Moment, header, header_now, pages::key_value, translate::key_range};
use crate::{
    api::{ApiError, Inbound, Outbound, Session, Wire, inbound::CONTROL_BYTES},
    caller::Resource,
    kv::ReadAt,
    mvcc::ChangeKind::{Delete, Put},
    watches::{Encoding, Filter, Page, Watch},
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
        self.node.watches.watch(
            after,
            Filter { range, kinds: &[Put, Delete] },
            &self.caller.account,
        )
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

/// What a watch that has woken has to send.
enum News {
    None,
    Progress(u64),
    /// `bytes` is the size of the response's events, which may go on after `page`.
    Events {
        page: Page,
        bytes: usize,
        revision: u64,
    },
    TooLarge {
        revision: u64,
    },
}

/// One watch.
struct Follower {
    id: i64,
    watch: Watch,
    encoding: Encoding,
    /// The revision after which it starts, for as long as that lies in the future.
    awaited: Option<u64>,
    takes_fragments: bool,
    wants_progress: bool,
    last_sent: Instant,
}

impl Follower {
    /// As [`Session::wait_for_events`], but it passes the events that come before its start.
    async fn wait<F: Future<Output = ()>>(
        &mut self,
        session: &Session,
        mut hurry: impl FnMut() -> F,
    ) -> Result<bool, ApiError> {
        loop {
            let has_events = session.wait_for_events(&mut self.watch, &mut hurry).await?;
            let Some(awaited) = self.awaited else { return Ok(has_events) };
            self.awaited.take_if(|_| awaited <= Moment::newest(&session.node).revision);
            self.watch.skip_to(session.node.reader.snapshot_of(awaited).await?);
            if !has_events {
                return Ok(false);
            }
        }
    }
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
        if let Some(response) = self.queued.take() {
            return Ok(Some(Wire::of(&response)));
        }
        if let Some(reached) = self.progress() {
            match self.session.node.reader.revision_at(reached).await {
                Ok(revision) => return Ok(Some(Wire::of(&self.at(NO_WATCH, revision)))),
                // The caller has left the stream unread for longer than the history.
                Err(error) if error.kind() == ErrorKind::Expired => self.owe_progress(),
                Err(error) => return Err(error.into()),
            }
            return Ok(None);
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

    /// A response that says that a watch has sent everything up to `revision`.
    fn at(&self, watch_id: i64, revision: u64) -> WatchResponse {
        WatchResponse {
            header: header(&self.session.node, revision),
            watch_id,
            ..WatchResponse::default()
        }
    }

    fn owe_progress(&self) {
        // A node that has applied nothing yet owes an answer too.
        let applied = self.session.node.replica.store().applied();
        self.owed.send_replace(applied.max(Timestamp::ZERO.next()));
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
                self.owe_progress();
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
        let is_notice_due = follower.wants_progress
            && follower.awaited.is_none()
            && follower.last_sent.elapsed() >= NOTIFY_INTERVAL;
        let (watch, reader) = (&mut follower.watch, &self.session.node.reader);
        let read = async move {
            if !has_events? {
                return Ok(match is_notice_due {
                    true => News::Progress(reader.revision_at(watch.through()).await?),
                    false => News::None,
                });
            }
            let page = watch.read(encoding).await?;
            // Only a fragment may end inside a revision. Otherwise the response is as long as the rest of the revision.
            let rest = match takes_fragments {
                true => 0,
                false => watch.measure_rest(encoding, limits::ETCD_RESPONSE_BYTES).await?,
            };
            let (bytes, revision) = (page.bytes() + rest, reader.revision_at(page.newest()).await?);
            Ok::<_, ApiError>(match bytes <= limits::ETCD_RESPONSE_BYTES {
                true => News::Events { page, bytes, revision },
                false => News::TooLarge { revision },
            })
        };
        let last = match read.await {
            Ok(News::None) => {
                self.await_events(follower);
                return Ok(None);
            }
            Ok(News::Progress(revision)) => {
                self.await_events(Follower { last_sent: Instant::now(), ..follower });
                return Ok(Some(Wire::of(&self.at(id, revision))));
            }
            Ok(News::Events { page, bytes, revision }) => {
                let head = WatchResponse {
                    fragment: takes_fragments && page.is_partial(),
                    ..self.at(id, revision)
                };
                let mut wire = Wire::default();
                wire.begin_message(head.encoded_len() + bytes);
                wire.put_fields(&head);
                return Ok(Some(self.send_events(follower, page, wire)));
            }
            Ok(News::TooLarge { revision }) => WatchResponse {
                canceled: true,
                cancel_reason: "neap: a revision is too large for one response: ask for fragments"
                    .into(),
                ..self.at(id, revision - 1)
            },
            Err(failure) if failure.error.kind() == ErrorKind::Expired => {
                self.compacted(id).await?
            }
            Err(failure) => return Err(failure),
        };
        self.open.remove(&id);
        Ok(Some(Wire::of(&last)))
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
        let through = if follower.awaited.is_some() { Timestamp::ZERO } else { reached };
        self.open.insert(follower.id, Open { through, handle });
        let (session, owed) = (self.session.clone(), self.owed.subscribe());
        let wait = async move {
            let hurry = || {
                let mut owed = owed.clone();
                async move { owed.wait_for(|&owed| owed > reached).await.map(drop).unwrap_or(()) }
            };
            let has_events = follower.wait(&session, hurry).await;
            (follower, has_events)
        };
        self.waiting.push(Abortable::new(wait.boxed(), registration));
    }

    /// What a request for progress can now be answered with. Clients resume after that, so it is behind no event that
    /// was sent, and ahead of none that was not.
    fn progress(&mut self) -> Option<Timestamp> {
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
        Some(reached)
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
            if node.barrier.pass(Instant::now() + BARRIER_TIMEOUT).await.is_err() {
                node.barrier.wait_for(ReadAt::Stale, Instant::now() + BARRIER_TIMEOUT).await?;
            }
            Ok(node.replica.store().applied_unless_dropped().map(drop)?)
        };
        let now = match self.session.step(None).run(request.clone(), begin).await {
            Ok(()) => Moment::newest(&node),
            Err(failure) if failure.error.kind() == ErrorKind::Unavailable => return Err(failure),
            Err(failure) => return Ok(refusal(failure.into_etcd_status().message())),
        };
        // Revision 1 is the empty store, and has no events.
        let start = u64::try_from(request.start_revision).ok().filter(|&start| start > 0);
        let skipped = start.map_or(now.revision, |start| start.max(2) - 1);
        let after = match start {
            Some(_) => node.reader.snapshot_of(skipped).await,
            None => Ok(now.snapshot),
        };
        let kinds: &[_] = match [FilterType::Noput, FilterType::Nodelete]
            .map(|not| request.filters.contains(&not.into()))
        {
            [false, false] => &[Put, Delete],
            [false, true] => &[Put],
            [true, false] => &[Delete],
            [true, true] => &[],
        };
        let open = |after| {
            node.watches.watch(after, Filter { range, kinds }, &self.session.caller.account)
        };
        let watch = match after.and_then(open) {
            _ if start.is_some_and(|start| start < node.replica.store().compacted()) => None,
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
            None => self.queued = Some(self.compacted(id).await?),
            Some(watch) => self.await_events(Follower {
                id,
                watch,
                encoding: Encoding { name: "etcd", with_previous: request.prev_kv, encode },
                awaited: (skipped > now.revision).then_some(skipped),
                takes_fragments: request.fragment,
                wants_progress: request.progress_notify,
                last_sent: Instant::now(),
            }),
        }
        Ok(WatchResponse { created: true, ..self.at(id, now.revision) })
    }

    /// It names the first revision that can be watched from.
    async fn compacted(&mut self, watch_id: i64) -> Result<WatchResponse> {
        let node = &self.session.node;
        let collected = loop {
            let watermark = node.replica.store().watermark();
            match node.reader.revision_at(watermark).await {
                Err(_) if node.replica.store().watermark() > watermark => {}
                collected => break collected?,
            }
        };
        let compact_revision = node.replica.store().compacted().max(collected + 1) as i64;
        Ok(WatchResponse { canceled: true, compact_revision, ..self.about(watch_id) })
    }
}

/// An event as a field of a `WatchResponse`.
fn encode(_: Timestamp, event: v1::Event, _: bool) -> Vec<u8> {
    let v1::Event { key, value, writes, lease, previous, mod_revision, create_revision, .. } =
        event;
    let kind = if value.is_some() { EventType::Put } else { EventType::Delete };
    let value = value.unwrap_or_default();
    let kv = key_value(v1::Entry {
        key,
        value,
        writes,
        lease,
        mod_revision,
        create_revision,
        ..Default::default()
    });
    let event = Event { r#type: kind.into(), kv: Some(kv), prev_kv: previous.map(key_value) };
    WatchResponse { events: vec![event], ..WatchResponse::default() }.encode_to_vec()
}
