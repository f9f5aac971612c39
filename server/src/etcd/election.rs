//! The `Election` service. An election is a lock with a value.

use std::collections::VecDeque;

use bytes::Bytes;
use futures::{future, stream};
use neap_etcd_proto::{
    Compare, PutRequest, RangeRequest,
    compare::TargetUnion,
    election::{
        CampaignRequest, CampaignResponse, LeaderKey, LeaderRequest, LeaderResponse,
        ProclaimRequest, ProclaimResponse, ResignRequest, ResignResponse,
        election_server::Election,
    },
    range_request::SortOrder,
};
use neap_proto::{Result, Timestamp};
use tonic::{Request, Response};

use super::{
    Front, Responses, Session,
    errors::{self, *},
    header,
    lock::{at_one_end, contenders, delete, revision_in},
    range::View,
    revision,
};
use crate::{mvcc::EventDetail, rpc::Answer, watch::Watch};

fn still_leads(leader: &LeaderKey) -> Vec<Compare> {
    // No key was created at 0, which would ask that it be absent.
    vec![Compare::equal(leader.key.clone(), TargetUnion::CreateRevision(leader.rev.max(1)))]
}

#[tonic::async_trait]
impl Election for Front {
    type ObserveStream = Responses<LeaderResponse>;

    async fn campaign(&self, request: Request<CampaignRequest>) -> Answer<CampaignResponse> {
        let (session, CampaignRequest { name, lease, value }) = self.open(request)?;
        let (header, own) = self.acquire(session, name.clone(), lease, value).await?;
        let leader = LeaderKey { name, key: own.key, rev: own.create_revision, lease: own.lease };
        Ok(Response::new(CampaignResponse { header, leader: Some(leader) }))
    }

    async fn proclaim(&self, request: Request<ProclaimRequest>) -> Answer<ProclaimResponse> {
        let (session, ProclaimRequest { leader, value }) = self.open(request)?;
        let leader = leader.ok_or(NO_LEADER_KEY)?;
        let put = PutRequest { ignore_lease: true, ..PutRequest::new(leader.key.clone(), value) };
        match session.txn(still_leads(&leader), vec![put.into()]).await.map_err(errors::status)? {
            written if written.succeeded => {
                Ok(Response::new(ProclaimResponse { header: written.header }))
            }
            _ => Err(NOT_ELECTED.into()),
        }
    }

    async fn leader(&self, request: Request<LeaderRequest>) -> Answer<LeaderResponse> {
        let (session, LeaderRequest { name }) = self.open(request)?;
        match leader(&session, &name).await.map_err(errors::status)? {
            LeaderResponse { kv: None, .. } => Err(NONE_ELECTED.into()),
            found => Ok(Response::new(found)),
        }
    }

    async fn observe(&self, request: Request<LeaderRequest>) -> Answer<Self::ObserveStream> {
        let (session, LeaderRequest { name }) = self.open(request)?;
        let observer = Observer::start(session.clone(), name).await.map_err(errors::status)?;
        let next = async |mut observer: Observer| Ok(Some((observer.next().await?, observer)));
        Ok(Response::new(session.guard(stream::try_unfold(observer, next))))
    }

    async fn resign(&self, request: Request<ResignRequest>) -> Answer<ResignResponse> {
        let (session, ResignRequest { leader }) = self.open(request)?;
        let leader = leader.ok_or(NO_LEADER_KEY)?;
        let resigned = session.txn(still_leads(&leader), vec![delete(leader.key)]).await;
        Ok(Response::new(ResignResponse { header: resigned.map_err(errors::status)?.header }))
    }
}

async fn leader(session: &Session, name: &[u8]) -> Result<LeaderResponse> {
    let found = session.txn(Vec::new(), vec![at_one_end(name, SortOrder::Ascend).into()]).await?;
    Ok(LeaderResponse { header: found.header, kv: found.firsts().flatten().next().cloned() })
}

/// Looks at who leads after each commit that touches the queue.
struct Observer {
    session: Session,
    oldest: RangeRequest,
    watch: Watch,
    unseen: VecDeque<Timestamp>,
    last: LeaderResponse,
}

impl Observer {
    async fn start(session: Session, name: Bytes) -> Result<Self> {
        let revision = revision_in(leader(&session, &name).await?.header);
        let now = revision::end(revision).min(session.node.replica.store().applied());
        let watch =
            session.node.watches.clone().after(now, contenders(&name), EventDetail::default())?;
        let oldest = at_one_end(&name, SortOrder::Ascend);
        Ok(Self { session, oldest, watch, unseen: [now].into(), last: LeaderResponse::default() })
    }

    async fn next(&mut self) -> Result<LeaderResponse> {
        let Session { node, service, .. } = &self.session;
        loop {
            while let Some(at) = self.unseen.pop_front() {
                let kv = View::new(node, at, at, &service.0.call_bytes)
                    .read(&self.oldest)
                    .await?
                    .kvs
                    .pop();
                if kv.is_some() && kv != self.last.kv {
                    self.last = LeaderResponse { header: header(node, at), kv };
                    return Ok(self.last.clone());
                }
            }
            let page = self.session.next_page(&mut self.watch, future::pending).await?;
            self.unseen.extend(page.commits.iter().map(|commit| Timestamp::from(commit.timestamp)));
        }
    }
}
