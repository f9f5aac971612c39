//! The `Kv` service.

use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use neap_proto::{
    Error, KeyRange, Timestamp,
    v1::{self, Mutation, delete_request::Keys, kv_server::Kv, resolve_response},
};
use tonic::{Request, Response, Status};

use super::{Answer, Context, Guarded, Service};
use crate::{
    kv::Resolution,
    pb::{Empty, txn_call},
    txn::{Begun, FirstRead},
};

pub(super) fn written(timestamp: Timestamp) -> v1::WriteResponse {
    v1::WriteResponse { timestamp: timestamp.get() }
}

fn resolved(resolution: Resolution) -> v1::ResolveResponse {
    let (resolution, timestamp) = match resolution {
        Resolution::Committed(timestamp) => {
            (resolve_response::Resolution::Committed, timestamp.get())
        }
        Resolution::NotCommitted(_) => (resolve_response::Resolution::NotCommitted, 0),
        Resolution::TooOld => (resolve_response::Resolution::TooOld, 0),
    };
    v1::ResolveResponse { resolution: resolution.into(), timestamp }
}

fn single(mutation: Mutation, txn: Option<String>, request_id: String) -> v1::WriteRequest {
    v1::WriteRequest { mutations: vec![mutation], txn, request_id, ..Default::default() }
}

/// Runs a read, in a new transaction if it asks for one.
async fn read<'a, Q: Guarded + FirstRead, A, F: Future<Output = Result<A, Error>>>(
    cx: Context<'a>,
    request: Q,
    work: impl FnOnce(Context<'a>, Q) -> F,
) -> Result<(A, Option<Begun>), Error> {
    cx.run(request, |cx, mut request| async move {
        let begun =
            Begun::if_asked(&cx.node.transactions, &mut request, cx.caller, cx.deadline).await?;
        Ok((work(cx, request).await?, begun))
    })
    .await
}

fn with_begun(page: v1::ScanResponse, begun: Option<Begun>) -> v1::ScanResponse {
    v1::ScanResponse { begun: begun.map(|begun| begun.hand_over(page.snapshot)), ..page }
}

#[tonic::async_trait]
impl Kv for Service {
    type ScanStream = BoxStream<'static, Result<v1::ScanResponse, Status>>;
    type WatchStream = BoxStream<'static, Result<v1::WatchResponse, Status>>;

    async fn get(&self, request: Request<v1::GetRequest>) -> Answer<v1::GetResponse> {
        let (call, request) = self.receive(request)?;
        let (found, begun) =
            read(call.context(), request, |cx, request| cx.node.keyspace.get(request, cx.deadline))
                .await?;
        let begun = |snapshot| begun.map(|begun| begun.hand_over(snapshot));
        Ok(self
            .charged(Response::new(found))?
            .map(|found| v1::GetResponse { begun: begun(found.snapshot), ..found }))
    }

    async fn multi_get(
        &self,
        request: Request<v1::MultiGetRequest>,
    ) -> Answer<v1::MultiGetResponse> {
        let (call, request) = self.receive(request)?;
        let (found, begun) = read(call.context(), request, |cx, request| {
            cx.node.keyspace.multi_get(request, cx.deadline)
        })
        .await?;
        let begun = |snapshot| begun.map(|begun| begun.hand_over(snapshot));
        Ok(self
            .charged(Response::new(found))?
            .map(|found| v1::MultiGetResponse { begun: begun(found.snapshot), ..found }))
    }

    async fn scan(&self, request: Request<v1::ScanRequest>) -> Answer<Self::ScanStream> {
        let (call, request) = self.receive(request)?;
        let (pages, mut begun) = read(call.context(), request, |cx, request| {
            cx.node.scans.clone().open(request, cx.caller.clone(), cx.deadline)
        })
        .await?;
        let pages = self.until_revoked_or_stopped(call.caller.access.clone(), pages);
        Ok(Response::new(pages.map_ok(move |page| with_begun(page, begun.take())).boxed()))
    }

    async fn scan_page(&self, request: Request<v1::ScanRequest>) -> Answer<v1::ScanResponse> {
        let (call, request) = self.receive(request)?;
        let (page, begun) = read(call.context(), request, |cx, request| {
            cx.node.keyspace.scan_page(request, cx.deadline)
        })
        .await?;
        Ok(self.charged(Response::new(page))?.map(|page| with_begun(page, begun)))
    }

    async fn put(&self, request: Request<v1::PutRequest>) -> Answer<v1::WriteResponse> {
        if request.get_ref().if_absent && request.get_ref().if_version.is_some() {
            return Err(
                Error::invalid("a put cannot have both `if_absent` and `if_version`").into()
            );
        }
        self.write(request.map(|put| {
            let version = put.if_version.or(put.if_absent.then_some(0));
            let conditions = Vec::from_iter(version.map(|version| v1::Condition {
                key: put.key.clone(),
                version,
                created: 0,
            }));
            let write = v1::mutation::Put {
                key: put.key,
                value: put.value,
                ttl_ms: put.ttl_ms,
                expires_at: 0,
                lease: put.lease,
            };
            v1::WriteRequest { conditions, ..single(write.into(), put.txn, put.request_id) }
        }))
        .await
    }

