//! The `Watch` service: many watches on one stream.

use std::{collections::HashMap, mem, time::Duration};

use futures::{
    FutureExt, StreamExt,
    future::{self, AbortHandle, Abortable, BoxFuture},
    stream::{self, FuturesUnordered},
};
use neap_etcd_proto::{
    Event, EventType, WatchCreateRequest, WatchRequest, WatchResponse,
    watch_create_request::FilterType, watch_request::RequestUnion, watch_server,
};
use neap_proto::{Error, ErrorKind, Result, Timestamp, check, limits, v1};
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};
use tonic::{Request, Response, Streaming};

use super::{
    Front, Responses, Session,
    errors::{self, NO_LEADER},
    header, header_now,
    range::{Room, key_value, size},
    revision,
    translate::key_range,
};
use crate::{mvcc::EventDetail, rpc::Answer, watch::Watch};

/// Far more often than in etcd, as a watcher that reconnects must have heard of a revision that is still kept.
const NOTIFY_INTERVAL: Duration = Duration::from_secs(3);
const STALL_PAUSE: Duration = Duration::from_millis(200);
const BARRIER_TIMEOUT: Duration = Duration::from_secs(2);
/// In a response that is about no one watch.
const NO_WATCH: i64 = -1;

#[tonic::async_trait]
impl watch_server::Watch for Front {
    type WatchStream = Responses<WatchResponse>;

    async fn watch(&self, request: Request<Streaming<WatchRequest>>) -> Answer<Self::WatchStream> {
        let (session, requests) = self.open(request)?;
        let watches = Watches {
            session: session.clone(),
            requests: Some(requests),
            pages: FuturesUnordered::new(),
            in_fragments: None,
            open: HashMap::new(),
            next_id: 0,
            queued: None,
            newest_sent: Timestamp::ZERO,
            owed: watch::Sender::new(Timestamp::ZERO),
        };
        let next = async |mut watches: Watches| Ok(Some((watches.next().await?, watches)));
        Ok(Response::new(session.guard(stream::try_unfold(watches, next))))
    }
}

impl Session {
    /// The next page of `watch`. It outlasts a loss of the leader, unless the caller has asked otherwise.
    pub(super) async fn next_page<F: Future<Output = ()>>(
        &self,
        watch: &mut Watch,
        mut hurry: impl FnMut() -> F,
    ) -> Result<v1::WatchResponse> {
        loop {
            match watch.next_page(hurry()).await {
                Err(error) if error.kind() == ErrorKind::Unavailable => self.pause().await?,
                // The page is lost. Clients resume after this kind of error.
                Err(error) if error.kind() == ErrorKind::Busy => {
                    return Err(Error::unavailable(error.to_string()));
                }
                page => return page,
            }
        }
    }

    /// Waits a little for the leader to come back.
    pub(super) async fn pause(&self) -> Result<()> {
        if self.requires_leader {
            return Err(NO_LEADER.into());
        }
        sleep(STALL_PAUSE).await;
        Ok(())
    }
}

struct Watches {
    session: Session,
    /// The watches go on after the caller has said its last.
    requests: Option<Streaming<WatchRequest>>,
    pages: FuturesUnordered<Abortable<NextPage>>,
    /// A watch in the middle of a revision. Go's client takes whatever comes next for the next fragment.
    in_fragments: Option<Follower>,
    open: HashMap<i64, Open>,
    next_id: i64,
    queued: Option<WatchResponse>,
    /// The newest commit that any event so far was of.
    newest_sent: Timestamp,
    /// How far every watch must get before a request for progress is answered; zero if there is no such request.
    owed: watch::Sender<Timestamp>,
}

type NextPage = BoxFuture<'static, (Follower, Result<Option<WatchResponse>>)>;

struct Open {
    /// Up to where it has sent everything; zero until it has reached its start.
    through: Timestamp,
    handle: AbortHandle,
}

