//! The audit log. The node that takes a call writes its line.

use neap_proto::{Error, ErrorKind};

use super::Caller;

/// Logs the end of a call that asked to do `action`. A failure that changed nothing is left out.
pub(crate) fn log(action: &str, caller: &Caller, failure: Option<&Error>) {
    let (token, from) = (&caller.access.name, caller.address);
    match failure {
        None => tracing::info!(token, %from, "audit: {action}"),
        Some(error)
            if matches!(error.kind(), ErrorKind::OutcomeUnknown | ErrorKind::Unavailable) =>
        {
            tracing::warn!(token, %from, "audit: {action}: not confirmed, and may yet take effect: {error}")
        }
        Some(_) => {}
    }
}
