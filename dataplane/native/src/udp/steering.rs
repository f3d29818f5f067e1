//! Which of the sockets that share the QUIC port gets a packet.
//!
//! The sockets are in banks, each with one socket for each worker. A process reads one bank, so that during a
//! handover the old process and the new each get their own connections' packets. The last octet of a connection
//! ID names the bank and the worker; quic/connection_ids.rs has the layout.

use crate::sys::set_option;
use libc::{BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_B, BPF_IND, BPF_JA, BPF_JEQ, BPF_JMP, BPF_JSET};
use libc::{BPF_K, BPF_LD, BPF_MISC, BPF_MOD, BPF_RET, BPF_RSH, BPF_TAX, BPF_TXA, BPF_X, sock_filter};
use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// Of a connection ID's first octet: how many follow it.
pub const ID_LENGTH_BITS: u8 = 0x1f;
/// Of a connection ID's last octet. The two above them are the bank.
pub const WORKER_BITS: u8 = 0x3f;
pub const BANK_SHIFT: u32 = 6;
const BANKS: u32 = 4;
const LONG_HEADER: u32 = 0x80;
const PACKET_TYPE: u32 = 0x30;
const HANDSHAKE: u32 = 0x20;

/// These belong to the process, not to one worker: the main thread sets them, and every listener reads them.
static OWN_BANK: AtomicU8 = AtomicU8::new(0);
static OTHER_BANKS: AtomicU8 = AtomicU8::new(0);

/// `others` has a bit for each bank that another process reads.
pub fn set_banks(own: u8, others: u8) {
    OWN_BANK.store(own, Relaxed);
    OTHER_BANKS.store(others, Relaxed);
}

pub fn own_bank() -> u8 {
    OWN_BANK.load(Relaxed)
}

pub fn is_for_another_process(last_octet: u8) -> bool {
    OTHER_BANKS.load(Relaxed) >> (last_octet >> BANK_SHIFT) & 1 == 1
}

pub struct Banks {
    pub workers: u32,
    /// It gets new connections, and the packets of banks that nobody reads, which it answers with resets.
    pub active: u32,
    /// A bit for each of the other banks that a process reads.
    pub others: u8,
    /// Those of `others` that may have handshakes in progress, and still serve a new client.
    pub settling: u8,
}

