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
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::{Answer, Service, call::Context, kv::written};
use crate::{
    budget::Charge,
    node::{Caller, Node},
};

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
        let (caller, calls) =
            self.receive(request).map(|(received, calls)| (received.caller, calls))?;
        let access = caller.access.clone();
        // Taken until the calls have ended and their replies are gone.
        let slot = Arc::new(self.0.pipelines.charge(1)?);
        let unsent = slot.clone();
        let (sender, replies) = mpsc::channel(CALLS_UNDER_WAY);
        let calls = stream::unfold((calls, sender), |(mut calls, sender)| async move {
            let place = sender.clone().reserve_owned().await.ok()?;
            Some(((calls.message().await.ok()??, place), (calls, sender)))
        });
        tokio::spawn(async move {
            let (service, node, caller) = (&service, &node, &caller);
            let calls = calls
                .take_until(service.0.stopping.cancelled())
                .take_until(caller.access.revoked.cancelled());
            calls
                .for_each_concurrent(None, |(call, place)| async move {
                    place.send(service.reply(node, caller, call).await);
                })
                .await;
            drop(slot);
        });
        // The calls that were taken are answered first, since some of them may have committed.
        let end = stream::once(async move {
            drop(unsent);
            access.revoked.is_cancelled().then(|| Err(crate::mvcc::revoked().into()))
        });
        let replies = ReceiverStream::new(replies).map(|(reply, _charge)| Ok(reply));
        Ok(Response::new(replies.chain(end.filter_map(std::future::ready)).boxed()))
    }
}

impl Service {
    async fn reply(
        &self,
        node: &Arc<Node>,
        caller: &Caller,
        call: Call,
    ) -> (Reply, Option<Charge>) {
        let id = call.id;
        let (kind, charge) = match self.answer(node, caller, call).await {
            Ok((kind, charge)) => (kind, Some(charge)),
            Err(error) => (Kind::Error(error.into()), None),
        };
        (Reply { id, kind: Some(kind) }, charge)
    }

    async fn answer(
        &self,
        node: &Arc<Node>,
        caller: &Caller,
        call: Call,
    ) -> Result<(Kind, Charge)> {
        let mut charge =
            self.0.call_bytes.charge(CALL_OVERHEAD_BYTES + call.encoded_len() * MEMORY_PER_BYTE)?;
        let timeout = (call.timeout_ms > 0).then(|| Duration::from_millis(call.timeout_ms.into()));
        let kind = call.kind.ok_or_else(|| {
            Error::invalid("the call is empty, or of a kind that this node does not know")
        })?;
        let reply = run(Context::new(node, caller, timeout), kind).await?;
        match reply.encoded_len() {
            ..CALL_OVERHEAD_BYTES => {}
            bytes @ ..=limits::PIPELINE_MESSAGE_BYTES => charge.grow(2 * bytes)?,
            _ => return Ok((Kind::TooLarge(true), charge)),
        }
        Ok((reply, charge))
    }
}

async fn run(cx: Context<'_>, call: call::Kind) -> Result<Kind> {
    let Context { node, caller, deadline, .. } = cx;
    Ok(match call {
        call::Kind::Get(request) => {
            Kind::Get(cx.run(request, |_, get| node.get(get, deadline)).await?)
        }
        call::Kind::MultiGet(request) => {
            Kind::MultiGet(cx.run(request, |_, get| node.multi_get(get, deadline)).await?)
        }
        call::Kind::ScanPage(request) => {
            Kind::ScanPage(cx.run(request, |_, scan| node.scan_page(scan, deadline)).await?)
        }
        call::Kind::Write(request) => Kind::Write(written(
            cx.run(request, |_, write| node.write(write, &caller.access, deadline)).await?,
        )),
        call::Kind::TakeSnapshot(request) => Kind::TakeSnapshot(
            cx.run(request, |_, take| node.take_snapshot(take.stale, deadline)).await?,
        ),
    })
}
