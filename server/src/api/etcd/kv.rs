//! The `KV` service. All but the plainest calls run as transactions.

use std::vec;

use neap_etcd_proto::{
    CompactionRequest, CompactionResponse, DeleteRangeRequest, DeleteRangeResponse, PutRequest,
    PutResponse, RangeRequest, RangeResponse, RequestOp, ResponseHeader, TxnRequest, TxnResponse,
    request_op::Request as Operation,
};
use neap_proto::{Error, ErrorKind, KeyRange, Result, Timestamp, v1};
use tokio::time::timeout_at;

use super::{
    Cause,
    draft::Draft,
    header,
    range::{View, snapshot_of},
    revision,
    translate::{self, key_range, operations},
};
use crate::{
    api::{
        ApiError, Outbound,
        call::{Context, calls},
        inbound::Shape,
        outbound::Answer,
    },
    caller::Work,
    kv::ReadAt,
    pb::Branch,
};

calls! {
    RangeRequest => Outbound, |cx, request| {
        translate::check_range(&request)?;
        let at = snapshot(cx, request.serializable).await?;
        let mut view = View::new(cx, at, at);
        let response = range(&mut view, &request, header(cx.node, at)).await?;
        view.send(response)?
    };
    PutRequest => Outbound, |cx, request| put(cx, request).await?;
    DeleteRangeRequest => Outbound, |cx, request| alone(cx, request.into()).await?;
    TxnRequest => Outbound, shaped Shape(txn_field), |cx, request| txn(cx, request, false).await?;
    CompactionRequest => CompactionResponse, |cx, request| compact(cx, request.revision).await?;
}

/// A transaction's operations are its fields 2 and 3, and an operation's field 4 is a transaction.
fn txn_field(tag: u32) -> Option<Shape> {
    matches!(tag, 2 | 3).then_some(Shape(|tag| (tag == 4).then_some(Shape(txn_field))))
}

async fn snapshot(cx: Context<'_>, stale: bool) -> Result<Timestamp> {
    cx.node.barrier.wait_for(if stale { ReadAt::Stale } else { ReadAt::Latest }, cx.deadline).await
}

async fn range(
    view: &mut View<'_>,
    request: &RangeRequest,
    header: Option<ResponseHeader>,
) -> Result<Draft, ApiError> {
    const KVS_TAG: u32 = 2;
    let found = view.read(request).await?;
    let rest = RangeResponse { more: found.more, count: found.count, ..Default::default() };
    Ok(Draft::default()
        .with(&RangeResponse { header, ..Default::default() })
        .with_keys(KVS_TAG, found)
        .with(&rest))
}

async fn put(cx: Context<'_>, request: PutRequest) -> Result<Outbound, ApiError> {
    if request.prev_kv || request.ignore_value || request.ignore_lease {
        return Box::pin(alone(cx, request.into())).await;
    }
    let write =
        v1::WriteRequest { mutations: vec![translate::put(&request)?], ..Default::default() };
    let committed = cx.node.commits.write(write, cx.caller, cx.deadline).await?;
    Ok(PutResponse { header: header(cx.node, committed), prev_kv: None }.into_outbound())
}

async fn alone(cx: Context<'_>, op: RequestOp) -> Result<Outbound, ApiError> {
    txn(cx, TxnRequest { success: vec![op], ..TxnRequest::default() }, true).await
}

