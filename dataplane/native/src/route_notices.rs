//! Whether the machine's links, addresses or routes have changed. What changed is not read.

use crate::sys::check;
use socket2::{Domain, Protocol, Socket, Type};
use std::io;
use std::os::fd::{AsRawFd, RawFd};

const GROUPS: i32 = libc::RTMGRP_LINK
    | libc::RTMGRP_IPV4_IFADDR
    | libc::RTMGRP_IPV4_ROUTE
    | libc::RTMGRP_IPV6_IFADDR
    | libc::RTMGRP_IPV6_ROUTE;
/// More than the socket's buffer holds. The bound is for a kernel that writes as fast as we read.
const MOST_AT_ONCE: usize = 64;

pub fn open() -> io::Result<Socket> {
    let protocol = Some(Protocol::from(libc::NETLINK_ROUTE));
    let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM.nonblocking(), protocol)?;
    // The least that the kernel allows: an overflow says as much as a notice.
    socket.set_recv_buffer_size(0)?;
    // SAFETY: zero is a valid sockaddr_nl, and the pointer and the size describe it.
    unsafe {
        let mut address: libc::sockaddr_nl = std::mem::zeroed();
        (address.nl_family, address.nl_groups) = (libc::AF_NETLINK as _, GROUPS as _);
        check(libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _))?;
    }
    Ok(socket)
}

/// Discards the notices. Returns false only if there has been none since the last call.
pub fn take(fd: RawFd) -> bool {
    // SAFETY: the call is given no room to write to.
    let discard = || check(unsafe { libc::recv(fd, std::ptr::null_mut(), 0, 0) } as i32);
    let is_empty = |_: &usize| discard().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
    (0..MOST_AT_ONCE).find(is_empty) != Some(0)
}
