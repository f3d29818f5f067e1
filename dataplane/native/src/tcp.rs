//! What Node's TCP sockets do not offer: a port shared by threads, and a view of the send queue and its control.

use crate::sys::{check, set_option};
use crate::tables::TcpColumn;
use crate::udp::socket::bind_shared;
use socket2::{Domain, SockRef, Socket, Type};
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, RawFd};
use std::sync::LazyLock;

const BACKLOG: i32 = 4096;

pub fn listen(address: SocketAddr, count: u32) -> io::Result<Vec<Socket>> {
    let sockets = bind_shared(address, Type::STREAM, count)?;
    sockets.iter().try_for_each(|socket| socket.listen(BACKLOG))?;
    Ok(sockets)
}

pub fn limit_unsent(fd: RawFd, bytes: i32) -> io::Result<()> {
    set_option(&fd, libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, bytes)
}

/// Makes CUBIC forget its past losses, so that its window grows by 5% a round until the next. The kernel does
/// that only on a change of algorithm. BBR needs no such help, and any other is left as it is.
pub fn restart_cubic(socket: &impl AsFd) -> io::Result<()> {
    fn leave_and_return(socket: &Socket) -> io::Result<()> {
        socket.set_tcp_congestion(b"reno")?;
        socket.set_tcp_congestion(b"cubic")
    }
    // A route can give a connection an algorithm that this process may not choose again.
    static ALLOWED: LazyLock<bool> = LazyLock::new(|| {
        Socket::new(Domain::IPV4, Type::STREAM, None).and_then(|trial| leave_and_return(&trial)).is_ok()
    });
    let socket = SockRef::from(socket);
    if socket.tcp_congestion()?.starts_with(b"cubic\0") && *ALLOWED {
        leave_and_return(&socket)?;
    }
    Ok(())
}

pub fn state(fd: RawFd) -> io::Result<[f64; TcpColumn::Width as usize]> {
    // Indexes of 32-bit words in the kernel's `struct tcp_info`, which is longer than glibc's.
    const MSS: usize = 4;
    const UNACKED: usize = 6;
    const PATH_MTU: usize = 15;
    const RTT: usize = 17;
    const RTT_DEVIATION: usize = 18;
    const CWND: usize = 20;
    const TOTAL_RETRANS: usize = 25;
    const BYTES_ACKED: usize = 30;
    const NOTSENT_BYTES: usize = 36;
    const MIN_RTT: usize = 37;
    const DATA_SEGS_OUT: usize = 39;
    const RECEIVED_OUT_OF_ORDER: usize = 56;
    const PEER_WINDOW: usize = 57;
    let mut info = [0u32; PEER_WINDOW + 1];
    // Linux before 5.4 leaves it as it is.
    info[PEER_WINDOW] = u32::MAX;
    let mut size = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the pointer and the size describe `info`.
    check(unsafe {
        libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, info.as_mut_ptr().cast(), &mut size)
    })?;
    let info = info.map(f64::from);
    let mut state = [0.0; TcpColumn::Width as usize];
    state[TcpColumn::Unsent as usize] = info[NOTSENT_BYTES];
    state[TcpColumn::Unacked as usize] = info[UNACKED] * info[MSS];
    state[TcpColumn::CongestionWindow as usize] = info[CWND] * info[MSS];
    state[TcpColumn::Rtt as usize] = info[RTT];
    state[TcpColumn::MinRtt as usize] = info[MIN_RTT];
    state[TcpColumn::RttDeviation as usize] = info[RTT_DEVIATION];
    state[TcpColumn::PathMtu as usize] = info[PATH_MTU];
    state[TcpColumn::Sent as usize] = info[DATA_SEGS_OUT];
    state[TcpColumn::Retransmitted as usize] = info[TOTAL_RETRANS];
    state[TcpColumn::OutOfOrder as usize] = info[RECEIVED_OUT_OF_ORDER];
    let peer_is_full = info[NOTSENT_BYTES] > 0.0 && (info[UNACKED] + 1.0) * info[MSS] > info[PEER_WINDOW];
    state[TcpColumn::PeerIsFull as usize] = u8::from(peer_is_full).into();
    // 64 bits, with the low word first on amd64 and arm64.
    state[TcpColumn::Acked as usize] = info[BYTES_ACKED] + info[BYTES_ACKED + 1] * 2f64.powi(32);
    let mut outstanding: libc::c_int = 0;
    // SAFETY: the call writes one int.
    check(unsafe { libc::ioctl(fd, libc::TIOCOUTQ, &mut outstanding) })?;
    state[TcpColumn::Outstanding as usize] = outstanding.into();
    Ok(state)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_leaves_a_socket_with_the_algorithm_that_it_had() {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        for name in ["reno", "cubic", "bbr"] {
            // A kernel may lack the last two, or keep them for root.
            let _ = socket.set_tcp_congestion(name.as_bytes());
            let before = socket.tcp_congestion().unwrap();
            restart_cubic(&socket).unwrap();
            assert_eq!(socket.tcp_congestion().unwrap(), before);
        }
    }
}
