//! openraft's state machine, on the MVCC store.
//!
//! No snapshot is ever stored. "Building" one is an engine flush, after which the log up to there may
//! be trimmed; "the current snapshot" is an export of the live state.

use std::{io, path::Path, sync::Arc};

use futures::{Stream, StreamExt};
use openraft::{
    EntryPayload, RaftSnapshotBuilder,
    storage::{ApplyResponder, EntryResponder, RaftStateMachine},
    type_config::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf},
};
use parking_lot::{Mutex, MutexGuard, RwLock};
use prost::Message;
use tokio::sync::watch;

use super::{
    state_dir::{Generation, StateDir},
    types::{LogId, Types, invalid},
};
use crate::{
    EngineKind, blocking,
    mvcc::{Export, Import, Store},
    pb,
};

/// Entries are applied together until they add up to this.
const APPLY_BYTES: usize = 1 << 20;

/// The applied state, shared with readers.
pub(super) struct Replica {
    dir: StateDir,
    current: RwLock<State>,
    /// Locked while the state is being changed or replaced.
    changing: Mutex<()>,
    /// Published after the store shows everything up to it.
    pub position: watch::Sender<pb::Position>,
}

/// A whole copy of the state.
#[derive(Clone)]
pub(super) struct State {
    store: Arc<Store>,
    generation: Arc<Generation>,
}

/// A copy of the state that is being received.
pub(super) struct Incoming {
    import: Import,
    generation: Arc<Generation>,
}

struct Prepared {
    batches: Vec<pb::Batch>,
    responders: Vec<Option<ApplyResponder<Types>>>,
    /// After these batches.
    position: pb::Position,
}

pub(super) enum SnapshotData {
    Outgoing(Box<Export>),
    Received(State),
}

pub(super) type Snapshot = SnapshotOf<Types, SnapshotData>;

impl Replica {
    pub fn open(path: &Path, kind: EngineKind) -> io::Result<Arc<Self>> {
        let (dir, generation) = StateDir::open(path, kind)?;
        let store = Arc::new(Store::open(generation.clone())?);
        let position = watch::Sender::new(pb::Position::decode(store.position())?);
        let current = RwLock::new(State { store, generation });
        Ok(Arc::new(Self { dir, current, changing: Mutex::default(), position }))
    }

    /// The store as of now. After a snapshot is installed it goes on showing the state before.
    pub fn store(&self) -> Arc<Store> {
        self.current.read().store.clone()
    }

    pub fn receive(&self) -> io::Result<Incoming> {
        let generation = self.dir.new_generation()?;
        Ok(Incoming { import: Import::new(generation.clone()), generation })
    }

    fn install(&self, data: SnapshotData) -> io::Result<()> {
        let _changing = self.changing.lock();
        self.switch_to(match data {
            SnapshotData::Received(state) => state,
            SnapshotData::Outgoing(export) => self.copy(*export, u64::MAX)?,
        })
    }

    /// Replaces the state with a fresh copy of itself, which gives back the disk space that the engine
    /// would keep. Nothing is applied meanwhile. Returns false, with nothing changed, if the copy could
    /// not be made within `max_bytes`.
    pub fn rewrite(&self, max_bytes: u64) -> io::Result<bool> {
        let _changing = self.changing.lock();
        match self.copy(self.store().export(), max_bytes) {
            Ok(copy) => self.switch_to(copy).map(|()| true),
            Err(error) => {
                tracing::debug!(%error, "cannot rewrite the state");
                Ok(false)
            }
        }
    }

    fn copy(&self, mut export: Export, mut max_bytes: u64) -> io::Result<State> {
        let incoming = self.receive()?;
        while let Some(records) = export.next_chunk()? {
            let left = max_bytes.checked_sub(records.encoded_len() as u64);
            max_bytes = left.ok_or(io::ErrorKind::StorageFull)?;
            incoming.add(records)?;
        }
        incoming.finish(export.meta())
    }

    fn switch_to(&self, new: State) -> io::Result<()> {
        let position = pb::Position::decode(new.store.position())?;
        let old = self.current.read().clone();
        self.dir.switch(&old.generation, &new.generation)?;
        *self.current.write() = new;
        self.position.send_replace(position);
        Ok(())
    }

