//! The body of a request, read only as far as it has been paid for.

use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use http_body::Body as _;
use http_body_util::BodyExt;
use neap_proto::{Error, Result};
use tokio::time::{Instant, timeout, timeout_at};
use tonic::body::Body;

/// A caller that announces a request and does not send it holds its charge for this long.
const RECEIVE_TIMEOUT: Duration = Duration::from_secs(60);
/// Each time that this much arrives, the caller has a second more.
const SLOW_LINK_BYTES_PER_S: usize = 8 << 10;
/// The rest of a refused request is read until it pauses for this long, or has taken [`DRAIN_TIMEOUT`].
const DRAIN_PAUSE: Duration = Duration::from_secs(1);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct RequestBody {
    body: Body,
    /// What has arrived and has not been consumed.
    unread: Bytes,
    received: usize,
    /// `None` if there is no hurry, as between the requests of a stream.
    began: Option<Instant>,
}

impl RequestBody {
    pub fn new(body: Body) -> Self {
        Self { body, began: Some(Instant::now()), ..Self::default() }
    }

    pub(super) fn without_timeout(self) -> Self {
        Self { began: None, ..self }
    }

    /// How many bytes are certain to follow.
    pub fn announced(&self) -> usize {
        usize::try_from(self.body.size_hint().lower())
            .unwrap_or(usize::MAX)
            .saturating_add(self.unread.len())
    }

    pub fn is_untouched(&self) -> bool {
        self.received == 0
    }

    /// Returns at least `bytes` without consuming them, or `None` if the body has ended and all of it is consumed.
    pub async fn peek(&mut self, bytes: usize) -> Result<Option<&Bytes>> {
        if self.unread.is_empty() {
            let Some(piece) = self.receive().await? else { return Ok(None) };
            self.unread = piece;
        }
        if self.unread.len() < bytes {
            let mut whole = BytesMut::with_capacity(bytes);
            whole.extend_from_slice(&self.unread);
            while whole.len() < bytes {
                whole.extend_from_slice(&self.receive().await?.ok_or_else(incomplete)?);
            }
            self.unread = whole.freeze();
        }
        Ok(Some(&self.unread))
    }

    pub fn consume(&mut self, bytes: usize) {
        self.unread.advance(bytes);
        // An empty part of a buffer would keep all of it.
        if self.unread.is_empty() {
            self.unread = Bytes::new();
        }
    }

    async fn receive(&mut self) -> Result<Option<Bytes>> {
        let earned = Duration::from_secs((self.received / SLOW_LINK_BYTES_PER_S) as u64);
        match self.began.map(|began| (began + earned).min(Instant::now()) + RECEIVE_TIMEOUT) {
            Some(deadline) => {
                timeout_at(deadline, self.next_piece()).await.map_err(|_| incomplete())?
            }
            None => self.next_piece().await,
        }
    }

    async fn next_piece(&mut self) -> Result<Option<Bytes>> {
        while let Some(frame) = self.body.frame().await {
            let piece = frame.map_err(|_| incomplete())?.into_data().unwrap_or_default();
            self.received += piece.len();
            if !piece.is_empty() {
                return Ok(Some(piece));
            }
        }
        Ok(None)
    }

    /// Takes the next `bytes` of a refused request, unless they are long in coming.
    pub async fn take_soon(&mut self, bytes: usize) -> Option<Bytes> {
        timeout(DRAIN_PAUSE, self.peek(bytes)).await.ok()?.ok()??;
        Some(self.unread.split_to(bytes))
    }

    /// Shows `look` up to `bytes` more of a refused request, in steps of `step_bytes`, until it returns false.
    pub async fn drain(
        &mut self,
        mut bytes: usize,
        step_bytes: usize,
        mut look: impl FnMut(&[u8]) -> bool,
    ) {
        let end = Instant::now() + DRAIN_TIMEOUT;
        while bytes > 0 && Instant::now() < end {
            // A caller that has sent much is likely to be on its way with the rest.
            let pause = DRAIN_PAUSE * (1 + self.received / (64 << 10)).min(10) as u32;
            let Ok(Ok(Some(unread))) = timeout(pause, self.peek(1)).await else { return };
            let step = unread.len().min(step_bytes).min(bytes);
            if !look(&unread[..step]) {
                return;
            }
            self.consume(step);
            bytes -= step;
            tokio::task::yield_now().await;
        }
    }
}

fn incomplete() -> Error {
    Error::unavailable("the request did not arrive whole")
}
