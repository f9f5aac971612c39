//! TCP between the hosts. Bytes arrive whole and in order, or the connection breaks.
//!
//! Each direction between two hosts is a [`Link`]. A partition *holds* its bytes until it is healed, as TCP's
//! retransmissions would.

use std::{
    cell::RefCell,
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, BinaryHeap, VecDeque},
    io,
    net::{Ipv4Addr, SocketAddr},
    pin::Pin,
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use futures::future::BoxFuture;
use neap_proto::net::{Connection, Listener, Net};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::mpsc,
};

use super::{HostId, clock, scheduler};
use crate::trace;

/// What both ends' kernels hold for one direction of a connection.
const BUFFER_BYTES: usize = 256 << 10;
const SEGMENT_BYTES: usize = 16 << 10;
const CONNECT_RETRY: Duration = Duration::from_millis(50);

/// A connection's two pipes have ids that differ in the last bit.
type PipeId = u64;

thread_local! {
    static STATE: RefCell<State> = RefCell::default();
}

#[derive(Default)]
struct State {
    /// The most that a sound link delays a segment.
    latency: Duration,
    links: BTreeMap<(HostId, HostId), Link>,
    unpowered: BTreeSet<HostId>,
    listeners: BTreeMap<SocketAddr, mpsc::UnboundedSender<(Connection, SocketAddr)>>,
    pipes: BTreeMap<PipeId, Pipe>,
    next_pipe: PipeId,
    arrivals: BinaryHeap<Reverse<(Duration, PipeId)>>,
}

#[derive(Clone, Copy, Default)]
pub struct Link {
    pub held: bool,
    pub delay: Duration,
    pub bytes_per_s: Option<u32>,
    busy_until: Duration,
}

/// One direction of a connection.
#[derive(Default)]
struct Pipe {
    from: HostId,
    to: HostId,
    /// Each with the time that it arrives. An empty one ends the stream.
    segments: VecDeque<(Duration, Bytes)>,
    bytes: usize,
    ended: bool,
    /// Whether the socket that writes to it is gone.
    closed: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

pub fn address(host: HostId, port: u16) -> SocketAddr {
    (Ipv4Addr::new(10, 0, 0, host as u8), port).into()
}

fn host_of(address: SocketAddr) -> HostId {
    match address {
        SocketAddr::V4(address) => address.ip().octets()[3].into(),
        SocketAddr::V6(_) => unreachable!("every host has an IPv4 address"),
    }
}

pub fn set_latency(most: Duration) {
    STATE.with_borrow_mut(|state| state.latency = most);
}

pub fn change_link(from: HostId, to: HostId, change: impl FnOnce(&mut Link)) {
    STATE.with_borrow_mut(|state| {
        change(state.links.entry((from, to)).or_default());
        state.wake_all();
    });
}

pub fn is_sound(from: HostId, to: HostId) -> bool {
    let link = STATE.with_borrow(|state| state.links.get(&(from, to)).copied().unwrap_or_default());
    !link.held && link.delay.is_zero() && link.bytes_per_s.is_none()
}

/// Mends every link. What is under way arrives at once.
pub fn heal() {
    STATE.with_borrow_mut(|state| {
        state.links.clear();
        let segments = state.pipes.values_mut().flat_map(|pipe| &mut pipe.segments);
        segments.for_each(|(arrival, _)| *arrival = clock::now());
        state.wake_all();
    });
}

/// Breaks the connections that `host` has, and drops what is under way on them.
pub fn reset_connections_of(host: HostId) {
    STATE.with_borrow_mut(|state| {
        state.wake_all();
        state.pipes.retain(|_, pipe| pipe.from != host && pipe.to != host);
    });
}

pub(super) fn set_power(host: HostId, on: bool) {
    STATE.with_borrow_mut(|state| {
        if on {
            state.unpowered.remove(&host)
        } else {
            state.unpowered.insert(host)
        };
        state.wake_all();
    });
}

pub(super) fn close_sockets_of(host: HostId) {
    let listeners: Vec<_> = STATE.with_borrow_mut(|state| {
        let own: Vec<_> =
            state.pipes.iter().filter(|(_, pipe)| pipe.from == host).map(|(id, _)| *id).collect();
        own.into_iter().for_each(|id| state.close(id));
        state.listeners.extract_if(.., |address, _| host_of(*address) == host).collect()
    });
    drop(listeners);
}

/// Wakes the readers of what has arrived by now.
pub(super) fn deliver() {
    STATE.with_borrow_mut(|state| {
        while let Some(&Reverse((_, id))) =
            state.arrivals.peek().filter(|next| next.0.0 <= clock::now())
        {
            state.arrivals.pop();
            state.wake_at_end_of(id);
        }
    });
}

impl State {
    fn is_held(&self, from: HostId, to: HostId) -> bool {
        self.links.get(&(from, to)).is_some_and(|link| link.held)
            || self.unpowered.contains(&from)
            || self.unpowered.contains(&to)
    }

    fn wake_all(&mut self) {
        let wakers =
            self.pipes.values_mut().flat_map(|pipe| [pipe.reader.take(), pipe.writer.take()]);
        wakers.flatten().for_each(Waker::wake);
    }

    /// Its writer too, which may have to learn that the other end is gone.
    fn wake_at_end_of(&mut self, id: PipeId) {
        let reader = self.pipes.get_mut(&id).and_then(|pipe| pipe.reader.take());
        let writer = self.pipes.get_mut(&(id ^ 1)).and_then(|pipe| pipe.writer.take());
        reader.into_iter().chain(writer).for_each(Waker::wake);
    }

