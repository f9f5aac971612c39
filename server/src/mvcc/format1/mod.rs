//! Format 1, which kept every version in one ordered table of the engine.
//!
//! A data directory in it is migrated. While a cluster is being upgraded, copies of the state also travel in
//! it, in both directions. Nothing else knows of it.

mod export;
mod keys;
mod migrate;

pub(crate) use self::{
    export::Export,
    migrate::{migrate, read_meta, stored_bytes},
};
