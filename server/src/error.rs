use std::{fmt, io};

/// Why a node would not start, or had to stop. The message gives the cause and any remedy.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    message: String,
    usage: bool,
}

impl Error {
    /// Whether the configuration is at fault, rather than the machine or the data.
    pub fn is_usage(&self) -> bool {
        self.usage
    }

    pub(crate) fn usage(message: impl Into<String>) -> Self {
        Self { message: message.into(), usage: true }
    }

    pub(crate) fn fault(cause: impl fmt::Display) -> Self {
        Self { message: cause.to_string(), usage: false }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::fault(error)
    }
}

pub(crate) fn invalid(what: impl fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.to_string())
}