fn step(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

/// Skips that many steps, by whether the test holds.
fn branch(test: u32, k: u32, (jt, jf): (usize, usize)) -> sock_filter {
    sock_filter { jt: jt as u8, jf: jf as u8, ..step(BPF_JMP | test, k) }
}

fn program(&Banks { workers, active, others, settling }: &Banks) -> Vec<sock_filter> {
    let load = |offset| step(BPF_LD | BPF_B | BPF_ABS, offset);
    let compute = |operation, k| step(BPF_ALU | operation | BPF_K, k);
    let (to_x, from_x) = (step(BPF_MISC | BPF_TAX, 0), step(BPF_MISC | BPF_TXA, 0));
    let skip = |steps: usize| step(BPF_JMP | BPF_JA, steps as u32);
    // From the offset of the ID's last octet in A, to that octet in A and in X.
    let last_octet = [to_x, step(BPF_LD | BPF_B | BPF_IND, 0), to_x];
    let choose_in = |bank: u32| {
        let worker = [from_x, compute(BPF_AND, WORKER_BITS.into()), compute(BPF_MOD, workers)];
        [&worker[..], &[compute(BPF_ADD, bank * workers), step(BPF_RET | BPF_A, 0)]].concat()
    };

    let among = |banks: u8| {
        let mut steps = [&last_octet[..], &[compute(BPF_RSH, BANK_SHIFT)]].concat();
        for bank in (0..BANKS).filter(|bank| banks >> bank & 1 == 1) {
            let chosen = choose_in(bank);
            steps.push(branch(BPF_JEQ | BPF_K, bank, (0, chosen.len())));
            steps.extend(chosen);
        }
        [steps, choose_in(active)].concat()
    };

    // In a long header, the ID's length follows the version. In a short one, the ID tells its own.
    let end_of_long = [load(5), compute(BPF_ADD, 5)];
    let end_of_short = [load(1), compute(BPF_AND, ID_LENGTH_BITS.into()), compute(BPF_ADD, 1)];
    // A client's first packets have an ID that it chose at random. Its later Initial packets have ours, which can
    // be told only by the length that it states. One random ID in 32 passes for ours, so only a settling bank
    // gets such packets: one that drains would greet the client with GOAWAY.
    let new_client = [&end_of_long[..], &last_octet, &choose_in(active)].concat();
    let states_length =
        [load(6), compute(BPF_AND, ID_LENGTH_BITS.into()), compute(BPF_ADD, 1), to_x, load(5)];
    let if_ours = [branch(BPF_JEQ | BPF_X, 0, (new_client.len(), 0))];
    let unsure = match settling {
        0 => new_client,
        _ => [&states_length[..], &if_ours, &new_client, &end_of_long, &among(settling)].concat(),
    };
    let handshake = [compute(BPF_AND, PACKET_TYPE), branch(BPF_JEQ | BPF_K, HANDSHAKE, (unsure.len(), 0))];
    let long = [&handshake[..], &unsure, &end_of_long, &[skip(end_of_short.len())]].concat();
    let form = [load(0), branch(BPF_JSET | BPF_K, LONG_HEADER, (0, long.len()))];
    [&form[..], &long, &end_of_short, &among(others)].concat()
}

/// Replaces the kernel's program for all the sockets that share a port with this one.
pub fn steer(socket: &impl AsRawFd, banks: &Banks) -> io::Result<()> {
    let mut steps = program(banks);
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    set_option(socket, libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, program)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::udp::socket::{bind_quic, local_address};
    use std::net::UdpSocket;

    /// The index of the socket that the kernel gives each packet to, of four banks with two workers.
    fn takers(banks: &Banks, packets: &[Vec<u8>]) -> Vec<usize> {
        let sockets = bind_quic("127.0.0.1:0".parse().unwrap(), 2, 4).unwrap();
        steer(&sockets[0], banks).unwrap();
        let client = UdpSocket::bind("127.0.0.1:0").unwrap();
        let taker = |packet: &Vec<u8>| {
            client.send_to(packet, local_address(&sockets[0]).unwrap()).unwrap();
            let watch = |socket: &socket2::Socket| libc::pollfd {
                fd: socket.as_raw_fd(),
                events: libc::POLLIN,
                revents: 0,
            };
            let mut watched: Vec<_> = sockets.iter().map(watch).collect();
            // SAFETY: the pointer and the count describe `watched`.
            unsafe { libc::poll(watched.as_mut_ptr(), watched.len() as _, 5000) };
            let index = watched.iter().position(|each| each.revents != 0).unwrap();
            sockets[index].recv(&mut [std::mem::MaybeUninit::uninit()]).unwrap();
            index
        };
        packets.iter().map(taker).collect()
    }

    fn id(first: u8, bank: u8, worker: u8) -> [u8; 8] {
        [first, 1, 2, 3, 4, 5, 6, bank << BANK_SHIFT | worker]
    }

    fn long(first_byte: u8, id: [u8; 8]) -> Vec<u8> {
        [&[first_byte, 0, 0, 0, 1, 8][..], &id, &[0; 20]].concat()
    }

    #[test]
    fn a_packet_reaches_its_own_bank_or_else_the_active_one() {
        let short = |bank, worker| [&[0x40][..], &id(0xe7, bank, worker), &[0; 20]].concat();
        let packets = [short(0, 1), short(1, 4), short(2, 3), short(3, 0), long(0xe0, id(0xe7, 0, 0))];
        let banks = Banks { workers: 2, active: 2, others: 0b0011, settling: 0 };
        assert_eq!(takers(&banks, &packets), [1, 2, 5, 4, 0]);
    }

    #[test]
    fn an_initial_packet_stays_with_the_old_bank_only_while_it_settles_and_only_with_our_id() {
        let packets = [long(0xc0, id(0xe7, 0, 1)), long(0xc0, id(0x55, 0, 1))];
        let banks = Banks { workers: 2, active: 1, others: 0b0001, settling: 0b0001 };
        assert_eq!(takers(&banks, &packets), [1, 3]);
        assert_eq!(takers(&Banks { settling: 0, ..banks }, &packets), [3, 3]);
    }

    #[test]
    fn a_bank_that_drains_gets_no_initial_packet_while_another_settles() {
        let packets = [0xc0, 0xe0].map(|kind| [0, 1, 2].map(|bank| long(kind, id(0xe7, bank, 1)))).concat();
        let banks = Banks { workers: 2, active: 3, others: 0b0111, settling: 0b0100 };
        assert_eq!(takers(&banks, &packets), [7, 7, 5, 1, 3, 5]);
    }
}
