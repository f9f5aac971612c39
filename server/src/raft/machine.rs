//! openraft's state machine, on the [`Replica`].
//!
//! openraft's snapshot is the store's last checkpoint. The node writes those by itself, so "building" one
//! mostly just tells openraft how far the log may be trimmed.

use std::{io, sync::Arc};

use futures::{Stream, StreamExt};
use openraft::{
    EntryPayload, RaftSnapshotBuilder,
    storage::{EntryResponder, RaftStateMachine},
    type_config::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf},
};
use prost::Message;

use super::types::{LogId, Types};
use crate::{
    error::invalid,
    host::blocking,
    mvcc::Export,
    pb,
    replica::{Replica, State},
};

/// Entries are applied together until they add up to this.
const APPLY_BYTES: usize = 1 << 20;

pub(super) enum SnapshotData {
    Outgoing(Box<Export>),
    Received(State),
}

pub(super) type Snapshot = SnapshotOf<Types, SnapshotData>;

pub(super) fn received(state: State) -> io::Result<Snapshot> {
    Ok(Snapshot {
        meta: snapshot_meta(state.position()?)?,
        snapshot: SnapshotData::Received(state),
    })
}

fn outgoing(export: Export) -> io::Result<Snapshot> {
    let meta = snapshot_meta(pb::Position::decode(export.meta().position.clone())?)?;
    Ok(Snapshot { meta, snapshot: SnapshotData::Outgoing(export.into()) })
}

fn snapshot_meta(position: pb::Position) -> io::Result<SnapshotMetaOf<Types>> {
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

    async fn apply_together(&self, entries: Vec<EntryResponder<Types>>) -> io::Result<()> {
        let mut position = self.0.position();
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
        let answers = self.0.apply(batches, position).await?;
        for (responder, answer) in responders.into_iter().zip(answers) {
            if let Some(responder) = responder {
                responder.send(answer);
            }
        }
        Ok(())
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let meta = snapshot_meta(self.0.position())?;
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
            if !group.is_empty() {
                self.apply_together(group).await?;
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
        self.run(|replica| match data {
            SnapshotData::Received(state) => replica.install(state),
            SnapshotData::Outgoing(export) => replica.install(replica.copy(*export, u64::MAX)?),
        })
        .await?;
        match self.0.position().applied.map(LogId::from) == meta.last_log_id {
            true => Ok(()),
            false => Err(invalid("the installed state is not at the snapshot's position")),
        }
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        let snapshot = outgoing(self.0.store().export())?;
        Ok(snapshot.meta.last_log_id.is_some().then_some(snapshot))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.run(|replica| outgoing(replica.next_checkpoint()?)).await
    }
}
