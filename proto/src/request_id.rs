use std::{fmt, str::FromStr};

use uuid::{Builder, Uuid, Version};

use crate::{Error, Timestamp, text};

/// Names one write, so that sending it again applies nothing. It is a version 7 UUID.
///
/// The time inside the id is what lets a cluster forget old outcomes safely: it can tell an id that
/// it has forgotten from one that it never saw.
///
/// ```
/// # use neap_proto::{RequestId, Timestamp};
/// let id = RequestId::new(Timestamp::from_unix_ms(1_800_000_000_000));
/// assert_eq!(id.to_string().parse(), Ok(id));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(Uuid);

impl RequestId {
    /// A random id that carries `time`, which should be close to cluster time.
    pub fn new(time: Timestamp) -> Self {
        Self(Builder::from_unix_timestamp_millis(time.unix_ms(), &rand::random()).into_uuid())
    }

    /// The time that the id carries.
    pub fn time(self) -> Timestamp {
        Timestamp::from_unix_ms((self.0.as_u128() >> 80) as u64)
    }

    /// The id that a server-held transaction's token carries, if the token has today's form. It lets
    /// a client that has only the token name the id when no node confirms the commit.
    #[doc(hidden)]
    pub fn in_token(token: &str) -> Option<Self> {
        token.strip_prefix('t')?.split('-').nth(1)?.parse().ok()
    }

    #[doc(hidden)]
    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(Uuid::from_bytes(bytes))
    }

    /// An id that is the same for the same hash. Its time means nothing.
    #[doc(hidden)]
    pub fn from_hash(hash: [u8; 16]) -> Self {
        Self(Builder::from_bytes(hash).with_version(Version::SortRand).into_uuid())
    }

    #[doc(hidden)]
    pub fn to_bytes(self) -> [u8; 16] {
        self.0.into_bytes()
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for RequestId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match Uuid::try_parse(text) {
            Ok(uuid) if uuid.get_version_num() == 7 => Ok(Self(uuid)),
            _ => Err(Error::invalid(format!(
                "{} is not a request id: expected a version 7 UUID",
                text::quote(text.as_bytes())
            ))),
        }
    }
}
