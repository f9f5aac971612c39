//! Scans as streams of pages at one snapshot. A caller that reads slowly meets backpressure, and then expiry.

use std::{sync::Arc, time::Duration};

use futures::{Stream, StreamExt};
use neap_proto::{
    Error, Result, Timestamp, limits,
    v1::{ScanRequest, ScanResponse, open_transaction::Kind, scan_request::Keys},
};
use prost::Message;
use tokio::{
    sync::mpsc,
    time::{Instant, timeout_at},
};
use tokio_stream::wrappers::ReceiverStream;

use super::keyspace::Keyspace;
use crate::{
    Config,
    auth::Caller,
    budget::{Budget, Charge},
    cluster::Gossip,
    replica::Replica,
    snapshots::{OpenSnapshots, aborted},
};

/// How long each page of a stream after the first may take.
const PAGE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a scan close to the watermark waits for the leader to hear of it.
const CONFIRM_TIMEOUT: Duration = Duration::from_millis(250);

pub(crate) struct ScanStreams {
    replica: Arc<Replica>,
    config: Arc<Config>,
    snapshots: Arc<OpenSnapshots>,
    gossip: Arc<Gossip>,
    keyspace: Arc<Keyspace>,
    count: Arc<Budget>,
    unread_bytes: Arc<Budget>,
}

impl ScanStreams {
    pub(crate) fn new(
        replica: &Arc<Replica>,
        config: &Arc<Config>,
        snapshots: &Arc<OpenSnapshots>,
        gossip: &Arc<Gossip>,
        keyspace: &Arc<Keyspace>,
    ) -> Arc<Self> {
        Arc::new(Self {
            replica: replica.clone(),
            config: config.clone(),
            snapshots: snapshots.clone(),
            gossip: gossip.clone(),
            keyspace: keyspace.clone(),
            count: Budget::new("open scans", limits::OPEN_SCANS),
            unread_bytes: Budget::new("bytes of unread scans", limits::UNREAD_SCAN_BYTES),
        })
    }

    /// Streams the pages of a scan. It holds back the watermark until the last page has been read, the
    /// caller has gone, or the caller has kept it waiting for as long as a transaction may.
    pub async fn open(
        self: Arc<Self>,
        request: ScanRequest,
        caller: Caller,
        deadline: Instant,
    ) -> Result<impl Stream<Item = Result<ScanResponse>>> {
        let slot = self.count.charge(1)?;
        // With no leader to tell, the watermark cannot move either, and the scan must still work.
        let _early_snapshot = match request.at.map(Timestamp::from) {
            Some(at)
                if at < self.replica.store().watermark().saturating_add(limits::HISTORY_MIN) =>
            {
                let open = self.snapshots.open(Kind::Scan, &caller, || at);
                self.gossip
                    .confirm_snapshot(at, deadline.min(Instant::now() + CONFIRM_TIMEOUT))
                    .await
                    .ok()
                    .map(|()| open)
            }
            _ => None,
        };
        let first = self.keyspace.scan_page(request.clone(), deadline).await?;
        let open = self.snapshots.open(Kind::Scan, &caller, || first.snapshot.into());
        // The spare place is for the error, which must get through however long the caller takes.
        let (sender, pages) = mpsc::channel(2);
        let failure = sender.clone().try_reserve_owned().expect("the channel is new");
        tokio::spawn(async move {
            let sent = open
                .owner
                .aborted
                .run_until_cancelled(self.send_pages(request, first, sender))
                .await;
            if let Err(error) = sent.unwrap_or_else(|| Err(aborted())) {
                failure.send(Err(error));
            }
            drop(open);
        });
        // A page stays charged until the next is asked for: until then it sits in the connection's buffer.
        let mut held = (slot, None);
        Ok(ReceiverStream::new(pages).map(move |page| {
            let (page, charge) = page?;
            let (_slot, unsent) = &mut held;
            *unsent = Some(charge);
            Ok(page)
        }))
    }

    async fn send_pages(
        &self,
        mut request: ScanRequest,
        mut page: ScanResponse,
        sender: mpsc::Sender<Result<(ScanResponse, Charge)>>,
    ) -> Result<()> {
        let end_of_life = Instant::now() + self.config.txn_lifetime;
        (request.at, request.stale) = (Some(page.snapshot), false);
        loop {
            let returned = page.entries.len() as u64 + page.count;
            let remaining =
                page.remaining.clone().filter(|_| request.limit == 0 || returned < request.limit);
            let charge = self.unread_bytes.charge(page.encoded_len())?;
            let patience = end_of_life
                .min(Instant::now() + self.config.txn_idle.min(self.config.txn_lifetime));
            let sent = timeout_at(patience, sender.send(Ok((page, charge)))).await;
            if sent.is_err() || Instant::now() > end_of_life {
                return Err(Error::expired(
                    "the scan has expired: it was left unread or open for too long",
                ));
            }
            let (Ok(Ok(())), Some(remaining)) = (sent, remaining) else {
                return Ok(());
            };
            request.keys = Some(Keys::Range(remaining));
            request.limit = request.limit.saturating_sub(returned);
            page = self.keyspace.scan_page(request.clone(), Instant::now() + PAGE_TIMEOUT).await?;
        }
    }
}
