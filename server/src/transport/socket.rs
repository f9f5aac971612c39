//! The connections of every port, with TLS if the node has a certificate.

use std::{
    collections::VecDeque,
    fmt, io,
    net::SocketAddr,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::{
    FutureExt, Stream, StreamExt,
    future::{self, BoxFuture},
    stream,
};
use hyper_util::rt::TokioIo;
use neap_proto::net::{Connection, Dialer, Listener, Monitored, PING_TIMEOUT, WINDOW_BYTES_MAX};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, TlsConnector, rustls::pki_types::ServerName};
use tokio_util::sync::CancellationToken;
use tonic::transport::{Channel, Endpoint};

use super::{PING_INTERVAL, authority::AuthorityMask};
use crate::{
    caller::Origin,
    credentials::{Credentials, common_name},
    host::descriptor_limit,
    throttle::Throttle,
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const HANDSHAKES: usize = 1024;
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);
/// A connection that is held for this long is closed. Go's gRPC gives up on it then, and makes another.
const HOLD_TIMEOUT: Duration = Duration::from_secs(20);

/// For TLS that fails between nodes, which repeats until someone mends it.
static FAILURES: Throttle = Throttle::new(Duration::from_secs(10));

pub(crate) struct Socket {
    io: Connection,
    origin: Arc<Origin>,
    /// [`Monitored::peer_is_mute`], until the first write has settled it.
    peer_is_mute: Option<Arc<AtomicBool>>,
    /// On etcd's port, it completes with whether the node has started in time.
    start: Option<BoxFuture<'static, bool>>,
    mask: Option<AuthorityMask>,
    _place: Arc<()>,
}

impl Socket {
    pub(super) fn origin(&self) -> Arc<Origin> {
        self.origin.clone()
    }

