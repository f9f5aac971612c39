//! Format 1, which kept every version in one ordered table of the engine.
//!
//! A data directory in it is migrated. Nothing else knows of it.

#[cfg(test)]
pub(super) mod downgrade;
mod keys;
mod migrate;

pub(crate) use self::migrate::{migrate, read_meta, stored_bytes};
