//! Checks the steps of a restore or of an import from etcd, and gets them into the log.

use std::sync::Arc;

use neap_proto::{
    Error, Result, Timestamp, check,
    v1::{Entry, Lease, Mutation, RestoreRequest, restore_request::Step},
};
use tokio::time::Instant;

use crate::{
    caller::Caller,
    cluster::{ProtocolSwitch, Space},
    kv::{Commits, parse_id},
    mvcc::{LATEST_TIMESTAMP, PROTOCOL_3},
    pb::command,
};

#[derive(derive_new::new)]
pub(crate) struct Restorer {
    space: Arc<Space>,
    protocol_switch: Arc<ProtocolSwitch>,
    commits: Arc<Commits>,
}

impl Restorer {
    pub async fn restore(
        &self,
        mut request: RestoreRequest,
        caller: &Caller,
        deadline: Instant,
    ) -> Result<Timestamp> {
        match &request.step {
            None | Some(Step::Abort(false)) => {
                return Err(Error::invalid(
                    "the restore step is empty, or of a kind that this node does not know",
                ));
            }
            Some(Step::Abort(true)) => {}
            _ if !(1..=64).contains(&request.backup_id.len()) => {
                return Err(Error::invalid("a backup id must be 1 to 64 bytes"));
            }
            Some(Step::Begin(taken_at)) if *taken_at > LATEST_TIMESTAMP => {
                return Err(Error::invalid(format!("no backup can have been taken at {taken_at}")));
            }
            Some(Step::Load(load)) => self.check_load(load.entries.iter(), &load.leases)?,
            Some(Step::BeginImport(_) | Step::LoadFeeds(_)) => {
                self.protocol_switch.require_protocol(PROTOCOL_3)?
            }
            Some(Step::Replay(replay)) => {
                self.protocol_switch.require_protocol(PROTOCOL_3)?;
                self.check_load(
                    replay.revisions.iter().flat_map(|revision| &revision.puts),
                    &replay.leases,
                )?;
            }
            Some(Step::Begin(_) | Step::Finish(_)) => {}
        }
        let id = self.commits.id_or_new(parse_id(&request.request_id)?, deadline).await?;
        request.request_id = id.to_string();
        self.commits.apply_once(id, command::Kind::Restore(request), caller, deadline).await
    }

    fn check_load<'a>(
        &self,
        entries: impl Iterator<Item = &'a Entry>,
        leases: &[Lease],
    ) -> Result<()> {
        let puts: Vec<_> =
            entries.map(|entry| Mutation::put(entry.key.clone(), entry.value.clone())).collect();
        check::mutations(&puts)?;
        leases.iter().try_for_each(|lease| check::lease_ttl(lease.ttl_ms))?;
        self.space.check_space(&puts)
    }
}