    /// Decodes the entries for one engine write, stopping after one that may be large.
    fn prepare(
        &self,
        entries: &mut impl Iterator<Item = EntryResponder<Types>>,
    ) -> io::Result<Prepared> {
        let mut position = self.position.borrow().clone();
        let (mut batches, mut responders) = (Vec::new(), Vec::new());
        while !batches.last().is_some_and(pb::Batch::may_expand)
            && let Some((entry, responder)) = entries.next()
        {
            position.applied = Some(entry.log_id.into());
            responders.push(responder);
            batches.push(match entry.payload {
                EntryPayload::Normal(batch) => pb::Batch::decode(batch.0)?,
                EntryPayload::Blank => pb::Batch::default(),
                EntryPayload::Membership(membership) => {
                    position.membership_id = position.applied;
                    let before =
                        position.membership.replace((&membership).into()).unwrap_or_default();
                    let ids = before.members.iter().map(|member| member.id);
                    position
                        .retired
                        .extend(ids.filter(|&id| membership.get_node(&id.into()).is_none()));
                    pb::Batch::default()
                }
            });
        }
        Ok(Prepared { batches, responders, position })
    }

    /// Applies it if that will not block, and otherwise gives it back.
    fn apply_if_quick(&self, prepared: Prepared) -> io::Result<Option<Prepared>> {
        match self.changing.try_lock() {
            Some(changing) if self.store().is_quick_to_apply(&prepared.batches) => {
                self.apply(prepared, changing).map(|()| None)
            }
            _ => Ok(Some(prepared)),
        }
    }

    fn apply(
        &self,
        Prepared { batches, responders, position }: Prepared,
        _changing: MutexGuard<()>,
    ) -> io::Result<()> {
        let answers = self.store().apply(batches, position.encode_to_vec().into())?;
        self.position.send_replace(position);
        for (responder, answer) in responders.into_iter().zip(answers) {
            if let Some(responder) = responder {
                responder.send(answer);
            }
        }
        Ok(())
    }

    fn snapshot(&self) -> io::Result<Snapshot> {
        let export = self.store().export();
        let meta = snapshot_meta(pb::Position::decode(export.meta().position.clone())?)?;
        Ok(Snapshot { meta, snapshot: SnapshotData::Outgoing(export.into()) })
    }
}

impl Incoming {
    pub fn add(&self, records: pb::Records) -> io::Result<()> {
        self.import.add(records)
    }

    pub fn finish(self, meta: &pb::Meta) -> io::Result<State> {
        Ok(State { store: Arc::new(self.import.finish(meta)?), generation: self.generation })
    }
}

pub(super) fn snapshot_meta(position: pb::Position) -> io::Result<SnapshotMetaOf<Types>> {
    let membership = position.membership.unwrap_or_default().try_into()?;
    Ok(SnapshotMetaOf::<Types> {
        last_log_id: position.applied.map(Into::into),
        last_membership: StoredMembershipOf::<Types>::new(
            position.membership_id.map(Into::into),
            membership,
        ),
    })
}

#[derive(Clone)]
pub(super) struct Machine(pub Arc<Replica>);

impl Machine {
    async fn run<T: Send + 'static>(&self, work: impl FnOnce(&Replica) -> T + Send + 'static) -> T {
        let replica = self.0.clone();
        blocking(move || work(&replica)).await
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let meta = snapshot_meta(self.0.position.borrow().clone())?;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut more = true;
        while more {
            let (mut group, mut bytes) = (Vec::new(), 0);
            while bytes < APPLY_BYTES {
                let Some((entry, responder)) = entries.next().await.transpose()? else {
                    more = false;
                    break;
                };
                if let EntryPayload::Normal(batch) = &entry.payload {
                    bytes += batch.0.len();
                }
                group.push((entry, responder));
            }
            let mut group = group.into_iter();
            while group.len() > 0 {
                let prepared = self.0.prepare(&mut group)?;
                // Waking another thread takes longer than applying a small write.
                if let Some(slow) = self.0.apply_if_quick(prepared)? {
                    self.run(|replica| replica.apply(slow, replica.changing.lock())).await?;
                }
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types>,
        data: SnapshotData,
    ) -> io::Result<()> {
        self.run(|replica| replica.install(data)).await?;
        match self.0.position.borrow().applied.map(LogId::from) == meta.last_log_id {
            true => Ok(()),
            false => Err(invalid("the installed state is not at the snapshot's position")),
        }
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        let snapshot = self.run(Replica::snapshot).await?;
        Ok(snapshot.meta.last_log_id.is_some().then_some(snapshot))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.run(|replica| {
            // The position is taken first, so the flush covers it. If a snapshot is installed in
            // between, that one is later and already durable.
            let snapshot = replica.snapshot()?;
            replica.store().flush().map(|()| snapshot)
        })
        .await
    }
}
