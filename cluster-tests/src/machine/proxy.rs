//! A TCP proxy on loopback that can hold, delay or slow the bytes of either direction.
//!
//! Held bytes are not refused, and neither is a new connection: the sender sees silence, as it would
//! if its packets were dropped. When the flow resumes they arrive late and in order, as TCP's
//! retransmissions would.

use std::{io, net::SocketAddr, sync::LazyLock, time::Duration};

use bytes::BytesMut;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    runtime::{self, Runtime},
    sync::{mpsc, watch},
    task::{JoinHandle, JoinSet},
    time::{Instant, sleep_until},
};

use crate::port::Port;

const CHUNK_BYTES: usize = 16 << 10;
/// Past this many chunks in flight, the sender is made to wait.
const WINDOW_CHUNKS: usize = 256;
/// On a slow link, connections take turns to send this much.
const PACKET_BYTES: usize = 4 << 10;
/// A timer that goes off this late costs the link none of its rate.
const TIMER_SLACK: Duration = Duration::from_millis(10);

/// Proxies have a thread of their own, so that a test that blocks does not cut the network.
static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().expect("a runtime")
});

/// What happens to the bytes that travel one way.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Flow {
    pub held: bool,
    pub delay: Duration,
    /// The connections that share the valve share this too.
    pub bytes_per_s: Option<u32>,
    /// When the last packet that was let through will have passed.
    busy_until: Option<Instant>,
}

pub(super) type Valve = watch::Sender<Flow>;

/// Forwards connections to one address until it is dropped.
pub struct Proxy {
    port: Port,
    requests: Valve,
    replies: Valve,
    severed: watch::Sender<()>,
    listener: JoinHandle<()>,
}

impl Proxy {
    pub(crate) fn to(target: SocketAddr) -> Self {
        Self::with_valves(target, Valve::default(), Valve::default())
    }

    pub(super) fn with_valves(target: SocketAddr, requests: Valve, replies: Valve) -> Self {
        let port = Port::reserve();
        let listener = std::net::TcpListener::bind(port.address()).expect("a reserved port");
        listener.set_nonblocking(true).expect("a socket option");
        let severed = watch::Sender::new(());
        let serve = serve(listener, target, [requests.clone(), replies.clone()], severed.clone());
        Self { port, requests, replies, severed, listener: RUNTIME.spawn(serve) }
    }

    /// Where it listens, as `HOST:PORT`.
    pub fn endpoint(&self) -> String {
        self.port.address().to_string()
    }

    /// Keeps back whatever callers send from now on.
    pub fn hold_requests(&self) {
        self.requests.send_modify(|flow| flow.held = true);
    }

    /// Keeps back whatever the target sends from now on. A connection that is to carry a request
    /// should be open already, since HTTP/2 begins with an exchange.
    pub fn hold_replies(&self) {
        self.replies.send_modify(|flow| flow.held = true);
    }

    /// Lets this many bytes a second through in each direction.
    pub fn slow_to(&self, bytes_per_s: u32) {
        for valve in [&self.requests, &self.replies] {
            valve.send_modify(|flow| flow.bytes_per_s = Some(bytes_per_s));
        }
    }

    /// Delivers what was held, and lets both directions flow.
    pub fn release(&self) {
        for valve in [&self.requests, &self.replies] {
            valve.send_modify(|flow| flow.held = false);
        }
    }

    /// Closes the open connections, so that what was held is lost. New ones flow.
    pub fn drop_held(&self) {
        self.severed.send_replace(());
        self.release();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.listener.abort();
    }
}

async fn serve(
    listener: std::net::TcpListener,
    target: SocketAddr,
    valves: [Valve; 2],
    severed: watch::Sender<()>,
) {
    let listener = TcpListener::from_std(listener).expect("a listener");
    let mut connections = JoinSet::new();
    loop {
        let Ok((caller, _)) = listener.accept().await else { continue };
        while connections.try_join_next().is_some() {}
        let (valves, mut severed) = (valves.clone(), severed.subscribe());
        connections.spawn(async move {
            tokio::select! {
                // Severing must win over the release that follows it.
                biased;
                _ = severed.changed() => {}
                _ = relay(caller, target, valves) => {}
            }
        });
    }
}

async fn relay(mut caller: TcpStream, target: SocketAddr, valves: [Valve; 2]) -> io::Result<()> {
    let [requests, replies] = &valves;
    flowing(requests).await;
    let mut callee = match TcpStream::connect(target).await {
        Ok(callee) => callee,
        Err(refusal) => {
            flowing(replies).await;
            return Err(refusal);
        }
    };
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.split(), callee.split());
    tokio::join!(pump(from_caller, to_callee, requests), pump(from_callee, to_caller, replies));
    Ok(())
}

/// Carries one direction to its end. The end itself is held like any byte.
async fn pump(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, valve: &Valve) {
    let (queue, mut in_flight) = mpsc::channel(WINDOW_CHUNKS);
    let read = async move {
        let mut buffer = BytesMut::with_capacity(CHUNK_BYTES);
        while from.read_buf(&mut buffer).await.is_ok_and(|bytes| bytes > 0) {
            let delay = valve.borrow().delay;
            let due = (!delay.is_zero()).then(|| Instant::now() + delay);
            if queue.send((due, buffer.split())).await.is_err() {
                break;
            }
            buffer.reserve(CHUNK_BYTES / 4);
        }
    };
    let write = async move {
        while let Some((due, chunk)) = in_flight.recv().await {
            if let Some(due) = due {
                sleep_until(due).await;
            }
            flowing(valve).await;
            let is_slow = valve.borrow().bytes_per_s.is_some();
            for packet in chunk.chunks(if is_slow { PACKET_BYTES } else { usize::MAX }) {
                if is_slow {
                    sleep_until(take_turn(valve, packet.len())).await;
                }
                if to.write_all(packet).await.is_err() {
                    return;
                }
            }
        }
        flowing(valve).await;
        to.shutdown().await.ok();
    };
    tokio::join!(read, write);
}

/// When a packet of this size will have passed a slow link.
fn take_turn(valve: &Valve, bytes: usize) -> Instant {
    let mut passed = Instant::now() - TIMER_SLACK;
    valve.send_if_modified(|flow| {
        let time = flow
            .bytes_per_s
            .map_or(Duration::ZERO, |rate| Duration::from_secs(bytes as u64) / rate);
        passed = flow.busy_until.map_or(passed, |busy_until| busy_until.max(passed)) + time;
        flow.busy_until = Some(passed);
        false
    });
    passed
}

async fn flowing(valve: &Valve) {
    valve.subscribe().wait_for(|flow| !flow.held).await.expect("the sender is borrowed");
}
