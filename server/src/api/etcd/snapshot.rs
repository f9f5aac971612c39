//! `Snapshot`, which `etcdctl snapshot save` calls. It streams a Neap backup, and not etcd's file.

use futures::stream;
use neap_etcd_proto::{SnapshotRequest, SnapshotResponse};
use neap_proto::{
    Error, KeyRange, Result,
    backup::{BLOCK_ENTRIES, Header, Writer},
    buffer::PageQuery,
    v1::ListFeedsRequest,
};

use super::{Moment, header, lease, pages::Hold};
use crate::{
    api::{ApiError, Call, Outbound, Session},
    caller::Resource,
    host::blocking,
};

impl Call for SnapshotRequest {
    type Answer = Outbound;

    async fn call(self, session: &Session) -> Result<Outbound, ApiError> {
        let open = async |cx, _| {
            let at = Moment::latest(cx).await?;
            let (hold, leases) =
                (Hold::new(cx, at.snapshot)?, lease::all(cx, Some(at.snapshot)).await?);
            let as_of =
                ListFeedsRequest { for_backup_at: Some(at.snapshot.get()), ..Default::default() };
            let feeds = cx.node.feeds.list(as_of, cx.caller, cx.deadline).await?.feeds;
            let header = Header { timestamp: at.snapshot, revision: at.revision, leases, feeds };
            let writer = blocking(move || Writer::new(Vec::new(), header)).await;
            let (writer, unread) = (writer.map_err(Error::internal)?, KeyRange::all());
            let backup = Backup { session: session.clone(), at, hold, writer, unread };
            let blobs = stream::try_unfold(Some(backup), async |backup| match backup {
                Some(backup) => Ok(Some(backup.next().await?)),
                None => Ok(None),
            });
            Ok(Outbound::messages(Resource::ScanBytes, session.guard(blobs)))
        };
        session.context().run(self, open).await
    }
}

struct Backup {
    session: Session,
    at: Moment,
    hold: Hold,
    writer: Writer<Vec<u8>>,
    unread: KeyRange,
}

impl Backup {
    /// The next block of the file, and what is left to send.
    async fn next(self) -> Result<(SnapshotResponse, Option<Self>)> {
        let Self { session, at, hold, mut writer, unread } = self;
        hold.touch()?;
        let query = PageQuery::new(unread, false, BLOCK_ENTRIES);
        let page =
            session.node.reader.read_page(query, at.snapshot, &session.caller.account).await?;
        let header = header(&session.node, at.revision);
        let compress = move || {
            writer.add(page.entries)?;
            std::io::Result::Ok(match page.remaining {
                Some(unread) => (
                    std::mem::take(writer.sink()),
                    Some(Self { session, at, hold, writer, unread }),
                ),
                None => (writer.finish()?.0, None),
            })
        };
        let (blob, rest) = blocking(compress).await.map_err(Error::internal)?;
        // The size is not known until the end, and clients take 0 for the last message.
        Ok((
            SnapshotResponse { header, remaining_bytes: rest.is_some().into(), blob: blob.into() },
            rest,
        ))
    }
}
