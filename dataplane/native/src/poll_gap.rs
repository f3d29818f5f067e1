//! The least gap between two polls of a busy thread.
//!
//! Waking a thread costs more than forwarding a packet. So while packets arrive faster than `BUSY_RATE`,
//! they stop waking the thread, and a timer polls all of its sources together. It is the interrupt
//! moderation of a network card, and like that it knows nothing of flows.

use std::time::{Duration, Instant};

/// The most that a packet waits for its poll: the timer granularity that QUIC peers allow for (RFC 9002).
const GAP: Duration = Duration::from_millis(1);
/// Packets a second. Below eight to a gap, too few wake-ups are saved to be worth the delay.
const BUSY_RATE: f64 = 8000.0;
/// The thread is busy from when it is this many packets ahead of `BUSY_RATE` until it is no longer ahead.
/// So one short burst does not start the gaps, and one short silence does not end them.
const BUSY_SURPLUS: f64 = 128.0;
/// A batch this large has paid for its wake-up. Its sender may be waiting with a full window.
const LARGE_BATCH: usize = 64;

pub struct PollGap {
    last_poll: Instant,
    last_packets: usize,
    /// A leaky bucket: packets fill it, and it drains at `BUSY_RATE`.
    surplus: f64,
    busy: bool,
}

impl PollGap {
    pub fn new(now: Instant) -> Self {
        Self { last_poll: now, last_packets: 0, surplus: 0.0, busy: false }
    }

    /// Records a poll that began at `now`.
    pub fn record(&mut self, now: Instant, packets: usize) {
        let drained = (now - self.last_poll).as_secs_f64() * BUSY_RATE;
        let left = (self.surplus - drained).max(0.0);
        self.surplus = (left + packets as f64).min(BUSY_SURPLUS);
        self.busy = self.busy && left > 0.0 || self.surplus == BUSY_SURPLUS;
        (self.last_poll, self.last_packets) = (now, packets);
    }

    /// When to poll next. None means as soon as a packet arrives.
    pub fn next_poll(&self) -> Option<Instant> {
        (self.busy && self.last_packets < LARGE_BATCH).then(|| self.last_poll + GAP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// A thread in virtual time that polls when `PollGap` says so.
    struct Thread {
        gap: PollGap,
        now: Instant,
    }

    impl Thread {
        fn new() -> Self {
            let now = Instant::now();
            Self { gap: PollGap::new(now), now }
        }

        /// One second of evenly spaced bursts. Returns the number of polls, and the longest wait of a packet.
        fn carry(&mut self, bursts: u32, burst: usize) -> (usize, Duration) {
            let start = self.now;
            let mut arrivals = (1..=bursts).map(|n| start + SECOND * n / bursts).peekable();
            let (mut polls, mut longest) = (0, Duration::ZERO);
            while let Some(&first) = arrivals.peek() {
                self.now = self.gap.next_poll().unwrap_or(first);
                let arrived = std::iter::from_fn(|| arrivals.next_if(|&at| at <= self.now)).count();
                self.gap.record(self.now, arrived * burst);
                (polls, longest) = (polls + 1, longest.max(self.now.saturating_duration_since(first)));
            }
            (polls, longest)
        }
    }

    #[test]
    fn light_traffic_never_waits() {
        assert_eq!(Thread::new().carry(7000, 1), (7000, Duration::ZERO));
        assert_eq!(Thread::new().carry(50, 60), (50, Duration::ZERO));
    }

    #[test]
    fn many_slow_flows_share_their_wake_ups() {
        let (polls, longest) = Thread::new().carry(15_000, 1);
        assert!((1000..1300).contains(&polls), "{polls}");
        assert!(longest <= GAP);
    }

    #[test]
    fn large_batches_are_read_as_they_come() {
        assert_eq!(Thread::new().carry(5000, LARGE_BATCH), (5000, Duration::ZERO));
    }

    #[test]
    fn the_gaps_end_soon_after_the_load() {
        let mut thread = Thread::new();
        thread.carry(15_000, 1);
        let (polls, _) = thread.carry(1, 1);
        assert!(polls <= 18, "{polls}");
        assert_eq!(thread.carry(250, 1), (250, Duration::ZERO));
    }

    #[test]
    fn an_exchange_that_waits_for_each_answer_settles_at_the_busy_rate() {
        let Thread { mut gap, now: start } = Thread::new();
        let (mut now, mut packets) = (start, 0.0);
        while now < start + SECOND {
            now = gap.next_poll().unwrap_or(now + Duration::from_micros(50));
            gap.record(now, 1);
            packets += 1.0;
        }
        assert!(packets >= 0.98 * BUSY_RATE, "{packets}");
    }
}
