//! recvmmsg into scratch memory that all of a thread's sockets share.

use super::{Control, Route};
use crate::sys::check;
use std::io;
use std::mem::zeroed;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::RawFd;

pub const MESSAGES: usize = 32;
/// GRO can join packets up to the largest datagram. The 21 extra cache lines keep the starts of the messages
/// from competing for the same sets of the cache.
const MESSAGE_BYTES: usize = 65_536 + 21 * 64;

/// One packet, or several that GRO joined, which then share their route and traffic class.
#[derive(Clone, Copy)]
pub struct Message {
    pub route: Route,
    pub tos: u8,
    pub len: usize,
    pub segment: usize,
}

impl Message {
    pub fn packet_lengths(self) -> impl Iterator<Item = usize> {
        // An empty datagram is a packet too.
        let starts = (0..self.len.max(1)).step_by(self.segment.max(1));
        starts.map(move |start| self.segment.min(self.len - start))
    }
}

struct Slots {
    headers: [libc::mmsghdr; MESSAGES],
    slices: [libc::iovec; MESSAGES],
    names: [libc::sockaddr_in6; MESSAGES],
    controls: [Control; MESSAGES],
}

pub struct Receiver {
    bytes: Vec<u8>,
    slots: Box<Slots>,
    /// How many headers the kernel has written to since they were set.
    used: usize,
    packets: usize,
}

impl Receiver {
    pub fn new() -> Self {
        // SAFETY: all of these are plain C structures, for which zero is valid.
        Self {
            bytes: vec![0; MESSAGES * MESSAGE_BYTES],
            slots: Box::new(unsafe { zeroed() }),
            used: MESSAGES,
            packets: 0,
        }
    }

    /// For readers of other devices. It holds the largest packet.
    pub fn scratch(&mut self) -> &mut [u8] {
        &mut self.bytes[..2 * MESSAGE_BYTES]
    }

    /// Returns how many messages `message` can now give; 0 if none waits. With `first`, the bytes of the
    /// first one go there, which saves a copy.
    pub fn receive(&mut self, fd: RawFd, first: Option<&mut [u8]>) -> io::Result<usize> {
        let Slots { headers, slices, names, controls } = &mut *self.slots;
        for (i, bytes) in self.bytes.chunks_mut(MESSAGE_BYTES).enumerate().take(self.used) {
            slices[i] = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
            let header = &mut headers[i].msg_hdr;
            header.msg_name = (&raw mut names[i]).cast();
            header.msg_namelen = size_of::<libc::sockaddr_in6>() as _;
            header.msg_iov = &raw mut slices[i];
            header.msg_iovlen = 1;
            header.msg_control = (&raw mut controls[i]).cast();
            header.msg_controllen = size_of::<Control>() as _;
        }
        let first = first.unwrap_or(&mut self.bytes[..MESSAGE_BYTES]);
        slices[0] = libc::iovec { iov_base: first.as_mut_ptr().cast(), iov_len: first.len() };
        self.used = 0;
        // SAFETY: every header points into `first`, or into heap memory that `self` owns and never moves.
        match check(unsafe {
            libc::recvmmsg(fd, headers.as_mut_ptr(), MESSAGES as _, 0, std::ptr::null_mut())
        }) {
            Ok(count) => self.used = count as usize,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        Ok(self.used)
    }

    /// The length of this message and of those that follow it from the same sender.
    pub fn run_bytes(&self, index: usize) -> usize {
        let Slots { headers, names, .. } = &*self.slots;
        let sender = socket_address(&names[index]);
        let run = (index..self.used).take_while(|&next| socket_address(&names[next]) == sender);
        run.map(|next| headers[next].msg_len as usize).sum()
    }

    pub fn bytes(&self, index: usize) -> &[u8] {
        &self.bytes[index * MESSAGE_BYTES..][..self.slots.headers[index].msg_len as usize]
    }

    /// How many packets `message` has described since the last call.
    pub fn take_packet_count(&mut self) -> usize {
        std::mem::take(&mut self.packets)
    }

    pub fn message(&mut self, index: usize) -> Message {
        let header = &self.slots.headers[index];
        let len = header.msg_len as usize;
        let route = Route { remote: socket_address(&self.slots.names[index]), local: None };
        let mut message = Message { route, tos: 0, len, segment: len };
        // SAFETY: the kernel wrote these control messages, and each is read as the type that its name promises.
        unsafe {
            let mut next = libc::CMSG_FIRSTHDR(&header.msg_hdr);
            while let Some(control) = next.as_ref() {
                let data = libc::CMSG_DATA(control);
                match (control.cmsg_level, control.cmsg_type) {
                    (libc::IPPROTO_IP, libc::IP_TOS) => message.tos = *data,
                    (libc::IPPROTO_IPV6, libc::IPV6_TCLASS) => message.tos = *data.cast::<i32>() as u8,
                    (libc::SOL_UDP, libc::UDP_GRO) => message.segment = *data.cast::<i32>() as usize,
                    (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                        let address = (*data.cast::<libc::in_pktinfo>()).ipi_addr.s_addr;
                        message.route.local = Some(IpAddr::from(address.to_ne_bytes()));
                    }
                    (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                        message.route.local =
                            Some((*data.cast::<libc::in6_pktinfo>()).ipi6_addr.s6_addr.into());
                    }
                    _ => {}
                }
                next = libc::CMSG_NXTHDR(&header.msg_hdr, control);
            }
        }
        self.packets += len.div_ceil(message.segment.max(1)).max(1);
        message
    }
}

fn socket_address(name: &libc::sockaddr_in6) -> SocketAddr {
    let port = u16::from_be(name.sin6_port);
    if i32::from(name.sin6_family) == libc::AF_INET {
        // A sockaddr_in has its address where a sockaddr_in6 has its flow label.
        return (Ipv4Addr::from(name.sin6_flowinfo.to_ne_bytes()), port).into();
    }
    SocketAddrV6::new(Ipv6Addr::from(name.sin6_addr.s6_addr), port, 0, name.sin6_scope_id).into()
}
