//! One node's responses to a watch, read by a task of their own, so that no stream is ever left unread.
//!
//! Unread frames would take the client's memory, and enough of them end the connection. So while the watch is not
//! polled, progress marks are passed over, and once commits have waited for a while the stream is closed. The
//! watch is only a position, and opens another from there.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::future::BoxFuture;
use http_body_util::BodyExt;
use neap_proto::{
    Error, Result, limits,
    v1::{WatchRequest, WatchResponse, kv_client::KvClient},
};
use tokio::{sync::mpsc, time::timeout};
use tonic::{Request, Status, Streaming, body::Body, codegen::http, transport::Channel};
use tower::ServiceExt;

use super::Rpc;

/// A node sends a progress mark every second.
const SILENCE_LIMIT: Duration = Duration::from_secs(3);
const UNREAD_LIMIT: Duration = Duration::from_secs(5);

pub(crate) struct WatchStream(mpsc::Receiver<Result<WatchResponse>>);

impl WatchStream {
    /// `None` if it was closed for being left unread, which is no fault of the node's.
    pub async fn next(&mut self) -> Option<Result<WatchResponse>> {
        self.0.recv().await
    }
}

impl Rpc for WatchRequest {
    type Response = WatchStream;
    const IS_WATCH: bool = true;

    fn send(
        request: Request<Self>,
        channel: Channel,
    ) -> BoxFuture<'static, Result<WatchStream, Status>> {
        let frames = Arc::<AtomicU64>::default();
        let counter = frames.clone();
        let channel = channel.map_response(move |response: http::Response<Body>| {
            let count = move |frame| (counter.fetch_add(1, Relaxed), frame).1;
            response.map(|body| Body::new(body.map_frame(count)))
        });
        Box::pin(async move {
            // An event with its previous value can hold two of the largest.
            let mut kv = KvClient::new(channel).max_decoding_message_size(3 * limits::VALUE_BYTES);
            let responses = kv.watch(request).await?.into_inner();
            let (sender, receiver) = mpsc::channel(1);
            tokio::spawn(async move {
                let last = tokio::select! {
                    last = pass_on(responses, &frames, &sender) => last,
                    () = sender.closed() => return,
                };
                for item in last {
                    sender.send(item).await.ok();
                }
            });
            Ok(WatchStream(receiver))
        })
    }
}

/// Runs until the stream fails or is closed, and returns what has yet to be passed on.
async fn pass_on(
    mut responses: Streaming<WatchResponse>,
    frames: &AtomicU64,
    sender: &mpsc::Sender<Result<WatchResponse>>,
) -> Vec<Result<WatchResponse>> {
    let mut unsent_mark = None;
    loop {
        match next_response(&mut responses, frames).await {
            Ok(mark) if mark.commits.is_empty() => {
                unsent_mark = sender.try_send(Ok(mark)).err().map(|unsent| unsent.into_inner());
            }
            Ok(response) => match timeout(UNREAD_LIMIT, sender.reserve()).await {
                Ok(Ok(place)) => {
                    place.send(Ok(response));
                    unsent_mark = None;
                }
                _ => return vec![Ok(response)],
            },
            Err(error) => return unsent_mark.into_iter().chain([Err(error)]).collect(),
        }
    }
}

/// Waits for as long as parts of it keep arriving.
async fn next_response(
    responses: &mut Streaming<WatchResponse>,
    frames: &AtomicU64,
) -> Result<WatchResponse> {
    let stopped = || Error::unavailable("the node stopped answering the watch");
    loop {
        let before = frames.load(Relaxed);
        match timeout(SILENCE_LIMIT, responses.message()).await {
            Ok(Ok(response)) => return response.ok_or_else(stopped),
            Ok(Err(status)) => return Err(Error::from_status(&status).unwrap_or_else(stopped)),
            Err(_) if frames.load(Relaxed) == before => return Err(stopped()),
            Err(_) => {}
        }
    }
}
