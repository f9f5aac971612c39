//! Watches every workload on one of etcd's streams, and resumes on another node as etcd's Go client does.

use std::{mem, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use neap_client::{Error, KeyRange};
use neap_etcd_proto::{
    Event, EventType, WatchCreateRequest, WatchProgressRequest, WatchRequest, WatchResponse,
    watch_client::WatchClient, watch_request::RequestUnion,
};
use tokio::time::{Instant, sleep};

use super::Door;
use crate::{
    check::{revisions::Revisions, timeline::Span},
    traffic::{
        Shared,
        observers::{RETRY_PAUSE, is_from_a_fault, relative},
        value,
    },
};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);
/// The id in a response that is for every watch of the stream.
const EVERY_WATCH: i64 = -1;

/// The watch of one workload.
struct Watch {
    workload: &'static str,
    /// Whether the present stream has confirmed it.
    is_created: bool,
    /// What it has delivered since it last had to start afresh.
    span: Option<(Span, Revisions)>,
    earlier: Vec<Span>,
}

/// Watches until every watch has passed the end of the run.
pub async fn watch(shared: Arc<Shared>) -> Result<Vec<Span>> {
    let new = |workload| Watch { workload, is_created: false, span: None, earlier: Vec::new() };
    let mut watches: Vec<_> = shared.workloads.iter().map(|(load, _)| new(load.name)).collect();
    for node in 0.. {
        let door = shared.clients.etcd(node).context("etcd's API is not served")?;
        match follow(&shared, door, &mut watches).await {
            Ok(()) => break,
            Err(error) if error.downcast_ref().is_some_and(is_from_a_fault) => {}
            Err(error) => return Err(error.context("a watch through etcd's API")),
        }
        sleep(RETRY_PAUSE).await;
    }
    watches.iter_mut().for_each(Watch::end_span);
    Ok(watches.into_iter().flat_map(|watch| watch.earlier).collect())
}

/// Follows the watches on one stream, until the run ends or the stream breaks.
async fn follow(shared: &Shared, door: Door, watches: &mut [Watch]) -> Result<()> {
    let mut stream = door
        .open(|channel, requests| async {
            WatchClient::new(channel).max_decoding_message_size(usize::MAX).watch(requests).await
        })
        .await?;
    let request = |union| WatchRequest { request_union: Some(union) };
    for (watch, id) in watches.iter_mut().zip(1..) {
        stream.send(request(watch.create(id)));
    }
    // The answer to each request for progress leads to the next, so a healthy stream is never silent for long.
    let mut progress_due = Some(Instant::now());
    while !watches.iter().all(|watch| watch.has_passed_the_end(shared)) {
        let response = tokio::select! {
            response = stream.receive() => response?,
            () = tokio::time::sleep_until(progress_due.unwrap_or_else(Instant::now)), if progress_due.is_some() => {
                stream.send(request(RequestUnion::ProgressRequest(WatchProgressRequest {})));
                progress_due = None;
                continue;
            }
        };
        if response.canceled && response.compact_revision == 0 {
            // This is how a node that is busy turns a new watch away.
            let is_busy = response.created && response.cancel_reason.contains("too many requests");
            ensure!(is_busy, "a watch was cancelled: {response:?}");
            return Err(Error::busy(response.cancel_reason).into());
        }
        if response.watch_id == EVERY_WATCH {
            progress_due = Some(Instant::now() + PROGRESS_INTERVAL);
            let mut created = watches.iter_mut().filter(|watch| watch.is_created);
            created.try_for_each(|watch| watch.take(&response))?;
            continue;
        }
        let watch = watches.get_mut((response.watch_id - 1) as usize).context("an unknown id")?;
        if response.canceled {
            watch.end_span();
            stream.send(request(watch.create(response.watch_id)));
        } else {
            watch.take(&response).context(watch.workload)?;
        }
    }
    Ok(())
}

impl Watch {
    fn create(&mut self, watch_id: i64) -> RequestUnion {
        self.is_created = false;
        let KeyRange { start, end } = KeyRange::prefix(format!("{}/", self.workload));
        RequestUnion::CreateRequest(WatchCreateRequest {
            key: start,
            range_end: end,
            start_revision: self.span.as_ref().map_or(0, |(_, revisions)| revisions.through() + 1),
            progress_notify: true,
            prev_kv: true,
            watch_id,
            ..WatchCreateRequest::default()
        })
    }

    fn take(&mut self, response: &WatchResponse) -> Result<()> {
        let revision = response.header.context("no header")?.revision;
        if response.created {
            self.is_created = true;
            let after = revision as u64;
            let watched =
                Span { workload: self.workload, after, through: after, commits: Vec::new() };
            self.span.get_or_insert((watched, Revisions::after(revision)));
            return Ok(());
        }
        let span = self.span.as_mut().filter(|_| self.is_created);
        let (watched, revisions) = span.context("a watch was answered before it was created")?;
        revisions.check_next(revision, &response.events)?;
        watched.through = revisions.through() as u64;
        for Event { r#type, kv, .. } in &response.events {
            let kv = kv.as_ref().context("an event has no key")?;
            let value = (*r#type == EventType::Put as i32).then(|| value::text(&kv.value));
            let event = (relative(self.workload, &kv.key)?, value.transpose()?);
            match watched.commits.last_mut() {
                Some((at, events)) if *at == kv.mod_revision as u64 => events.push(event),
                _ => watched.commits.push((kv.mod_revision as u64, vec![event])),
            }
        }
        Ok(())
    }

    fn end_span(&mut self) {
        self.earlier.extend(mem::take(&mut self.span).map(|(watched, _)| watched));
    }

    fn has_passed_the_end(&self, shared: &Shared) -> bool {
        let span = self.span.as_ref().zip(shared.end.get());
        span.is_some_and(|((watched, _), (_, end))| watched.through >= *end)
    }
}
