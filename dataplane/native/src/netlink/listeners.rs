//! The ports on which this machine waits for anyone.

use super::dump;
use netlink_packet_sock_diag::SockDiagMessage as Message;
use netlink_packet_sock_diag::constants::{AF_INET, AF_INET6, IPPROTO_TCP, IPPROTO_UDP};
use netlink_packet_sock_diag::inet::{ExtensionFlags, InetRequest, SocketId, StateFlags};
use netlink_sys::protocols::NETLINK_SOCK_DIAG;
use std::io;

fn open_port(answer: Message) -> Option<u16> {
    let Message::InetResponse(socket) = answer else { return None };
    let id = socket.header.socket_id;
    (!id.source_address.is_loopback()).then_some(id.source_port)
}

/// Those of listening TCP sockets and of unconnected UDP sockets, unless they are bound to loopback. SCTP is
/// not asked for, because the question would load its module.
pub fn ports() -> io::Result<Vec<u16>> {
    let mut ports = Vec::new();
    for (family, socket_id) in [(AF_INET, SocketId::new_v4()), (AF_INET6, SocketId::new_v6())] {
        for (protocol, states) in [(IPPROTO_TCP, StateFlags::LISTEN), (IPPROTO_UDP, StateFlags::CLOSE)] {
            let (extensions, socket_id) = (ExtensionFlags::empty(), socket_id.clone());
            let request =
                Message::InetRequest(InetRequest { family, protocol, extensions, states, socket_id });
            match dump(NETLINK_SOCK_DIAG, request, open_port) {
                // The kernel was built without the means to list this kind of socket.
                Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EPROTONOSUPPORT)) => {}
                result => ports.extend(result?),
            }
        }
    }
    Ok(ports)
}
