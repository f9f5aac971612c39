//! The one place that opens sockets, so that a simulated [`Net`] can stand in for the operating system's.

use std::{io, net::SocketAddr, sync::OnceLock};

use futures::future::BoxFuture;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
};

static SIMULATED: OnceLock<&'static dyn Net> = OnceLock::new();

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub type Connection = Box<dyn Io>;

pub trait Net: Send + Sync {
    fn connect(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Connection>>;

    /// `address` is a `HOST:PORT`.
    fn listen<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Listener>>>;
}

pub trait Listener: Send {
    fn address(&self) -> io::Result<SocketAddr>;

    /// The next connection, with the address that it is from.
    fn accept(&mut self) -> BoxFuture<'_, io::Result<(Connection, SocketAddr)>>;
}

pub fn net() -> &'static dyn Net {
    SIMULATED.get().copied().unwrap_or(&Tcp)
}

/// Has every client and node in this process use `net`.
pub fn simulate(net: &'static dyn Net) {
    assert!(SIMULATED.set(net).is_ok(), "a process has one network");
}

struct Tcp;

impl Net for Tcp {
    fn connect(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Connection>> {
        Box::pin(async move {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            Ok(Box::new(stream) as Connection)
        })
    }

    fn listen<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Listener>>> {
        Box::pin(
            async move { Ok(Box::new(TcpListener::bind(address).await?) as Box<dyn Listener>) },
        )
    }
}

impl Listener for TcpListener {
    fn address(&self) -> io::Result<SocketAddr> {
        self.local_addr()
    }

    fn accept(&mut self) -> BoxFuture<'_, io::Result<(Connection, SocketAddr)>> {
        Box::pin(async {
            let (stream, from) = TcpListener::accept(self).await?;
            // It fails on a connection that has already broken, which its first read will tell.
            stream.set_nodelay(true).ok();
            // HTTP/1 has no pings to find a caller that has vanished.
            let probes = socket2::TcpKeepalive::new().with_time(std::time::Duration::from_secs(60));
            socket2::SockRef::from(&stream).set_tcp_keepalive(&probes).ok();
            Ok((Box::new(stream) as Connection, from))
        })
    }
}
