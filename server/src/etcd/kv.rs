//! The `KV` service. All but the plainest calls run as transactions.

use std::{sync::Arc, vec};

use futures::FutureExt;
use neap_etcd_proto::{
    CompactionRequest, CompactionResponse, DeleteRangeRequest, DeleteRangeResponse, PutRequest,
    PutResponse, RangeRequest, RangeResponse, RequestOp, ResponseHeader, ResponseOp, TxnRequest,
    TxnResponse, kv_server::Kv, request_op::Request as Operation, response_op::Response as Done,
};
use neap_proto::{Error, ErrorKind, KeyRange, Result, Timestamp, v1};
use tokio::time::timeout_at;
use tonic::Request;

use super::{
    Front,
    errors::*,
    header,
    range::{View, snapshot_of},
    revision,
    translate::{self, key_range, operations},
};
use crate::{
    budget::Budget,
    kv::ReadAt,
    pb::Branch,
    rpc::{Answer, Context},
};

#[tonic::async_trait]
impl Kv for Front {
    async fn range(&self, request: Request<RangeRequest>) -> Answer<RangeResponse> {
        let budget = self.service.0.call_bytes.clone();
        self.answer(request, |cx, request| {
            async move { range(cx, &request, &budget).await }.boxed()
        })
        .await
    }

    async fn put(&self, request: Request<PutRequest>) -> Answer<PutResponse> {
        let budget = self.service.0.call_bytes.clone();
        self.answer(request, |cx, request| put(cx, request, budget).boxed()).await
    }

    async fn delete_range(
        &self,
        request: Request<DeleteRangeRequest>,
    ) -> Answer<DeleteRangeResponse> {
        let budget = self.service.0.call_bytes.clone();
        self.answer(request, |cx, request| delete(cx, request, budget).boxed()).await
    }

    async fn txn(&self, request: Request<TxnRequest>) -> Answer<TxnResponse> {
        let budget = self.service.0.call_bytes.clone();
        self.answer(request, |cx, request| txn(cx, request, budget).boxed()).await
    }

    async fn compact(&self, request: Request<CompactionRequest>) -> Answer<CompactionResponse> {
        self.answer(request, |cx, request| compact(cx, request.revision).boxed()).await
    }
}

async fn snapshot(cx: Context<'_>, stale: bool) -> Result<Timestamp> {
    cx.node.barrier.wait_for(if stale { ReadAt::Stale } else { ReadAt::Latest }, cx.deadline).await
}

async fn range(
    cx: Context<'_>,
    request: &RangeRequest,
    budget: &Arc<Budget>,
) -> Result<RangeResponse> {
    translate::check_range(request)?;
    let at = snapshot(cx, request.serializable).await?;
    let response = View::new(cx.node, at, at, budget).read(request).await?;
    Ok(RangeResponse { header: header(cx.node, at), ..response })
}

async fn put(cx: Context<'_>, request: PutRequest, budget: Arc<Budget>) -> Result<PutResponse> {
    if request.prev_kv || request.ignore_value || request.ignore_lease {
        return match Box::pin(alone(cx, request.into(), budget)).await? {
            (header, Some(Done::ResponsePut(done))) => Ok(PutResponse { header, ..done }),
            _ => Err(Error::internal("a put has no response")),
        };
    }
    let write =
        v1::WriteRequest { mutations: vec![translate::put(&request)?], ..Default::default() };
    let committed = cx.node.commits.write(write, cx.caller.access.stored_id(), cx.deadline).await?;
    Ok(PutResponse { header: header(cx.node, committed), prev_kv: None })
}

async fn delete(
    cx: Context<'_>,
    request: DeleteRangeRequest,
    budget: Arc<Budget>,
) -> Result<DeleteRangeResponse> {
    match alone(cx, request.into(), budget).await? {
        (header, Some(Done::ResponseDeleteRange(done))) => {
            Ok(DeleteRangeResponse { header, ..done })
        }
        _ => Err(Error::internal("a delete has no response")),
    }
}

async fn alone(
    cx: Context<'_>,
    op: RequestOp,
    budget: Arc<Budget>,
) -> Result<(Option<ResponseHeader>, Option<Done>)> {
    let mut done =
        txn(cx, TxnRequest { success: vec![op], ..TxnRequest::default() }, budget).await?;
    Ok((done.header, done.responses.pop().and_then(|op| op.response)))
}

