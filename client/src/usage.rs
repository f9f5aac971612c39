//! Finds where the keys and bytes are.

use bytes::Bytes;
use futures::{Stream, stream};
use neap_proto::{
    Result,
    v1::{UsageRequest, usage_response::Group},
};

use crate::{Snapshot, read::owned};

/// The keys that share their first parts. See [`Snapshot::usage`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Those parts. Unless it ends with `/`, it is one whole key.
    pub prefix: Bytes,
    /// How many keys there are.
    pub keys: u64,
    /// The size of those keys and their values.
    pub bytes: u64,
}

impl Snapshot {
    /// Groups the keys under `prefix` by their next `depth` parts, and counts each group, in key order. A part ends
    /// with the first `/` after its first byte. Each group costs a search, and no value is read.
    ///
    /// ```no_run
    /// # async fn example(db: neap_client::Client) -> neap_client::Result<()> {
    /// use futures::TryStreamExt;
    ///
    /// let tenants: Vec<_> = db.snapshot().await?.usage("tenants/", 1).try_collect().await?;
    /// let largest = tenants.iter().max_by_key(|tenant| tenant.bytes);
    /// # Ok(()) }
    /// ```
    pub fn usage<P: AsRef<[u8]>>(
        &self,
        prefix: P,
        depth: u32,
    ) -> impl Stream<Item = Result<Usage>> + Send + Unpin + use<P> {
        let at = Some(self.timestamp().get());
        let request = Some(UsageRequest { prefix: owned(prefix), depth, start: Bytes::new(), at });
        let groups = Groups { snapshot: self.clone(), request, fetched: Default::default() };
        Box::pin(stream::try_unfold(groups, |mut groups| async {
            Ok(groups.next().await?.map(|next| (next, groups)))
        }))
    }
}

struct Groups {
    snapshot: Snapshot,
    /// For the next page, if there is one.
    request: Option<UsageRequest>,
    fetched: std::collections::VecDeque<Group>,
}

impl Groups {
    async fn next(&mut self) -> Result<Option<Usage>> {
        // The last group of a page may go on in the next.
        while self.fetched.len() < 2
            && let Some(request) = self.request.take()
        {
            let page = self.snapshot.client().call(request.clone()).await?;
            for group in page.groups {
                match self.fetched.back_mut().filter(|last| last.prefix == group.prefix) {
                    Some(last) => {
                        (last.keys, last.bytes) = (last.keys + group.keys, last.bytes + group.bytes)
                    }
                    None => self.fetched.push_back(group),
                }
            }
            self.request =
                (!page.next.is_empty()).then_some(UsageRequest { start: page.next, ..request });
        }
        Ok(self.fetched.pop_front().map(|Group { prefix, keys, bytes }| Usage {
            prefix,
            keys,
            bytes,
        }))
    }
}
