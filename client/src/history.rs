//! The kept versions of a key.

use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use neap_proto::{Error, Result, Timestamp, check, v1::HistoryRequest};

use crate::{
    Client,
    read::{owned, unless_zero},
};

/// One version of a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Version {
    /// The commit that wrote it.
    pub timestamp: Timestamp,
    /// The value; `None` for a delete.
    pub value: Option<Bytes>,
    /// When it was due to be deleted; `None` if it had no TTL.
    pub expires_at: Option<Timestamp>,
}

impl Client {
    /// The versions of `key`, newest first: those above the watermark, deletes included, and then the
    /// value that it had at the watermark.
    ///
    /// ```no_run
    /// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
    /// use futures::TryStreamExt;
    ///
    /// let prices: Vec<_> = db.versions("price/apples").try_collect().await?;
    /// # Ok(()) }
    /// ```
    pub fn versions<K: AsRef<[u8]>>(
        &self,
        key: K,
    ) -> impl Stream<Item = Result<Version>> + Send + Unpin + use<K> {
        let first = (self.clone(), HistoryRequest { key: owned(key), before: None });
        let pages = stream::try_unfold(Some(first), |next| async move {
            let Some((client, mut request)) = next else { return Ok::<_, Error>(None) };
            check::key(&request.key)?;
            let page = client.call(request.clone()).await?;
            request.before = page.versions.last().map(|last| last.timestamp).filter(|_| page.more);
            let versions = page.versions.into_iter().map(|version| {
                let (timestamp, expires_at) =
                    (version.timestamp.into(), unless_zero(version.expires_at));
                Ok(Version { timestamp, value: version.value, expires_at })
            });
            Ok(Some((stream::iter(versions), request.before.map(|_| (client, request)))))
        });
        Box::pin(pages.try_flatten())
    }
}
