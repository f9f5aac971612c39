//! The calls on feeds, on any node. Their state, and acks, are in [`mvcc`](crate::mvcc).

use std::sync::Arc;

use neap_proto::{Result, Timestamp, check, limits, v1, whole_ms};
use tokio::time::Instant;

use crate::{
    caller::{Caller, Work},
    cluster::ProtocolSwitch,
    kv::{Commits, ReadAt, ReadBarrier, StoreReader, id_bytes, parse_id},
    mvcc::{PROTOCOL_3, Store},
    pb::{ChangeFeed, change_feed::Change, command},
    replica::Replica,
};

#[derive(derive_new::new)]
pub(crate) struct Feeds {
    replica: Arc<Replica>,
    protocol_switch: Arc<ProtocolSwitch>,
    barrier: Arc<ReadBarrier>,
    reader: Arc<StoreReader>,
    commits: Arc<Commits>,
}

impl Feeds {
    pub async fn create(
        &self,
        v1::CreateFeedRequest { name, range, keep_ms, request_id }: v1::CreateFeedRequest,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        check::feed(&name, &range.clone().unwrap_or_default())?;
        // A feed holds back collection for every caller.
        let is_allowed = caller.access.is_admin() || keep_ms <= whole_ms(limits::FEED_KEEP_MAX);
        caller.access.require(is_allowed, || "have a feed keep more than 7 days".into())?;
        let feed = v1::Feed { name, range, keep_ms, ..Default::default() };
        self.change(Change::Create(feed), &request_id, caller, deadline).await
    }

    pub async fn delete(
        &self,
        v1::DeleteFeedRequest { name, request_id }: v1::DeleteFeedRequest,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        check::feed_name(&name)?;
        self.change(Change::Delete(name), &request_id, caller, deadline).await
    }

    async fn change(
        &self,
        change: Change,
        request_id: &str,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        self.protocol_switch.require_protocol(PROTOCOL_3)?;
        let id = self.commits.id_or_new(parse_id(request_id)?, deadline).await?;
        let (token, change) = (caller.access.stored_id().get(), Some(change));
        let command = ChangeFeed { request_id: id_bytes(id), token, change };
        self.commits.apply_once(id, command::Kind::ChangeFeed(command), caller, deadline).await
    }

    pub async fn list(
        &self,
        v1::ListFeedsRequest { name, for_backup_at }: v1::ListFeedsRequest,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<v1::ListFeedsResponse> {
        let snapshot =
            self.barrier.wait_for(ReadAt::new(false, for_backup_at, false)?, deadline).await?;
        let mut feeds = if for_backup_at.is_some() {
            let list = move |store: &Store| store.feeds_for_backup(snapshot);
            self.reader.read_for(&caller.account, Work::Bulk, list).await?
        } else {
            // It fails during a restore, and on a node that has dropped its state.
            let store = self.replica.store();
            store.check(snapshot).map(|()| store.list_feeds())?
        };
        let may_read = |feed: &v1::Feed| caller.access.read_range(&feed.key_range());
        if name.is_empty() {
            feeds.retain(|feed| may_read(feed).is_ok());
        } else {
            check::feed_name(&name)?;
            feeds.retain(|feed| feed.name == name);
            let feed = feeds.first().ok_or_else(|| v1::Feed::missing(&name))?;
            caller
                .access
                .require(may_read(feed).is_ok(), || format!("read the keys of feed {name}"))?;
        }
        Ok(v1::ListFeedsResponse { feeds })
    }
}
