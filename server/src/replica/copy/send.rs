//! The sending side: keeps a checkpoint on offer, for as long as that costs this node no more than it can spare.

use std::{collections::BTreeMap, io, sync::Arc, time::Duration};

use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use super::{BREAK_PATIENCE, RETRY_PAUSE, checksum, is_too_old, stream};
use crate::{
    host::blocking,
    mvcc::{Export, Store},
    pb::{self, offer_reply::End},
    replica::{Replica, retention::Retention},
    transport::{CONNECT_TIMEOUT, Peer},
};

const GARBAGE_CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// The receiver answers an offer within a second, whether or not it has finished.
const OFFER_TIMEOUT: Duration = Duration::from_secs(15);

/// The checkpoints on offer by their ids, each with when it was last read.
#[derive(Default)]
pub(in crate::replica) struct Offers(Mutex<BTreeMap<u64, (Export, Instant)>>);

/// Withdraws an offer when it is dropped.
struct Offered(Arc<Replica>, u64);

impl Offered {
    fn new(replica: &Arc<Replica>, export: Export) -> (Self, pb::CopyOffer) {
        let (id, manifest) = (rand::random(), Some(export.manifest()));
        replica.offers.0.lock().insert(id, (export, Instant::now()));
        (Self(replica.clone(), id), pb::CopyOffer { id, manifest, ..Default::default() })
    }

    async fn abandoned(self) {
        let is_read = |(_, last_read): &(_, Instant)| last_read.elapsed() < BREAK_PATIENCE;
        while self.0.offers.0.lock().get(&self.1).is_some_and(is_read) {
            sleep(GARBAGE_CHECK_INTERVAL).await;
        }
    }
}

impl Drop for Offered {
    fn drop(&mut self) {
        self.0.offers.0.lock().remove(&self.1);
    }
}

fn warn_unsent(error: &io::Error) {
    tracing::warn!(%error, "cannot send a copy of the state");
}

impl Replica {
    /// Offers the export, and returns the receiver's vote once it has installed it. `address` is this node's.
    pub async fn send_copy(
        self: &Arc<Self>,
        peer: &Peer,
        (vote, address): (pb::Vote, String),
        export: Export,
    ) -> io::Result<pb::Vote> {
        let probe =
            || peer.control.call(pb::call::Kind::CurrentVote(pb::Empty {}), CONNECT_TIMEOUT);
        if let Err(error) = probe().await {
            // An export keeps garbage on the disk, so none is held, nor a new one asked for, until the peer is back.
            drop(export);
            while probe().await.is_err() {
                sleep(RETRY_PAUSE).await;
            }
            return Err(io::Error::other(error));
        }
        tracing::info!(to = peer.address, "sending a copy of the state");
        let send = async |export: Export| {
            let (_offered, offer) = Offered::new(self, export.clone());
            match repeat_offer(peer, pb::CopyOffer { vote: Some(vote), address, ..offer }).await? {
                Some(vote) => Ok(vote),
                None => stream::send(peer, vote, export).await,
            }
        };
        within_bounds(export, &self.retention, send).await.inspect_err(
            |error| tracing::warn!(to = peer.address, %error, "cannot send a copy of the state"),
        )
    }

    /// Offers a fresh checkpoint to a node whose own state is damaged.
    pub async fn open_copy(self: Arc<Self>) -> io::Result<pb::CopyOffer> {
        let export = self.fresh_export().await.inspect_err(warn_unsent)?;
        let (offered, offer) = Offered::new(&self, export.clone());
        tokio::spawn(async move {
            let keep = async |_| {
                offered.abandoned().await;
                Ok(())
            };
            within_bounds(export, &self.retention, keep).await.inspect_err(warn_unsent).ok();
        });
        Ok(offer)
    }

    /// Likewise, for a node of the last release. After a failure the parts end early.
    pub fn stream_copy(self: Arc<Self>) -> impl futures::Stream<Item = pb::SnapshotPart> {
        let (sender, parts) = tokio::sync::mpsc::channel(2);
        tokio::spawn(async move {
            let produce = |export| stream::produce(None, export, sender);
            let sent =
                async { within_bounds(self.fresh_export().await?, &self.retention, produce).await };
            sent.await.inspect_err(warn_unsent).ok();
        });
        tokio_stream::wrappers::ReceiverStream::new(parts)
    }

    async fn fresh_export(&self) -> io::Result<Export> {
        let store = self.store();
        let export = blocking(move || store.checkpoint().map(|()| store.export())).await?;
        export.check().map(|()| export)
    }

    /// It fails as *aborted* if the offer is of no more use. A request of no kind says that the receiver has finished.
    pub async fn read_copy(&self, request: pb::CopyRequest) -> Result<pb::CopyReply, Status> {
        if request.kind.is_none() {
            self.offers.0.lock().remove(&request.copy);
            return Ok(pb::CopyReply::default());
        }
        let export = self.offers.0.lock().get_mut(&request.copy).map(|(export, last_read)| {
            *last_read = Instant::now();
            export.clone()
        });
        let export = export.ok_or_else(|| Status::aborted("the sender has withdrawn it"))?;
        let answer = move || {
            let part = export.answer(&request)?.encode_to_vec();
            Ok(pb::CopyReply { checksum: checksum(&request, &part), part: part.into() })
        };
        let failed = |_| Status::aborted("the sender cannot read it");
        blocking(answer).await.inspect_err(warn_unsent).map_err(failed)
    }
}

/// Returns the receiver's vote once it has an answer; `None` if it takes no offers.
async fn repeat_offer(peer: &Peer, offer: pb::CopyOffer) -> io::Result<Option<pb::Vote>> {
    let (mut client, mut last_heard) = (peer.new_connection(), Instant::now());
    loop {
        match timeout(OFFER_TIMEOUT, client.offer(offer.clone())).await {
            Ok(Ok(reply)) => match reply.into_inner().end {
                Some(End::Vote(vote)) => return Ok(Some(vote)),
                Some(End::Failure(why)) => return Err(io::Error::other(why)),
                None => last_heard = Instant::now(),
            },
            Ok(Err(status)) if is_too_old(&status) => return Ok(None),
            _ if last_heard.elapsed() < BREAK_PATIENCE => sleep(RETRY_PAUSE).await,
            _ => return Err(io::Error::other("the receiver does not answer")),
        }
    }
}

/// Runs `transfer`, unless it comes to cost this node more than `retention` allows.
async fn within_bounds<T, F: Future<Output = io::Result<T>>>(
    export: Export,
    retention: &Retention,
    transfer: impl FnOnce(Export) -> F,
) -> io::Result<T> {
    let (store, position) = (export.store(), export.manifest().position()?);
    let last_index = position.index().unwrap_or_default();
    let _sending = retention.send_copy(last_index);
    tokio::select! {
        sent = transfer(export) => sent,
        error = holds_too_much(store, retention) => Err(error),
        () = retention.given_up(|| last_index.next()) => {
            Err(io::Error::other("the receiver is so slow that the log has been trimmed past the copy"))
        }
    }
}

/// Returns once the garbage that an export holds on to takes too much of the disk.
async fn holds_too_much(store: Arc<Store>, retention: &Retention) -> io::Error {
    loop {
        sleep(GARBAGE_CHECK_INTERVAL).await;
        let store = store.clone();
        if !retention.allows_garbage(blocking(move || store.garbage_bytes()).await) {
            return io::Error::other("the receiver is too slow for the free space on this node");
        }
    }
}
