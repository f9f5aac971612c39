//! Ends a stopped node's log with a membership of that node alone.

use std::collections::{BTreeMap, BTreeSet};

use openraft::{
    EntryPayload, RaftLogReader, StorageHelper,
    impls::leader_id_adv::LeaderId,
    storage::{RaftLogStorage, RaftStateMachine},
};
use prost::Message;

use super::{
    log::{Log, encode},
    machine::Machine,
    types::{Entry, LogId, Member, Membership, Vote},
};
use crate::{
    Config, Error, Recovered, pb,
    replica::Replica,
    storage::{
        data_dir::{DataDir, new_cluster_id},
        wal::Wal,
    },
};

pub(crate) async fn make_sole_member(
    mut dir: DataDir,
    peer_address: Option<String>,
    confirmed: bool,
) -> Result<Recovered, Error> {
    let id = dir.identity.node_id;
    let mut log = Log::new(Wal::open(&dir.wal(), Config::default().segment_bytes())?);
    let purged = log.get_log_state().await?.last_purged_log_id;
    let mut machine = Machine(Replica::open_survivor(&dir, purged.map(Into::into))?);
    let (applied, _) = machine.applied_state().await?;
    let logged = log.get_log_state().await?.last_log_id;
    let last = logged
        .max(applied)
        .ok_or_else(|| Error::usage(format!("node {id} never received any data")))?;
    let memberships =
        StorageHelper::new(&mut log, &mut machine).get_membership().await.map_err(Error::fault)?;
    let recorded = memberships.effective().get_node(&id).map(|member| member.address.clone());
    let address = peer_address.or(recorded).ok_or_else(|| Error::usage("give --peer-address"))?;

    let mut last_written = machine.0.store().applied();
    for entry in log.try_get_log_entries(last.index.saturating_sub(8)..).await? {
        if let EntryPayload::Normal(batch) = entry.payload
            && let Ok(batch) = pb::Batch::decode(batch.0)
        {
            last_written = last_written.max(batch.stamp.into());
        }
    }
    let found = Recovered {
        node_id: id,
        peer_address: address.clone(),
        last_term: last.leader_id.term,
        last_index: last.index,
        last_written,
    };
    if !confirmed {
        return Ok(found);
    }

    dir.raise_format()?;
    machine.0.make_current()?;

    // The new id comes first: from then on the old cluster and this node refuse each other. After a
    // crash at any later point, running this again finishes the job.
    dir.identity.cluster_id = Some(new_cluster_id());
    dir.identity.founders.clear();
    dir.save_identity()?;

    let term = log.vote()?.map_or(0, |vote| vote.leader_id.term).max(last.leader_id.term) + 1;
    log.save_vote(&Vote::new(term, id)).await?;
    if logged < applied {
        log.purge(last).await?;
    }
    let member = Member { address, instance: dir.identity.instance };
    let alone = Membership::new(vec![BTreeSet::from([id])], BTreeMap::from([(id, member)]))
        .map_err(Error::fault)?;
    let log_id = LogId::new(LeaderId { term, node_id: id }, last.index + 1);
    let entry = encode(Entry { log_id, payload: EntryPayload::Membership(alone) });
    log.synced(|wal, done| wal.append(vec![entry], done)).await?;
    Ok(found)
}
