//! etcd's API.

mod access;
mod calls;
mod certificates;
mod differential;
mod etcdctl;
pub mod gateway;
mod lease_revisions;
mod maintenance;
pub mod moves;
mod ranges;
mod restarts;
mod revisions;
mod watches;

use anyhow::{Context, Result};
use neap_cluster_tests::{Wire, within_patience};
use neap_etcd_proto::{
    RangeRequest, ResponseHeader, WatchCreateRequest, WatchRequest, WatchResponse,
    watch_client::WatchClient, watch_request::RequestUnion,
};
use tokio::sync::mpsc;
use tonic::{Request, Streaming};

fn everything() -> RangeRequest {
    RangeRequest { range_end: "\0".into(), ..RangeRequest::key("\0") }
}

pub fn revision(header: Option<ResponseHeader>) -> i64 {
    header.expect("every response has a header").revision
}

/// One stream of watches.
pub struct Watches {
    requests: mpsc::UnboundedSender<WatchRequest>,
    responses: Streaming<WatchResponse>,
}

impl Watches {
    /// Opens it with its first watch, as etcd answers nothing before that.
    pub async fn open(
        wire: Wire,
        first: WatchCreateRequest,
        requires_leader: bool,
    ) -> Result<Self> {
        let (requests, mut queued) = mpsc::unbounded_channel();
        requests.send(WatchRequest { request_union: Some(RequestUnion::CreateRequest(first)) })?;
        let mut request = Request::new(futures::stream::poll_fn(move |cx| queued.poll_recv(cx)));
        if requires_leader {
            request.metadata_mut().insert("hasleader", "true".parse()?);
        }
        let responses =
            WatchClient::new(wire).max_decoding_message_size(64 << 20).watch(request).await?;
        Ok(Self { requests, responses: responses.into_inner() })
    }

    fn send(&self, request: RequestUnion) {
        self.requests
            .send(WatchRequest { request_union: Some(request) })
            .expect("the stream is open");
    }

    pub async fn next(&mut self) -> Result<WatchResponse> {
        within_patience("a watch", self.responses.message()).await?.context("the stream has ended")
    }
}

pub fn watch_of(key: &'static str, end: &'static str) -> WatchCreateRequest {
    WatchCreateRequest { key: key.into(), range_end: end.into(), ..WatchCreateRequest::default() }
}