/// If it `is_alone`, the answer is that of its one operation.
pub(super) async fn txn(
    cx: Context<'_>,
    request: TxnRequest,
    is_alone: bool,
) -> Result<Outbound, ApiError> {
    let branch = translate::txn(&request)?;
    if branch.possible_mutations().next().is_none() {
        let is_stale =
            |op: &Operation| matches!(op, Operation::RequestRange(range) if range.serializable);
        let stale = operations(&request).next().is_some() && operations(&request).all(is_stale);
        let at = snapshot(cx, stale).await?;
        cx.node.authenticator.check_access(&cx.caller.access)?;
        return respond(cx, &request, is_alone, branch, (at, at)).await;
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
    let committed = cx.node.commits.commit_branch(branch.clone(), cx.caller, cx.deadline).await?;
    let responded = async {
        let applied = cx.node.replica.wait_until(|replica| replica.store().applied() >= committed);
        timeout_at(cx.deadline, applied).await.map_err(|_| Cause::TimedOut)?;
        respond(cx, &request, is_alone, branch, ((committed.get() - 1).into(), committed)).await
    };
    // No error from here on may pass for one that says that nothing was written.
    responded.await.map_err(|ApiError { error, .. }| {
        let kind = if error.kind() == ErrorKind::Limit {
            ErrorKind::Internal
        } else {
            ErrorKind::Unavailable
        };
        let revision = revision::of(committed);
        Error::new(
            kind,
            format!(
                "the request was applied at revision {revision}, but cannot be answered: {error}"
            ),
        )
        .into()
    })
}

async fn respond(
    cx: Context<'_>,
    request: &TxnRequest,
    is_alone: bool,
    branch: Branch,
    (before, after): (Timestamp, Timestamp),
) -> Result<Outbound, ApiError> {
    let cached = cx.node.replica.store().path_cached(&branch, before)?;
    let path = match cached {
        Some(path) => path,
        None => {
            let read = cx.node.reader.read_for(&cx.caller.account, Work::Small, move |store| {
                store.path(&branch, before)
            });
            Box::pin(read).await?
        }
    };
    let inner = Some(ResponseHeader { revision: revision::of(after), ..ResponseHeader::default() });
    let mut replay = Replay { view: View::new(cx, before, after), path: path.into_iter(), inner };
    let response = match operations(request).next().filter(|_| is_alone) {
        Some(operation) => replay.operation(operation, header(cx.node, after)).await?.1,
        None => replay.txn(request, header(cx.node, after)).await?,
    };
    Ok(replay.view.send(response)?)
}

/// Goes through a transaction that has been decided, and reads what each operation met.
struct Replay<'a> {
    view: View<'a>,
    path: vec::IntoIter<bool>,
    /// The header of each operation's response.
    inner: Option<ResponseHeader>,
}

impl Replay<'_> {
    async fn txn(
        &mut self,
        request: &TxnRequest,
        header: Option<ResponseHeader>,
    ) -> Result<Draft, ApiError> {
        const RESPONSES_TAG: u32 = 3;
        let succeeded = self.path.next().ok_or_else(|| Error::internal("the path is too short"))?;
        let mut response =
            Draft::default().with(&TxnResponse { header, succeeded, responses: Vec::new() });
        let ops = if succeeded { &request.success } else { &request.failure };
        for operation in ops.iter().filter_map(|op| op.request.as_ref()) {
            let (tag, done) = self.operation(operation, self.inner).await?;
            response =
                response.with_message(RESPONSES_TAG, Draft::default().with_message(tag, done));
        }
        Ok(response)
    }

    /// The operation's response, with its tag in a `ResponseOp`.
    async fn operation(
        &mut self,
        operation: &Operation,
        header: Option<ResponseHeader>,
    ) -> Result<(u32, Draft), ApiError> {
        const PREV_KV_TAG: u32 = 2;
        const PREV_KVS_TAG: u32 = 3;
        Ok(match operation {
            Operation::RequestRange(request) => (1, range(&mut self.view, request, header).await?),
            Operation::RequestPut(put) => {
                let mut response = Draft::default().with(&PutResponse { header, prev_kv: None });
                if put.prev_kv {
                    let previous = self.view.read(&RangeRequest::key(put.key.clone())).await?;
                    response = response.with_keys(PREV_KV_TAG, previous);
                }
                self.view.written.insert(KeyRange::key(&put.key));
                (2, response)
            }
            Operation::RequestDeleteRange(delete) => {
                let DeleteRangeRequest { key, range_end, prev_kv } = delete.clone();
                let keys = RangeRequest {
                    key,
                    range_end,
                    count_only: !prev_kv,
                    ..RangeRequest::default()
                };
                let previous = self.view.read(&keys).await?;
                self.view.written.insert(key_range(&keys.key, &keys.range_end));
                let response =
                    DeleteRangeResponse { header, deleted: previous.count, prev_kvs: Vec::new() };
                (3, Draft::default().with(&response).with_keys(PREV_KVS_TAG, previous))
            }
            Operation::RequestTxn(nested) => (4, Box::pin(self.txn(nested, header)).await?),
        })
    }
}

/// It frees nothing: history ends by time, and native readers keep all of it.
async fn compact(cx: Context<'_>, revision: i64) -> Result<CompactionResponse, ApiError> {
    let now = snapshot(cx, false).await?;
    cx.node.authenticator.check_access(&cx.caller.access)?;
    let floor = revision::of(cx.node.replica.store().read_floor());
    if revision > revision::of(now) {
        return Err(Cause::FutureRevision.into());
    }
    if revision < floor || revision == floor && floor != 0 {
        return Err(Cause::Compacted.into());
    }
    cx.node.commits.raise_read_floor(revision::end(revision), cx.deadline).await?;
    Ok(CompactionResponse { header: header(cx.node, now) })
}