    async fn add(&self, request: Request<v1::AddRequest>) -> Answer<v1::WriteResponse> {
        self.write(
            request.map(|add| single(Mutation::add(add.key, add.delta), add.txn, add.request_id)),
        )
        .await
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Answer<v1::WriteResponse> {
        let mut conditions = Vec::new();
        let mutation = match (request.get_ref().keys.clone(), request.get_ref().if_version) {
            (Some(Keys::Key(key)), version) => {
                conditions.extend(version.map(|version| v1::Condition {
                    key: key.clone(),
                    version,
                    created: 0,
                }));
                Mutation::delete(key)
            }
            (Some(Keys::Range(range)), None) => Mutation::delete_range(range),
            (Some(Keys::Prefix(prefix)), None) => Mutation::delete_range(KeyRange::prefix(prefix)),
            (Some(_), Some(_)) => {
                return Err(Error::invalid("`if_version` needs a single key").into());
            }
            (None, _) => {
                return Err(Error::invalid("a delete needs a key, a range or a prefix").into());
            }
        };
        self.write(request.map(|delete| v1::WriteRequest {
            conditions,
            ..single(mutation, delete.txn, delete.request_id)
        }))
        .await
    }

    async fn watch(&self, request: Request<v1::WatchRequest>) -> Answer<Self::WatchStream> {
        let (call, request) = self.receive(request)?;
        let pages = call
            .answer(request, |cx, request| cx.node.watches.clone().open(request, cx.deadline))
            .await?;
        Ok(pages.map(|pages| self.until_revoked_or_stopped(call.caller.access.clone(), pages)))
    }

    async fn history(&self, request: Request<v1::HistoryRequest>) -> Answer<v1::HistoryResponse> {
        let (call, request) = self.receive(request)?;
        self.charged(
            call.answer(request, |cx, request| cx.node.reads.key_history(request, cx.deadline))
                .await?,
        )
    }

    async fn write(&self, request: Request<v1::WriteRequest>) -> Answer<v1::WriteResponse> {
        let (call, request) = self.receive(request)?;
        Ok(call
            .answer(request, |cx, request| {
                cx.node.keyspace.write(request, &cx.caller.access, cx.deadline)
            })
            .await?
            .map(written))
    }

    async fn begin(&self, request: Request<v1::BeginRequest>) -> Answer<v1::BeginResponse> {
        let (call, request) = self.receive(request)?;
        call.answer(request, |cx, request| {
            cx.node.transactions.begin(request, cx.caller, cx.deadline)
        })
        .await
    }

    async fn commit(&self, request: Request<v1::CommitRequest>) -> Answer<v1::WriteResponse> {
        let (call, request) = self.receive(request)?;
        Ok(call
            .answer(request, |cx, request| {
                cx.node.txn_router.call(request.txn, txn_call::Kind::Commit(Empty {}), cx.deadline)
            })
            .await?
            .map(written))
    }

    async fn rollback(
        &self,
        request: Request<v1::RollbackRequest>,
    ) -> Answer<v1::RollbackResponse> {
        let (call, request) = self.receive(request)?;
        Ok(call
            .answer(request, |cx, request| {
                cx.node.txn_router.call(
                    request.txn,
                    txn_call::Kind::Rollback(Empty {}),
                    cx.deadline,
                )
            })
            .await?
            .map(|()| v1::RollbackResponse {}))
    }

    async fn resolve(&self, request: Request<v1::ResolveRequest>) -> Answer<v1::ResolveResponse> {
        let (call, request) = self.receive(request)?;
        Ok(call
            .answer(request, |cx, request| async move {
                cx.node.commits.resolve(request.request_id.parse()?, cx.deadline).await
            })
            .await?
            .map(resolved))
    }

    async fn take_snapshot(
        &self,
        request: Request<v1::TakeSnapshotRequest>,
    ) -> Answer<v1::TakeSnapshotResponse> {
        let (call, request) = self.receive(request)?;
        call.answer(request, |cx, request| cx.node.reads.take_snapshot(request.stale, cx.deadline))
            .await
    }

    async fn pin(&self, request: Request<v1::PinRequest>) -> Answer<v1::PinResponse> {
        let (call, request) = self.receive(request)?;
        Ok(call
            .answer(request, |cx, request| cx.node.pins.pin(request, cx.caller, cx.deadline))
            .await?
            .map(|()| v1::PinResponse {}))
    }
}
