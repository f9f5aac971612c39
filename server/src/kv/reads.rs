//! Reads outside a transaction: each chooses its snapshot, and then looks keys up at it.

use std::sync::Arc;

use bytes::Bytes;
use neap_proto::{
    Result, Timestamp,
    buffer::PageQuery,
    check,
    v1::{self, ScanResponse},
};
use tokio::time::Instant;

use super::{
    barrier::{ReadAt, ReadBarrier},
    reader::StoreReader,
};
use crate::cluster::ClusterTime;

pub(crate) struct Reads {
    time: Arc<ClusterTime>,
    barrier: Arc<ReadBarrier>,
    reader: Arc<StoreReader>,
}

impl Reads {
    pub(crate) fn new(
        time: &Arc<ClusterTime>,
        barrier: &Arc<ReadBarrier>,
        reader: &Arc<StoreReader>,
    ) -> Arc<Self> {
        Arc::new(Self { time: time.clone(), barrier: barrier.clone(), reader: reader.clone() })
    }

    pub async fn take_snapshot(
        &self,
        stale: bool,
        deadline: Instant,
    ) -> Result<v1::TakeSnapshotResponse> {
        let snapshot = self.barrier.wait_for(ReadAt::new(false, None, stale)?, deadline).await?;
        let now = if stale { self.time.now() } else { self.time.once_known(deadline).await? };
        Ok(v1::TakeSnapshotResponse { snapshot: snapshot.get(), cluster_time: now.get() })
    }

    pub async fn key_history(
        &self,
        request: v1::HistoryRequest,
        deadline: Instant,
    ) -> Result<v1::HistoryResponse> {
        check::key(&request.key)?;
        self.barrier.pass(deadline).await?;
        let before = request.before.map_or(Timestamp::MAX, Timestamp::from);
        self.reader.with_engine(move |store| store.history(&request.key, before)).await
    }

    pub async fn multi_get(
        &self,
        keys: Vec<Bytes>,
        at: ReadAt,
        deadline: Instant,
    ) -> Result<v1::MultiGetResponse> {
        let snapshot = self.barrier.wait_for(at, deadline).await?;
        self.reader.look_up(keys.into_iter().map(|key| (key, None)).collect(), snapshot).await
    }

    pub async fn scan_page(
        &self,
        query: PageQuery,
        at: ReadAt,
        deadline: Instant,
    ) -> Result<ScanResponse> {
        let snapshot = self.barrier.wait_for(at, deadline).await?;
        let detail = query.detail;
        Ok(self.reader.read_page(query, snapshot).await?.into_response(detail, snapshot))
    }
}
