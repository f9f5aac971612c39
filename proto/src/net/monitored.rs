//! A connection that fails once its peer has been silent for too long.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, Sleep, sleep},
};

/// Silence is counted in this many steps, so that a pause of this process counts as one at most.
const STEPS: u32 = 4;

pub struct Monitored<S> {
    io: S,
    /// The bytes read and written.
    moved: Arc<AtomicU64>,
    step: Duration,
    timer: Pin<Box<Sleep>>,
    /// How many steps have begun since the peer last showed life.
    silent_steps: u32,
    write_blocked: bool,
    peer_is_mute: Arc<AtomicBool>,
}

impl<S> Monitored<S> {
    pub fn new(io: S, silence_limit: Duration, moved: Arc<AtomicU64>) -> Self {
        let step = silence_limit / STEPS;
        let timer = Box::pin(sleep(step));
        Self {
            io,
            moved,
            step,
            timer,
            silent_steps: 0,
            write_blocked: false,
            peer_is_mute: Arc::default(),
        }
    }

    /// Set this flag if the peer has no way to answer a ping. It then counts as alive for as long as writes go through.
    pub fn peer_is_mute(&self) -> Arc<AtomicBool> {
        self.peer_is_mute.clone()
    }

    fn wait<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        while self.timer.as_mut().poll(cx).is_ready() {
            self.silent_steps += 1;
            if self.silent_steps > STEPS {
                let silent = io::Error::new(io::ErrorKind::TimedOut, "the connection went silent");
                return Poll::Ready(Err(silent));
            }
            self.timer.as_mut().reset(Instant::now() + self.step);
        }
        Poll::Pending
    }

    fn wrote(
        &mut self,
        written: Poll<io::Result<usize>>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        let was_blocked = std::mem::replace(&mut self.write_blocked, written.is_pending());
        match written {
            Poll::Pending => return self.wait(cx),
            Poll::Ready(Ok(bytes)) => _ = self.moved.fetch_add(bytes as u64, Relaxed),
            Poll::Ready(Err(_)) => {}
        }
        // Any write succeeds while there is room for it, but only the peer can have made room.
        if was_blocked || self.peer_is_mute.load(Relaxed) {
            self.silent_steps = 0;
        }
        written
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Monitored<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = into.filled().len();
        let read = Pin::new(&mut self.io).poll_read(cx, into);
        if read.is_pending() {
            return self.wait(cx);
        }
        self.silent_steps = 0;
        self.moved.fetch_add((into.filled().len() - before) as u64, Relaxed);
        read
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Monitored<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.io).poll_write(cx, bytes);
        self.wrote(written, cx)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.io).poll_write_vectored(cx, parts);
        self.wrote(written, cx)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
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
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    const LIMIT: Duration = Duration::from_millis(400);

    #[tokio::test]
    async fn a_trickle_either_way_keeps_it_open_and_silence_ends_it() {
        let (near, mut far) = duplex(1);
        let mut near = Monitored::new(near, LIMIT, Arc::default());
        let trickle = async {
            for byte in 0..20 {
                sleep(LIMIT / 10).await;
                far.write_u8(byte).await.unwrap();
            }
            for _ in 0..20 {
                sleep(LIMIT / 10).await;
                far.read_u8().await.unwrap();
            }
        };
        let transfer = async {
            near.read_exact(&mut [0; 20]).await.unwrap();
            near.write_all(&[0; 20]).await.unwrap();
        };
        tokio::join!(trickle, transfer);
        assert_eq!(near.moved.load(Relaxed), 40);
        assert_eq!(near.read_u8().await.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }

    #[tokio::test]
    async fn writes_keep_it_open_only_if_the_peer_is_mute() {
        for is_mute in [false, true] {
            let (near, _far) = duplex(64);
            let near = Monitored::new(near, LIMIT, Arc::default());
            near.peer_is_mute().store(is_mute, Relaxed);
            let (mut reader, mut writer) = tokio::io::split(near);
            let writes = async {
                for byte in 0..20 {
                    sleep(LIMIT / 10).await;
                    writer.write_u8(byte).await.unwrap();
                }
            };
            let stayed_open = tokio::select! {
                () = writes => true,
                _ = reader.read_u8() => false,
            };
            assert_eq!(stayed_open, is_mute);
        }
    }
}
