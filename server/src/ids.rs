//! The numbers that name things. Each is a type of its own, so that one cannot be passed for another.
//!
//! Messages carry them as plain `u64`, and are converted where they are read or built.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! ids {
    ($($(#[$attribute:meta])* $visibility:vis struct $name:ident;)*) => {$(
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $visibility struct $name(u64);

        impl $name {
            /// The id as a number.
            pub fn get(self) -> u64 {
                self.0
            }
        }

        impl From<u64> for $name {
            fn from(number: u64) -> Self {
                Self(number)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

ids! {
    /// A node's number within its cluster. It is never given to another node, even after this one is gone.
    #[derive(Serialize, Deserialize)]
    pub struct NodeId;

    /// An entry's position in the Raft log.
    pub(crate) struct LogIndex;

    /// A lease's id. It may be granted again once the lease has ended.
    pub(crate) struct LeaseId;

    /// An access token's id. For a stored token it is the timestamp of its creation, so it is never used again.
    pub(crate) struct TokenId;
}

impl LeaseId {
    /// What a key has if it goes with no lease.
    pub const NONE: Self = Self(0);
}

impl TokenId {
    /// The caller where no token is checked. In the log it also stands for the root token, which is not stored.
    pub const ANYONE: Self = Self(0);
    pub const ROOT: Self = Self(1);
}

impl LogIndex {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}
