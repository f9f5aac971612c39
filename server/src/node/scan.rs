//! Scans: one page at a time, or as a stream of pages at one snapshot.

use std::{sync::Arc, time::Duration};

use futures::{Stream, StreamExt};
use neap_proto::{
    Error, KeyRange, Result, Timestamp,
    buffer::Page,
    check, limits,
    v1::{ScanRequest, ScanResponse, open_transaction::Kind, scan_request::Keys},
};
use prost::Message;
use tokio::{
    sync::mpsc,
    time::{Instant, timeout_at},
};
use tokio_stream::wrappers::ReceiverStream;

use super::{Caller, Node, holds::aborted, read::ReadAt};
use crate::{budget::Charge, pb::txn_call, transport::expect_reply};

/// How long each page of a stream after the first may take.
const PAGE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a scan close to the watermark waits for the leader to hear of it.
const CONFIRM_TIMEOUT: Duration = Duration::from_millis(250);

/// A checked [`ScanRequest`], without its choice of snapshot.
#[derive(Clone)]
pub(super) struct Scan {
    pub range: KeyRange,
    pub reverse: bool,
    pub limit: usize,
}

impl Scan {
    pub fn new(request: &ScanRequest) -> Result<Self> {
        let range = match &request.keys {
            Some(Keys::Range(range)) => range.clone(),
            Some(Keys::Prefix(prefix)) => KeyRange::prefix(prefix),
            None => KeyRange::all(),
        };
        check::range(&range)?;
        let limit = request.limit.try_into().ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX);
        Ok(Self { range, reverse: request.reverse, limit })
    }
}

impl Node {
    pub async fn scan_page(
        &self,
        mut request: ScanRequest,
        deadline: Instant,
    ) -> Result<ScanResponse> {
        let scan = Scan::new(&request)?;
        let at = ReadAt::new(request.txn.is_some(), request.at, request.stale)?;
        if let Some(token) = request.txn.take() {
            let reply =
                Box::pin(self.txn_call(token, txn_call::Kind::Scan(request), deadline)).await?;
            return Ok(expect_reply!(Ok(reply), Scan)?);
        }
        let snapshot = self.snapshot(at, deadline).await?;
        Ok(self.read_page(scan, snapshot).await?.into_response(snapshot))
    }

    pub(super) async fn read_page(&self, scan: Scan, snapshot: Timestamp) -> Result<Page> {
        let cached =
            self.raft.store().scan_cached(&scan.range, scan.reverse, scan.limit, snapshot)?;
        if let Some(page) = cached {
            return Ok(page);
        }
        self.with_engine(move |store| store.scan(&scan.range, scan.reverse, scan.limit, snapshot))
            .await
    }

    /// Streams the pages of a scan. It holds back the watermark until the last page has been read, the
    /// caller has gone, or the caller has kept it waiting for as long as a transaction may.
    pub async fn scan(
        self: Arc<Self>,
        request: ScanRequest,
        caller: Caller,
        deadline: Instant,
    ) -> Result<impl Stream<Item = Result<ScanResponse>>> {
        let slot = self.open_scans.charge(1)?;
        // With no leader to tell, the watermark cannot move either, and the scan must still work.
        let _early_hold = match request.at.map(Timestamp::from) {
            Some(at) if at < self.raft.store().watermark().saturating_add(limits::HISTORY_MIN) => {
                let hold = self.holds.hold(Kind::Scan, &caller, || at);
                self.confirm_hold(at, deadline.min(Instant::now() + CONFIRM_TIMEOUT))
                    .await
                    .ok()
                    .map(|()| hold)
            }
            _ => None,
        };
        let first = self.scan_page(request.clone(), deadline).await?;
        let hold = self.holds.hold(Kind::Scan, &caller, || first.snapshot.into());
        // The spare place is for the error, which must get through however long the caller takes.
        let (sender, pages) = mpsc::channel(2);
        let failure = sender.clone().try_reserve_owned().expect("the channel is new");
        tokio::spawn(async move {
            let sent = hold
                .holder
                .aborted
                .run_until_cancelled(self.send_pages(request, first, sender))
                .await;
            if let Err(error) = sent.unwrap_or_else(|| Err(aborted())) {
                failure.send(Err(error));
            }
            drop(hold);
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
            let returned = page.entries.len() as u64;
            let remaining =
                page.remaining.clone().filter(|_| request.limit == 0 || returned < request.limit);
            let charge = self.unread_scan_bytes.charge(page.encoded_len())?;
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
            page = self.scan_page(request.clone(), Instant::now() + PAGE_TIMEOUT).await?;
        }
    }
}
