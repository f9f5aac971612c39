//! Protocol 2's way to copy the state: all of it on one stream. It serves only the nodes of the last release, during an
//! upgrade. Only a complete stream with the right checksum is used.

use std::{io, sync::Arc};

use futures::{Stream, StreamExt};
use prost::Message;
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;

use super::{STALL_TIMEOUT, room::OwnState};
use crate::{
    error::invalid,
    host::blocking,
    mvcc::Export,
    pb::{
        self, SnapshotPart,
        snapshot_part::{Chunk, Header, Kind},
    },
    replica::{
        Replica,
        state_dir::{State, StateDir},
    },
    transport::{CONNECT_TIMEOUT, Peer},
};

impl Replica {
    /// Receives a leader's snapshot, durably, and returns it with the leader's vote.
    pub async fn receive_copy(
        self: &Arc<Self>,
        mut parts: impl Stream<Item = Result<SnapshotPart, tonic::Status>> + Unpin,
    ) -> io::Result<(pb::Vote, State)> {
        let (vote, manifest) = read_header(&mut parts).await?;
        let vote = vote.ok_or_else(|| invalid("the snapshot has no vote"))?;
        Ok((vote, read_state(&self.dir, manifest, parts, OwnState::InUse(self.clone())).await?))
    }
}

pub(super) async fn send(peer: &Peer, vote: pb::Vote, export: Export) -> io::Result<pb::Vote> {
    let mut client = peer.new_connection();
    let (sender, parts) = mpsc::channel(2);
    let call = async { client.install(ReceiverStream::new(parts)).await.map_err(io::Error::other) };
    let ((), vote) = tokio::try_join!(produce(Some(vote), export, sender), call)?;
    Ok(vote.into_inner())
}

/// If the receiver goes away this just ends: the call's own error is the one to report.
pub(super) async fn produce(
    vote: Option<pb::Vote>,
    mut export: Export,
    sender: mpsc::Sender<SnapshotPart>,
) -> io::Result<()> {
    let send = async |kind| {
        timeout(STALL_TIMEOUT, sender.send(SnapshotPart { kind: Some(kind) })).await.map(drop)
    };
    let manifest = export.manifest();
    let header = Header { vote, meta: None, manifest: Some(manifest.clone()) };
    send(Kind::Header(header)).await?;
    let mut checksum = crc32fast::Hasher::new();
    while !sender.is_closed() {
        let records;
        (records, export) = blocking(|| (export.next_chunk(), export)).await;
        let Some(records) = records? else { break };
        let records = records.encode_to_vec();
        checksum.update(&records);
        let checksum = checksum.clone().finalize();
        send(Kind::Chunk(Chunk { records: records.into(), checksum })).await?;
    }
    checksum.update(&manifest.encode_to_vec());
    Ok(send(Kind::End(checksum.finalize())).await?)
}

/// Asks `peer` for its state, which must have applied the log up to `purged`.
pub(super) async fn fetch(
    dir: &Arc<StateDir>,
    peer: &Peer,
    purged: Option<pb::LogId>,
) -> io::Result<State> {
    let parts = timeout(5 * CONNECT_TIMEOUT, peer.new_connection().fetch(pb::Empty {})).await?;
    let mut parts = parts.map_err(io::Error::other)?.into_inner();
    let (_, manifest) = read_header(&mut parts).await?;
    if manifest.position()?.applied < purged {
        return Err(io::Error::other("that node is too far behind"));
    }
    read_state(dir, manifest, parts, OwnState::Damaged).await
}

async fn next_part(
    parts: &mut (impl Stream<Item = Result<SnapshotPart, tonic::Status>> + Unpin),
) -> io::Result<Kind> {
    let part = timeout(STALL_TIMEOUT, parts.next()).await?.transpose().map_err(io::Error::other)?;
    part.and_then(|part| part.kind).ok_or_else(|| invalid("the snapshot is cut short"))
}

async fn read_header(
    parts: &mut (impl Stream<Item = Result<SnapshotPart, tonic::Status>> + Unpin),
) -> io::Result<(Option<pb::Vote>, pb::Manifest)> {
    match next_part(parts).await? {
        Kind::Header(Header { vote, manifest: Some(manifest), .. }) => Ok((vote, manifest)),
        _ => Err(invalid("the snapshot has no header")),
    }
}

async fn read_state(
    dir: &Arc<StateDir>,
    manifest: pb::Manifest,
    mut parts: impl Stream<Item = Result<SnapshotPart, tonic::Status>> + Unpin,
    own: OwnState,
) -> io::Result<State> {
    let (header, source, receiving) = (manifest.encode_to_vec(), manifest.clone(), dir.clone());
    let mut incoming = blocking(move || receiving.receive(source)).await?;
    let mut checksum = crc32fast::Hasher::new();
    let mut verify = |bytes: &[u8], expected: u32| {
        checksum.update(bytes);
        (checksum.clone().finalize() == expected)
            .then_some(())
            .ok_or_else(|| invalid("the snapshot fails its checksum"))
    };
    loop {
        match next_part(&mut parts).await? {
            Kind::Chunk(chunk) => {
                verify(&chunk.records, chunk.checksum)?;
                let records = pb::Records::decode(chunk.records)?;
                let (measured, bytes) = (dir.clone(), incoming.import.unwritten_bytes());
                if !blocking(move || measured.has_room_for(bytes)).await? {
                    own.drop_for(dir, &manifest).await?;
                }
                incoming =
                    blocking(move || incoming.import.add(records).map(|()| incoming)).await?;
            }
            Kind::End(expected) => break verify(&header, expected)?,
            Kind::Header(_) => return Err(invalid("the snapshot has two headers")),
        }
    }
    blocking(move || incoming.finish()).await
}
