//! Logs who changes the tokens, the members and the settings, and who restores. The node that takes the call
//! writes the line.

use neap_proto::{
    ErrorKind, Result, text,
    v1::{self, change_members_request::Change, restore_request::Step},
};

use crate::auth::Caller;

/// Logs the end of a call that asked to do `change`. A failure that changed nothing is left out.
pub(super) fn log<A>(change: &str, caller: &Caller, result: &Result<A>) {
    let (token, from) = (&caller.access.name, caller.address);
    match result {
        Ok(_) => tracing::info!(token, %from, "audit: {change}"),
        Err(error)
            if matches!(error.kind(), ErrorKind::OutcomeUnknown | ErrorKind::Unavailable) =>
        {
            tracing::warn!(token, %from, "audit: {change}: not confirmed, and may yet take effect: {error}")
        }
        Err(_) => {}
    }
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
        Step::Load(_) => return None,
        Step::Finish(keys) => format!("finish restoring {keys} keys"),
        Step::Abort(_) => "abort the restore".into(),
    })
}

pub(super) fn abort_transaction(request: &v1::AbortTransactionRequest) -> Option<String> {
    // The start alone, in case it is a transaction's token.
    let start = &request.id.as_bytes()[..request.id.len().min(24)];
    Some(format!("abort transaction {}", text::quote(start)))
}
