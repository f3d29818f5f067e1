//! How much the scheduler may hand to a connection. What waits inside QUIC waits in order of arrival, so
//! it gets only what it will send within about one burst of its pacer.

use super::config::DATAGRAM_SEND_BUFFER;
use super::congestion::{Acked, Congestion};
use super::rounds::Round;
use quinn_proto::Connection;
use quinn_proto::congestion::Controller;
use std::time::Duration;

const BURST: Duration = Duration::from_millis(2);
const MAX_CREDIT: u64 = 256 * 1024;
/// A little more than a packet spends on headers, so that the estimate of stream bytes errs high.
const PACKET_OVERHEAD: u64 = 48;
/// What the library charges to its buffer for each datagram, beside the payload.
const DATAGRAM_OVERHEAD: usize = size_of::<bytes::Bytes>();

#[derive(Default)]
pub struct Backlog {
    /// An estimate, since the library does not say how much stream data it has yet to send.
    stream_bytes: u64,
    /// The part of `stream_bytes` that was written since the last packet was sent.
    fresh_bytes: u64,
    sent_since_ack: u64,
    /// From the congestion controller, as of the last call to `refresh`.
    acked: Acked,
    window: u64,
    pub round: Round,
}

pub fn datagram_bytes(quic: &mut Connection) -> u64 {
    (DATAGRAM_SEND_BUFFER - DATAGRAM_OVERHEAD - quic.datagrams().send_buffer_space()) as u64
}

impl Backlog {
    pub fn wrote(&mut self, bytes: usize) {
        self.stream_bytes += bytes as u64;
        self.fresh_bytes += bytes as u64;
    }

    /// Handed to the library, and not yet sent.
    pub fn waiting(&self, quic: &mut Connection) -> u64 {
        datagram_bytes(quic) + self.stream_bytes
    }

    /// In flight or yet to be sent.
    pub fn unacknowledged(&self, quic: &mut Connection) -> u64 {
        self.acked.in_flight + self.sent_since_ack + self.waiting(quic)
    }

    /// `datagrams_before` is `datagram_bytes` from before the packets were made.
    pub fn sent(&mut self, quic: &mut Connection, datagrams_before: u64, bytes: usize, segment: usize) {
        if datagrams_before + self.stream_bytes == 0 {
            return; // Bare acknowledgements are never in flight.
        }
        self.sent_since_ack += bytes as u64;
        self.fresh_bytes = 0;
        if self.stream_bytes == 0 {
            return;
        }
        let datagrams_left = datagram_bytes(quic);
        let packets = bytes.div_ceil(segment);
        let last = (bytes - (packets - 1) * segment) as u64;
        let not_stream = datagrams_before.saturating_sub(datagrams_left) + packets as u64 * PACKET_OVERHEAD;
        self.stream_bytes = self.stream_bytes.saturating_sub((bytes as u64).saturating_sub(not_stream));
        // Stream data would have filled the last packet, unless that was a bare acknowledgement.
        let had_room = last + 2 * PACKET_OVERHEAD < u64::from(quic.current_mtu());
        if had_room && datagrams_left == 0 && self.stream_bytes < u64::from(quic.current_mtu()) {
            self.stream_bytes = 0;
        }
    }

    /// Reads the state of congestion control, which only a packet or a timer changes. Call it after those, and
    /// before the next attempt to send.
    pub fn refresh(&mut self, quic: &Connection) {
        let path = Congestion::of(quic);
        (self.window, self.round) = (path.window(), path.last_round());
        if std::mem::replace(&mut self.acked, path.acked).serial != path.acked.serial {
            self.sent_since_ack = 0;
            // All older stream data has been sent. Dropping it from the estimate clears the rounding error,
            // which grows with each packet and would in time take all the credit.
            if path.acked.drained {
                self.stream_bytes = self.fresh_bytes;
            }
        }
    }

    /// The bytes that the scheduler may hand over now.
    pub fn credit(&self, quic: &mut Connection) -> i32 {
        let window = self.window;
        let paced = (window as f64 * BURST.div_duration_f64(quic.rtt())) as u64;
        let burst = paced.min(window).clamp(2 * u64::from(quic.current_mtu()), MAX_CREDIT);
        burst.saturating_sub(self.waiting(quic)) as i32
    }
}

#[cfg(test)]
mod tests {
    use super::super::test_pair::{MIB, Pair, deliver, receive};
    use super::*;
    use quinn_proto::Dir;

    /// The client follows each acknowledgement with packets that need one, as window updates do.
    #[test]
    fn nothing_seems_to_wait_once_a_long_write_has_been_acknowledged() {
        let Pair { mut client, mut server, mut now } = Pair::connect();
        let mut backlog = Backlog::default();
        let stream = server.1.streams().open(Dir::Uni).unwrap();
        backlog.wrote(server.1.send_stream(stream).write(&vec![0; 8 * MIB]).unwrap());
        let mut credit = 0;
        for _ in 0..5000 {
            now += Duration::from_millis(1);
            if deliver(&mut client, &mut server, now) > 0 {
                for _ in 0..2 {
                    client.1.ping();
                    deliver(&mut client, &mut server, now);
                }
            }
            server.1.handle_timeout(now);
            backlog.refresh(&server.1);
            let mut packet = Vec::new();
            while let Some(transmit) = server.1.poll_transmit(now, 1, &mut packet) {
                backlog.sent(&mut server.1, 0, transmit.size, transmit.size);
                receive(&mut client, &std::mem::take(&mut packet), now);
            }
            credit = backlog.credit(&mut server.1);
        }
        assert!(client.1.stats().udp_rx.bytes > 8 * MIB as u64);
        assert_eq!((backlog.waiting(&mut server.1), credit > 0), (0, true));
    }
}
