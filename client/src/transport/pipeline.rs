//! Sends small calls to one node over one long-lived stream. What is waiting goes out together, so there
//! is no delay when idle, and little cost for each call under load.
//!
//! It is only a shortcut. Until the stream is open, and whenever it cannot take a call, that call goes by
//! itself.

use std::{sync::Arc, time::Duration};

use neap_proto::{
    limits,
    pending::Pending,
    v1::{Call, call, pipeline_client::PipelineClient, reply},
};
use parking_lot::Mutex;
use tokio::{
    sync::mpsc,
    time::{Instant, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;

use super::Security;

const QUEUED_CALLS: usize = 4096;
const OPEN_TIMEOUT: Duration = Duration::from_secs(2);
/// After an attempt to open a stream, there is no other for this long.
const OPEN_INTERVAL: Duration = Duration::from_secs(2);
/// Leaves room for the call's own fields.
pub(super) const REQUEST_BYTES: usize = limits::PIPELINE_MESSAGE_BYTES / 2;

#[derive(Default)]
pub(super) struct Pipeline(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    open: Option<Arc<Session>>,
    tried: Option<Instant>,
}

pub(super) struct Session {
    calls: mpsc::Sender<Call>,
    waiting: Arc<Pending<reply::Kind>>,
}

pub(super) enum Sent {
    Replied(reply::Kind),
    /// The stream ended after the call was put on it.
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
async fn run(
    state: std::sync::Weak<Mutex<State>>,
    channel: Channel,
    security: Security,
) -> Option<()> {
    let (calls, outgoing) = mpsc::channel(QUEUED_CALLS);
    let mut client = PipelineClient::new(channel);
    let opened =
        timeout(OPEN_TIMEOUT, client.exchange(security.request(ReceiverStream::new(outgoing))))
            .await;
    let mut replies = opened.ok()?.ok()?.into_inner();
    let waiting = Arc::<Pending<_>>::default();
    state.upgrade()?.lock().open = Some(Arc::new(Session { calls, waiting: waiting.clone() }));
    while let Ok(Some(reply)) = replies.message().await
        && let Some(kind) = reply.kind
    {
        waiting.answer(reply.id, kind);
    }
    waiting.end();
    state.upgrade()?.lock().open.take_if(|open| open.waiting.has_ended());
    Some(())
}

impl Session {
    pub async fn call(&self, kind: call::Kind, time: Duration) -> Sent {
        let Some(ticket) = self.waiting.expect() else { return Sent::No };
        let timeout_ms = time.as_millis().clamp(1, u32::MAX.into()) as u32;
        match self.calls.try_send(Call { id: ticket.id, timeout_ms, kind: Some(kind) }) {
            Ok(()) => ticket.reply().await.map_or(Sent::Lost, Sent::Replied),
            Err(_) => Sent::No,
        }
    }
}
