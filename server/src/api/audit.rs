//! How the [audit log](crate::caller::audit) words each call that belongs in it.

use neap_proto::{
    KeyRange, limits, text,
    v1::{self, change_members_request::Change, restore_request::Step},
};

use crate::kv::ToRange;

/// A backup is a scan to the node. Its first page is of every key, with the values, and as long as a page may be.
pub(super) fn scan(request: &v1::ScanRequest) -> Option<String> {
    let has_values = !request.keys_only && !request.count_only;
    read_all(has_values && request.to_range() == KeyRange::all(), request.limit)
}

pub(super) fn read_all(is_of_every_value: bool, limit: u64) -> Option<String> {
    let is_long = limit == 0 || limit >= limits::PAGE_ENTRIES as u64;
    (is_of_every_value && is_long).then(|| "back up or export every key".into())
}

fn quoted(name: &str) -> String {
    text::quote(name.as_bytes())
}

pub(super) fn create_token(request: &v1::CreateTokenRequest) -> Option<String> {
    let v1::Rights { read, write, monitor, admin } = request.rights.clone().unwrap_or_default();
    let prefixes = |right: &'static str, prefixes: Vec<bytes::Bytes>| {
        prefixes.into_iter().map(move |prefix| format!("{right} {}", text::quote(&prefix)))
    };
    let flags = [("admin", admin), ("monitor", monitor)].into_iter().filter(|(_, set)| *set);
    let rights = flags.map(|(right, _)| right.into());
    let rights: Vec<_> =
        rights.chain(prefixes("read", read)).chain(prefixes("write", write)).collect();
    Some(format!("create token {} ({})", quoted(&request.name), rights.join(", ")))
}

pub(super) fn revoke_token(request: &v1::RevokeTokenRequest) -> Option<String> {
    Some(format!("revoke token {}", quoted(&request.name)))
}

pub(super) fn create_feed(request: &v1::CreateFeedRequest) -> Option<String> {
    Some(format!("create feed {}", quoted(&request.name)))
}

pub(super) fn delete_feed(request: &v1::DeleteFeedRequest) -> Option<String> {
    Some(format!("delete feed {}", quoted(&request.name)))
}

pub(super) fn configure(request: &v1::ConfigureRequest) -> Option<String> {
    let history = std::time::Duration::from_millis(request.history_ms?);
    Some(format!("set history to {}", text::print_duration(history)))
}

pub(super) fn change_members(request: &v1::ChangeMembersRequest) -> Option<String> {
    Some(match request.change.as_ref()? {
        Change::Add(add) => format!("add node {} at {}", add.id, quoted(&add.peer_address)),
        Change::Promote(id) => format!("promote node {id}"),
        Change::Remove(id) => format!("remove node {id}"),
        Change::TransferLeader(id) => format!("transfer the lead to node {id}"),
        // It only asks who leads.
        Change::StepDown(0) => return None,
        Change::StepDown(id) => format!("take the lead from node {id}"),
    })
}

pub(super) fn restore(request: &v1::RestoreRequest) -> Option<String> {
    Some(match request.step.as_ref()? {
        Step::Begin(taken_at) => {
            format!(
                "begin restoring the backup taken at {}",
                text::print_timestamp((*taken_at).into())
            )
        }
        Step::BeginImport(revision) => format!("begin importing from etcd at revision {revision}"),
        Step::Replay(replay) if replay.is_last => "end the import from etcd".into(),
        Step::Load(_) | Step::LoadFeeds(_) | Step::Replay(_) => return None,
        Step::Finish(keys) => format!("finish restoring {keys} keys"),
        Step::Abort(_) => "abort the restore".into(),
    })
}

pub(super) fn abort_transaction(request: &v1::AbortTransactionRequest) -> Option<String> {
    // The start alone, in case it is a transaction's token.
    let start = &request.id.as_bytes()[..request.id.len().min(24)];
    Some(format!("abort transaction {}", text::quote(start)))
}
