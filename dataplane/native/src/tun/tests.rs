use super::checksum::sum;
use super::header::*;
use super::{coalesce, segment};

/// A burst as the kernel hands it over, with `len` bytes of payload.
fn burst(ipv4: bool, len: usize) -> (Virtio, Vec<u8>) {
    let mut packet = if ipv4 {
        vec![0x45, 0, 0, 0, 0, 9, 0x40, 0, 64, TCP, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2]
    } else {
        [0x60, 0, 0, 0, 0, 0, TCP, 64].into_iter().chain(1..=32).collect()
    };
    let checksum_start = packet.len();
    packet.extend([0, 80, 1, 1, 0xff, 0xff, 0xff, 0, 0, 0, 0, 1, 0x50, ACK | PSH, 1, 0, 0, 0, 0, 0]);
    packet.extend((0..len).map(|i| (i * 7) as u8));
    let gso_type = if ipv4 { GSO_TCP4 } else { GSO_TCP6 };
    (
        Virtio { gso_type, segment: 1000, checksum_start, checksum_offset: CHECKSUM, ..Virtio::default() },
        packet,
    )
}

fn split(virtio: Virtio, mut packet: Vec<u8>) -> Vec<Vec<u8>> {
    let mut packets = Vec::new();
    segment::split(virtio, &mut packet, |len, fill| {
        packets.push(vec![0; len]);
        fill(packets.last_mut().unwrap());
    });
    packets
}

fn join(packets: &[Vec<u8>]) -> (usize, Vec<u8>) {
    let mut joined = Vec::new();
    let (count, skip) = coalesce::join(&packets.iter().map(Vec::as_slice).collect::<Vec<_>>(), &mut joined);
    joined.extend(packets[..count].iter().flat_map(|packet| &packet[skip..]));
    (count, joined)
}

#[test]
fn sums_the_example_of_rfc_1071() {
    assert_eq!(sum(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7], 0), 0xddf2);
    assert_eq!(sum(&[0x12, 0x34, 0x56], 1), 0x6835);
}

#[test]
fn joining_undoes_splitting() {
    for ipv4 in [true, false] {
        let (virtio, packet) = burst(ipv4, 4321);
        let segments = split(virtio, packet);
        let (count, joined) = join(&segments);
        assert_eq!((segments.len(), count), (5, 5));
        assert_eq!(split(Virtio::read(&joined), joined[VIRTIO_BYTES..].to_vec()), segments);
    }
}

#[test]
fn joining_stops_at_a_gap_a_bad_checksum_or_another_ecn_mark() {
    let (virtio, packet) = burst(false, 5000);
    let changes: [fn(&mut Vec<Vec<u8>>); 4] =
        [|s| drop(s.remove(2)), |s| s[2][500] ^= 1, |s| s[2][1] |= 0x30, |s| s[2].truncate(30)];
    for change in changes {
        let mut segments = split(virtio, packet.clone());
        change(&mut segments);
        assert_eq!(join(&segments).0, 2);
    }
}
