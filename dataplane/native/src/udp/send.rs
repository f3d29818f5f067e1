//! sendmmsg, with GSO where it works.

use super::{Control, Route};
use crate::sys::check;
use socket2::SockAddr;
use std::io;
use std::net::IpAddr;
use std::ops::Range;
use std::os::fd::RawFd;

/// Every kernel with GSO takes this many segments in one call.
pub const MAX_SEGMENTS: usize = 64;
pub const MAX_RUN_BYTES: usize = 65_000;

/// Packets of one size (the last may be shorter) with the same header, sent as one.
struct Run {
    route: Option<Route>,
    ipv6: bool,
    tos: u8,
    segment: usize,
    bytes: usize,
    slices: Range<usize>,
}

impl Run {
    fn packets(&self) -> usize {
        self.bytes.div_ceil(self.segment.max(1)).max(1)
    }
}

#[derive(Default)]
pub struct Outcome {
    pub too_large: usize,
    pub failed: usize,
    /// An ICMP error that the kernel reported in place of sending.
    pub unreachable: Option<io::Error>,
    pub offload_broken: bool,
}

pub fn is_unreachable(error: &io::Error) -> bool {
    use libc::{EACCES, ECONNREFUSED, EHOSTDOWN, EHOSTUNREACH, ENETUNREACH, ENONET, ENOPROTOOPT};
    let codes = [ECONNREFUSED, EHOSTUNREACH, ENETUNREACH, EHOSTDOWN, ENONET, EACCES, ENOPROTOOPT];
    error.raw_os_error().is_some_and(|code| codes.contains(&code))
}

/// Vectors kept from one batch to the next.
#[derive(Default)]
pub struct Sender {
    pub offload: bool,
    runs: Vec<Run>,
    slices: Vec<libc::iovec>,
    names: Vec<Option<SockAddr>>,
    controls: Vec<Control>,
    headers: Vec<libc::mmsghdr>,
}

/// Packets for one socket, borrowed until they are sent.
pub struct Batch<'a> {
    sender: &'a mut Sender,
}

impl Sender {
    pub fn batch(&mut self) -> Batch<'_> {
        self.runs.clear();
        self.slices.clear();
        Batch { sender: self }
    }

    fn prepare(&mut self) {
        self.names.clear();
        self.names.extend(self.runs.iter().map(|run| run.route.map(|route| route.remote.into())));
        self.controls.resize(self.runs.len(), Control([0; 128]));
        self.headers.clear();
        for ((run, name), control) in self.runs.iter().zip(&self.names).zip(&mut self.controls) {
            // SAFETY: zero is a valid mmsghdr.
            let mut message: libc::mmsghdr = unsafe { std::mem::zeroed() };
            let header = &mut message.msg_hdr;
            if let Some(name) = name {
                (header.msg_name, header.msg_namelen) = (name.as_ptr().cast_mut().cast(), name.len());
            }
            header.msg_iov = self.slices[run.slices.clone()].as_mut_ptr();
            header.msg_iovlen = run.slices.len() as _;
            header.msg_controllen = write_control(control, run) as _;
            header.msg_control = (&raw mut *control).cast();
            self.headers.push(message);
        }
    }

    /// Sends a run that GSO refused, a packet at a time. Returns how many went.
    fn send_singly(&self, fd: RawFd, index: usize, outcome: &mut Outcome) -> usize {
        let run = &self.runs[index];
        let mut control = Control([0; 128]);
        let mut header = self.headers[index].msg_hdr;
        let single = Run { bytes: run.segment, slices: 0..0, ..*run };
        header.msg_controllen = write_control(&mut control, &single) as _;
        header.msg_control = (&raw mut control).cast();
        header.msg_iovlen = 1;
        let mut sent = 0;
        for slice in &self.slices[run.slices.clone()] {
            for offset in (0..slice.iov_len).step_by(run.segment) {
                let iov_len = run.segment.min(slice.iov_len - offset);
                let mut packet = libc::iovec { iov_base: slice.iov_base.wrapping_byte_add(offset), iov_len };
                header.msg_iov = &raw mut packet;
                // SAFETY: the packet lies within a slice that the batch borrows.
                match check(unsafe { libc::sendmsg(fd, &header, 0) } as i32) {
                    Ok(_) => sent += 1,
                    Err(error) => outcome.record(error, 1),
                }
            }
        }
        sent
    }
}

impl Outcome {
    fn record(&mut self, error: io::Error, packets: usize) {
        if error.raw_os_error() == Some(libc::EMSGSIZE) {
            self.too_large += packets;
            return;
        }
        self.failed += packets;
        if is_unreachable(&error) {
            self.unreachable = Some(error);
        }
    }
}

