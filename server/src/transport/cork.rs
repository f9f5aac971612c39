//! Gathers what is written to a connection, so that many answers share one system call.
//!
//! HTTP/2 flushes after nearly every frame. Here a flush does nothing, and the connection's task calls
//! [`Cork::poll_drain`] once it has nothing more to write.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// With this much gathered, a write first waits for it to be sent.
const FULL_BYTES: usize = 64 << 10;
const FIRST_BYTES: usize = 8 << 10;

/// Its clones are the same connection.
pub(super) struct Cork<S>(Arc<Mutex<Inner<S>>>);

struct Inner<S> {
    io: S,
    unsent: BytesMut,
    is_flushed: bool,
    /// The first flush is a real one, since a socket may hold its caller back by delaying that.
    has_begun: bool,
}

impl<S> Clone for Cork<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: AsyncWrite + Unpin> Cork<S> {
    pub fn new(io: S) -> Self {
        let inner = Inner { io, unsent: BytesMut::new(), is_flushed: true, has_begun: false };
        Self(Arc::new(Mutex::new(inner)))
    }

    /// Sends all that has been written.
    pub fn poll_drain(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.lock().poll_drain(cx)
    }
}

impl<S: AsyncWrite + Unpin> Inner<S> {
    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.io).poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => self.unsent.advance(sent),
            }
        }
        if !self.is_flushed {
            // An idle connection holds no buffer.
            self.unsent = BytesMut::new();
            ready!(Pin::new(&mut self.io).poll_flush(cx))?;
            (self.is_flushed, self.has_begun) = (true, true);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Cork<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().io).poll_read(cx, into)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Cork<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut inner = self.0.lock();
        if inner.unsent.len() >= FULL_BYTES {
            ready!(inner.poll_drain(cx))?;
        }
        let before = inner.unsent.len();
        if before == 0 {
            inner.unsent.reserve(FIRST_BYTES);
        }
        for part in parts {
            let room = 2 * FULL_BYTES - inner.unsent.len();
            inner.unsent.extend_from_slice(&part[..part.len().min(room)]);
        }
        inner.is_flushed = false;
        Poll::Ready(Ok(inner.unsent.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut inner = self.0.lock();
        if inner.has_begun { Poll::Ready(Ok(())) } else { inner.poll_drain(cx) }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut inner = self.0.lock();
        ready!(inner.poll_drain(cx))?;
        Pin::new(&mut inner.io).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use futures::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn writes_wait_for_a_drain_and_only_so_many_are_held() -> io::Result<()> {
        let (near, mut far) = duplex(16);
        let (mut cork, mut read) = (Cork::new(near), [0; 16]);
        for word in ["first", "two", "three"] {
            cork.write_all(word.as_bytes()).await?;
            cork.flush().await?;
        }
        assert_eq!(far.read(&mut read).await?, "first".len());
        assert!(far.read(&mut read).now_or_never().is_none());
        poll_fn(|cx| cork.poll_drain(cx)).await?;
        let bytes = far.read(&mut read).await?;
        assert_eq!(&read[..bytes], b"twothree");

        let long: Vec<_> = (0..3 * FULL_BYTES).map(|n| n as u8).collect();
        assert_eq!(cork.write(&long).await?, 2 * FULL_BYTES);
        assert!(cork.write(b"more").now_or_never().is_none());
        let mut all = Vec::new();
        tokio::try_join!(cork.shutdown(), far.read_to_end(&mut all))?;
        assert!(all == long[..2 * FULL_BYTES]);
        Ok(())
    }
}
