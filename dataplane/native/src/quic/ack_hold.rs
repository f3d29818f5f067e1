//! Fewer acknowledgements for a peer that sends a steady stream of datagrams and is sent nothing. One then
//! serves several batches, as RFC 9000 section 13.2.2 allows where the peer's behaviour is known.
//!
//! A peer whose window is full falls silent instead of sending the next batch. That ends the holding for
//! a while, and for longer each time.

use quinn_proto::ConnectionStats;
use std::time::{Duration, Instant};

/// Batches further apart are acknowledged one by one.
const STEADY_GAP: Duration = Duration::from_millis(3);
/// The first batch after this long, or after these bytes, is acknowledged with all before it. The wait
/// lengthens the peer's round trip, so a longer one would slow an upload through a bottleneck's short queue.
const ENOUGH_TIME: Duration = Duration::from_micros(1500);
const ENOUGH_BYTES: u64 = 64 << 10;
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// Running totals of what has come from the peer.
#[derive(Clone, Copy, Default)]
struct Received {
    bytes: u64,
    datagrams: u64,
    /// Frames that ask for an answer, or that may give us something to send.
    pressing: u64,
}

impl From<&ConnectionStats> for Received {
    fn from(ConnectionStats { udp_rx, frame_rx: frames, .. }: &ConnectionStats) -> Self {
        let pressing = frames.ping
            + frames.immediate_ack
            + frames.path_challenge
            + frames.acks
            + frames.max_data
            + frames.max_stream_data;
        Self { bytes: udp_rx.bytes, datagrams: frames.datagram, pressing }
    }
}

pub struct AckHold {
    received: Received,
    last_batch: Instant,
    /// When the oldest batch without an acknowledgement came, and the bytes before it.
    held: Option<(Instant, u64)>,
    paused_until: Instant,
    pause: Duration,
}

impl AckHold {
    pub fn new(now: Instant) -> Self {
        let received = Received::default();
        Self { received, last_batch: now, held: None, paused_until: now, pause: Duration::ZERO }
    }

    /// When the peer counts as silent.
    pub fn deadline(&self) -> Option<Instant> {
        self.held.map(|_| self.last_batch + STEADY_GAP)
    }

    /// Called before each attempt to send, and returns true to skip it. `optional` says that nothing but
    /// packets of a busy socket has happened to the connection since the last call.
    pub fn holds(&mut self, now: Instant, stats: &ConnectionStats, optional: bool) -> bool {
        let before = std::mem::replace(&mut self.received, stats.into());
        let steady = now < self.last_batch + STEADY_GAP;
        let held = self.held.take();
        if self.received.datagrams == before.datagrams {
            if held.is_some() && !steady {
                self.back_off(now);
            }
            return false;
        }
        self.last_batch = now;
        let (since, bytes) = held.unwrap_or((now, before.bytes));
        let holds = optional
            && steady
            && now >= self.paused_until
            && self.received.pressing == before.pressing
            // A peer that has said how often it wants acknowledgements gets just that.
            && stats.frame_rx.ack_frequency == 0
            && now < since + ENOUGH_TIME
            && self.received.bytes < bytes + ENOUGH_BYTES;
        self.held = holds.then_some((since, bytes));
        holds
    }

    fn back_off(&mut self, now: Instant) {
        let again = now < self.paused_until + SHORTEST_PAUSE;
        self.pause = if again { 2 * self.pause } else { Duration::ZERO }.clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        self.paused_until = now + self.pause;
    }
}

#[cfg(test)]
mod tests {
    use super::super::test_pair::{Pair, deliver};
    use super::*;

    /// This often the client adds an ACK frame to its datagrams, which ends a wait early.
    const CLIENT_ACK_TICKS: usize = 25;

    /// A server that asks an `AckHold` before it sends, and is looked at once a millisecond.
    struct Held {
        pair: Pair,
        hold: AckHold,
        optional: bool,
        delivered: usize,
    }

