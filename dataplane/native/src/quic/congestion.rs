//! Congestion control with two windows. CUBIC's bounds all traffic, and fills the slowest link's queue. The
//! yielding window is delay-based, and bounds less urgent traffic while more urgent traffic flows. The excess
//! then queues in the scheduler, where urgent packets can pass it, and not in the network.

use quinn_proto::RttEstimator;
use quinn_proto::congestion::{Controller, ControllerFactory, Cubic, CubicConfig};
use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The queue that yielding traffic may keep on the path: enough to fill the link, too little to disturb a call.
const TARGET_DELAY: Duration = Duration::from_millis(4);
/// Jitter looks like a queue, but a smaller window does not cure it. So it raises the target, up to this.
const MAX_TARGET_DELAY: Duration = Duration::from_millis(25);
/// Peers acknowledge every second to fourth packet; a smaller window would wait for their timers.
const MIN_PACKETS: u64 = 5;
/// If the delay stays up this long at the least window, the path has changed or the queue is not ours.
/// The current round trip then becomes the base.
const RELEARN_AFTER: Duration = Duration::from_secs(3);

pub struct YieldingFactory;

impl ControllerFactory for YieldingFactory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let cubic = Cubic::new(Arc::new(CubicConfig::default()), now, mtu);
        Box::new(Yielding {
            delay: DelayWindow::new(now, cubic.window(), mtu),
            cubic,
            acked: Acked::default(),
        })
    }
}

/// The state of the path when the last acknowledgement had been handled.
#[derive(Clone, Copy, Default)]
pub struct Acked {
    /// Changes with every acknowledgement.
    pub serial: u64,
    pub in_flight: u64,
    /// The connection was application-limited: it had sent all that it had.
    pub drained: bool,
}

#[derive(Clone)]
pub struct Yielding {
    cubic: Cubic,
    delay: DelayWindow,
    pub acked: Acked,
}

impl Yielding {
    pub fn yielding_window(&self) -> u64 {
        self.delay.window
    }
}

