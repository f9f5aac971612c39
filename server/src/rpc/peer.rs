//! The `Peer` service, on the peer port.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, future, stream::BoxStream};
use tonic::{Request, Response, Status, Streaming};

use super::{Answer, Service, peer_calls};
use crate::{
    NodeId,
    node::Node,
    pb::{self, peer_server::Peer},
    transport::{Envelope, Protocols},
};

/// How many of one link's calls run at once. Later ones wait in the connection.
const CONCURRENT_CALLS: usize = 4096;

impl Service {
    /// The node and the caller, if the call is from this cluster and for this node.
    fn open<T>(&self, request: &Request<T>) -> Result<(Arc<Node>, NodeId), Status> {
        let node = self.node()?;
        let envelope = Envelope::read(request.metadata()).ok_or_else(|| {
            Status::invalid_argument("this is a node's peer port, which is not for clients")
        })?;
        envelope.protocols.check().map_err(|why| {
            static REFUSALS: crate::throttle::Throttle =
                crate::throttle::Throttle::new(std::time::Duration::from_secs(10));
            if REFUSALS.pass().is_some() {
                tracing::warn!("refusing node {}: {why}", envelope.from);
            }
            Status::failed_precondition(why)
        })?;
        if envelope.cluster_id != node.router.cluster_id() || envelope.to != node.id {
            let message = format!(
                "the node there is node {} of cluster {}",
                node.id,
                node.router.cluster_id()
            );
            return Err(Status::failed_precondition(message));
        }
        Ok((node.clone(), envelope.from))
    }
}

/// A broken stream has no one left to tell, so it just ends.
fn until_broken<T>(stream: Streaming<T>) -> impl futures::Stream<Item = T> {
    stream.scan((), |(), message| future::ready(message.ok()))
}

#[tonic::async_trait]
impl Peer for Service {
    type ExchangeStream = BoxStream<'static, Result<pb::Reply, Status>>;
    type AppendStream = BoxStream<'static, Result<pb::AppendReply, Status>>;
    type FetchStream = BoxStream<'static, Result<pb::SnapshotPart, Status>>;

    async fn hello(&self, _: Request<pb::Empty>) -> Answer<pb::HelloResponse> {
        Ok(Response::new(pb::HelloResponse {
            node_id: self.0.id.get(),
            instance: self.0.instance,
            cluster_id: self.0.cluster_id.get().cloned().unwrap_or_default(),
            // After the switch, an older release must not join.
            oldest_protocol: self
                .node()
                .map_or(0, |node| node.replica.store().protocol())
                .max(Protocols::OWN.oldest),
            newest_protocol: Protocols::OWN.newest,
        }))
    }

    async fn admit(&self, request: Request<pb::Member>) -> Answer<pb::Admission> {
        let verdict = self.node()?.members.admit(request.into_inner()).await;
        Ok(Response::new(pb::Admission { verdict: verdict.into() }))
    }

    async fn exchange(
        &self,
        request: Request<Streaming<pb::Call>>,
    ) -> Answer<Self::ExchangeStream> {
        let (node, from) = self.open(&request)?;
        let replies = until_broken(request.into_inner()).map(move |call| {
            let node = node.clone();
            async move { Ok(peer_calls::answer(&node, from, call).await) }
        });
        Ok(Response::new(replies.buffer_unordered(CONCURRENT_CALLS).boxed()))
    }

    async fn append(
        &self,
        request: Request<Streaming<pb::AppendRequest>>,
    ) -> Answer<Self::AppendStream> {
        let (node, _) = self.open(&request)?;
        let replies = node.raft.on_append(until_broken(request.into_inner()))?;
        Ok(Response::new(replies.map_err(Status::from).boxed()))
    }

    async fn fetch(&self, request: Request<pb::Empty>) -> Answer<Self::FetchStream> {
        let (node, from) = self.open(&request)?;
        if node.replica.is_retired(from) {
            return Err(Status::failed_precondition(format!(
                "node {from} was removed from the cluster"
            )));
        }
        Ok(Response::new(node.replica.clone().serve_copy().map(Ok).boxed()))
    }

    async fn install(&self, request: Request<Streaming<pb::SnapshotPart>>) -> Answer<pb::Vote> {
        let (node, _) = self.open(&request)?;
        Ok(Response::new(node.raft.on_snapshot(request.into_inner()).await?))
    }
}