    fn send(&mut self, id: PipeId, segment: Bytes) {
        let Some(pipe) = self.pipes.get_mut(&id).filter(|pipe| !pipe.ended) else { return };
        let link = self.links.entry((pipe.from, pipe.to)).or_default();
        let sending = link.bytes_per_s.map(|rate| Duration::from_secs(segment.len() as u64) / rate);
        link.busy_until = link.busy_until.max(clock::now()) + sending.unwrap_or_default();
        let arrival = link.busy_until + link.delay + self.latency.mul_f64(rand::random());
        let arrival = pipe.segments.back().map_or(arrival, |(last, _)| arrival.max(*last));
        (pipe.bytes, pipe.ended) = (pipe.bytes + segment.len(), segment.is_empty());
        pipe.segments.push_back((arrival, segment));
        self.arrivals.push(Reverse((arrival, id)));
    }

    fn close(&mut self, id: PipeId) {
        self.send(id, Bytes::new());
        let Some(pipe) = self.pipes.get_mut(&id) else { return };
        pipe.closed = true;
        if self.pipes[&(id ^ 1)].closed {
            self.pipes.remove(&id);
            self.pipes.remove(&(id ^ 1));
        }
    }

    /// Whether the writer to `id` has heard that the socket at the other end is gone.
    fn is_refused(&self, id: PipeId) -> bool {
        self.pipes.get(&(id ^ 1)).is_none_or(|back| {
            let has_arrived =
                back.segments.back().is_none_or(|(arrival, _)| *arrival <= clock::now());
            back.closed && has_arrived && !self.is_held(back.from, back.to)
        })
    }
}

/// It writes to the pipe with this id, and reads from the other.
struct Socket(PipeId);

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        STATE.with_borrow_mut(|state| {
            let Some(pipe) = state.pipes.get(&(self.0 ^ 1)) else {
                return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
            };
            let is_held = state.is_held(pipe.from, pipe.to);
            let pipe = state.pipes.get_mut(&(self.0 ^ 1)).expect("it was just found");
            let mut has_read = false;
            while let Some((arrival, segment)) = pipe.segments.front_mut()
                && *arrival <= clock::now()
                && !is_held
            {
                has_read = true;
                if segment.is_empty() || into.remaining() == 0 {
                    break;
                }
                let part = segment.split_to(segment.len().min(into.remaining()));
                into.put_slice(&part);
                pipe.bytes -= part.len();
                if segment.is_empty() {
                    pipe.segments.pop_front();
                }
            }
            if !has_read {
                pipe.reader = Some(cx.waker().clone());
                return Poll::Pending;
            }
            pipe.writer.take().into_iter().for_each(Waker::wake);
            Poll::Ready(Ok(()))
        })
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        STATE.with_borrow_mut(|state| {
            if state.is_refused(self.0) || state.pipes[&self.0].ended {
                return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
            }
            let pipe = state.pipes.get_mut(&self.0).expect("the two pipes go together");
            if pipe.bytes >= BUFFER_BYTES {
                pipe.writer = Some(cx.waker().clone());
                return Poll::Pending;
            }
            let segment = &bytes[..bytes.len().min(SEGMENT_BYTES)];
            if !segment.is_empty() {
                trace::record("send", segment);
                state.send(self.0, Bytes::copy_from_slice(segment));
            }
            Poll::Ready(Ok(segment.len()))
        })
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        STATE.with_borrow_mut(|state| state.send(self.0, Bytes::new()));
        Poll::Ready(Ok(()))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        STATE.with_borrow_mut(|state| state.close(self.0));
    }
}

pub(super) struct Network;

impl Net for Network {
    fn connect(&self, to: SocketAddr) -> BoxFuture<'_, io::Result<Connection>> {
        Box::pin(async move {
            let (near, far) = (scheduler::current(), host_of(to));
            for (from, to) in [(near, far), (far, near)] {
                let delay = |state: &State| state.links.get(&(from, to)).map(|link| link.delay);
                tokio::time::sleep(STATE.with_borrow(delay).unwrap_or_default()).await;
                while STATE.with_borrow(|state| state.is_held(from, to)) {
                    tokio::time::sleep(CONNECT_RETRY).await;
                }
            }
            let listener = STATE.with_borrow(|state| state.listeners.get(&to).cloned());
            let listener = listener
                .filter(|_| scheduler::is_alive(near))
                .ok_or(io::ErrorKind::ConnectionRefused)?;
            let id = STATE.with_borrow_mut(|state| {
                state.next_pipe += 2;
                state
                    .pipes
                    .insert(state.next_pipe, Pipe { from: near, to: far, ..Pipe::default() });
                state
                    .pipes
                    .insert(state.next_pipe ^ 1, Pipe { from: far, to: near, ..Pipe::default() });
                state.next_pipe
            });
            let socket = Socket(id);
            let accepted = (Box::new(Socket(id ^ 1)) as Connection, address(near, (id / 2) as u16));
            listener.send(accepted).map_err(|_| io::ErrorKind::ConnectionRefused)?;
            Ok(Box::new(socket) as Connection)
        })
    }

    fn listen<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Listener>>> {
        Box::pin(async move {
            let address = address.parse().map_err(io::Error::other)?;
            let (sender, accepted) = mpsc::unbounded_channel();
            STATE.with_borrow_mut(|state| state.listeners.insert(address, sender));
            Ok(Box::new(Port { address, accepted }) as Box<dyn Listener>)
        })
    }
}

struct Port {
    address: SocketAddr,
    accepted: mpsc::UnboundedReceiver<(Connection, SocketAddr)>,
}

impl Listener for Port {
    fn address(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }

    fn accept(&mut self) -> BoxFuture<'_, io::Result<(Connection, SocketAddr)>> {
        Box::pin(async { self.accepted.recv().await.ok_or(io::ErrorKind::NotConnected.into()) })
    }
}
