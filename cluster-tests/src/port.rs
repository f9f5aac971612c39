//! Loopback ports that no other test can take, even while their node is down.
//!
//! A TCP port is reserved by holding the UDP port of the same number. The kernel makes that
//! exclusive across threads and processes, and releases it however the test ends.

use std::{
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    ops::Range,
};

use tokio::net::TcpSocket;

/// Below the ports that Linux (from 32768) and macOS (from 49152) give to outgoing connections.
const NUMBERS: Range<u16> = 20_000..30_000;

/// A TCP port on 127.0.0.1, reserved until this is dropped.
pub struct Port {
    address: SocketAddr,
    _reservation: UdpSocket,
}

impl Port {
    /// Picks at random, so that a straggling client of one test is unlikely to meet the next.
    pub fn reserve() -> Self {
        NUMBERS
            .map(|_| rand::random_range(NUMBERS))
            .find_map(|number| Self::try_reserve(number).ok())
            .unwrap_or_else(|| panic!("no free loopback port in {NUMBERS:?}"))
    }

    fn try_reserve(number: u16) -> std::io::Result<Self> {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, number));
        let reservation = UdpSocket::bind(address)?;
        // The probe must not listen: a child that another thread is spawning holds a copy of it
        // for a moment, and that copy would keep the node from binding.
        let probe = TcpSocket::new_v4()?;
        probe.set_reuseaddr(true)?;
        probe.bind(address)?;
        Ok(Self { address, _reservation: reservation })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_reserved_port_can_be_listened_on_but_not_reserved_again() {
        let port = Port::reserve();
        assert!(Port::try_reserve(port.address().port()).is_err());
        TcpListener::bind(port.address()).unwrap();
    }
}
