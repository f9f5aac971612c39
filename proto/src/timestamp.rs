use std::{fmt, str::FromStr, time::Duration};

use crate::Error;

const LOGICAL_BITS: u32 = 16;

/// A point in a cluster's history: Unix milliseconds `<< 16 | logical`.
///
/// Each committed transaction has its own, and commit order is timestamp order.
///
/// ```
/// # use neap_proto::Timestamp;
/// let timestamp = Timestamp::from(65_537);
/// assert_eq!((timestamp.unix_ms(), timestamp.logical()), (1, 1));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(u64);

impl Timestamp {
    /// Before every commit.
    pub const ZERO: Self = Self(0);
    /// After every commit.
    pub const MAX: Self = Self(u64::MAX);

    /// The first timestamp of a millisecond.
    pub const fn from_unix_ms(ms: u64) -> Self {
        Self(ms.saturating_mul(1 << LOGICAL_BITS))
    }

    /// The milliseconds since the Unix epoch.
    pub const fn unix_ms(self) -> u64 {
        self.0 >> LOGICAL_BITS
    }

    /// The counter that orders commits within one millisecond.
    pub const fn logical(self) -> u16 {
        self.0 as u16
    }

    /// The timestamp as the number that the gRPC API and the CLI use.
    pub const fn get(self) -> u64 {
        self.0
    }

    /// The smallest timestamp after this one.
    pub const fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// This timestamp moved back by `duration`, stopping at zero.
    pub fn saturating_sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(Self::span(duration)))
    }

    /// This timestamp moved on by `duration`, stopping at the maximum.
    pub fn saturating_add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(Self::span(duration)))
    }

    fn span(duration: Duration) -> u64 {
        Self::from_unix_ms(duration.as_millis().try_into().unwrap_or(u64::MAX)).0
    }
}

impl From<u64> for Timestamp {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl From<Timestamp> for u64 {
    fn from(timestamp: Timestamp) -> Self {
        timestamp.0
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Timestamp {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        text.parse().map(Self).map_err(|_| {
            let text = crate::text::quote(text.as_bytes());
            Error::invalid(format!("{text} is not a timestamp: expected a decimal number"))
        })
    }
}