impl Watches {
    async fn next(&mut self) -> Result<WatchResponse> {
        loop {
            while let Some(mut follower) = self.in_fragments.take() {
                let response = follower.next().await?;
                if let Some(response) = self.on_page(follower, response) {
                    return Ok(response);
                }
            }
            if let Some(response) = self.queued.take().or_else(|| self.progress()) {
                return Ok(response);
            }
            let request =
                future::OptionFuture::from(self.requests.as_mut().map(Streaming::message));
            let response = tokio::select! {
                Some(request) = request => {
                    let request = request.map_err(|status| Error::invalid(status.message()))?;
                    self.on_request(request).await?
                }
                Some(page) = self.pages.next() => match page {
                    Ok((follower, response)) => self.on_page(follower, response?),
                    Err(_cancelled) => None,
                },
                else => future::pending().await,
            };
            if let Some(response) = response {
                return Ok(response);
            }
        }
    }

    fn about(&self, watch_id: i64) -> WatchResponse {
        WatchResponse {
            header: header_now(&self.session.node),
            watch_id,
            ..WatchResponse::default()
        }
    }

    async fn on_request(&mut self, request: Option<WatchRequest>) -> Result<Option<WatchResponse>> {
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
                self.owed.send_replace(self.session.node.replica.store().applied());
                None
            }
            None => None,
        })
    }

    fn on_page(
        &mut self,
        follower: Follower,
        response: Option<WatchResponse>,
    ) -> Option<WatchResponse> {
        if let Some(last) =
            response.as_ref().and_then(|response| response.events.last()?.kv.as_ref())
        {
            self.newest_sent =
                self.newest_sent.max(revision::timestamps(last.mod_revision).least.into());
        }
        match &response {
            Some(response) if response.canceled => drop(self.open.remove(&response.watch_id)),
            _ if follower.is_in_fragments => self.in_fragments = Some(follower),
            _ => self.await_page(follower),
        }
        response
    }

    fn await_page(&mut self, mut follower: Follower) {
        let through =
            if follower.through < follower.after { Timestamp::ZERO } else { follower.through };
        let (handle, registration) = AbortHandle::new_pair();
        self.open.insert(follower.request.watch_id, Open { through, handle });
        let page = async move {
            let response = follower.next().await;
            (follower, response)
        };
        self.pages.push(Abortable::new(page.boxed(), registration));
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
        Some(WatchResponse { header: header(&self.session.node, reached), ..self.about(NO_WATCH) })
    }

    async fn create(&mut self, mut request: WatchCreateRequest) -> Result<WatchResponse> {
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
        let range = key_range(&request.key, &request.range_end);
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
            latest.or_else(|_| node.replica.store().applied_unless_dropped())
        };
        let now = match self.session.context().run(request.clone(), begin).await {
            Ok(now) => now,
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            Err(error) => return Ok(refusal(errors::status(error).message())),
        };
        let after = if request.start_revision > 0 {
            revision::end(request.start_revision - 1)
        } else {
            now
        };
        let detail = EventDetail { previous: request.prev_kv, only_changes: true };
        let floor = revision::of(node.replica.store().read_floor());
        let watch = match node.watches.clone().after(after.min(now), range, detail) {
            _ if (1..floor).contains(&request.start_revision) => None,
            Ok(watch) => Some(watch),
            Err(error) if error.kind() == ErrorKind::Expired => None,
            Err(error) => return Ok(refusal(&format!("neap: {error}"))),
        };

        while self.open.contains_key(&self.next_id) {
            self.next_id += 1;
        }
        let id = if request.watch_id == 0 { self.next_id } else { request.watch_id };
        self.next_id += i64::from(request.watch_id == 0);
        match watch {
            None => self.queued = Some(compacted(&self.session, id)),
            Some(watch) => self.await_page(Follower {
                session: self.session.clone(),
                watch,
                request: WatchCreateRequest { watch_id: id, ..request },
                after,
                through: after.min(now),
                owed: self.owed.subscribe(),
                held: Vec::new(),
                room: Room::new(&self.session.service.0.call_bytes),
                is_in_fragments: false,
                last_sent: Instant::now(),
            }),
        }
        Ok(WatchResponse { header: header(&node, now), created: true, ..self.about(id) })
    }
}

/// It names the first revision that can be watched from.
fn compacted(session: &Session, watch_id: i64) -> WatchResponse {
    let store = session.node.replica.store();
    let compact_revision =
        revision::of(store.read_floor()).max(revision::of(store.watermark()) + 1);
    WatchResponse {
        header: header_now(&session.node),
        watch_id,
        canceled: true,
        compact_revision,
        ..WatchResponse::default()
    }
}

