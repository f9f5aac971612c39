//! `/v1/feeds`.

use neap_proto::{
    Error, check,
    json::Feed,
    v1::{self, Mutation, mutation::Ack},
};
use prost::Message;
use schemars::JsonSchema;
use serde::Serialize;

use super::{
    exchange::Exchange,
    failure::{Failure, Reply},
    ok,
    txn::Written,
    watch,
};

/// The feeds whose keys the caller may read.
#[derive(Serialize, JsonSchema)]
pub(super) struct FeedList {
    feeds: Vec<Feed>,
}

pub(super) async fn list(call: Exchange<'_>) -> Reply {
    let (listed, encoding) = (call.call(v1::ListFeedsRequest::default()).await?, call.encoding);
    call.answer(listed.encoded_len(), move || FeedList {
        feeds: listed.feeds.iter().map(|feed| Feed::new(feed, encoding)).collect(),
    })
    .await
}

pub(super) async fn get(call: Exchange<'_>) -> Reply {
    ok(Feed::new(&find(&call).await?, call.encoding))
}

pub(super) async fn create(call: Exchange<'_>) -> Reply {
    let (name, range) = (call.subject_text(), Some(call.query.range()?));
    let keep_ms = call.query.milliseconds("keep")?.map_or(Ok(0), check::feed_keep)?;
    let request = |request_id| v1::CreateFeedRequest { name, range, keep_ms, request_id };
    ok(Written::at(call.call_once(request).await?.timestamp))
}

pub(super) async fn delete(call: Exchange<'_>) -> Reply {
    let request = |request_id| v1::DeleteFeedRequest { name: call.subject_text(), request_id };
    ok(Written::at(call.call_once(request).await?.timestamp))
}

pub(super) async fn read(call: Exchange<'_>) -> Reply {
    let feed = find(&call).await?;
    feed.check_live()?;
    let after = watch::last_event_id(&call)?.unwrap_or(0).max(feed.position);
    watch::follow(call, feed.key_range(), Some(after)).await
}

pub(super) async fn ack(call: Exchange<'_>) -> Reply {
    let timestamp = call.query.positive("timestamp")?;
    let timestamp =
        timestamp.ok_or_else(|| Error::invalid("an ack needs the commit's `timestamp`"))?;
    let (after, created) =
        (call.timestamp("after").await?.unwrap_or(0), call.query.positive("created")?.unwrap_or(0));
    let mutations =
        vec![Mutation::ack(Ack { feed: call.subject_text(), timestamp, after, created })];
    ok(Written::at(call.write(v1::WriteRequest { mutations, ..Default::default() }).await?))
}

async fn find(call: &Exchange<'_>) -> Result<v1::Feed, Failure> {
    let name = call.subject_text();
    check::feed_name(&name)?;
    let mut listed = call.call(v1::ListFeedsRequest { name, for_backup_at: None }).await?;
    Ok(listed.feeds.pop().expect("a missing feed is an error"))
}
