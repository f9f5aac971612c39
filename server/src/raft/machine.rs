//! openraft's state machine, on the MVCC store.
//!
//! openraft's snapshot is the store's last checkpoint. The node writes those by itself, so "building" one
//! mostly just tells openraft how far the log may be trimmed.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use futures::{Stream, StreamExt};
use openraft::{
    EntryPayload, RaftSnapshotBuilder,
    storage::{ApplyResponder, EntryResponder, RaftStateMachine},
    type_config::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf},
};
use parking_lot::{Mutex, RwLock};
use prost::Message;
use tokio::{sync::watch, task::JoinHandle};

use super::{
    rewrite::Backlog,
    state_dir::{Source, State, StateDir},
    types::{LogId, Types, invalid},
};
use crate::{
    host::blocking,
    mvcc::{Export, Store},
    pb,
};

/// Entries are applied together until they add up to this.
const APPLY_BYTES: usize = 1 << 20;

/// The applied state, shared with readers.
pub(super) struct Replica {
    pub dir: Arc<StateDir>,
    current: RwLock<State>,
    /// Locked while the state is being changed or replaced. It has a backlog during a rewrite.
    pub changing: Mutex<Option<Backlog>>,
    /// The position of the last snapshot that was built. It is locked before `changing`.
    pub built: Mutex<bytes::Bytes>,
    /// Published after the store shows everything up to it.
    pub position: watch::Sender<pb::Position>,
    /// A copy of [`Store::is_dropped`].
    dropped: AtomicBool,
    /// It has one more owner for each second state that a copy has put on the disk.
    copies: Arc<()>,
}

struct Prepared {
    batches: Vec<pb::Batch>,
    responders: Vec<Option<ApplyResponder<Types>>>,
    /// After these batches.
    position: pb::Position,
    encoded_position: bytes::Bytes,
}

pub(super) enum SnapshotData {
    Outgoing(Box<Export>),
    Received(State),
}

pub(super) type Snapshot = SnapshotOf<Types, SnapshotData>;

impl Replica {
    /// `state` is the current one in `dir`.
    pub fn new(dir: Arc<StateDir>, state: State) -> io::Result<Arc<Self>> {
        let position = watch::Sender::new(pb::Position::decode(state.store.position())?);
        Ok(Arc::new(Self {
            dir,
            dropped: state.store.is_dropped().into(),
            copies: Arc::default(),
            current: RwLock::new(state),
            changing: Mutex::default(),
            built: Mutex::default(),
            position,
        }))
    }

    /// The store as of now. After a snapshot is installed it goes on showing the state before.
    pub fn store(&self) -> Arc<Store> {
        self.current.read().store.clone()
    }

    pub fn is_dropped(&self) -> bool {
        self.dropped.load(SeqCst)
    }

    /// Counts as taking a copy until the result is dropped.
    pub fn take_copy(&self) -> Arc<()> {
        self.copies.clone()
    }

    pub fn is_taking_copy(&self) -> bool {
        Arc::strong_count(&self.copies) > 1
    }

    /// Gives the state's disk space up for a copy that ends at `copy_end`. The log and the vote stay, so the node
    /// forgets no promise. Returns the task that removes the files, or `None` if there is nothing to gain: openraft
    /// installs no copy that is no newer.
    pub fn drop_state_for(&self, copy_end: Option<LogId>) -> io::Result<Option<JoinHandle<()>>> {
        let (_built, mut backlog) = (self.built.lock(), self.changing.lock());
        if self.is_dropped() || copy_end <= self.position.borrow().applied.map(LogId::from) {
            return Ok(None);
        }
        *backlog = None;
        let (manifest, records) = self.store().without_data();
        let mut incoming = self.dir.receive(Source::Manifest(manifest))?;
        incoming.add(records)?;
        let state = incoming.finish(&self.dir)?;
        self.dir.switch(&state)?;
        self.put_in_use(state, Some(self.take_copy())).map(Some)
    }

    fn install(&self, data: SnapshotData) -> io::Result<()> {
        let (_built, mut backlog) = (self.built.lock(), self.changing.lock());
        *backlog = None;
        let state = match data {
            SnapshotData::Received(state) => state,
            SnapshotData::Outgoing(export) => self.copy(*export, u64::MAX)?,
        };
        self.dir.switch(&state)?;
        self.put_in_use(state, Some(self.take_copy())).map(drop)
    }