/// One watch.
struct Follower {
    session: Session,
    watch: Watch,
    request: WatchCreateRequest,
    /// It may lie ahead of where `watch` began.
    after: Timestamp,
    through: Timestamp,
    owed: watch::Receiver<Timestamp>,
    /// The start of a commit that is too large for one page. Only a fragment may end in the middle of one.
    held: Vec<Event>,
    room: Room,
    is_in_fragments: bool,
    last_sent: Instant,
}

impl Follower {
    async fn next(&mut self) -> Result<Option<WatchResponse>> {
        let (id, through) = (self.request.watch_id, self.through);
        let hurry = || {
            let mut owed = self.owed.clone();
            async move { owed.wait_for(|&owed| owed > through).await.map(drop).unwrap_or(()) }
        };
        let response = match self.session.next_page(&mut self.watch, hurry).await {
            Err(error) if error.kind() == ErrorKind::Expired => Some(compacted(&self.session, id)),
            page => match self.take(page?) {
                Err(error) if error.kind() == ErrorKind::Limit => Some(WatchResponse {
                    canceled: true,
                    cancel_reason:
                        "neap: a revision is too large for one response: ask for fragments".into(),
                    ..self.response(Vec::new())
                }),
                taken => taken.map_err(|busy| Error::unavailable(busy.to_string()))?,
            },
        };
        if response.is_some() {
            self.last_sent = Instant::now();
        }
        Ok(response)
    }

    fn take(&mut self, mut page: v1::WatchResponse) -> Result<Option<WatchResponse>> {
        self.through = page.through.into();
        let unfinished = page.commits.pop_if(|commit| commit.more);
        let mut response = None;
        if !page.commits.is_empty() {
            let mut events = self.release();
            events.extend(page.commits.into_iter().flat_map(|commit| self.events(commit)));
            if mem::take(&mut self.is_in_fragments) || !events.is_empty() {
                response = Some(self.response(events));
            }
        }
        for event in unfinished.map(|commit| self.events(commit)).unwrap_or_default() {
            self.room.take(event_size(&event))?;
            self.held.push(event);
        }
        let is_large = || self.held.iter().map(event_size).sum::<usize>() >= limits::PAGE_BYTES;
        if response.is_none() && self.request.fragment && is_large() {
            self.is_in_fragments = true;
            let events = self.release();
            return Ok(Some(WatchResponse { fragment: true, ..self.response(events) }));
        }
        let is_quiet = !self.is_in_fragments && self.last_sent.elapsed() >= NOTIFY_INTERVAL;
        let notifies = self.request.progress_notify && is_quiet && self.through >= self.after;
        Ok(response.or_else(|| notifies.then(|| self.response(Vec::new()))))
    }

    fn release(&mut self) -> Vec<Event> {
        self.room.give_back(self.held.iter().map(event_size).sum());
        mem::take(&mut self.held)
    }

    fn response(&self, events: Vec<Event>) -> WatchResponse {
        let newest =
            events.last().and_then(|event| event.kv.as_ref()).map_or(0, |kv| kv.mod_revision);
        let header = header(&self.session.node, self.through.max(revision::end(newest)));
        WatchResponse {
            header,
            watch_id: self.request.watch_id,
            events,
            ..WatchResponse::default()
        }
    }

    fn events(&self, v1::Commit { timestamp, events, .. }: v1::Commit) -> Vec<Event> {
        let event = |v1::Event { key, value, expires_at, created, writes, lease, previous }| {
            let (kind, filter) = match value {
                Some(_) => (EventType::Put, FilterType::Noput),
                None => (EventType::Delete, FilterType::Nodelete),
            };
            let value = value.unwrap_or_default();
            let kv = key_value(v1::Entry {
                key,
                value,
                version: timestamp,
                expires_at,
                created,
                writes,
                lease,
            });
            let is_wanted =
                timestamp > self.after.get() && !self.request.filters.contains(&filter.into());
            is_wanted.then(|| Event {
                r#type: kind.into(),
                kv: Some(kv),
                prev_kv: previous.map(key_value),
            })
        };
        events.into_iter().filter_map(event).collect()
    }
}

fn event_size(event: &Event) -> usize {
    event.kv.iter().chain(&event.prev_kv).map(size).sum()
}
