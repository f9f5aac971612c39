//! The `KV` service. All but the plainest calls run as transactions.

use std::vec;

use neap_etcd_proto::{
    CompactionRequest, CompactionResponse, DeleteRangeRequest, DeleteRangeResponse, PutRequest,
    PutResponse, RangeRequest, RangeResponse, RequestOp, ResponseHeader, TxnRequest, TxnResponse,
    request_op::Request as Operation,
};
use neap_proto::{Error, KeyRange, Result, v1};

use super::{
    Cause, Moment,
    draft::Draft,
    header,
    moment::after_commit,
    range::View,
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
    mvcc::{PROTOCOL_3, derived},
    pb::{Branch, command},
};

calls! {
    RangeRequest => Outbound, |cx, request| {
        translate::check_range(&request)?;
        let now = moment_for(cx, &request).await?;
        let mut view = View::at(cx, now);
        let response = range(&mut view, &request, header(cx.node, now.revision)).await?;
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

pub(super) async fn moment_for(cx: Context<'_>, request: &RangeRequest) -> Result<Moment> {
    if request.serializable {
        Moment::stale(cx, request.revision).await
    } else {
        Moment::latest(cx).await
    }
}

pub(super) async fn range(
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
    cx.node.health.check_not_sidelined()?;
    let committed = cx.node.commits.write(write, cx.caller, cx.deadline).await?;
    let Moment { revision, .. } = Moment::of_commit(cx, committed).await?;
    Ok(PutResponse { header: header(cx.node, revision), prev_kv: None }.into_outbound())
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
    let past: Vec<_> = operations(&request)
        .filter_map(|op| {
            if let Operation::RequestRange(range) = op { Some(range.revision) } else { None }
        })
        .filter(|&revision| revision > 0)
        .collect();
    if branch.possible_mutations().next().is_none() {
        let is_stale =
            |op: &Operation| matches!(op, Operation::RequestRange(range) if range.serializable);
        let now = match operations(&request).next().is_some() && operations(&request).all(is_stale)
        {
            true => Moment::stale(cx, past.into_iter().max().unwrap_or(0)).await?,
            false => Moment::latest(cx).await?,
        };
        cx.node.authenticator.check_access(&cx.caller.access)?;
        return respond(cx, &request, is_alone, branch, (now, now)).await;
    }

    // A read in the past that would fail must do so before anything is written.
    if !past.is_empty() {
        let now = Moment::latest(cx).await?;
        for revision in past {
            now.back_to(cx.node, revision).await?;
        }
    }
    cx.node.health.check_not_sidelined()?;
    let committed = cx.node.commits.commit_branch(branch.clone(), cx.caller, cx.deadline).await?;
    let after = Moment::of_commit(cx, committed).await?;
    let responded = async {
        let before = Moment::at(cx.node, (committed.get() - 1).into()).await?;
        respond(cx, &request, is_alone, branch, (before, after)).await
    };
    responded.await.map_err(after_commit)
}

async fn respond(
    cx: Context<'_>,
    request: &TxnRequest,
    is_alone: bool,
    branch: Branch,
    (before, after): (Moment, Moment),
) -> Result<Outbound, ApiError> {
    let cached = cx.node.replica.store().path_cached(&branch, before.snapshot)?;
    let path = match cached {
        Some(path) => path,
        None => {
            let read = cx.node.reader.read_for(&cx.caller.account, Work::Small, move |store| {
                store.path(&branch, before.snapshot)
            });
            Box::pin(read).await?
        }
    };
    let (view, header) =
        (View::across(cx, before, after.snapshot), header(cx.node, after.revision));
    let mut replay = Replay {
        view,
        path: path.into_iter(),
        revision: before.revision,
        committed: after.revision,
    };
    let response = match operations(request).next().filter(|_| is_alone) {
        Some(operation) => replay.operation(operation, header).await?.1,
        None => replay.txn(request, header).await?,
    };
    Ok(replay.view.send(response)?)
}

/// Goes through a transaction that has been decided, and reads what each operation met.
struct Replay<'a> {
    view: View<'a>,
    path: vec::IntoIter<bool>,
    /// The revision at this point of the transaction. With its first change it becomes `committed`.
    revision: u64,
    committed: u64,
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
            let (tag, done) = self.operation(operation, None).await?;
            response =
                response.with_message(RESPONSES_TAG, Draft::default().with_message(tag, done));
        }
        Ok(response)
    }

    fn inner_header(&self) -> Option<ResponseHeader> {
        Some(ResponseHeader { revision: self.revision as i64, ..ResponseHeader::default() })
    }

    /// The operation's response, with its tag in a `ResponseOp`. Only one that stands alone is given a `header`.
    async fn operation(
        &mut self,
        operation: &Operation,
        header: Option<ResponseHeader>,
    ) -> Result<(u32, Draft), ApiError> {
        const PREV_KV_TAG: u32 = 2;
        const PREV_KVS_TAG: u32 = 3;
        Ok(match operation {
            Operation::RequestRange(request) => {
                let header = header.or(self.inner_header());
                (1, range(&mut self.view, request, header).await?)
            }
            Operation::RequestPut(put) => {
                self.revision = self.committed;
                let header = header.or(self.inner_header());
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
                if previous.count > 0 {
                    self.revision = self.committed;
                }
                let header = header.or(self.inner_header());
                let response =
                    DeleteRangeResponse { header, deleted: previous.count, prev_kvs: Vec::new() };
                (3, Draft::default().with(&response).with_keys(PREV_KVS_TAG, previous))
            }
            Operation::RequestTxn(nested) => {
                (4, Box::pin(self.txn(nested, Some(ResponseHeader::default()))).await?)
            }
        })
    }
}

/// It frees nothing: history ends by time, and native readers keep all of it.
async fn compact(cx: Context<'_>, revision: i64) -> Result<CompactionResponse, ApiError> {
    let (now, store) = (Moment::latest(cx).await?, cx.node.replica.store());
    cx.node.authenticator.check_access(&cx.caller.access)?;
    let command = match u64::try_from(revision) {
        Ok(revision) if revision > now.revision => return Err(Cause::FutureRevision.into()),
        Ok(revision) if revision > store.compacted() || store.compacted() == 0 => {
            match store.protocol() {
                PROTOCOL_3.. => command::Kind::Compact(revision),
                _ => command::Kind::RaiseReadFloor(derived::timestamps(revision).most),
            }
        }
        _ => return Err(Cause::Compacted.into()),
    };
    cx.node.commits.apply_idempotent(command, cx.deadline).await?;
    Ok(CompactionResponse { header: header(cx.node, now.revision) })
}
