//! The `Election` service. An election is a lock with a value.

use std::ops::ControlFlow;

use futures::{future, stream};
use neap_etcd_proto::{
    Compare, PutRequest,
    compare::TargetUnion,
    election::{
        CampaignRequest, CampaignResponse, LeaderKey, LeaderRequest, LeaderResponse,
        ProclaimRequest, ProclaimResponse, ResignRequest, ResignResponse,
    },
    range_request::SortOrder,
};
use neap_proto::{Timestamp, lock};

use super::{
    Cause, Moment, header,
    lock::{Search, delete, revision_in},
    range::View,
};
use crate::{
    api::{ApiError, Call, Outbound, Session},
    caller::Resource,
    watches::Watch,
};

fn still_leads(leader: &LeaderKey) -> Vec<Compare> {
    // No key was created at 0, which would ask that it be absent.
    vec![Compare::equal(leader.key.clone(), TargetUnion::CreateRevision(leader.rev.max(1)))]
}

impl Call for CampaignRequest {
    type Answer = CampaignResponse;

    async fn call(self, session: &Session) -> Result<CampaignResponse, ApiError> {
        let (header, own) = session.acquire(self.name.clone(), self.lease, self.value).await?;
        let leader =
            LeaderKey { name: self.name, key: own.key, rev: own.create_revision, lease: own.lease };
        Ok(CampaignResponse { header, leader: Some(leader) })
    }
}

impl Call for ProclaimRequest {
    type Answer = ProclaimResponse;

    async fn call(self, session: &Session) -> Result<ProclaimResponse, ApiError> {
        let leader = self.leader.ok_or(Cause::NoLeaderKey)?;
        let put =
            PutRequest { ignore_lease: true, ..PutRequest::new(leader.key.clone(), self.value) };
        match session.txn(still_leads(&leader), vec![put.into()]).await? {
            written if written.succeeded => Ok(ProclaimResponse { header: written.header }),
            _ => Err(Cause::NotElected.into()),
        }
    }
}

impl Call for LeaderRequest {
    type Answer = LeaderResponse;

    async fn call(self, session: &Session) -> Result<LeaderResponse, ApiError> {
        Some(leader(session, &self.name).await?)
            .filter(|found| found.kv.is_some())
            .ok_or(Cause::NoneElected.into())
    }
}

impl Call for ResignRequest {
    type Answer = ResignResponse;

    async fn call(self, session: &Session) -> Result<ResignResponse, ApiError> {
        let leader = self.leader.ok_or(Cause::NoLeaderKey)?;
        Ok(ResignResponse {
            header: session.txn(still_leads(&leader), vec![delete(leader.key)]).await?.header,
        })
    }
}

async fn leader(session: &Session, name: &[u8]) -> Result<LeaderResponse, ApiError> {
    let mut search = Search::new(name, SortOrder::Ascend);
    loop {
        let found = session.txn(Vec::new(), vec![search.request.clone().into()]).await?;
        if let ControlFlow::Break(kv) = search.look_in_txn(&found)? {
            return Ok(LeaderResponse { header: found.header, kv });
        }
    }
}

impl Session {
    pub async fn observe(
        &self,
        LeaderRequest { name }: LeaderRequest,
    ) -> Result<Outbound, ApiError> {
        let revision = revision_in(leader(self, &name).await?.header);
        let now = self.node.reader.snapshot_of(revision).await?;
        let watch = self.watch_changes(now, lock::queue(&name))?;
        let observer = Observer {
            session: self.clone(),
            search: Search::new(&name, SortOrder::Ascend),
            watch,
            unseen: Some(now),
            last: None,
        };
        let next = async |mut observer: Observer| Ok(Some((observer.next().await?, observer)));
        Ok(Outbound::messages(Resource::WatchBytes, self.guard(stream::try_unfold(observer, next))))
    }
}

/// Looks at who leads after each commit that touches the queue.
struct Observer {
    session: Session,
    search: Search,
    watch: Watch,
    unseen: Option<Timestamp>,
    /// The key and revision that the caller was last told of.
    last: Option<(bytes::Bytes, i64)>,
}

impl Observer {
    async fn next(&mut self) -> Result<LeaderResponse, ApiError> {
        loop {
            if let Some(unseen) = self.unseen {
                let (node, at) =
                    (&self.session.node, Moment::at(&self.session.node, unseen).await?);
                let found =
                    View::at(self.session.step(None), at).read(&self.search.request).await?;
                let ControlFlow::Break(oldest) = self.search.look_in(&found.kvs, found.more) else {
                    continue;
                };
                self.unseen = None;
                if let Some(kv) = oldest
                    && self.last.replace((kv.key.clone(), kv.mod_revision)) != self.last
                {
                    return Ok(LeaderResponse { header: header(node, at.revision), kv: Some(kv) });
                }
            }
            if self.session.wait_for_events(&mut self.watch, future::pending).await? {
                self.unseen = Some(self.watch.skip_commit());
            }
        }
    }
}