pub(super) async fn txn(
    cx: Context<'_>,
    request: TxnRequest,
    budget: Arc<Budget>,
) -> Result<TxnResponse> {
    let branch = translate::txn(&request)?;
    if branch.possible_mutations().next().is_none() {
        let is_stale =
            |op: &Operation| matches!(op, Operation::RequestRange(range) if range.serializable);
        let stale = operations(&request).next().is_some() && operations(&request).all(is_stale);
        let at = snapshot(cx, stale).await?;
        cx.node.authenticator.check_access(&cx.caller.access)?;
        return respond(cx, &request, branch, (at, at), &budget).await;
    }

    // A read in the past that would fail must do so before anything is written.
    let past: Vec<_> = operations(&request)
        .filter_map(|op| {
            if let Operation::RequestRange(range) = op { Some(range.revision) } else { None }
        })
        .filter(|&revision| revision > 0)
        .collect();
    if !past.is_empty() {
        let now = snapshot(cx, false).await?;
        past.into_iter().try_for_each(|revision| snapshot_of(cx.node, revision, now).map(drop))?;
    }
    let token = cx.caller.access.stored_id();
    let committed = cx.node.commits.commit_branch(branch.clone(), token, cx.deadline).await?;
    let responded = async {
        let applied = cx.node.replica.wait_until(|replica| replica.store().applied() >= committed);
        timeout_at(cx.deadline, applied).await.map_err(|_| TIMED_OUT)?;
        respond(cx, &request, branch, ((committed.get() - 1).into(), committed), &budget).await
    };
    // No error from here on may pass for one that says that nothing was written.
    responded.await.map_err(|error| {
        let kind = match error.kind() {
            ErrorKind::Limit => ErrorKind::Internal,
            _ => ErrorKind::Unavailable,
        };
        let revision = revision::of(committed);
        Error::new(
            kind,
            format!(
                "the request was applied at revision {revision}, but cannot be answered: {error}"
            ),
        )
    })
}

async fn respond(
    cx: Context<'_>,
    request: &TxnRequest,
    branch: Branch,
    (before, after): (Timestamp, Timestamp),
    budget: &Arc<Budget>,
) -> Result<TxnResponse> {
    let cached = cx.node.replica.store().path_cached(&branch, before)?;
    let path = match cached {
        Some(path) => path,
        None => {
            Box::pin(cx.node.reader.with_engine(move |store| store.path(&branch, before))).await?
        }
    };
    let view = View::new(cx.node, before, after, budget);
    let inner = Some(ResponseHeader { revision: revision::of(after), ..ResponseHeader::default() });
    let response = Replay { view, path: path.into_iter(), header: inner }.txn(request).await?;
    Ok(TxnResponse { header: header(cx.node, after), ..response })
}

/// Goes through a transaction that has been decided, and reads what each operation met.
struct Replay<'a> {
    view: View<'a>,
    path: vec::IntoIter<bool>,
    header: Option<ResponseHeader>,
}

impl Replay<'_> {
    async fn txn(&mut self, request: &TxnRequest) -> Result<TxnResponse> {
        let succeeded = self.path.next().ok_or_else(|| Error::internal("the path is too short"))?;
        let (ops, header) =
            (if succeeded { &request.success } else { &request.failure }, self.header);
        let mut responses = Vec::with_capacity(ops.len());
        for operation in ops.iter().filter_map(|op| op.request.as_ref()) {
            let done = match operation {
                Operation::RequestRange(range) => {
                    Done::ResponseRange(RangeResponse { header, ..self.view.read(range).await? })
                }
                Operation::RequestPut(put) => {
                    let prev_kv = match put.prev_kv {
                        true => {
                            self.view.read(&RangeRequest::key(put.key.clone())).await?.kvs.pop()
                        }
                        false => None,
                    };
                    self.view.written.insert(KeyRange::key(&put.key));
                    Done::ResponsePut(PutResponse { header, prev_kv })
                }
                Operation::RequestDeleteRange(delete) => {
                    let DeleteRangeRequest { key, range_end, prev_kv } = delete.clone();
                    let keys = RangeRequest {
                        key,
                        range_end,
                        count_only: !prev_kv,
                        ..RangeRequest::default()
                    };
                    let RangeResponse { count, kvs, .. } = self.view.read(&keys).await?;
                    self.view.written.insert(key_range(&keys.key, &keys.range_end));
                    Done::ResponseDeleteRange(DeleteRangeResponse {
                        header,
                        deleted: count,
                        prev_kvs: kvs,
                    })
                }
                Operation::RequestTxn(nested) => {
                    Done::ResponseTxn(Box::pin(self.txn(nested)).await?)
                }
            };
            responses.push(ResponseOp { response: Some(done) });
        }
        Ok(TxnResponse { header, succeeded, responses })
    }
}

/// It frees nothing: history ends by time, and native readers keep all of it.
async fn compact(cx: Context<'_>, revision: i64) -> Result<CompactionResponse> {
    let now = snapshot(cx, false).await?;
    cx.node.authenticator.check_access(&cx.caller.access)?;
    let floor = revision::of(cx.node.replica.store().read_floor());
    if revision > revision::of(now) {
        return Err(FUTURE_REVISION.into());
    }
    if revision < floor || revision == floor && floor != 0 {
        return Err(COMPACTED.into());
    }
    cx.node.commits.raise_read_floor(revision::end(revision), cx.deadline).await?;
    Ok(CompactionResponse { header: header(cx.node, now) })
}
