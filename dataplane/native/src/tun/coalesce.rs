//! Joins consecutive segments of one TCP flow, so that the kernel routes them once.

use super::checksum::sum;
use super::header::*;

const MAX_SEGMENTS: usize = 64;
const MAX_BYTES: usize = 65_535;

/// Where the TCP header and the payload start, for plain data that may be joined. The kernel does not
/// check a joined packet's checksum, so each segment's is checked here.
fn layout(packet: &[u8]) -> Option<(usize, usize)> {
    let len = packet.len();
    let tcp = match *packet.first().filter(|_| len > 40)? {
        0x45 if packet[9] == TCP && get16(packet, 6) == 0x4000 && usize::from(get16(packet, 2)) == len => 20,
        0x60..=0x6f if packet[6] == TCP && usize::from(get16(packet, 4)) == len - 40 => 40,
        _ => return None,
    };
    let payload = payload_start(packet, tcp).filter(|&start| start < len)?;
    let sound = packet[tcp + FLAGS] & !PSH == ACK
        && (tcp == 40 || sum(&packet[..tcp], 0) == 0xffff)
        && sum(&packet[tcp..], pseudo_header_sum(packet, len - tcp).into()) == 0xffff;
    sound.then_some((tcp, payload))
}

/// Whether all is equal but lengths, checksums, IPv4's ID, the sequence number and PSH.
fn same_headers(a: &[u8], b: &[u8], tcp: usize, payload: usize) -> bool {
    let ip = if tcp == 20 { [0..2, 6..10, 12..20] } else { [0..4, 6..8, 8..40] };
    let rest = [tcp..tcp + 4, tcp + 8..tcp + 13, tcp + 14..tcp + 16, tcp + 18..payload];
    b.len() > payload && ip.into_iter().chain(rest).all(|range| a[range.clone()] == b[range])
}

/// Takes as many packets from the front as can go as one. Returns their number and how many bytes to
/// leave off the front of each; `head` is what goes before them.
pub fn join(packets: &[&[u8]], head: &mut Vec<u8>) -> (usize, usize) {
    head.clear();
    let first = packets[0];
    let Some((tcp, payload)) = packets.get(1).and_then(|_| layout(first)) else {
        Virtio::default().write(head);
        return (1, 0);
    };
    let mut len = first.len();
    let mut count = 1;
    for pair in packets.windows(2).take(MAX_SEGMENTS - 1) {
        let (before, next) = (pair[0], pair[1]);
        let follows = before.len() == first.len()
            && before[tcp + FLAGS] & PSH == 0
            && next.len() <= first.len()
            && same_headers(first, next, tcp, payload)
            && len + next.len() - payload <= MAX_BYTES
            && get32(next, tcp + SEQUENCE)
                == get32(first, tcp + SEQUENCE).wrapping_add((len - payload) as u32)
            && layout(next).is_some();
        if !follows {
            break;
        }
        len += next.len() - payload;
        count += 1;
    }
    if count == 1 {
        Virtio::default().write(head);
        return (1, 0);
    }
    let virtio = Virtio {
        needs_checksum: true,
        gso_type: if tcp == 20 { GSO_TCP4 } else { GSO_TCP6 },
        header_len: payload,
        segment: first.len() - payload,
        checksum_start: tcp,
        checksum_offset: CHECKSUM,
    };
    virtio.write(head);
    head.extend_from_slice(&first[..payload]);
    let headers = &mut head[VIRTIO_BYTES..];
    headers[tcp + FLAGS] = packets[count - 1][tcp + FLAGS];
    set_length(headers, tcp, len);
    set16(headers, tcp + CHECKSUM, pseudo_header_sum(first, len - tcp));
    (count, payload)
}
