//! TCP connections for HTTP/2, between clients and nodes and among nodes.
//!
//! A connection is judged by its bytes, so that a slow link is not taken for a dead one. HTTP/2's own keepalive
//! cannot tell them apart, since its ping waits behind the data. It is used only to make an idle peer speak.

mod dialer;
mod monitored;
mod sockets;

use std::time::Duration;

pub use self::{
    dialer::Dialer,
    monitored::Monitored,
    sockets::{Connection, Io, Listener, Net, net, simulate},
};

/// For HTTP/2's keepalive, which must never be what ends a connection.
pub const PING_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

/// The largest flow-control window that HTTP/2 allows.
///
/// With this as a connection's window, only the streams' own windows hold a sender back, so an unread stream delays
/// no other. h2 also ends a connection whose unread frames, at 256 bytes each, come to half of that window.
pub const WINDOW_BYTES_MAX: u32 = (1 << 31) - 1;
