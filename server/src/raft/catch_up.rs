//! Streams the whole state to a replica that needs entries which were trimmed.
//!
//! The receiver builds a new engine beside its own and goes on voting and serving meanwhile. Only a
//! complete stream with the right checksum is handed to Raft.

use std::{io, sync::Arc, time::Duration};

use futures::{Stream, StreamExt};
use prost::Message;
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;

use super::{
    machine::{Replica, Snapshot, SnapshotData, snapshot_meta},
    types::invalid,
};
use crate::{
    blocking,
    mvcc::Export,
    pb::{
        self, SnapshotPart,
        snapshot_part::{Chunk, Header, Kind},
    },
    transport::{CONNECT_TIMEOUT, Peer},
};

/// How long either side waits for the other to take or give one chunk.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// Sends the export, and returns the receiver's vote once it has installed it.
pub(super) async fn send(peer: &Peer, vote: pb::Vote, mut export: Export) -> io::Result<pb::Vote> {
    let probe = || peer.control.call(pb::call::Kind::CurrentVote(pb::Empty {}), CONNECT_TIMEOUT);
    if let Err(error) = probe().await {
        // An export pauses collection, so none is held, nor a new one asked for, until the peer is back.
        drop(export);
        while probe().await.is_err() {
            tokio::time::sleep(CONNECT_TIMEOUT / 10).await;
        }
        return Err(io::Error::other(error));
    }
    tracing::info!(to = peer.address, "sending a copy of the state");

    let (sender, parts) = mpsc::channel(2);
    let produce = async move {
        let send = async |kind| {
            // If the call has ended, its own error is the one to report.
            match timeout(STALL_TIMEOUT, sender.send(SnapshotPart { kind: Some(kind) })).await? {
                Ok(()) => io::Result::Ok(()),
                Err(_) => std::future::pending().await,
            }
        };
        let meta = export.meta().clone();
        send(Kind::Header(Header { vote: Some(vote), meta: Some(meta.clone()) })).await?;
        let mut checksum = crc32fast::Hasher::new();
        loop {
            let records;
            (records, export) = blocking(|| (export.next_chunk(), export)).await;
            let Some(records) = records? else { break };
            let records = records.encode_to_vec();
            checksum.update(&records);
            send(Kind::Chunk(Chunk {
                records: records.into(),
                checksum: checksum.clone().finalize(),
            }))
            .await?;
        }
        checksum.update(&meta.encode_to_vec());
        send(Kind::End(checksum.finalize())).await
    };
    let mut client = peer.new_connection();
    let call = async { client.install(ReceiverStream::new(parts)).await.map_err(io::Error::other) };
    let ((), vote) = tokio::try_join!(produce, call)?;
    Ok(vote.into_inner())
}

/// Receives a whole state, durably, and returns it with the sender's vote.
pub(super) async fn receive(
    replica: Arc<Replica>,
    mut parts: impl Stream<Item = Result<SnapshotPart, tonic::Status>> + Unpin,
) -> io::Result<(pb::Vote, Snapshot)> {
    let mut next = async || {
        let part =
            timeout(STALL_TIMEOUT, parts.next()).await?.transpose().map_err(io::Error::other)?;
        part.and_then(|part| part.kind).ok_or_else(|| invalid("the snapshot is cut short"))
    };
    let Kind::Header(Header { vote: Some(vote), meta: Some(meta) }) = next().await? else {
        return Err(invalid("the snapshot has no header"));
    };
    let position = snapshot_meta(pb::Position::decode(meta.position.clone())?)?;
    let mut incoming = blocking(move || replica.receive()).await?;
    let mut checksum = crc32fast::Hasher::new();
    let mut verify = |bytes: &[u8], expected: u32| {
        checksum.update(bytes);
        (checksum.clone().finalize() == expected)
            .then_some(())
            .ok_or_else(|| invalid("the snapshot fails its checksum"))
    };
    loop {
        match next().await? {
            Kind::Chunk(chunk) => {
                verify(&chunk.records, chunk.checksum)?;
                let records = pb::Records::decode(chunk.records)?;
                incoming = blocking(|| incoming.add(records).map(|()| incoming)).await?;
            }
            Kind::End(expected) => break verify(&meta.encode_to_vec(), expected)?,
            Kind::Header(_) => return Err(invalid("the snapshot has two headers")),
        }
    }
    let state = blocking(move || incoming.finish(&meta)).await?;
    Ok((vote, Snapshot { meta: position, snapshot: SnapshotData::Received(state) }))
}
