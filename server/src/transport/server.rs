//! Serves HTTP/1 and HTTP/2 on a port, with one task for each connection.
//!
//! A connection's calls run on that task too. So the calls of one read from the socket reach the read barrier or the
//! proposer together, no thread is woken for a call, and the answers that are ready go out in [one write](super::cork).
//! A call that has long work to do hands it to another thread.

use std::{
    convert::Infallible,
    future::poll_fn,
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use futures::{
    FutureExt, Stream, StreamExt, future::BoxFuture, stream::FuturesUnordered, task::AtomicWaker,
};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use neap_proto::net::{PING_TIMEOUT, WINDOW_BYTES_MAX};
use parking_lot::Mutex;
use tokio::task::coop::{has_budget_remaining, unconstrained};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::{
    body::Body,
    codegen::http::{Request, Response},
};

use super::{Port, Socket, cork::Cork};

/// Further calls wait in the client.
const STREAMS_PER_CONNECTION: u32 = 4096;
/// Small, so that a caller who sends a large request over a slow link often hears that it is getting through.
const STREAM_WINDOW_BYTES: u32 = 256 << 10;
/// Far more than a stream's, so that an unread stream delays no other, and has filled its own window before its
/// frames, however small, reach h2's limit. See [`WINDOW_BYTES_MAX`].
const CONNECTION_WINDOW_BYTES: u32 = 64 << 20;
/// Room for the longest URL, which a key of the largest size needs once it is percent-encoded.
const HEADER_BYTES: u32 = 72 << 10;
const PEER_WINDOW_BYTES: u32 = 1 << 20;
/// How often a connection's task goes round before it lets other tasks run.
const ROUNDS: usize = 4;
/// How long the last bytes of a connection that has ended may take to be sent.
const LINGER: Duration = Duration::from_secs(1);

/// Answers the requests of a port. Each has its connection's [`Origin`](crate::caller::Origin).
pub(crate) type Answerer =
    Arc<dyn Fn(Request<Body>) -> BoxFuture<'static, Response<Body>> + Send + Sync>;

/// Serves `sockets` until `stopping`, and then until the calls under way have ended.
pub(crate) async fn serve(
    sockets: impl Stream<Item = Socket>,
    port: Port,
    answer: Answerer,
    stopping: CancellationToken,
) {
    let connections = TaskTracker::new();
    let spawn = async |socket| {
        connections.spawn(serve_connection(socket, port, answer.clone(), stopping.clone()));
    };
    sockets.take_until(stopping.cancelled()).for_each(spawn).await;
    connections.close();
    connections.wait().await;
}

/// Where hyper leaves the calls that it would spawn.
#[derive(Clone, Default)]
struct NewCalls(Arc<Mutex<Vec<BoxFuture<'static, ()>>>>);

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for NewCalls {
    fn execute(&self, call: F) {
        self.0.lock().push(call.map(drop).boxed());
    }
}

fn settings(port: Port, calls: NewCalls) -> Builder<NewCalls> {
    let mut builder = Builder::new(calls);
    // With a timer, the headers of an HTTP/1 request get 30 s.
    builder.http1().timer(TokioTimer::new());
    let mut http2 = builder.http2();
    http2
        .timer(TokioTimer::new())
        .keep_alive_interval(port.ping_interval())
        .keep_alive_timeout(PING_TIMEOUT)
        .max_concurrent_streams(STREAMS_PER_CONNECTION);
    if port == Port::Peers {
        http2
            .initial_stream_window_size(PEER_WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES_MAX);
        return builder.http2_only();
    }
    http2
        .max_header_list_size(HEADER_BYTES)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
    builder
}

async fn serve_connection(
    socket: Socket,
    port: Port,
    answer: Answerer,
    stopping: CancellationToken,
) {
    let (origin, cork, new_calls) = (socket.origin(), Cork::new(socket), NewCalls::default());
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(origin.clone());
        answer(request.map(Body::new)).map(Ok::<_, Infallible>)
    });
    let builder = settings(port, new_calls.clone());
    let mut connection = pin!(builder.serve_connection(TokioIo::new(cork.clone()), service));
    let mut stop = pin!(stopping.cancelled().fuse());
    let (mut calls, alarm) = (FuturesUnordered::new(), Arc::new(Alarm::default()));
    let waker = Waker::from(alarm.clone());

    poll_fn(|task| {
        let cx = &mut Context::from_waker(&waker);
        alarm.begin(task.waker());
        if stop.poll_unpin(task).is_ready() {
            connection.as_mut().graceful_shutdown();
        }
        for round in 0..=ROUNDS {
            if connection.poll_unpin(cx).is_ready() {
                return Poll::Ready(());
            }
            calls.extend(new_calls.0.lock().drain(..).map(WithinBudget));
            if round == ROUNDS || !has_budget_remaining() {
                alarm.wake_by_ref();
                break;
            }
            while let Poll::Ready(Some(())) = calls.poll_next_unpin(cx) {}
            if !alarm.take() {
                break;
            }
        }
        if let Poll::Ready(Err(_)) = unconstrained(poll_fn(|cx| cork.poll_drain(cx))).poll_unpin(cx)
        {
            return Poll::Ready(());
        }
        alarm.end();
        Poll::Pending
    })
    .await;
    drop(calls);
    tokio::time::timeout(LINGER, poll_fn(|cx| cork.poll_drain(cx))).await.ok();
}

/// A call that is left for the task's next turn once this one has used up its share of the thread. Otherwise each
/// waiting call would be polled only to find that out.
struct WithinBudget(BoxFuture<'static, ()>);

impl Future for WithinBudget {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if has_budget_remaining() {
            return self.0.poll_unpin(cx);
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

/// Wakes a connection's task, unless that is running and so can go round again by itself.
#[derive(Default)]
struct Alarm {
    task: AtomicWaker,
    state: AtomicU8,
}

impl Alarm {
    const RUNNING: u8 = 1;
    const RUNG: u8 = 2;

    fn begin(&self, task: &Waker) {
        self.task.register(task);
        self.state.store(Self::RUNNING, SeqCst);
    }

    /// Whether it has rung since the last call.
    fn take(&self) -> bool {
        self.state.swap(Self::RUNNING, SeqCst) & Self::RUNG != 0
    }

    fn end(&self) {
        if self.state.swap(0, SeqCst) & Self::RUNG != 0 {
            self.task.wake();
        }
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.fetch_or(Self::RUNG, SeqCst) == 0 {
            self.task.wake();
        }
    }
}
