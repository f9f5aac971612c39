//! Streams the whole state to a replica that needs entries which were trimmed, or whose own is damaged.
//!
//! The receiver builds the copy beside its own state. Only a complete stream with the right checksum is used.

use std::{io, sync::Arc, time::Duration};

use futures::{Stream, StreamExt};
use prost::Message;
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;

use super::{
    machine::{Snapshot, SnapshotData, snapshot_meta},
    state_dir::{Source, State, StateDir},
    types::{LogId, invalid},
};
use crate::{
    blocking,
    mvcc::{Export, PROTOCOL_2, Store, format1},
    pb::{
        self, SnapshotPart,
        snapshot_part::{Chunk, Header, Kind},
    },
    transport::{CONNECT_TIMEOUT, Peer},
};

/// How long either side waits for the other to take or give one chunk.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

type Chunks = Box<dyn FnMut() -> io::Result<Option<pb::Records>> + Send>;

impl Source {
    fn position(&self) -> io::Result<pb::Position> {
        let meta = match self {
            Self::Manifest(manifest) => manifest.meta.as_ref(),
            Self::Format1(meta) => Some(meta),
        };
        Ok(pb::Position::decode(meta.map(|meta| meta.position.clone()).unwrap_or_default())?)
    }

    fn encode(&self) -> Vec<u8> {
        match self {
            Self::Manifest(manifest) => manifest.encode_to_vec(),
            Self::Format1(meta) => meta.encode_to_vec(),
        }
    }
}

/// Sends the export, and returns the receiver's vote once it has installed it.
pub(super) async fn send(peer: &Peer, vote: pb::Vote, export: Export) -> io::Result<pb::Vote> {
    let probe = || peer.control.call(pb::call::Kind::CurrentVote(pb::Empty {}), CONNECT_TIMEOUT);
    if let Err(error) = probe().await {
        // An export keeps garbage on the disk, so none is held, nor a new one asked for, until the peer is back.
        drop(export);
        while probe().await.is_err() {
            tokio::time::sleep(CONNECT_TIMEOUT / 10).await;
        }
        return Err(io::Error::other(error));
    }
    let mut client = peer.new_connection();
    let hello =
        timeout(STALL_TIMEOUT, client.hello(pb::Empty {})).await?.map_err(io::Error::other)?;
    let (source, chunks) = match hello.get_ref().newest_protocol {
        PROTOCOL_2.. => chunks_of(export),
        _ => {
            let (meta, mut export) = (export.meta().clone(), format1::Export::new(export)?);
            (Source::Format1(meta), Box::new(move || export.next_chunk()) as Chunks)
        }
    };
    tracing::info!(to = peer.address, "sending a copy of the state");

    let (sender, parts) = mpsc::channel(2);
    let call = async { client.install(ReceiverStream::new(parts)).await.map_err(io::Error::other) };
    let ((), vote) = tokio::try_join!(produce(Some(vote), source, chunks, sender), call)?;
    Ok(vote.into_inner())
}

/// The parts of a fresh checkpoint. After a failure they end early.
pub(super) fn serve(store: Arc<Store>) -> impl Stream<Item = SnapshotPart> {
    let (sender, parts) = mpsc::channel(2);
    tokio::spawn(async move {
        let export = blocking(move || store.checkpoint().map(|()| store.export())).await;
        let sent = async {
            let (source, chunks) = chunks_of(export?);
            produce(None, source, chunks, sender).await
        };
        if let Err(error) = sent.await {
            tracing::warn!(%error, "cannot send a copy of the state");
        }
    });
    ReceiverStream::new(parts)
}

fn chunks_of(mut export: Export) -> (Source, Chunks) {
    (Source::Manifest(export.manifest()), Box::new(move || export.next_chunk()))
}

