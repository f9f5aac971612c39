//! Takes a leader's snapshot, which is a copy of its state, and hands that to openraft.

use std::{io, sync::Arc, time::Duration};

use futures::{
    FutureExt, Stream,
    future::{BoxFuture, Shared},
};
use neap_proto::{Error, Result};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{Raft, Sickness, machine::received, stopped, types::Vote};
use crate::{
    NodeId,
    host::joined,
    pb::{self, offer_reply::End},
    replica::State,
};

/// A disk that is too small for a copy is not offered another at once.
const FULL_DISK_PAUSE: Duration = Duration::from_secs(10);
/// How long an offer waits for its transfer to end, before it is answered without.
const OFFER_WAIT: Duration = Duration::from_secs(1);

/// The last transfer. There is one at a time, to bound the disk and memory.
#[derive(Default)]
pub(super) struct Receiving {
    superseded: CancellationToken,
    /// The offer's id, and how its transfer ends. The transfer outlasts the calls that bring the offer.
    offer: Option<(u64, Shared<BoxFuture<'static, Result<pb::Vote>>>)>,
}

impl Receiving {
    /// Ends the last transfer, whose sender may be gone. Returns what ends the next.
    fn supersede(&mut self) -> CancellationToken {
        std::mem::take(self).superseded.cancel();
        self.superseded.clone()
    }
}

impl Raft {
    /// Begins to pull the copy on offer, unless that has begun, and says how it stands.
    pub async fn on_offer(
        self: &Arc<Self>,
        from: NodeId,
        offer: pb::CopyOffer,
    ) -> Result<pb::OfferReply> {
        let (own, vote) = (self.consensus.vote()?, offer.vote.unwrap_or_default());
        // A deposed leader must not end the transfer of its successor.
        if Vote::from(own) > Vote::from(vote) {
            return Ok(pb::OfferReply { end: Some(End::Vote(own)) });
        }
        let transfer = {
            let mut receiving = self.receiving.lock();
            match &receiving.offer {
                Some((id, transfer)) if *id == offer.id => transfer.clone(),
                _ => {
                    let (this, id, superseded) = (self.clone(), offer.id, receiving.supersede());
                    let task = tokio::spawn(async move {
                        let peer = this.peers.get(from, &offer.address);
                        let pull =
                            async { Ok((vote, this.replica.pull_copy(&peer, offer).await?)) };
                        this.install(pull, superseded).await
                    });
                    receiving.offer.insert((id, task.then(joined).boxed().shared())).1.clone()
                }
            }
        };
        let end = timeout(OFFER_WAIT, transfer).await.ok();
        Ok(pb::OfferReply {
            end: end.map(|end| end.map_or_else(|error| End::Failure(error.to_string()), End::Vote)),
        })
    }

    /// Takes a copy from a leader of the last release.
    pub async fn on_snapshot(
        &self,
        parts: impl Stream<Item = Result<pb::SnapshotPart, tonic::Status>> + Unpin,
    ) -> Result<pb::Vote> {
        let superseded = self.receiving.lock().supersede();
        self.install(self.replica.receive_copy(parts), superseded).await
    }

    /// Installs what `receive` brings, with its sender's vote. Returns this node's vote.
    async fn install(
        &self,
        receive: impl Future<Output = io::Result<(pb::Vote, State)>>,
        superseded: CancellationToken,
    ) -> Result<pb::Vote> {
        // Each attempt on a stuck disk would leave a thread waiting.
        if self.vitals.sickness().is_some_and(|sickness| sickness != Sickness::Dropped) {
            sleep(self.vitals.stall_limit).await;
            return Err(self.backed_up());
        }
        let _taking = self.replica.take_copy();
        let copy = superseded.run_until_cancelled(receive).await;
        let copy = copy.ok_or_else(|| Error::unavailable("a newer snapshot is arriving"))?;
        let (vote, snapshot) = match copy.and_then(|(vote, state)| Ok((vote, received(state)?))) {
            Ok(received) => received,
            Err(error) => {
                tracing::warn!(%error, "cannot receive a copy of the state");
                if error.kind() == io::ErrorKind::StorageFull {
                    sleep(FULL_DISK_PAUSE).await;
                }
                return Err(Error::unavailable(error.to_string()));
            }
        };
        let index = snapshot.meta.last_log_id.map(|id| id.index);
        let reply =
            self.core.install_full_snapshot(vote.into(), snapshot).await.map_err(stopped)?;
        tracing::info!(index, "received a copy of the state");
        Ok(reply.vote.into())
    }

    /// Ends the transfer under way.
    pub(super) fn stop_receiving(&self) {
        self.receiving.lock().supersede();
    }
}
