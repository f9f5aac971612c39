//! Streams the whole state to a replica that needs entries which were trimmed, or whose own is damaged.
//!
//! The receiver builds the copy beside its own state, and gives that up only if the disk cannot hold both. Only a
//! complete stream with the right checksum is used.

use std::{io, sync::Arc, time::Duration};

use futures::{Stream, StreamExt, future::BoxFuture};
use prost::Message;
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;

use super::{
    Replica,
    retention::Retention,
    state_dir::{Incoming, State, StateDir},
};
use crate::{
    error::invalid,
    host::{blocking, joined},
    mvcc::{Export, Store},
    pb::{
        self, SnapshotPart,
        snapshot_part::{Chunk, Header, Kind},
    },
    transport::{CONNECT_TIMEOUT, Peer},
};

/// How long either side waits for the other to take or give one chunk: longer than the largest takes on the
/// slowest link. A connection that has died is noticed much sooner.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a node that has dropped its state waits for the leader to send a copy, before it asks for one.
const COPY_PATIENCE: Duration = Duration::from_secs(15);
const GARBAGE_CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Frees the disk space of the receiver's own state. It returns false if there is none to free.
type MakeRoom = Box<dyn Fn() -> BoxFuture<'static, io::Result<bool>> + Send + Sync>;

impl pb::Manifest {
    fn position(&self) -> io::Result<pb::Position> {
        Ok(pb::Position::decode(self.meta.clone().unwrap_or_default().position)?)
    }

    /// About how large the copy is.
    fn copy_bytes(&self) -> u64 {
        let Self { meta: Some(meta), collected, outcomes, .. } = self else { return 0 };
        let outcome_bytes = outcomes.map_or(0, |span| span.end.saturating_sub(span.start));
        crate::mvcc::copy_bytes(meta, &collected.unwrap_or_default(), outcome_bytes)
    }
}

impl Replica {
    /// Sends the export, and returns the receiver's vote once it has installed it.
    pub async fn send_copy(
        &self,
        peer: &Peer,
        vote: pb::Vote,
        export: Export,
    ) -> io::Result<pb::Vote> {
        let probe =
            || peer.control.call(pb::call::Kind::CurrentVote(pb::Empty {}), CONNECT_TIMEOUT);
        if let Err(error) = probe().await {
            // An export keeps garbage on the disk, so none is held, nor a new one asked for, until the peer is back.
            drop(export);
            while probe().await.is_err() {
                tokio::time::sleep(CONNECT_TIMEOUT / 10).await;
            }
            return Err(io::Error::other(error));
        }
        let sent = within_bounds(export, &self.retention, |export| transfer(peer, vote, export));
        sent.await.inspect_err(
            |error| tracing::warn!(to = peer.address, %error, "cannot send a copy of the state"),
        )
    }

    /// The parts of a fresh checkpoint, for a node whose own state is damaged. After a failure they end early.
    pub fn serve_copy(self: Arc<Self>) -> impl Stream<Item = SnapshotPart> {
        let store = self.store();
        let (sender, parts) = mpsc::channel(2);
        tokio::spawn(async move {
            let export = blocking(move || store.checkpoint().map(|()| store.export())).await;
            let transfer = |export| produce(None, export, sender);
            let sent = async { within_bounds(export?, &self.retention, transfer).await };
            if let Err(error) = sent.await {
                tracing::warn!(%error, "cannot send a copy of the state");
            }
        });
        ReceiverStream::new(parts)
    }

    /// Receives a leader's snapshot, durably, and returns it with the leader's vote.
    pub async fn receive_copy(
        self: &Arc<Self>,
        mut parts: impl Stream<Item = Result<SnapshotPart, tonic::Status>> + Unpin,
    ) -> io::Result<(pb::Vote, State)> {
        let (vote, manifest) = read_header(&mut parts).await?;
        let vote = vote.ok_or_else(|| invalid("the snapshot has no vote"))?;
        let (replica, last_log_id) = (self.clone(), manifest.position()?.applied);
        let make_room: MakeRoom = Box::new(move || {
            let replica = replica.clone();
            Box::pin(async move {
                let Some(removal) = blocking(move || replica.drop_state_for(last_log_id)).await?
                else {
                    return Ok(false);
                };
                joined(removal.await).await;
                Ok(true)
            })
        });
        Ok((vote, read_state(self.dir.clone(), manifest, parts, make_room).await?))
    }