    impl Held {
        fn new() -> Self {
            let pair = Pair::connect();
            Self { hold: AckHold::new(pair.now), pair, optional: true, delivered: 0 }
        }

        /// The client offers `count` datagrams. Returns whether the server sends anything.
        fn tick(&mut self, count: usize, size: usize) -> bool {
            let Pair { client, server, now } = &mut self.pair;
            *now += Duration::from_millis(1);
            (0..count).for_each(|_| client.1.datagrams().send(vec![0; size].into(), true).unwrap());
            let woken =
                deliver(client, server, *now) > 0 || self.hold.deadline().is_some_and(|at| at <= *now);
            self.delivered += std::iter::from_fn(|| server.1.datagrams().recv()).count();
            woken
                && !self.hold.holds(*now, &server.1.stats(), self.optional)
                && deliver(server, client, *now) > 0
        }

        /// In how many of `ticks` the server sends.
        fn answers(&mut self, ticks: usize, count: usize, size: usize) -> usize {
            (0..ticks).filter(|_| self.tick(count, size)).count()
        }

        /// With the client's window wide open, just after an acknowledgement.
        fn warm() -> Self {
            let mut held = Self::new();
            held.optional = false;
            held.answers(50, 300, 1000);
            held.answers(200, 4, 100);
            held.optional = true;
            held
        }
    }

    #[test]
    fn one_acknowledgement_serves_three_batches_and_nothing_seems_lost() {
        let mut held = Held::warm();
        let before = held.delivered;
        let answers = held.answers(600, 4, 1000);
        assert!((200..=200 + 600 / CLIENT_ACK_TICKS).contains(&answers), "{answers}");
        assert_eq!(held.delivered - before, 2400);
        let client = held.pair.client.1.stats();
        assert_eq!((client.path.lost_packets, client.path.congestion_events), (0, 0));
    }

    #[test]
    fn bytes_end_the_wait_before_time_does() {
        let answers = Held::warm().answers(60, 32, 1000);
        assert!((30..=30 + 60 / CLIENT_ACK_TICKS).contains(&answers), "{answers}");
    }

    #[test]
    fn nothing_is_held_unless_the_acknowledgement_is_optional() {
        let mut held = Held::warm();
        held.optional = false;
        assert_eq!(held.answers(60, 4, 1000), 60);
    }

    #[test]
    fn batches_far_apart_are_each_acknowledged() {
        let mut held = Held::warm();
        for _ in 0..10 {
            held.answers(3, 0, 0);
            assert!(held.tick(4, 1000));
        }
    }

    #[test]
    fn a_ping_is_answered_at_once() {
        let mut held = Held::warm();
        assert!(!held.tick(4, 1000));
        held.pair.client.1.ping();
        assert!(held.tick(4, 1000));
    }

    #[test]
    fn silence_brings_the_acknowledgement_and_pauses_that_grow() {
        let mut held = Held::warm();
        let mut pauses = Vec::new();
        assert!(!held.tick(4, 1000));
        for _ in 0..9 {
            assert_eq!([(); 3].map(|()| held.tick(0, 0)), [false, false, true]);
            // Rounded, since an ACK frame of the client's may cost one more tick.
            pauses.push((1..).find(|_| !held.tick(4, 1000)).unwrap() / 10 * 10);
        }
        assert_eq!(pauses, [100, 200, 400, 800, 1600, 3200, 6400, 10_000, 10_000]);
    }

    #[test]
    fn a_sender_in_slow_start_is_hardly_slowed() {
        let ticks_for_10_000 = |optional| {
            let mut held = Held { optional, ..Held::new() };
            (1..).find(|_| {
                held.tick(200, 1000);
                held.delivered >= 10_000
            })
        };
        assert!(ticks_for_10_000(true).unwrap() <= ticks_for_10_000(false).unwrap() + STEADY_GAP.as_millis());
    }
}
