//! What the node's connection tracking knows of a connection.

use napi_derive::napi;
use socket2::SockRef;
use std::os::fd::BorrowedFd;

#[napi(object)]
pub struct Destination {
    pub address: String,
    pub port: u16,
}

/// What the peer of an accepted TCP socket dialled, before any DNAT. None if the connection is not tracked.
#[napi(catch_unwind)]
pub fn original_destination(fd: i32) -> Option<Destination> {
    // SAFETY: JavaScript owns the descriptor, and cannot close it during this call.
    let fd = unsafe { BorrowedFd::borrow_raw(fd) };
    let socket = SockRef::from(&fd);
    // A dual-stack socket is tracked in the family of its peer.
    let from_ipv4 = socket.peer_addr().ok()?.as_socket()?.ip().to_canonical().is_ipv4();
    let original = if from_ipv4 { socket.original_dst_v4() } else { socket.original_dst_v6() };
    let destination = original.ok()?.as_socket()?;
    Some(Destination { address: destination.ip().to_string(), port: destination.port() })
}