    /// Returns if the state has been dropped and no copy comes: a new leader may see no need to send one. The
    /// node then starts again, and fetches a copy as it would for a damaged state.
    pub async fn await_copy(&self) -> crate::Error {
        const STEPS: u32 = 30;
        let mut idle_steps = 0;
        while idle_steps < STEPS {
            tokio::time::sleep(COPY_PATIENCE / STEPS).await;
            let is_idle = self.is_dropped() && !self.is_taking_copy();
            idle_steps = if is_idle { idle_steps + 1 } else { 0 };
        }
        let why = "the state was dropped to make room for a copy, and none has come";
        self.store().condemn(why);
        crate::Error::fault(why)
    }
}

/// Runs `transfer`, unless it comes to cost this node more than `retention` allows.
async fn within_bounds<T, F: Future<Output = io::Result<T>>>(
    export: Export,
    retention: &Retention,
    transfer: impl FnOnce(Export) -> F,
) -> io::Result<T> {
    let (store, position) = (export.store(), export.manifest().position()?);
    let last_index = position.index().unwrap_or_default();
    let _sending = retention.send_copy(last_index);
    tokio::select! {
        sent = transfer(export) => sent,
        error = holds_too_much(store, retention) => Err(error),
        () = retention.given_up(|| last_index.next()) => {
            Err(io::Error::other("the receiver is so slow that the log has been trimmed past the copy"))
        }
    }
}

/// Returns once the garbage that an export holds on to takes too much of the disk.
async fn holds_too_much(store: Arc<Store>, retention: &Retention) -> io::Error {
    loop {
        tokio::time::sleep(GARBAGE_CHECK_INTERVAL).await;
        let store = store.clone();
        if !retention.allows_garbage(blocking(move || store.garbage_bytes()).await) {
            return io::Error::other("the receiver is too slow for the free space on this node");
        }
    }
}

async fn transfer(peer: &Peer, vote: pb::Vote, export: Export) -> io::Result<pb::Vote> {
    let mut client = peer.new_connection();
    tracing::info!(to = peer.address, "sending a copy of the state");

    let (sender, parts) = mpsc::channel(2);
    let call = async { client.install(ReceiverStream::new(parts)).await.map_err(io::Error::other) };
    let ((), vote) = tokio::try_join!(produce(Some(vote), export, sender), call)?;
    Ok(vote.into_inner())
}

/// If the receiver goes away this just ends: the call's own error is the one to report.
async fn produce(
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
    dir: Arc<StateDir>,
    peer: &Peer,
    purged: Option<pb::LogId>,
) -> io::Result<State> {
    let parts = timeout(5 * CONNECT_TIMEOUT, peer.new_connection().fetch(pb::Empty {})).await?;
    let mut parts = parts.map_err(io::Error::other)?.into_inner();
    let (_, manifest) = read_header(&mut parts).await?;
    if manifest.position()?.applied < purged {
        return Err(io::Error::other("that node is too far behind"));
    }
    let damaged = dir.clone();
    let make_room: MakeRoom = Box::new(move || {
        let damaged = damaged.clone();
        Box::pin(blocking(move || damaged.generations.remove_current()))
    });
    read_state(dir, manifest, parts, make_room).await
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
    dir: Arc<StateDir>,
    manifest: pb::Manifest,
    mut parts: impl Stream<Item = Result<SnapshotPart, tonic::Status>> + Unpin,
    make_room: MakeRoom,
) -> io::Result<State> {
    let (header, bytes, receiving) = (manifest.encode_to_vec(), manifest.copy_bytes(), dir.clone());
    let mut incoming = blocking(move || receiving.receive(manifest)).await?;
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
                incoming = ensure_room(&dir, incoming, bytes, &make_room).await?;
                incoming = blocking(move || incoming.add(records).map(|()| incoming)).await?;
            }
            Kind::End(expected) => break verify(&header, expected)?,
            Kind::Header(_) => return Err(invalid("the snapshot has two headers")),
        }
    }
    blocking(move || incoming.finish()).await
}

/// The old state is not given up for a copy of `bytes` that would not fit even then.
async fn ensure_room(
    dir: &Arc<StateDir>,
    mut incoming: Incoming,
    bytes: u64,
    make_room: &MakeRoom,
) -> io::Result<Incoming> {
    loop {
        let measured = dir.clone();
        let has_room;
        (has_room, incoming) = blocking(move || (measured.has_room_for(&incoming), incoming)).await;
        if has_room? {
            return Ok(incoming);
        }
        let measured = dir.clone();
        if !blocking(move || measured.could_hold(bytes)).await? || !make_room().await? {
            let message = format!("the disk of {} is too full for it", dir.path().display());
            return Err(io::Error::new(io::ErrorKind::StorageFull, message));
        }
        tracing::warn!("dropped the old state, since the disk cannot hold it beside the copy");
    }
}
