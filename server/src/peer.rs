//! The peer port: the way in for the other nodes.

use std::sync::Arc;

use futures::{FutureExt, StreamExt, future, stream::BoxStream};
use neap_proto::net::Listener;
use tonic::{Request, Response, Status, Streaming};
use tower::ServiceExt;

use crate::{
    api::{Api, Member},
    pb::{
        self,
        peer_server::{Peer, PeerServer},
    },
    transport::{Envelope, MESSAGE_BYTES, Port},
};

/// How many of one link's calls run at once. Later ones wait in the connection.
const CONCURRENT_CALLS: usize = 4096;

type Answer<T> = Result<Response<T>, Status>;

/// Serves for as long as it is polled.
pub(crate) async fn serve(listener: Box<dyn Listener>, api: Arc<Api>) -> Result<(), crate::Error> {
    let service = PeerServer::new(Service(api.clone())).max_decoding_message_size(MESSAGE_BYTES);
    let answer =
        move |request| service.clone().oneshot(request).map(|Ok(response)| response).boxed();
    api.serve(listener, Port::Peers, Arc::new(answer)).await;
    Ok(())
}

struct Service(Arc<Api>);

impl Service {
    fn open<T>(&self, request: Request<T>) -> Result<(Member, T), Status> {
        Ok((self.0.member(Envelope::read(request.metadata()))?, request.into_inner()))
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
        Ok(Response::new(self.0.hello()))
    }

    async fn admit(&self, request: Request<pb::Member>) -> Answer<pb::Admission> {
        Ok(Response::new(self.0.admit(request.into_inner()).await?))
    }

    async fn exchange(
        &self,
        request: Request<Streaming<pb::Call>>,
    ) -> Answer<Self::ExchangeStream> {
        let (member, calls) = self.open(request)?;
        let replies = until_broken(calls).map(move |call| member.clone().answer(call));
        Ok(Response::new(replies.buffer_unordered(CONCURRENT_CALLS).map(Ok).boxed()))
    }

    async fn append(
        &self,
        request: Request<Streaming<pb::AppendRequest>>,
    ) -> Answer<Self::AppendStream> {
        let (member, requests) = self.open(request)?;
        Ok(Response::new(member.append(until_broken(requests))?))
    }

    async fn offer(&self, request: Request<pb::CopyOffer>) -> Answer<pb::OfferReply> {
        let (member, offer) = self.open(request)?;
        Ok(Response::new(member.offer(offer).await?))
    }

    async fn open_copy(&self, request: Request<pb::Empty>) -> Answer<pb::CopyOffer> {
        Ok(Response::new(self.open(request)?.0.open_copy().await?))
    }

    async fn read_copy(&self, request: Request<pb::CopyRequest>) -> Answer<pb::CopyReply> {
        let (member, request) = self.open(request)?;
        Ok(Response::new(member.read_copy(request).await?))
    }

    async fn fetch(&self, request: Request<pb::Empty>) -> Answer<Self::FetchStream> {
        Ok(Response::new(self.open(request)?.0.fetch()?.map(Ok).boxed()))
    }

    async fn install(&self, request: Request<Streaming<pb::SnapshotPart>>) -> Answer<pb::Vote> {
        let (member, parts) = self.open(request)?;
        Ok(Response::new(member.install(parts).await?))
    }
}
