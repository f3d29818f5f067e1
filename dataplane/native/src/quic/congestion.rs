//! Two windows. CUBIC's bounds everything, and fills the slowest link's queue. The yielding window follows
//! the round-trip time instead, and bounds less urgent traffic while more urgent traffic flows, so that
//! what waits, waits in the scheduler.

use quinn_proto::RttEstimator;
use quinn_proto::congestion::{Controller, ControllerFactory, Cubic, CubicConfig};
use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The queue that yielding traffic may keep on the path: enough to fill the link, too little to hear.
const TARGET_DELAY: Duration = Duration::from_millis(4);
/// Peers acknowledge every second to fourth packet; a smaller window would wait for their timers.
const MIN_PACKETS: u64 = 5;
/// If the delay stays up this long at the least window, the path has changed or the queue is not ours.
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

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, _app_limited: bool, _largest: Option<u64>) {
        self.acked = Acked { serial: self.acked.serial + 1, in_flight };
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
/// and a passing burst do not raise, with the least of the path.
#[derive(Clone, Copy)]
struct DelayWindow {
    window: u64,
    mtu: u64,
    base: Duration,
    round_start: Instant,
    round_least: Duration,
    round_bytes: u64,
    round_over: bool,
    /// When the delay was last within the target, or the window still had something to give.
    helped: Instant,
}

impl DelayWindow {
    fn new(now: Instant, window: u64, mtu: u16) -> Self {
        let (base, round_least) = (Duration::MAX, Duration::MAX);
        Self {
            window,
            mtu: mtu.into(),
            base,
            round_start: now,
            round_least,
            round_bytes: 0,
            round_over: false,
            helped: now,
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
        if queue > TARGET_DELAY && used {
            // What this round's rate would have in flight with a queue at the target.
            let fitting = delivered as f64 * (self.base + TARGET_DELAY).div_duration_f64(rtt);
            self.window = (fitting as u64).max(self.least());
        } else if used {
            self.window +=
                if queue < TARGET_DELAY / 4 { (self.window / 8).max(self.mtu) } else { self.mtu / 2 };
        }
        if queue <= TARGET_DELAY || self.window > self.least() {
            self.helped = now;
        } else if used && now - self.helped > RELEARN_AFTER {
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
}
