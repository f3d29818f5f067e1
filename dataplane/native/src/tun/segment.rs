//! Does what the kernel left to the device: checksums, and cutting a TCP burst into segments.

use super::checksum::sum;
use super::header::*;

/// The tables of a batch have room for bursts of at most this many segments. A 64 KiB burst stays below
/// it at the least segment size that Linux allows.
const MAX_SEGMENTS: usize = 2048;

/// Calls `emit` with the length of each packet and a function that writes it. A malformed burst is dropped.
pub fn split(virtio: Virtio, packet: &mut [u8], mut emit: impl FnMut(usize, &dyn Fn(&mut [u8]))) {
    let start = virtio.checksum_start;
    if virtio.gso_type == 0 {
        if virtio.needs_checksum {
            let field = start + virtio.checksum_offset;
            if field + 2 > packet.len() {
                return;
            }
            // The field holds the pseudo-header's sum. To UDP a result of 0 would mean "no checksum".
            let checksum = !sum(&packet[start..], 0);
            set16(packet, field, if checksum == 0 { 0xffff } else { checksum });
        }
        return emit(packet.len(), &|out| out.copy_from_slice(packet));
    }
    let Some(payload_start) = payload_start(packet, start) else { return };
    let (headers, payload) = packet.split_at(payload_start);
    if virtio.segment == 0 || payload.len() > virtio.segment * MAX_SEGMENTS {
        return;
    }
    let last = payload.len().saturating_sub(1) / virtio.segment;
    for (index, chunk) in payload.chunks(virtio.segment).enumerate() {
        emit(headers.len() + chunk.len(), &|out| {
            out[..payload_start].copy_from_slice(headers);
            out[payload_start..].copy_from_slice(chunk);
            if is_ipv4(out) {
                set16(out, 4, get16(headers, 4).wrapping_add(index as u16));
            }
            set_length(out, start, out.len());
            let pseudo_header = pseudo_header_sum(out, out.len() - start);
            let tcp = &mut out[start..];
            let sequence = get32(tcp, SEQUENCE).wrapping_add((index * virtio.segment) as u32);
            tcp[SEQUENCE..SEQUENCE + 4].copy_from_slice(&sequence.to_be_bytes());
            tcp[FLAGS] &= !(if index < last { FIN | PSH } else { 0 } | if index > 0 { CWR } else { 0 });
            set16(tcp, CHECKSUM, 0);
            set16(tcp, CHECKSUM, !sum(tcp, pseudo_header.into()));
        });
    }
}
