//! The headers that offload reads and rewrites.

use super::checksum::sum;

pub const VIRTIO_BYTES: usize = 10;
pub const GSO_TCP4: u8 = 1;
pub const GSO_TCP6: u8 = 4;
pub const TCP: u8 = 6;

/// Offsets in a TCP header.
pub const SEQUENCE: usize = 4;
pub const FLAGS: usize = 13;
pub const CHECKSUM: usize = 16;

pub const FIN: u8 = 0x01;
pub const PSH: u8 = 0x08;
pub const ACK: u8 = 0x10;
pub const CWR: u8 = 0x80;

/// `struct virtio_net_hdr`, which precedes every packet on the device.
#[derive(Default, Clone, Copy)]
pub struct Virtio {
    pub needs_checksum: bool,
    pub gso_type: u8,
    pub header_len: usize,
    pub segment: usize,
    pub checksum_start: usize,
    pub checksum_offset: usize,
}

impl Virtio {
    pub fn read(bytes: &[u8]) -> Self {
        let word = |at: usize| usize::from(u16::from_ne_bytes([bytes[at], bytes[at + 1]]));
        Self {
            needs_checksum: bytes[0] & 1 != 0,
            gso_type: bytes[1],
            header_len: word(2),
            segment: word(4),
            checksum_start: word(6),
            checksum_offset: word(8),
        }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend([u8::from(self.needs_checksum), self.gso_type]);
        for word in [self.header_len, self.segment, self.checksum_start, self.checksum_offset] {
            out.extend((word as u16).to_ne_bytes());
        }
    }
}

pub fn get16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

pub fn set16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

pub fn get32(bytes: &[u8], at: usize) -> u32 {
    u32::from(get16(bytes, at)) << 16 | u32::from(get16(bytes, at + 2))
}

pub fn is_ipv4(packet: &[u8]) -> bool {
    packet[0] >> 4 == 4
}

/// Where the payload of a TCP segment starts, if the packet holds its whole header.
pub fn payload_start(packet: &[u8], tcp: usize) -> Option<usize> {
    let start = tcp + usize::from(packet.get(tcp + 12)? >> 4) * 4;
    (start >= tcp + 20 && start <= packet.len()).then_some(start)
}

pub fn pseudo_header_sum(packet: &[u8], tcp_len: usize) -> u16 {
    let addresses = if is_ipv4(packet) { &packet[12..20] } else { &packet[8..40] };
    sum(addresses, u32::from(TCP) + tcp_len as u32)
}

/// Sets the IP length of a packet whose TCP header starts at `tcp`, and IPv4's header checksum.
pub fn set_length(packet: &mut [u8], tcp: usize, len: usize) {
    if is_ipv4(packet) {
        set16(packet, 2, len as u16);
        set16(packet, 10, 0);
        set16(packet, 10, !sum(&packet[..tcp], 0));
    } else {
        set16(packet, 4, (len - 40) as u16);
    }
}
