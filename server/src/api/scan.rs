//! Scans as streams of pages at one snapshot. A caller that reads slowly meets backpressure, and then expiry.

use std::time::Duration;

use futures::{StreamExt, stream};
use neap_proto::{
    Result, Timestamp, limits,
    v1::{ScanRequest, open_transaction::Kind},
};
use prost::Message;
use tokio::time::Instant;

use super::{ApiError, Outbound, Session, call::Context};
use crate::{
    caller::Resource,
    host::detached,
    snapshots::{OpenScan, OpenSnapshot},
};

/// How long a scan close to the watermark waits for the leader to hear of it.
const CONFIRM_TIMEOUT: Duration = Duration::from_millis(250);

impl Session {
    /// Streams the pages of a scan. It holds back the watermark until the last page has been read.
    pub async fn scan(&self, request: ScanRequest) -> Result<Outbound, ApiError> {
        let open = |cx, request| self.open_scan(cx, request);
        self.context().run(request, open).await
    }

    async fn open_scan(
        &self,
        cx: Context<'_>,
        mut request: ScanRequest,
    ) -> Result<Outbound, ApiError> {
        let slot = cx.caller.account.charge(Resource::Scans, 1)?;
        let begun = cx.begin_if_asked(&mut request).await?;
        let _early_snapshot = hold_if_near_watermark(cx, request.at.map(Timestamp::from)).await;
        let mut first = cx.scan_page(request.clone()).await?;
        // Only the first page can be refused. Each later one takes the place of one that has been sent.
        cx.caller.account.charge(Resource::ScanBytes, first.encoded_len())?;
        first.begun = begun.map(|begun| begun.hand_over(first.snapshot));
        let rest = request.after(&first).map(|request| {
            let open = cx.node.snapshots.open(Kind::Scan, cx.caller, || first.snapshot.into());
            (self.clone(), request, OpenScan::new(open, &cx.node.config))
        });
        let rest = stream::try_unfold(rest, |rest| async move {
            let Some((session, request, open)) = rest else { return Ok(None) };
            open.touch()?;
            let (reader, next) = (session.clone(), request.clone());
            let page = detached(async move { reader.step(None).scan_page(next).await }).await?;
            let rest = request.after(&page).map(|request| (session, request, open));
            Ok(Some((page, rest)))
        });
        let pages = stream::iter([Ok(first)]).chain(rest).map(move |page| (&slot, page).1);
        Ok(Outbound::messages(Resource::ScanBytes, self.guard(pages)))
    }
}

/// With no leader to tell, the watermark cannot move either, and the scan must still work.
async fn hold_if_near_watermark(cx: Context<'_>, at: Option<Timestamp>) -> Option<OpenSnapshot> {
    let at = at.filter(|&at| {
        at < cx.node.replica.store().watermark().saturating_add(limits::HISTORY_MIN)
    })?;
    let open = cx.node.snapshots.open(Kind::Scan, cx.caller, || at);
    let confirmed =
        cx.node.gossip.confirm_snapshot(at, cx.deadline.min(Instant::now() + CONFIRM_TIMEOUT));
    confirmed.await.ok().map(|()| open)
}
