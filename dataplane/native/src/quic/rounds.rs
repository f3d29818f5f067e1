//! Measures a path once in each round trip. A round ends when a packet sent during it is acknowledged.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Default)]
pub struct Round {
    /// Counts from 1.
    pub number: u32,
    /// The least sample, which a peer's delayed acknowledgements and a passing burst do not raise.
    pub least_rtt: Duration,
    /// The least of all rounds so far.
    pub base_rtt: Duration,
    pub acked_bytes: u64,
    pub length: Duration,
}

#[derive(Clone, Copy)]
pub struct Rounds {
    pub last: Round,
    start: Instant,
    least_rtt: Duration,
    acked_bytes: u64,
    over: bool,
}

impl Rounds {
    pub fn new(now: Instant) -> Self {
        Self { last: Round::default(), start: now, least_rtt: Duration::MAX, acked_bytes: 0, over: false }
    }

    pub fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64) {
        self.least_rtt = self.least_rtt.min(now.saturating_duration_since(sent));
        self.acked_bytes += bytes;
        self.over |= sent >= self.start;
    }

    pub fn on_end_acks(&mut self, now: Instant) {
        if !self.over {
            return;
        }
        let Self { last, least_rtt, acked_bytes, .. } = *self;
        let base_rtt = if last.number == 0 { least_rtt } else { last.base_rtt.min(least_rtt) };
        let (number, length) =
            (last.number.wrapping_add(1).max(1), now.saturating_duration_since(self.start));
        *self = Self { last: Round { number, least_rtt, base_rtt, acked_bytes, length }, ..Self::new(now) };
    }
}
