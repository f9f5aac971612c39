//! Neap's gRPC API, and the types that its server and clients share.
//!
//! Programs should use `neap-client`, which re-exports what they need. The hidden modules here serve
//! Neap's own crates and may change in any release. The messages in [`v1`] gain fields over time, so
//! build them with `..Default::default()`.

mod error;
mod feed;
mod isolation;
pub mod limits;
mod messages;
mod range;
mod request_id;
mod timestamp;

#[doc(hidden)]
pub mod append;
#[doc(hidden)]
pub mod backup;
#[doc(hidden)]
pub mod buffer;
#[doc(hidden)]
pub mod check;
#[doc(hidden)]
pub mod counter;
#[cfg(feature = "json")]
#[doc(hidden)]
pub mod json;
#[doc(hidden)]
pub mod lock;
#[doc(hidden)]
pub mod net;
#[doc(hidden)]
pub mod pending;
#[doc(hidden)]
pub mod secret;
#[doc(hidden)]
pub mod text;

pub use error::{Error, ErrorKind, Result};
pub use isolation::Isolation;
#[doc(hidden)]
pub use messages::whole_ms;
pub use range::KeyRange;
pub use request_id::RequestId;
pub use timestamp::Timestamp;

/// The messages and services of the package `neap.v1`.
pub mod v1 {
    tonic::include_proto!("neap.v1");

    /// The package's encoded `FileDescriptorSet`, comments included.
    pub const DESCRIPTOR: &[u8] = tonic::include_file_descriptor_set!("descriptor");
}
