//! Packets that name their peer, for one socket that talks to many. The peer precedes each payload, in both
//! directions: a byte for the IP version, the address, and the port in network order.

use super::Route;
use std::net::{IpAddr, SocketAddr};

/// The local addresses that such a socket sends from and receives at. The first of each family counts.
pub struct LocalAddresses(pub Vec<IpAddr>);

impl LocalAddresses {
    fn toward(&self, peer: IpAddr) -> Option<IpAddr> {
        self.0.iter().copied().find(|local| local.is_ipv6() == peer.is_ipv6())
    }

    /// The sender of a received packet. None if the packet was for another address of this machine.
    pub fn sender(&self, route: Route) -> Option<SocketAddr> {
        let peer = route.remote.ip().to_canonical();
        (self.toward(peer)? == route.local?.to_canonical()).then(|| (peer, route.remote.port()).into())
    }

    /// Splits a packet to send. None if its peer is cut short, or is of a family that has no local address.
    pub fn route<'a>(&self, packet: &'a [u8]) -> Option<(Route, &'a [u8])> {
        let (peer, rest) = match packet.split_first()? {
            (4, rest) => rest.split_first_chunk::<4>().map(|(bytes, rest)| (IpAddr::from(*bytes), rest))?,
            (6, rest) => rest.split_first_chunk::<16>().map(|(bytes, rest)| (IpAddr::from(*bytes), rest))?,
            _ => return None,
        };
        let (port, payload) = rest.split_first_chunk::<2>()?;
        let remote = (peer, u16::from_be_bytes(*port)).into();
        Some((Route { remote, local: Some(self.toward(peer)?) }, payload))
    }
}

pub fn peer_length(peer: SocketAddr) -> usize {
    if peer.is_ipv6() { 19 } else { 7 }
}

/// `out` has `peer_length` bytes.
pub fn write_peer(peer: SocketAddr, out: &mut [u8]) {
    let port_at = out.len() - 2;
    out[0] = if peer.is_ipv6() { 6 } else { 4 };
    match peer.ip() {
        IpAddr::V4(address) => out[1..port_at].copy_from_slice(&address.octets()),
        IpAddr::V6(address) => out[1..port_at].copy_from_slice(&address.octets()),
    }
    out[port_at..].copy_from_slice(&peer.port().to_be_bytes());
}
