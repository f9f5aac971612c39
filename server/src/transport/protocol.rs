//! The versions of the protocol between nodes.
//!
//! A release speaks a range of them, and works with any node whose range overlaps. One that changes what
//! nodes say to each other raises the newest, and keeps the last release's newest, so that a cluster
//! can be upgraded one node at a time. Older versions go, since releases may not be skipped.

use std::{fmt, str::FromStr};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Protocols {
    pub oldest: u32,
    pub newest: u32,
}

impl Protocols {
    pub const OWN: Self = Self { oldest: 2, newest: 3 };

    /// Fails with what to tell an operator, if this node cannot work with one that speaks these.
    pub fn check(self) -> Result<(), String> {
        let own = Self::OWN;
        match self.oldest <= own.newest && own.oldest <= self.newest {
            true => Ok(()),
            false => Err(format!(
                "one node speaks protocols {own} and the other {self}. Upgrade every node by one release at a time"
            )),
        }
    }
}

impl fmt::Display for Protocols {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.oldest, self.newest)
    }
}

impl FromStr for Protocols {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (oldest, newest) = text.split_once('-').unwrap_or((text, ""));
        Ok(Self { oldest: oldest.parse()?, newest: newest.parse()? })
    }
}
