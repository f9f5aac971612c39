//! What a node stands on, made breakable: its network, its clock and its disk.
//!
//! Each part touches only what the test made. None knows of Neap.

mod clock;
mod network;
mod proxy;
mod volume;

pub(crate) use clock::FakeClock;
pub use network::Network;
pub use proxy::Proxy;
pub(crate) use volume::Volume;
