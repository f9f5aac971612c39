//! Why a command failed, and the exit code that tells a script its next move.

use std::{fmt, io, process::ExitCode};

use neap_client::{Error, ErrorKind};

use crate::output;

pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// Whoever read the output has seen enough, which is no fault.
    PipeClosed = 0,
    NotFound = 1,
    Usage = 2,
    Conflict = 3,
    Expired = 4,
    Unavailable = 5,
    OutcomeUnknown = 6,
    NotAllowed = 7,
    Other = 8,
}

#[derive(Clone, Debug)]
pub struct Failure {
    exit: Exit,
    message: String,
}

impl Failure {
    pub fn new(exit: Exit, message: impl Into<String>) -> Self {
        Self { exit, message: message.into() }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self::new(Exit::Usage, message)
    }

    pub fn other(message: impl Into<String>) -> Self {
        Self::new(Exit::Other, message)
    }

    /// A failure to write to standard output.
    pub fn output(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::new(Exit::PipeClosed, "the output was closed"),
            _ => Self::other(format!("cannot write the output: {error}")),
        }
    }

    /// Why `neap serve` would not start, or had to stop.
    pub fn of_node(error: anyhow::Error) -> Self {
        let usage = error.downcast_ref().is_some_and(neap_server::Error::is_usage);
        Self::new(if usage { Exit::Usage } else { Exit::Other }, format!("{error:#}"))
    }

    pub fn exit_code(&self) -> Exit {
        self.exit
    }

    pub fn at_line(self, number: usize) -> Self {
        Self::new(self.exit, format!("line {number}: {self}"))
    }

    pub fn with_advice(self, advice: impl fmt::Display) -> Self {
        Self::new(self.exit, format!("{self}\n{advice}"))
    }

    /// The failure of a job that has written something. Most exit codes would promise that it had not.
    pub fn after_writing(self, what: impl fmt::Display) -> Self {
        let exit = match self.exit {
            Exit::Conflict | Exit::Expired | Exit::Unavailable => Exit::Other,
            exit => exit,
        };
        Self { exit, ..self }.with_advice(what)
    }

    pub fn report(&self) {
        match self.exit {
            Exit::PipeClosed => {}
            Exit::NotFound => output::note(self),
            _ => output::note(format_args!("error: {self}")),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let exit = match error.kind() {
            ErrorKind::Invalid | ErrorKind::Limit | ErrorKind::ReusedRequestId => Exit::Usage,
            ErrorKind::Conflict | ErrorKind::ConditionFailed => Exit::Conflict,
            ErrorKind::Expired => Exit::Expired,
            ErrorKind::Unavailable | ErrorKind::Busy | ErrorKind::OutOfSpace => Exit::Unavailable,
            ErrorKind::OutcomeUnknown => Exit::OutcomeUnknown,
            ErrorKind::Unauthenticated | ErrorKind::PermissionDenied => Exit::NotAllowed,
            _ => Exit::Other,
        };
        let failure = Self::new(exit, error.to_string());
        match error.request_id() {
            Some(id) => failure.with_advice(format_args!("To settle it, run: neap resolve {id}")),
            None => failure,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

#[cfg(test)]
mod tests {
    use neap_client::{RequestId, Timestamp};

    use super::*;

    #[test]
    fn an_unknown_outcome_exits_6_and_says_how_to_settle_it() {
        let id = RequestId::new(Timestamp::from_unix_ms(1));
        let failure = Failure::from(Error::outcome_unknown(id, "no answer"));
        assert_eq!(failure.exit_code() as u8, 6);
        assert!(failure.to_string().ends_with(&format!("neap resolve {id}")));
    }
}
