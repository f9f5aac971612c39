//! Watches of Neap's own API.

use futures::{Stream, StreamExt, future, stream};
use neap_proto::{
    Result, Timestamp, check,
    v1::{self, WatchRequest, watch_request::Keys},
};
use prost::{Message, encoding::encoded_len_varint};

use super::{ApiError, Call, Chunks, Outbound, Session, Wire, call::Context};
use crate::{
    caller::Resource,
    kv::{ReadAt, ToRange},
    mvcc::ChangeKind::{Delete, IdleDelete, Put},
    watches::{Encoding, Filter, Page},
};

impl Call for WatchRequest {
    type Answer = Outbound;

    async fn call(self, session: &Session) -> Result<Outbound, ApiError> {
        let encode =
            |_, event, _| v1::Commit { events: vec![event], ..Default::default() }.encode_to_vec();
        let encoding = Encoding { name: "neap", with_previous: self.previous, encode };
        session.watch(self, encoding, |pages| pages.map(|page| page.map(response)).boxed()).await
    }
}

impl Session {
    /// Opens a watch. Its first page is empty, and says where it starts. `print` puts the pages into an answer.
    pub async fn watch(
        &self,
        request: WatchRequest,
        encoding: Encoding,
        print: impl FnOnce(stream::BoxStream<'static, Result<Page, ApiError>>) -> Chunks,
    ) -> Result<Outbound, ApiError> {
        let open = |cx, request| async move {
            let pages = self.guard(pages(cx, request, encoding).await?);
            Ok(Outbound::Stream(Resource::WatchBytes, print(pages.boxed())))
        };
        self.context().run(request, open).await
    }
}

async fn pages(
    cx: Context<'_>,
    request: WatchRequest,
    encoding: Encoding,
) -> Result<impl Stream<Item = Result<Page, ApiError>> + use<>> {
    if let Some(Keys::Key(key)) = &request.keys {
        check::key(key)?;
    }
    let range = request.to_range();
    check::range(&range)?;
    let after =
        cx.node.barrier.wait_for(ReadAt::new(false, request.after, false)?, cx.deadline).await?;
    let watch = cx.node.watches.watch(
        after,
        Filter { range, kinds: &[Put, Delete, IdleDelete] },
        &cx.caller.account,
    )?;
    let pages = stream::try_unfold(watch, move |mut watch| async move {
        Ok(Some((watch.next_page(encoding).await?, watch)))
    });
    Ok(stream::once(future::ok(Page { events: Vec::new(), through: after })).chain(pages))
}

/// A `WatchResponse`, put together around events that are encoded already.
fn response(page: Page) -> Wire {
    const COMMITS_TAG: u32 = 1;
    let sized = |events: &[(Timestamp, bytes::Bytes)]| {
        let commit = v1::Commit {
            timestamp: events[0].0.get(),
            events: Vec::new(),
            more: page.is_partial(),
        };
        (commit.encoded_len() + events.iter().map(|(_, event)| event.len()).sum::<usize>(), commit)
    };
    let commits =
        page.commits().map(sized).map(|(bytes, _)| 1 + encoded_len_varint(bytes as u64) + bytes);
    let (mut wire, rest) =
        (Wire::default(), v1::WatchResponse { commits: Vec::new(), through: page.through.get() });
    wire.begin_message(commits.sum::<usize>() + rest.encoded_len());
    for events in page.commits() {
        let (bytes, commit) = sized(events);
        wire.begin_field(COMMITS_TAG, bytes);
        wire.put_fields(&commit);
        events.iter().for_each(|(_, event)| wire.put(event.clone()));
    }
    wire.put_fields(&rest);
    wire
}
