//! Sends small calls to one node over one long-lived stream. What is waiting goes out together, so there
//! is no delay when idle, and little cost for each call under load.
//!
//! It is only a shortcut. Until the stream is open, and whenever it cannot take a call, that call goes by
//! itself.

use std::{
    sync::{Arc, Weak},
    task::{Poll, ready},
    time::Duration,
};

use futures::{Stream, stream};
use neap_proto::{
    limits,
    pending::Pending,
    v1::{Call, Calls, batch_pipeline_client::BatchPipelineClient, call, reply},
};
use parking_lot::Mutex;
use prost::Message;
use tokio::{
    sync::{Notify, mpsc},
    time::{Instant, timeout, timeout_at},
};
use tonic::transport::Channel;

use super::Security;

const QUEUED_CALLS: usize = 4096;
const OPEN_TIMEOUT: Duration = Duration::from_secs(2);
/// After an attempt to open a stream, there is no other for this long.
const OPEN_INTERVAL: Duration = Duration::from_secs(2);
pub(super) const REQUEST_BYTES: usize = limits::PIPELINE_MESSAGE_BYTES / 2;
/// A message takes no further call once it has this much, so that the largest would still have fitted.
const FULL_MESSAGE_BYTES: usize = limits::PIPELINE_MESSAGE_BYTES - REQUEST_BYTES - 2048;

#[derive(Default)]
pub(super) struct Pipeline(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    open: Option<Arc<Session>>,
    tried: Option<Instant>,
}

pub(super) struct Session {
    calls: mpsc::Sender<Call>,
    waiting: Arc<Waiting>,
}

/// The calls that await their replies. One timer serves them all.
#[derive(Default)]
struct Waiting {
    callers: Pending<Sent>,
    /// When the timer next goes off.
    alarm: Mutex<Option<Instant>>,
    alarm_moved: Notify,
}

pub(super) enum Sent {
    Replied(reply::Kind),
    /// Its time ran out after the call was put on the stream.
    Late,
    /// The stream ended after that.
    Lost,
    No,
}

impl Pipeline {
    /// The open stream. If there is none, one may be opened for later calls.
    pub fn session(&self, channel: &Channel, security: &Security) -> Option<Arc<Session>> {
        let mut state = self.0.lock();
        if state.open.is_none() && state.tried.is_none_or(|tried| tried.elapsed() > OPEN_INTERVAL) {
            state.tried = Some(Instant::now());
            tokio::spawn(run(Arc::downgrade(&self.0), channel.clone(), security.clone()));
        }
        state.open.clone()
    }
}

/// Opens a stream and hands out its replies. It ends when the client is dropped, since that ends the calls.
async fn run(state: Weak<Mutex<State>>, channel: Channel, security: Security) -> Option<()> {
    let (calls, outgoing) = mpsc::channel(QUEUED_CALLS);
    let mut client = BatchPipelineClient::new(channel);
    let opened = timeout(OPEN_TIMEOUT, client.exchange(security.request(messages(outgoing)))).await;
    let mut replies = opened.ok()?.ok()?.into_inner();
    let open = Open { state, waiting: Arc::default() };
    let session = Session { calls, waiting: open.waiting.clone() };
    open.state.upgrade()?.lock().open = Some(Arc::new(session));
    let hand_out = async {
        loop {
            for reply in replies.message().await.ok()??.replies {
                open.waiting.callers.answer(reply.id, Sent::Replied(reply.kind?));
            }
        }
    };
    tokio::select! {
        ended = hand_out => ended,
        never = open.waiting.keep_time() => never,
    }
}

/// Ends the session when the stream's task does, even if its runtime drops it.
struct Open {
    state: Weak<Mutex<State>>,
    waiting: Arc<Waiting>,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.waiting.callers.end();
        if let Some(state) = self.state.upgrade() {
            state.lock().open.take_if(|open| open.waiting.callers.has_ended());
        }
    }
}

/// Each message has all the calls that are waiting, as far as they fit.
fn messages(mut outgoing: mpsc::Receiver<Call>) -> impl Stream<Item = Calls> {
    stream::poll_fn(move |cx| {
        let Some(first) = ready!(outgoing.poll_recv(cx)) else { return Poll::Ready(None) };
        let mut calls =
            Vec::with_capacity((1 + outgoing.len()).min(limits::PIPELINE_MESSAGE_CALLS));
        let (mut next, mut bytes) = (Some(first), 0);
        while let Some(call) = next.take() {
            bytes += call.encoded_len();
            calls.push(call);
            if bytes < FULL_MESSAGE_BYTES && calls.len() < limits::PIPELINE_MESSAGE_CALLS {
                next = outgoing.try_recv().ok();
            }
        }
        Poll::Ready(Some(Calls { calls }))
    })
}

impl Waiting {
    async fn keep_time(&self) -> ! {
        loop {
            let alarm = {
                let mut alarm = self.alarm.lock();
                // An alarm stands even if its call has been answered, or every call would set a new one.
                if alarm.is_some_and(|alarm| alarm <= Instant::now()) {
                    *alarm = self.callers.expire(|| Sent::Late);
                }
                *alarm
            };
            match alarm {
                Some(alarm) => drop(timeout_at(alarm, self.alarm_moved.notified()).await),
                None => self.alarm_moved.notified().await,
            }
        }
    }

    /// Has the timer go off by `deadline`, which is that of a call that is waiting already.
    fn wake_by(&self, deadline: Instant) {
        let mut alarm = self.alarm.lock();
        if alarm.is_none_or(|alarm| deadline < alarm) {
            *alarm = Some(deadline);
            self.alarm_moved.notify_one();
        }
    }
}

impl Session {
    pub async fn call(&self, kind: call::Kind, time: Duration, deadline: Instant) -> Sent {
        let Some(ticket) = self.waiting.callers.expect(Some(deadline)) else { return Sent::No };
        let timeout_ms = time.as_millis().clamp(1, u32::MAX.into()) as u32;
        if self.calls.try_send(Call { id: ticket.id, timeout_ms, kind: Some(kind) }).is_err() {
            return Sent::No;
        }
        self.waiting.wake_by(deadline);
        ticket.reply().await.unwrap_or(Sent::Lost)
    }
}
