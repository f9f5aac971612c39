//! `RangeStream`: a range of any size as a stream of pages, all at one revision.

use futures::stream;
use neap_etcd_proto::{RangeRequest, RangeResponse, RangeStreamResponse};

use super::{
    draft::Draft,
    header,
    kv::{moment_for, range},
    pages::Hold,
    range::View,
    translate::{self, is_in_key_order},
};
use crate::{
    api::{ApiError, Outbound, Session, call::Context},
    caller::Resource,
};

const RANGE_RESPONSE_TAG: u32 = 1;

impl Session {
    pub async fn range_stream(&self, request: RangeRequest) -> Result<Outbound, ApiError> {
        self.context().run(request, |cx, request| self.open_range(cx, request)).await
    }

    async fn open_range(
        &self,
        cx: Context<'_>,
        request: RangeRequest,
    ) -> Result<Outbound, ApiError> {
        translate::check_range(&request)?;
        let now = moment_for(cx, &request).await?;
        let (mut view, header) = (View::at(cx, now), header(cx.node, now.revision));
        // These have no keys to give until they have seen them all.
        if request.count_only || !is_in_key_order(&request) {
            let whole = range(&mut view, &request, header).await?;
            return Ok(view.send(Draft::default().with_message(RANGE_RESPONSE_TAG, whole))?);
        }
        let past = view.past(&request).await?;
        let unread = (view.pages(&request, past), Hold::new(cx, past.unwrap_or(now.snapshot))?);
        let responses = stream::try_unfold(Some(unread), move |unread| async move {
            let Some((mut pages, hold)) = unread else { return Ok(None) };
            hold.touch()?;
            let (response, unread) = match pages.next().await? {
                Some(kvs) => {
                    (RangeResponse { kvs, ..RangeResponse::default() }, Some((pages, hold)))
                }
                None => {
                    let (more, count) = pages.finish().await?;
                    (RangeResponse { header, kvs: Vec::new(), more, count }, None)
                }
            };
            Ok(Some((RangeStreamResponse { range_response: Some(response) }, unread)))
        });
        Ok(Outbound::messages(Resource::ScanBytes, self.guard(responses)))
    }
}
