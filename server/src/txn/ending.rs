//! What a call in a transaction is told, once that has ended or cannot be found.

use neap_proto::{Error, ErrorKind, Result, Timestamp, text, v1::WriteRequest};

use super::handle::Handle;
use crate::pb::{reply, txn_call};

fn is_commit(call: &txn_call::Kind) -> bool {
    matches!(
        call,
        txn_call::Kind::Commit(_) | txn_call::Kind::Write(WriteRequest { commit: true, .. })
    )
}

/// The answer to a call in a transaction that has ended with `result`.
pub(crate) fn answer_after_end(
    call: &txn_call::Kind,
    result: Result<Timestamp>,
) -> Result<reply::Kind> {
    match (call, result) {
        (_, result) if is_commit(call) => result.map(Into::into),
        (txn_call::Kind::LastWritesRefused(_), _) => Ok(().into()),
        (txn_call::Kind::Rollback(_), Err(error)) if error.is_final() => Ok(().into()),
        (txn_call::Kind::Rollback(_), Ok(timestamp)) => Err(Error::invalid(format!(
            "cannot roll back: the transaction committed at {}",
            text::print_timestamp(timestamp)
        ))),
        (_, Ok(timestamp)) => {
            let timestamp = text::print_timestamp(timestamp);
            Err(Error::expired(format!("the transaction is over: it committed at {timestamp}")))
        }
        (txn_call::Kind::Rollback(_), Err(error)) => Err(error),
        (_, Err(error)) if error.kind() == ErrorKind::OutcomeUnknown => {
            Err(Error::expired("the transaction has expired: it ended long ago"))
        }
        (_, Err(error)) => Err(error),
    }
}

/// A commit whose transaction could not be resolved may have applied.
pub(crate) fn doubt(handle: Handle, call: &txn_call::Kind, error: Error) -> Error {
    match is_commit(call) && error.kind() != ErrorKind::OutcomeUnknown {
        true => Error::outcome_unknown(handle.request_id, error),
        false => error,
    }
}

#[cfg(test)]
mod tests {
    use neap_proto::RequestId;

    use super::*;
    use crate::pb;

    #[test]
    fn a_commit_or_a_rollback_can_be_repeated_but_not_exchanged() {
        let calls = [
            txn_call::Kind::Commit(pb::Empty {}),
            txn_call::Kind::Rollback(pb::Empty {}),
            txn_call::Kind::Get(Default::default()),
        ];
        let answers = |result: Result<Timestamp>| {
            calls
                .each_ref()
                .map(|call| answer_after_end(call, result.clone()).map_err(|error| error.kind()))
        };
        let expired = || Err(ErrorKind::Expired);
        assert_eq!(
            answers(Ok(7.into())),
            [Ok(Timestamp::from(7).into()), Err(ErrorKind::Invalid), expired()]
        );
        assert_eq!(answers(Err(Error::expired("idle"))), [expired(), Ok(().into()), expired()]);
        let unknown = || Err(ErrorKind::OutcomeUnknown);
        assert_eq!(
            answers(Err(Error::outcome_unknown(RequestId::new(1.into()), "lost"))),
            [unknown(), unknown(), expired()]
        );
    }

    #[test]
    fn a_write_that_commits_is_told_what_a_commit_is() {
        let write = txn_call::Kind::Write(WriteRequest { commit: true, ..Default::default() });
        let handle = Handle::new(1.into(), RequestId::new(1.into()), 0.into());
        let forgotten = Error::outcome_unknown(handle.request_id, "forgotten");
        for result in [Ok(7.into()), Err(Error::expired("idle")), Err(forgotten)] {
            assert_eq!(answer_after_end(&write, result.clone()), result.map(Into::into));
        }
        assert_eq!(doubt(handle, &write, Error::busy("busy")).kind(), ErrorKind::OutcomeUnknown);
    }
}
