//! The `Pipeline` service.
//!
//! A stream's calls run in a task of their own, so they finish whether or not the caller reads. A call
//! is taken only when there is a place for its reply.

use std::{sync::Arc, time::Duration};

use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use neap_proto::{
    Error, Result, limits,
    v1::{Call, Reply, call, pipeline_server::Pipeline, reply::Kind},
};
use prost::Message;
use tokio::{sync::mpsc, time::Instant};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::{Answer, Service, deadline_after, kv::written};
use crate::{budget::Charge, node::Node};

/// The calls of one stream that are running or whose replies are unsent. Later ones wait in the
/// connection.
const CALLS_UNDER_WAY: usize = 1024;
const CALL_OVERHEAD_BYTES: usize = 2 << 10;
/// A request's bytes are held a few times over, and its shortest items take far more once decoded.
const MEMORY_PER_BYTE: usize = 8;

#[tonic::async_trait]
impl Pipeline for Service {
    type ExchangeStream = BoxStream<'static, Result<Reply, Status>>;

    async fn exchange(&self, request: Request<Streaming<Call>>) -> Answer<Self::ExchangeStream> {
        let (service, node) = (self.clone(), self.node()?.clone());
        let slot = self.0.pipelines.charge(1)?;
        let (sender, replies) = mpsc::channel(CALLS_UNDER_WAY);
        let calls =
            stream::unfold((request.into_inner(), sender), |(mut calls, sender)| async move {
                let place = sender.clone().reserve_owned().await.ok()?;
                Some(((calls.message().await.ok()??, place), (calls, sender)))
            });
        tokio::spawn(async move {
            let (service, node) = (&service, &node);
            let calls = calls.take_until(service.0.stopping.cancelled());
            calls
                .for_each_concurrent(None, |(call, place)| async move {
                    place.send(service.reply(node, call).await);
                })
                .await;
            drop(slot);
        });
        Ok(Response::new(ReceiverStream::new(replies).map(|(reply, _charge)| Ok(reply)).boxed()))
    }
}

impl Service {
    async fn reply(&self, node: &Arc<Node>, call: Call) -> (Reply, Option<Charge>) {
        let id = call.id;
        let (kind, charge) = match self.answer(node, call).await {
            Ok((kind, charge)) => (kind, Some(charge)),
            Err(error) => (Kind::Error(error.into()), None),
        };
        (Reply { id, kind: Some(kind) }, charge)
    }

    async fn answer(&self, node: &Arc<Node>, call: Call) -> Result<(Kind, Charge)> {
        let mut charge =
            self.0.call_bytes.charge(CALL_OVERHEAD_BYTES + call.encoded_len() * MEMORY_PER_BYTE)?;
        let deadline = deadline_after(
            (call.timeout_ms > 0).then(|| Duration::from_millis(call.timeout_ms.into())),
        );
        let kind = call.kind.ok_or_else(|| {
            Error::invalid("the call is empty, or of a kind that this node does not know")
        })?;
        let reply = run(node, kind, deadline).await?;
        match reply.encoded_len() {
            ..CALL_OVERHEAD_BYTES => {}
            bytes @ ..=limits::PIPELINE_MESSAGE_BYTES => charge.grow(2 * bytes)?,
            _ => return Ok((Kind::TooLarge(true), charge)),
        }
        Ok((reply, charge))
    }
}

async fn run(node: &Node, call: call::Kind, deadline: Instant) -> Result<Kind> {
    Ok(match call {
        call::Kind::Get(request) => Kind::Get(node.get(request, deadline).await?),
        call::Kind::MultiGet(request) => Kind::MultiGet(node.multi_get(request, deadline).await?),
        call::Kind::ScanPage(request) => Kind::ScanPage(node.scan_page(request, deadline).await?),
        call::Kind::Write(request) => Kind::Write(written(node.write(request, deadline).await?)),
        call::Kind::TakeSnapshot(request) => {
            Kind::TakeSnapshot(node.take_snapshot(request.stale, deadline).await?)
        }
    })
}
