//! Reads etcd's revisions, each whole and with no gap, from a watch of every key.

use std::collections::BTreeMap;

use futures::{FutureExt, StreamExt, stream};
use neap_etcd_proto::{
    Event, EventType, KeyValue, WatchCreateRequest, WatchRequest, WatchResponse,
    watch_client::WatchClient, watch_request::RequestUnion,
};
use neap_proto::v1::{Entry, restore_request::replay::Revision};
use tonic::Streaming;

use super::{Etcd, RESPONSE_BYTES, is_passing};
use crate::failure::{Exit, Failure, Outcome};

/// Responses that have arrived are taken together until their events add up to this.
const BATCH_BYTES: usize = 1 << 20;

pub(super) fn entry(
    KeyValue { key, value, create_revision, mod_revision, version, lease }: KeyValue,
) -> Entry {
    let [create_revision, mod_revision, writes, lease] =
        [create_revision, mod_revision, version, lease].map(|number| number as u64);
    // etcd has no time for a key's creation. As a timestamp, its revision keeps the order that locks go by.
    Entry {
        key,
        value,
        created: create_revision,
        writes,
        lease,
        mod_revision,
        create_revision,
        ..Entry::default()
    }
}

pub(super) struct Revisions<'a> {
    etcd: &'a Etcd,
    /// The last one that has been returned.
    through: u64,
    watch: Option<Streaming<WatchResponse>>,
    /// What has come since. The last `unfinished` are of a response whose next fragment has not.
    events: Vec<Event>,
    unfinished: usize,
}

impl<'a> Revisions<'a> {
    pub fn after(etcd: &'a Etcd, revision: u64) -> Self {
        Self { etcd, through: revision, watch: None, events: Vec::new(), unfinished: 0 }
    }

    /// Waits for one revision or more. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Outcome<Vec<Revision>> {
        let mut bytes = 0;
        while self.events.len() == self.unfinished || bytes < BATCH_BYTES {
            let Some(watch) = &mut self.watch else {
                (self.events, self.unfinished) = (Vec::new(), 0);
                self.watch = Some(self.open().await?);
                continue;
            };
            let received = match self.events.len() > self.unfinished {
                false => watch.next().await,
                true => match watch.next().now_or_never() {
                    Some(received) => received,
                    None => break,
                },
            };
            match received {
                Some(Ok(response)) => {
                    bytes += prost::Message::encoded_len(&response);
                    self.take_in(response)?;
                }
                Some(Err(status)) if !is_passing(&status) => return Err(status.into()),
                _ => {
                    self.watch = None;
                    self.etcd
                        .move_on(self.etcd.current.load(std::sync::atomic::Ordering::Relaxed))
                        .await;
                }
            }
        }
        let unfinished = self.events.split_off(self.events.len() - self.unfinished);
        let events = std::mem::replace(&mut self.events, unfinished);
        let revision_of = |event: &Event| event.kv.as_ref().map_or(0, |kv| kv.mod_revision as u64);
        let revisions = events.chunk_by(|a, b| revision_of(a) == revision_of(b)).map(|events| {
            self.through += 1;
            match revision_of(&events[0]) {
                found if found == self.through => Ok(revision(events)),
                found => Err(Failure::other(format!(
                    "etcd gave revision {found} in place of {}",
                    self.through
                ))),
            }
        });
        revisions.collect()
    }

    async fn open(&self) -> Outcome<Streaming<WatchResponse>> {
        let create = WatchCreateRequest {
            key: "\0".into(),
            range_end: "\0".into(),
            start_revision: self.through as i64 + 1,
            fragment: true,
            ..WatchCreateRequest::default()
        };
        let request = WatchRequest { request_union: Some(RequestUnion::CreateRequest(create)) };
        let open = async |wire| {
            let requests = stream::iter([request.clone()]).chain(stream::pending());
            WatchClient::new(wire).max_decoding_message_size(RESPONSE_BYTES).watch(requests).await
        };
        Ok(self.etcd.call(&open).await?)
    }

    fn take_in(&mut self, response: WatchResponse) -> Outcome {
        match response {
            WatchResponse { compact_revision: 1.., .. } => {
                let message = format!(
                    "etcd has compacted revision {}, which the import needs",
                    self.through + 1
                );
                Err(Failure::new(Exit::Expired, message))
            }
            WatchResponse { canceled: true, cancel_reason, .. } => {
                Err(Failure::other(format!("etcd refused to be watched: {cancel_reason}")))
            }
            WatchResponse { events, fragment, .. } => {
                self.unfinished = if fragment { self.unfinished + events.len() } else { 0 };
                self.events.extend(events);
                Ok(())
            }
        }
    }
}

/// Of two events of one key, the later counts.
fn revision(events: &[Event]) -> Revision {
    let last = events.iter().filter_map(|event| Some((&event.kv.as_ref()?.key, event)));
    let mut revision = Revision::default();
    for (key, event) in last.collect::<BTreeMap<_, _>>() {
        match event.r#type() {
            EventType::Put => revision.puts.extend(event.kv.clone().map(entry)),
            EventType::Delete => revision.deletes.push(key.clone()),
        }
    }
    revision
}