impl Controller for Yielding {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.cubic.on_ack(now, sent, bytes, app_limited, rtt);
        self.delay.on_ack(now, sent, bytes);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool, _largest: Option<u64>) {
        self.acked = Acked { serial: self.acked.serial + 1, in_flight, drained: app_limited };
        self.delay.on_end_acks(now);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost_bytes: u64) {
        self.cubic.on_congestion_event(now, sent, persistent, lost_bytes);
        self.acked.in_flight = self.acked.in_flight.saturating_sub(lost_bytes);
        // Leaves the most urgent traffic some of the smaller window.
        self.delay.window = self.delay.window.min(self.cubic.window() * 7 / 8).max(self.delay.least());
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
        self.delay.mtu = mtu.into();
    }

    fn window(&self) -> u64 {
        self.cubic.window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

/// Once in each round trip, compares the round's least sample, which a peer's delayed acknowledgements
/// and a passing burst do not raise, with the least ever seen (`base`). The difference is the queue.
#[derive(Clone, Copy)]
struct DelayWindow {
    window: u64,
    mtu: u64,
    base: Duration,
    /// How much the least sample changes from one round to the next, on average.
    jitter: Duration,
    previous_least: Duration,
    round_start: Instant,
    round_least: Duration,
    round_bytes: u64,
    round_over: bool,
    /// When the delay was last within the target, or the window could still shrink.
    last_in_control: Instant,
}

impl DelayWindow {
    fn new(now: Instant, window: u64, mtu: u16) -> Self {
        let (base, round_least) = (Duration::MAX, Duration::MAX);
        Self {
            window,
            mtu: mtu.into(),
            base,
            jitter: Duration::ZERO,
            previous_least: Duration::ZERO,
            round_start: now,
            round_least,
            round_bytes: 0,
            round_over: false,
            last_in_control: now,
        }
    }

    fn least(&self) -> u64 {
        MIN_PACKETS * self.mtu
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64) {
        self.round_least = self.round_least.min(now.saturating_duration_since(sent));
        self.round_bytes += bytes;
        self.round_over |= sent >= self.round_start;
    }

    fn on_end_acks(&mut self, now: Instant) {
        if !std::mem::take(&mut self.round_over) {
            return;
        }
        let rtt = std::mem::replace(&mut self.round_least, Duration::MAX);
        let delivered = std::mem::take(&mut self.round_bytes);
        self.round_start = now;
        self.base = self.base.min(rtt);
        let queue = rtt - self.base;
        // A round that used little of the window says nothing about it.
        let used = 2 * delivered >= self.window;
        let target = (3 * self.jitter).clamp(TARGET_DELAY, MAX_TARGET_DELAY);
        let change = std::mem::replace(&mut self.previous_least, rtt).abs_diff(rtt);
        if used {
            // The bound keeps a long queue that fills or drains from passing for jitter.
            self.jitter = (7 * self.jitter + change.min(target)) / 8;
        }
        if queue > target && used {
            // What this round's rate would have in flight with a queue at the target.
            let at_target = delivered as f64 * (self.base + target).div_duration_f64(rtt);
            self.window = (at_target as u64).max(self.least());
        } else if used {
            self.window += if queue < target / 4 { (self.window / 8).max(self.mtu) } else { self.mtu / 2 };
        }
        if queue <= target || self.window > self.least() {
            self.last_in_control = now;
        } else if used && now - self.last_in_control > RELEARN_AFTER {
            self.base = rtt;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps the window full over a link of 2500 bytes a millisecond. Returns the last queueing delay in
    /// milliseconds and the share of the link that was used.
    fn run(delay: &mut DelayWindow, now: &mut Instant, path_ms: f64, rounds: usize) -> (f64, f64) {
        let mut result = (0.0, 0.0);
        for _ in 0..rounds {
            let rtt_ms = path_ms.max(delay.window as f64 / 2500.0);
            result = (rtt_ms - path_ms, delay.window as f64 / rtt_ms / 2500.0);
            let sent = *now;
            *now += Duration::from_secs_f64(rtt_ms / 1000.0);
            delay.on_ack(*now, sent, delay.window);
            delay.on_end_acks(*now);
        }
        result
    }

    #[test]
    fn fills_the_link_with_a_short_queue_even_after_the_path_grows() {
        let mut now = Instant::now();
        let mut delay = DelayWindow::new(now, 12_000, 1350);
        for path_ms in [10.0, 40.0, 120.0] {
            let (queue_ms, share) = run(&mut delay, &mut now, path_ms, 300);
            assert!(queue_ms < 5.0 && share > 0.95, "{path_ms} ms: queue {queue_ms} ms, share {share}");
        }
    }

    #[test]
    fn jitter_leaves_the_link_in_use_and_the_queue_is_short_again_after_it() {
        let mut now = Instant::now();
        let mut delay = DelayWindow::new(now, 12_000, 1350);
        let extra_ms = [0.0, 14.0, 6.0, 19.0, 9.0, 3.0, 16.0, 7.0, 12.0];
        let shares: Vec<_> = extra_ms
            .iter()
            .cycle()
            .take(200)
            .map(|extra| run(&mut delay, &mut now, 40.0 + extra, 1).1)
            .collect();
        let share = shares[100..].iter().sum::<f64>() / 100.0;
        assert!(share > 0.9, "share {share}");
        let (queue_ms, _) = run(&mut delay, &mut now, 40.0, 30);
        assert!(queue_ms < 5.0, "queue {queue_ms} ms");
    }

    #[test]
    fn a_long_queue_that_drains_is_not_taken_for_jitter() {
        let mut now = Instant::now();
        let mut delay = DelayWindow::new(now, 12_000, 1350);
        run(&mut delay, &mut now, 10.0, 100);
        delay.window = 500_000;
        let (queue_ms, _) = run(&mut delay, &mut now, 10.0, 4);
        assert!(queue_ms < 5.0, "queue {queue_ms} ms");
    }
}