/// If the receiver goes away this just ends: the call's own error is the one to report.
async fn produce(
    vote: Option<pb::Vote>,
    source: Source,
    mut chunks: Chunks,
    sender: mpsc::Sender<SnapshotPart>,
) -> io::Result<()> {
    let send = async |kind| {
        timeout(STALL_TIMEOUT, sender.send(SnapshotPart { kind: Some(kind) })).await.map(drop)
    };
    let header = match source.clone() {
        Source::Manifest(manifest) => Header { vote, meta: None, manifest: Some(manifest) },
        Source::Format1(meta) => Header { vote, meta: Some(meta), manifest: None },
    };
    send(Kind::Header(header)).await?;
    let mut checksum = crc32fast::Hasher::new();
    while !sender.is_closed() {
        let records;
        (records, chunks) = blocking(|| (chunks(), chunks)).await;
        let Some(records) = records? else { break };
        let records = records.encode_to_vec();
        checksum.update(&records);
        let checksum = checksum.clone().finalize();
        send(Kind::Chunk(Chunk { records: records.into(), checksum })).await?;
    }
    checksum.update(&source.encode());
    Ok(send(Kind::End(checksum.finalize())).await?)
}

/// Receives a leader's snapshot, durably, and returns it with the leader's vote.
pub(super) async fn receive(
    dir: Arc<StateDir>,
    mut parts: impl Stream<Item = Result<SnapshotPart, tonic::Status>> + Unpin,
) -> io::Result<(pb::Vote, Snapshot)> {
    let (vote, source) = read_header(&mut parts).await?;
    let vote = vote.ok_or_else(|| invalid("the snapshot has no vote"))?;
    let meta = snapshot_meta(source.position()?)?;
    let state = read_state(dir, source, parts).await?;
    Ok((vote, Snapshot { meta, snapshot: SnapshotData::Received(state) }))
}

/// Asks `peer` for its state, which must have applied the log up to `purged`.
pub(super) async fn fetch(
    dir: Arc<StateDir>,
    peer: &Peer,
    purged: Option<LogId>,
) -> io::Result<State> {
    let parts = timeout(5 * CONNECT_TIMEOUT, peer.new_connection().fetch(pb::Empty {})).await?;
    let refused = |status: tonic::Status| match status.code() {
        tonic::Code::Unimplemented => {
            io::Error::other("that node's release is too old; upgrade it")
        }
        _ => io::Error::other(status),
    };
    let mut parts = parts.map_err(refused)?.into_inner();
    let (_, source) = read_header(&mut parts).await?;
    if source.position()?.applied.map(LogId::from) < purged {
        return Err(io::Error::other("that node is too far behind"));
    }
    read_state(dir, source, parts).await
}

async fn next_part(
    parts: &mut (impl Stream<Item = Result<SnapshotPart, tonic::Status>> + Unpin),
) -> io::Result<Kind> {
    let part = timeout(STALL_TIMEOUT, parts.next()).await?.transpose().map_err(io::Error::other)?;
    part.and_then(|part| part.kind).ok_or_else(|| invalid("the snapshot is cut short"))
}

async fn read_header(
    parts: &mut (impl Stream<Item = Result<SnapshotPart, tonic::Status>> + Unpin),
) -> io::Result<(Option<pb::Vote>, Source)> {
    match next_part(parts).await? {
        Kind::Header(Header { vote, meta: None, manifest: Some(manifest) }) => {
            Ok((vote, Source::Manifest(manifest)))
        }
        Kind::Header(Header { vote, meta: Some(meta), manifest: None }) => {
            Ok((vote, Source::Format1(meta)))
        }
        _ => Err(invalid("the snapshot has no header")),
    }
}

async fn read_state(
    dir: Arc<StateDir>,
    source: Source,
    mut parts: impl Stream<Item = Result<SnapshotPart, tonic::Status>> + Unpin,
) -> io::Result<State> {
    let (header, receiving) = (source.encode(), dir.clone());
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
                incoming = blocking(|| incoming.add(records).map(|()| incoming)).await?;
            }
            Kind::End(expected) => break verify(&header, expected)?,
            Kind::Header(_) => return Err(invalid("the snapshot has two headers")),
        }
    }
    blocking(move || incoming.finish(&dir)).await
}
