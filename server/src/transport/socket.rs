//! The connections of both ports, with TLS if the node has a certificate.

use std::{
    io::{self, IoSlice},
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures::{Stream, StreamExt, future};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream},
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, TlsConnector, rustls::pki_types::ServerName};
use tonic::transport::{
    Channel, Endpoint, Uri,
    server::{Connected, TcpIncoming},
};

use super::{CONNECT_TIMEOUT, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT};
use crate::{credentials::Credentials, throttle::Throttle};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const HANDSHAKES: usize = 1024;

/// For TLS that fails between nodes, which repeats until someone mends it.
static FAILURES: Throttle = Throttle::new(Duration::from_secs(10));

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub(crate) struct Socket(Box<dyn Io>, SocketAddr);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Port {
    Clients,
    Peers,
}

/// The connections that are ready for HTTP. Each request on one has the caller's [`SocketAddr`].
pub(crate) fn accept(
    listener: TcpListener,
    port: Port,
    credentials: Arc<Credentials>,
) -> impl Stream<Item = io::Result<Socket>> {
    let prepare = move |accepted: io::Result<TcpStream>| {
        let tls = credentials.tls();
        async move {
            let stream = accepted.ok()?;
            let from = stream.peer_addr().ok()?;
            let Some(tls) = tls else { return Some(Ok(Socket(Box::new(stream), from))) };
            let config = if port == Port::Peers { &tls.for_peers } else { &tls.for_clients };
            match timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(config.clone()).accept(stream))
                .await
                .ok()?
            {
                Ok(stream) => return Some(Ok(Socket(Box::new(stream), from))),
                Err(error) if port == Port::Peers => report(&from.to_string(), &error),
                Err(error) => tracing::debug!(%from, %error, "TLS with a client failed"),
            }
            None
        }
    };
    TcpIncoming::from(listener)
        .with_nodelay(Some(true))
        .map(prepare)
        .buffer_unordered(HANDSHAKES)
        .filter_map(future::ready)
}

/// A channel to a peer port that connects when first used, and again after a failure.
pub(crate) fn channel(address: &str, credentials: &Arc<Credentials>) -> Channel {
    let credentials = credentials.clone();
    Endpoint::from_shared(format!("http://{address}"))
        .expect("addresses are checked before they are accepted")
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
        .keep_alive_timeout(KEEPALIVE_TIMEOUT)
        .connect_with_connector_lazy(tower::service_fn(move |uri| dial(uri, credentials.clone())))
}

async fn dial(uri: Uri, credentials: Arc<Credentials>) -> io::Result<TokioIo<Socket>> {
    let (host, port) = uri.host().zip(uri.port_u16()).ok_or(io::ErrorKind::InvalidInput)?;
    let host = host.trim_matches(['[', ']']);
    let stream = TcpStream::connect((host, port)).await?;
    stream.set_nodelay(true)?;
    let to = stream.peer_addr()?;
    let Some(tls) = credentials.tls() else {
        return Ok(TokioIo::new(Socket(Box::new(stream), to)));
    };
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    let stream = TlsConnector::from(tls.to_peers.clone()).connect(name, stream).await;
    Ok(TokioIo::new(Socket(Box::new(stream.inspect_err(|error| report(host, error))?), to)))
}

/// A connection that merely broke is no news.
fn report(peer: &str, error: &io::Error) {
    if error.kind() == io::ErrorKind::InvalidData && FAILURES.pass().is_some() {
        tracing::warn!(peer, %error, "TLS on the peer port failed; check --tls-cert and --tls-ca on both nodes");
    }
}

impl Connected for Socket {
    type ConnectInfo = SocketAddr;

    fn connect_info(&self) -> SocketAddr {
        self.1
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, into)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