impl<'a> Batch<'a> {
    /// Adds packets of `segment` bytes each, joining them to the run before where GSO allows. `route` is
    /// None on a connected socket; `ipv6` is the family on the wire.
    pub fn push(&mut self, route: Option<Route>, ipv6: bool, tos: u8, bytes: &'a [u8], segment: usize) {
        let Sender { runs, slices, offload, .. } = &mut *self.sender;
        slices.push(libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() });
        if let Some(run) = runs.last_mut().filter(|_| *offload && !bytes.is_empty())
            && (run.route, run.tos) == (route, tos)
            && (segment == run.segment || bytes.len() == segment && segment < run.segment)
            && run.bytes % run.segment == 0
            && run.bytes + bytes.len() <= MAX_RUN_BYTES.min(MAX_SEGMENTS * run.segment)
        {
            run.bytes += bytes.len();
            run.slices.end += 1;
            return;
        }
        runs.push(Run {
            route,
            ipv6,
            tos,
            segment,
            bytes: bytes.len(),
            slices: slices.len() - 1..slices.len(),
        });
    }

    /// What the socket has no room for is dropped, as a router would drop it.
    pub fn send(self, fd: RawFd) -> Outcome {
        let sender = self.sender;
        sender.prepare();
        let mut outcome = Outcome::default();
        let mut next = 0;
        while next < sender.headers.len() {
            let rest = &mut sender.headers[next..];
            // SAFETY: `prepare` pointed the headers at the sender's vectors and at the borrowed packets.
            let error = match check(unsafe { libc::sendmmsg(fd, rest.as_mut_ptr(), rest.len() as _, 0) }) {
                Ok(sent) => {
                    next += sent as usize;
                    continue;
                }
                Err(error) => error,
            };
            let packets = sender.runs[next].packets();
            let code = error.raw_os_error().unwrap_or(0);
            if packets > 1 && [libc::EIO, libc::EINVAL, libc::EMSGSIZE].contains(&code) {
                // The same errors mean "too large". GSO is to blame only if every packet goes without it.
                if sender.send_singly(fd, next, &mut outcome) == packets && code != libc::EMSGSIZE {
                    outcome.offload_broken |= std::mem::take(&mut sender.offload);
                }
            } else {
                outcome.record(error, packets);
            }
            next += 1;
        }
        outcome
    }
}

/// Returns the length of the control messages.
fn write_control(control: &mut Control, run: &Run) -> usize {
    fn append<T>(control: &mut Control, used: &mut usize, level: i32, name: i32, value: T) {
        // SAFETY: `used` is a sum of CMSG_SPACE, so it is aligned, and Control holds all three messages.
        unsafe {
            let header = control.0.as_mut_ptr().add(*used).cast::<libc::cmsghdr>();
            (*header).cmsg_len = libc::CMSG_LEN(size_of::<T>() as u32) as _;
            ((*header).cmsg_level, (*header).cmsg_type) = (level, name);
            libc::CMSG_DATA(header).cast::<T>().write(value);
            *used += libc::CMSG_SPACE(size_of::<T>() as u32) as usize;
        }
    }
    let mut used = 0;
    if run.bytes > run.segment {
        append(control, &mut used, libc::SOL_UDP, libc::UDP_SEGMENT, run.segment as u16);
    }
    if run.tos != 0 {
        let (level, name) =
            if run.ipv6 { (libc::IPPROTO_IPV6, libc::IPV6_TCLASS) } else { (libc::IPPROTO_IP, libc::IP_TOS) };
        append(control, &mut used, level, name, i32::from(run.tos));
    }
    match run.route.and_then(|route| route.local) {
        Some(IpAddr::V4(local)) => {
            let ipi_spec_dst = libc::in_addr { s_addr: u32::from_ne_bytes(local.octets()) };
            let info =
                libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr: libc::in_addr { s_addr: 0 } };
            append(control, &mut used, libc::IPPROTO_IP, libc::IP_PKTINFO, info);
        }
        Some(IpAddr::V6(local)) => {
            let info =
                libc::in6_pktinfo { ipi6_addr: libc::in6_addr { s6_addr: local.octets() }, ipi6_ifindex: 0 };
            append(control, &mut used, libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info);
        }
        None => {}
    }
    used
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::set_option;
    use crate::udp::receive::Receiver;
    use crate::udp::socket::{self, Purpose};
    use socket2::Socket;
    use std::os::fd::AsRawFd;

    fn pair() -> (Socket, Socket) {
        let target = socket::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        socket::set_receive_offload(&target, true);
        (socket::connect(socket::local_address(&target).unwrap(), Purpose::Plain).unwrap(), target)
    }

    fn send(sender: &mut Sender, socket: &Socket, packets: &[(u8, usize)]) -> Outcome {
        let mut batch = sender.batch();
        for &(tos, len) in packets {
            batch.push(None, false, tos, &[7; 200][..len], len);
        }
        batch.send(socket.as_raw_fd())
    }

    /// The traffic class and length of each packet, and the number of messages that they came in.
    fn received(socket: &Socket) -> (Vec<(u8, usize)>, usize) {
        let mut receiver = Receiver::new();
        let count = receiver.receive(socket.as_raw_fd(), None).unwrap();
        let messages = (0..count).map(|i| receiver.message(i));
        (messages.flat_map(|m| m.packet_lengths().map(move |len| (m.tos, len))).collect(), count)
    }

    #[test]
    fn runs_keep_every_boundary_and_codepoint() {
        let (source, target) = pair();
        let packets =
            [(0, 100), (0, 100), (0, 40), (0, 100), (2, 100), (3, 100), (3, 0), (3, 0), (3, 50), (3, 200)];
        send(&mut Sender { offload: true, ..Sender::default() }, &source, &packets);
        assert_eq!(received(&target), (packets.to_vec(), 8));
    }

    #[test]
    fn falls_back_when_the_kernel_refuses_gso() {
        let (source, target) = pair();
        // Linux refuses GSO on a socket that sends no checksums, as it does on a device that cannot.
        set_option(&source, libc::SOL_SOCKET, libc::SO_NO_CHECK, 1).unwrap();
        let mut sender = Sender { offload: true, ..Sender::default() };
        let packets = [(1, 100), (1, 100), (1, 60)];
        let outcome = send(&mut sender, &source, &packets);
        assert!(outcome.offload_broken && !sender.offload && outcome.failed == 0);
        assert_eq!(received(&target), (packets.to_vec(), 3));
    }
}