    /// Goes before each write. The node's first bytes tell the version of HTTP: those of HTTP/2 are a frame's length.
    fn poll_first_write(&mut self, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<()>> {
        let Some(is_mute) = self.peer_is_mute.as_ref().filter(|_| !bytes.is_empty()) else {
            return Poll::Ready(Ok(()));
        };
        // HTTP/1 has no pings, so a caller that watches sends nothing more.
        let is_http1 = bytes.starts_with(b"HTTP/1");
        is_mute.store(is_http1, Relaxed);
        // etcd's clients do not retry a call that fails, but they send none until they have the server's first frame.
        let may_go_on = match self.start.as_mut().filter(|_| !is_http1) {
            Some(start) => ready!(start.poll_unpin(cx)),
            None => true,
        };
        (self.peer_is_mute, self.start) = (None, None);
        Poll::Ready(if may_go_on { Ok(()) } else { Err(io::ErrorKind::TimedOut.into()) })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Port {
    Clients,
    Peers,
    Etcd,
}

impl Port {
    /// How long a caller may send nothing before it is pinged.
    pub fn ping_interval(self) -> Duration {
        Duration::from_secs(if self == Self::Peers { 5 } else { 30 })
    }

    fn silence_limit(self) -> Duration {
        Duration::from_secs(match self {
            Self::Clients => 50,
            Self::Peers => 15,
            // A caller that watches over HTTP/1 sends nothing more, and may be sent nothing for hours.
            Self::Etcd => u32::MAX.into(),
        })
    }
}

/// The open connections of one port. Each has a clone of the `Arc`.
#[derive(Default)]
pub(crate) struct Connections(Arc<()>);

impl Connections {
    pub fn count(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }

    /// The descriptors that the ports leave are for the log and the engine.
    fn take_place(&self, port: Port) -> Result<Arc<()>, String> {
        let limit = descriptor_limit() / if port == Port::Clients { 2 } else { 8 };
        (self.count() < limit)
            .then(|| self.0.clone())
            .ok_or_else(|| format!("the port is at its limit of {limit} connections"))
    }
}

/// The connections that are ready for HTTP.
pub(crate) fn accept(
    listener: Box<dyn Listener>,
    port: Port,
    open: Arc<Connections>,
    credentials: Arc<Credentials>,
    started: CancellationToken,
) -> impl Stream<Item = Socket> {
    let prepare = move |(stream, peer): (Connection, SocketAddr)| {
        let (tls, place) = (credentials.tls(), open.take_place(port));
        let start = (port == Port::Etcd).then(|| {
            timeout(HOLD_TIMEOUT, started.clone().cancelled_owned())
                .map(|held| held.is_ok())
                .boxed()
        });
        async move {
            let stream = Monitored::new(stream, port.silence_limit(), Arc::default());
            let place = place.inspect_err(cannot_accept).ok()?;
            let peer_is_mute = Some(stream.peer_is_mute());
            let socket = |io, name| {
                let (origin, mask) =
                    (Origin::new(peer, name), (port == Port::Etcd).then(AuthorityMask::default));
                Some(Socket { io, origin, peer_is_mute, start, mask, _place: place })
            };
            let Some(tls) = tls else { return socket(Box::new(stream), None) };
            let config = match port {
                Port::Clients => &tls.for_clients,
                Port::Peers => &tls.for_peers,
                Port::Etcd => &tls.for_etcd,
            };
            match timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(config.clone()).accept(stream))
                .await
                .ok()?
            {
                Ok(stream) => {
                    let chain =
                        stream.get_ref().1.peer_certificates().filter(|_| port == Port::Etcd);
                    let name =
                        chain.and_then(<[_]>::first).map(|certificate| common_name(certificate));
                    return socket(Box::new(stream), name);
                }
                Err(error) if port == Port::Peers => report(&peer.to_string(), &error),
                Err(error) => tracing::debug!(%peer, %error, "TLS with a client failed"),
            }
            None
        }
    };
    let accepted = stream::unfold(listener, async |mut listener| {
        loop {
            match listener.accept().await {
                Ok(accepted) => return Some((accepted, listener)),
                Err(error) => cannot_accept(&error),
            }
            tokio::time::sleep(ACCEPT_PAUSE).await;
        }
    });
    the_newest(accepted.map(prepare), HANDSHAKES)
}

/// Runs `tasks` together, and gives up each once `kept` later ones have come. So callers that never finish
/// their handshakes keep no one waiting.
fn the_newest<T>(
    tasks: impl Stream<Item = impl Future<Output = Option<T>>>,
    kept: usize,
) -> impl Stream<Item = T> {
    let mut started = VecDeque::new();
    let start = move |task| {
        let (task, handle) = future::abortable(task);
        started.push_back(handle);
        started.drain(..started.len().saturating_sub(kept)).for_each(|oldest| oldest.abort());
        task
    };
    tasks
        .map(start)
        .buffer_unordered(kept + 1)
        .filter_map(|ended| future::ready(ended.ok().flatten()))
}

fn cannot_accept(error: &impl fmt::Display) {
    static REFUSALS: Throttle = Throttle::new(Duration::from_secs(10));
    if REFUSALS.pass().is_some() {
        tracing::warn!(%error, "cannot take a connection; see the limit on open files");
    }
}

/// A channel to a peer port that connects when first used, and again after a failure.
pub(crate) fn channel(dialer: Arc<Dialer>, credentials: &Arc<Credentials>) -> Channel {
    let credentials = credentials.clone();
    let connect = move |_| dial(dialer.clone(), credentials.clone());
    // The address is replicated data, which only the dialer sees.
    Endpoint::from_static("http://peer")
        .initial_connection_window_size(WINDOW_BYTES_MAX)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_while_idle(true)
        .keep_alive_timeout(PING_TIMEOUT)
        .connect_with_connector_lazy(tower::service_fn(connect))
}

async fn dial(
    dialer: Arc<Dialer>,
    credentials: Arc<Credentials>,
) -> io::Result<TokioIo<Connection>> {
    let (stream, host) = (dialer.dial().await?, dialer.host());
    let Some(tls) = credentials.tls() else { return Ok(TokioIo::new(Box::new(stream))) };
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    let handshake = TlsConnector::from(tls.to_peers.clone()).connect(name, stream);
    let stream = timeout(HANDSHAKE_TIMEOUT, handshake).await?;
    Ok(TokioIo::new(Box::new(stream.inspect_err(|error| report(host, error))?)))
}

/// A connection that merely broke is no news.
fn report(peer: &str, error: &io::Error) {
    if error.kind() == io::ErrorKind::InvalidData && FAILURES.pass().is_some() {
        tracing::warn!(peer, %error, "TLS on the peer port failed; check --tls-cert and --tls-ca on both nodes");
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = into.filled().len();
        ready!(Pin::new(&mut self.io).poll_read(cx, into))?;
        if let Some(mask) = &mut self.mask {
            mask.apply(&mut into.filled_mut()[before..]);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_first_write(cx, bytes))?;
        Pin::new(&mut self.io).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn tasks_that_never_end_keep_no_later_one_waiting() {
        let stuck = (0..20).map(|_| future::pending().left_future());
        let tasks = stream::iter(stuck.chain([future::ready(Some("served")).right_future()]));
        let first =
            timeout(Duration::from_secs(60), std::pin::pin!(the_newest(tasks, 4)).next()).await;
        assert_eq!(first, Ok(Some("served")));
    }
}
