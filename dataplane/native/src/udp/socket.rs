//! Opening UDP sockets.

use crate::sys::set_option;
use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET};
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};

/// Every connection of a worker shares the QUIC socket.
const QUIC_BUFFER: i32 = 8 << 20;
/// A ceiling, not a reservation: some milliseconds of a fast flow.
const PLAIN_BUFFER: i32 = 1 << 20;
/// Of a connection ID's first octet: how many follow it. quic/connection_ids.rs has the layout.
pub const ID_LENGTH_BITS: u8 = 0x1f;
/// Of a connection ID's last octet.
pub const WORKER_BITS: u8 = 0x7f;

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
    // SO_REUSEPORT alone would let a second proxy take half of the first one's clients without an error.
    let address = local_address(&bind(address, false)?)?;
    (0..count).map(|_| bind(address, count > 1)).collect()
}

pub fn local_address(socket: &Socket) -> io::Result<SocketAddr> {
    socket.local_addr()?.as_socket().ok_or_else(|| io::Error::other("not an IP socket"))
}

/// One socket for each worker. The kernel hands a packet to the worker whose index, modulo their number,
/// is in the last byte of its destination connection ID, wherever the packet came from.
pub fn bind_quic(address: SocketAddr, count: u32) -> io::Result<Vec<Socket>> {
    let sockets = bind_shared(address, Type::DGRAM, count)?;
    if count > 1 {
        use libc::{BPF_A, BPF_ABS, BPF_ALU, BPF_B, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_MOD, BPF_RET};
        use libc::{BPF_ADD, BPF_AND, BPF_IND, BPF_JA, BPF_MISC, BPF_TAX};
        let step = |code: u32, jt, k| libc::sock_filter { code: code as u16, jt, jf: 0, k };
        let load = |offset| step(BPF_LD | BPF_B | BPF_ABS, 0, offset);
        let keep = |bits: u8| step(BPF_ALU | BPF_AND | BPF_K, 0, bits.into());
        let add = |offset| step(BPF_ALU | BPF_ADD | BPF_K, 0, offset);
        let mut program = [
            load(0),
            step(BPF_JMP | BPF_JSET | BPF_K, 4, 0x80),
            load(1), // a short header: the ID tells its own length
            keep(ID_LENGTH_BITS),
            add(1),
            step(BPF_JMP | BPF_JA, 0, 2),
            load(5), // a long header: the ID's length follows the version
            add(5),
            step(BPF_MISC | BPF_TAX, 0, 0),
            step(BPF_LD | BPF_B | BPF_IND, 0, 0),
            keep(WORKER_BITS),
            step(BPF_ALU | BPF_MOD | BPF_K, 0, count),
            step(BPF_RET | BPF_A, 0, 0),
        ];
        let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
        set_option(&sockets[0], SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, program)?;
    }
    for socket in &sockets {
        configure(socket, Purpose::Quic)?;
        ask_for_local_address(socket)?;
    }
    Ok(sockets)
}

pub fn bind(address: SocketAddr) -> io::Result<Socket> {
    let socket = open(address, Type::DGRAM)?;
    configure(&socket, Purpose::Plain)?;
    ask_for_local_address(&socket)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

pub fn connect(address: SocketAddr, purpose: Purpose) -> io::Result<Socket> {
    let socket = open(address, Type::DGRAM)?;
    configure(&socket, purpose)?;
    socket.connect(&address.into())?;
    Ok(socket)
}

pub fn connect_from(local: SocketAddr, remote: SocketAddr) -> io::Result<Socket> {
    let socket = open(remote, Type::DGRAM)?;
    configure(&socket, Purpose::Plain)?;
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

fn configure(socket: &Socket, purpose: Purpose) -> io::Result<()> {
    // Neither kind fragments (RFC 9298 section 3.1), and QUIC finds the path's MTU by itself.
    let (discovery, buffer) = match purpose {
        Purpose::Quic => (libc::IP_PMTUDISC_PROBE, QUIC_BUFFER),
        Purpose::Plain => (libc::IP_PMTUDISC_DO, PLAIN_BUFFER),
    };
    // The IPv4 options also govern the IPv4 packets of a dual-stack socket.
    set_option(socket, IPPROTO_IP, libc::IP_MTU_DISCOVER, discovery)?;
    set_option(socket, IPPROTO_IP, libc::IP_RECVTOS, 1)?;
    if socket.domain()? == Domain::IPV6 {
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
