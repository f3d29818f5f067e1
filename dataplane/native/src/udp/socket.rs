//! Opening UDP sockets.

use super::steering::{self, Banks};
use crate::sys::set_option;
use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET};
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};

/// Every connection of a worker shares the QUIC socket.
const QUIC_BUFFER: i32 = 8 << 20;
/// A ceiling, not a reservation: some milliseconds of a fast flow.
const PLAIN_BUFFER: i32 = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Quic,
    Plain,
}

fn open(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    Ok(socket)
}

/// Binds `count` sockets to one port. `::` serves both families, or IPv4 on a kernel without IPv6.
pub fn bind_shared(mut address: SocketAddr, kind: Type, count: u32) -> io::Result<Vec<Socket>> {
    if address.ip().is_unspecified() && open(address, kind).is_err() {
        address.set_ip(Ipv4Addr::UNSPECIFIED.into());
    }
    let bind = |address: SocketAddr, shared: bool| {
        let socket = open(address, kind)?;
        socket.set_reuse_address(kind == Type::STREAM)?;
        socket.set_reuse_port(shared)?;
        socket.bind(&address.into())?;
        io::Result::Ok(socket)
    };
    // SO_REUSEPORT alone would let a second proxy take half of the first one's clients without an error. So the
    // first socket asks for it only once it has the port to itself.
    let first = bind(address, false)?;
    first.set_reuse_port(count > 1)?;
    let address = local_address(&first)?;
    std::iter::once(Ok(first)).chain((1..count).map(|_| bind(address, true))).collect()
}

pub fn local_address(socket: &Socket) -> io::Result<SocketAddr> {
    socket.local_addr()?.as_socket().ok_or_else(|| io::Error::other("not an IP socket"))
}

/// In each bank, one socket for each worker. Until `steering::steer` says otherwise, the first bank gets all.
pub fn bind_quic(address: SocketAddr, workers: u32, banks: u32) -> io::Result<Vec<Socket>> {
    let sockets = bind_shared(address, Type::DGRAM, workers * banks)?;
    if sockets.len() > 1 {
        steering::steer(&sockets[0], &Banks { workers, active: 0, others: 0, settling: 0 })?;
    }
    for socket in &sockets {
        configure(socket, socket.domain()?, Purpose::Quic)?;
        ask_for_local_address(socket)?;
    }
    Ok(sockets)
}

pub fn bind(address: SocketAddr) -> io::Result<Socket> {
    let socket = open(address, Type::DGRAM)?;
    configure(&socket, Domain::for_address(address), Purpose::Plain)?;
    ask_for_local_address(&socket)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

pub fn connect(address: SocketAddr, purpose: Purpose) -> io::Result<Socket> {
    let socket = open(address, Type::DGRAM)?;
    configure(&socket, Domain::for_address(address), purpose)?;
    socket.connect(&address.into())?;
    Ok(socket)
}

pub fn connect_from(local: SocketAddr, remote: SocketAddr) -> io::Result<Socket> {
    let socket = open(remote, Type::DGRAM)?;
    configure(&socket, Domain::for_address(remote), Purpose::Plain)?;
    socket.bind(&local.into())?;
    socket.connect(&remote.into())?;
    // Between the two calls, anyone could send to it.
    while socket.recv(&mut [std::mem::MaybeUninit::uninit()]).is_ok() {}
    Ok(socket)
}

/// An old kernel without GRO only costs speed.
pub fn set_receive_offload(socket: &Socket, on: bool) {
    let _ = set_option(socket, libc::SOL_UDP, libc::UDP_GRO, i32::from(on));
}

fn ask_for_local_address(socket: &Socket) -> io::Result<()> {
    match socket.domain()? {
        Domain::IPV6 => set_option(socket, IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1),
        _ => set_option(socket, IPPROTO_IP, libc::IP_PKTINFO, 1),
    }
}

fn configure(socket: &Socket, domain: Domain, purpose: Purpose) -> io::Result<()> {
    // Neither kind fragments (RFC 9298 section 3.1), and QUIC finds the path's MTU by itself.
    let (discovery, buffer) = match purpose {
        Purpose::Quic => (libc::IP_PMTUDISC_PROBE, QUIC_BUFFER),
        Purpose::Plain => (libc::IP_PMTUDISC_DO, PLAIN_BUFFER),
    };
    // The IPv4 options also govern the IPv4 packets of a dual-stack socket.
    set_option(socket, IPPROTO_IP, libc::IP_MTU_DISCOVER, discovery)?;
    set_option(socket, IPPROTO_IP, libc::IP_RECVTOS, 1)?;
    if domain == Domain::IPV6 {
        set_option(socket, IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, discovery)?;
        set_option(socket, IPPROTO_IPV6, libc::IPV6_DONTFRAG, 1)?;
        set_option(socket, IPPROTO_IPV6, libc::IPV6_RECVTCLASS, 1)?;
    }
    for (forced, capped) in [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
    {
        // Going past the machine's maximum takes NET_ADMIN.
        set_option(socket, SOL_SOCKET, forced, buffer)
            .or_else(|_| set_option(socket, SOL_SOCKET, capped, buffer))?;
    }
    Ok(())
}