    pub fn copy(&self, mut export: Export, mut max_bytes: u64) -> io::Result<State> {
        let mut incoming = self.dir.receive(Source::Manifest(export.manifest()))?;
        while let Some(records) = export.next_chunk()? {
            let left = max_bytes.checked_sub(records.encoded_len() as u64);
            max_bytes = left.ok_or(io::ErrorKind::StorageFull)?;
            incoming.add(records)?;
        }
        incoming.finish(&self.dir)
    }

    /// The caller has locked `changing`, and has made `new` the current generation. The task that is returned
    /// removes the old one, and keeps `taking_copy` until it has.
    pub fn put_in_use(
        &self,
        new: State,
        taking_copy: Option<Arc<()>>,
    ) -> io::Result<JoinHandle<()>> {
        let position = pb::Position::decode(new.store.position())?;
        self.dropped.store(new.store.is_dropped(), SeqCst);
        let old = std::mem::replace(&mut *self.current.write(), new);
        self.position.send_replace(position);
        let cache_bytes = self.dir.incoming_cache_bytes();
        // Removing its files can take seconds, which must not fall to whichever reader is the last.
        Ok(tokio::spawn(async move {
            let store = old.store.clone();
            blocking(move || store.set_cache_bytes(cache_bytes)).await;
            while Arc::strong_count(&old.store) > 1 {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            blocking(|| drop((old, taking_copy))).await;
        }))
    }

    fn prepare(&self, entries: Vec<EntryResponder<Types>>) -> io::Result<Prepared> {
        let mut position = self.position.borrow().clone();
        let (mut batches, mut responders) = (Vec::new(), Vec::new());
        for (entry, responder) in entries {
            position.applied = Some(entry.log_id.into());
            responders.push(responder);
            batches.push(match entry.payload {
                // Its checksums held, so every replica has the same bytes, and passes over them too.
                EntryPayload::Normal(batch) => pb::Batch::decode(batch.0).unwrap_or_else(|error| {
                    tracing::error!(index = entry.log_id.index, %error, "passing over a malformed entry");
                    pb::Batch::default()
                }),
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
        let encoded_position = position.encode_to_vec().into();
        Ok(Prepared { batches, responders, position, encoded_position })
    }

    /// Applies it if that will not block, and otherwise gives it back.
    fn apply_if_quick(&self, prepared: Prepared) -> io::Result<Option<Prepared>> {
        let Some(mut backlog) = self.changing.try_lock() else { return Ok(Some(prepared)) };
        match self.store().apply_if_quick(&prepared.batches, &prepared.encoded_position)? {
            Some(answers) => self.answer(prepared, answers, &mut backlog),
            None => return Ok(Some(prepared)),
        }
        Ok(None)
    }

    fn apply(&self, prepared: Prepared) -> io::Result<()> {
        let mut backlog = self.changing.lock();
        let answers = self.store().apply(&prepared.batches, &prepared.encoded_position)?;
        self.answer(prepared, answers, &mut backlog);
        Ok(())
    }

    fn answer(
        &self,
        Prepared { batches, responders, position, encoded_position }: Prepared,
        answers: Vec<Vec<pb::Outcome>>,
        backlog: &mut Option<Backlog>,
    ) {
        backlog.take_if(|backlog| !backlog.push(batches, encoded_position));
        self.position.send_replace(position);
        for (responder, answer) in responders.into_iter().zip(answers) {
            if let Some(responder) = responder {
                responder.send(answer);
            }
        }
    }

    fn snapshot(&self) -> io::Result<Snapshot> {
        let export = self.store().export();
        let meta = snapshot_meta(pb::Position::decode(export.meta().position.clone())?)?;
        Ok(Snapshot { meta, snapshot: SnapshotData::Outgoing(export.into()) })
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
            // Waking another thread takes longer than applying a small write.
            if !group.is_empty()
                && let Some(slow) = self.0.apply_if_quick(self.0.prepare(group)?)?
            {
                let store = self.0.store();
                let _watched = store.applying.watch();
                self.run(|replica| replica.apply(slow)).await?;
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
        let snapshot = self.0.snapshot()?;
        Ok(snapshot.meta.last_log_id.is_some().then_some(snapshot))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.run(|replica| {
            let mut built = replica.built.lock();
            let store = replica.store();
            if store.checkpoint_position() == *built {
                store.checkpoint()?;
            }
            *built = store.checkpoint_position();
            replica.snapshot()
        })
        .await
    }
}
