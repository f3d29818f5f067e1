//! Connection tracking's entries for protocols without ports, which it knows by their addresses alone.

use super::ask;
use netlink_packet_netfilter::conntrack::{ConntrackAttribute, ConntrackMessage, IPTuple, ProtoTuple, Tuple};
use netlink_packet_netfilter::{
    NetfilterHeader, NetfilterMessage, NetfilterMessageInner, NetfilterProtoFamily,
};
use netlink_sys::protocols::NETLINK_NETFILTER;
use std::io;
use std::net::IpAddr;

/// The packets of one direction. An entry is found by either of its two.
pub struct Direction {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
}

/// No answer if there is no such entry.
fn about(
    Direction { source, destination, protocol }: Direction,
    verb: fn(Vec<ConntrackAttribute>) -> ConntrackMessage,
) -> io::Result<Vec<NetfilterMessage>> {
    let tuple = vec![
        Tuple::Ip(vec![IPTuple::SourceAddress(source), IPTuple::DestinationAddress(destination)]),
        // The tracker of GRE wants its keys in the place of ports. They are zero outside PPTP.
        Tuple::Proto(vec![
            ProtoTuple::Protocol(protocol.into()),
            ProtoTuple::SourcePort(0),
            ProtoTuple::DestinationPort(0),
        ]),
    ];
    let family = if source.is_ipv4() { NetfilterProtoFamily::IPv4 } else { NetfilterProtoFamily::IPv6 };
    let request = NetfilterMessage::new(
        NetfilterHeader::new(family, 0, 0),
        verb(vec![ConntrackAttribute::CtaTupleOrig(tuple)]),
    );
    match ask(NETLINK_NETFILTER, request, 0) {
        Err(error) if error.raw_os_error() == Some(libc::ENOENT) => Ok(Vec::new()),
        result => result,
    }
}

/// The source, before any NAT, of the packet that made the entry.
pub fn initiator(direction: Direction) -> io::Result<Option<IpAddr>> {
    let attributes =
        about(direction, ConntrackMessage::Get)?.into_iter().flat_map(|answer| match answer.inner {
            NetfilterMessageInner::Conntrack(ConntrackMessage::New(attributes)) => attributes,
            _ => Vec::new(),
        });
    for attribute in attributes {
        let ConntrackAttribute::CtaTupleOrig(parts) = attribute else { continue };
        for part in parts {
            let Tuple::Ip(addresses) = part else { continue };
            for address in addresses {
                if let IPTuple::SourceAddress(source) = address {
                    return Ok(Some(source));
                }
            }
        }
    }
    Ok(None)
}

pub fn forget(direction: Direction) -> io::Result<()> {
    about(direction, ConntrackMessage::Delete).map(drop)
}
