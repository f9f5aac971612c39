//! Watchers of one key through etcd's API. Each put waits until all of them have had the last, so that no response
//! carries two events.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use futures::{FutureExt, StreamExt, future::try_join_all, stream};
use neap_bench::Target;
use neap_etcd_proto::{
    WatchCreateRequest, WatchRequest, WatchResponse, watch_client::WatchClient,
    watch_request::RequestUnion,
};
use tonic::Streaming;

use crate::{Measured, etcd::Etcd};

const KEY: &str = "compare-watched";

pub async fn open(connections: &[Etcd], watchers: usize) -> Result<Vec<Streaming<WatchResponse>>> {
    let open = async |Etcd(wire): &Etcd| {
        let create = WatchCreateRequest { key: KEY.into(), ..Default::default() };
        let request = WatchRequest { request_union: Some(RequestUnion::CreateRequest(create)) };
        let requests = stream::iter([request]).chain(stream::pending());
        let mut responses = WatchClient::new(wire.clone()).watch(requests).await?.into_inner();
        ensure!(responses.message().await?.is_some_and(|first| first.created), "no watch was made");
        Ok(responses)
    };
    try_join_all(connections.iter().cycle().take(watchers).map(open)).await
}

/// An operation is one event for one watcher, and its latency counts from the start of the put.
pub async fn measure(
    writer: &Etcd,
    mut watchers: Vec<Streaming<WatchResponse>>,
    value_bytes: usize,
    end: impl Future<Output = ()>,
) -> Result<Measured> {
    let (start, mut end, mut latencies_us) = (Instant::now(), std::pin::pin!(end), Vec::new());
    while (&mut end).now_or_never().is_none() {
        let began = Instant::now();
        let hear = async |responses: &mut Streaming<WatchResponse>| {
            let events = responses.message().await?.context("a watch has ended")?.events;
            ensure!(events.len() == 1, "a response has {} events", events.len());
            Ok(began.elapsed().as_micros() as u64)
        };
        let (key, value) = (KEY.into(), vec![0; value_bytes].into());
        let heard = try_join_all(watchers.iter_mut().map(hear));
        latencies_us.extend(tokio::try_join!(writer.put(&key, &value), heard)?.1);
    }
    Ok(Measured::of(latencies_us, start.elapsed().as_secs_f64()))
}
