//! What a node keeps on its disk, and how that survives a crash.
//!
//! The [`data_dir`] holds the [`wal`] and the [`generations`] of the state. A generation holds an [`engine`], which
//! stores the pages of the [`btree`], and two [journals](journal). Nothing here knows what the bytes mean.

pub(crate) mod btree;
pub(crate) mod damage;
pub(crate) mod data_dir;
pub(crate) mod durable;
pub(crate) mod engine;
pub(crate) mod generations;
pub(crate) mod io_path;
pub(crate) mod journal;
pub(crate) mod wal;
