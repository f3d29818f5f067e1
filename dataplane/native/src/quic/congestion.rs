//! Congestion control: the library's CUBIC, told only of the losses that congestion explains.
//!
//! A full queue shows in the round trip, or loses many packets. A radio link loses a few with no queue at
//! all, and a narrow path loses those that are too large. Slowing down cures neither.

use super::rounds::{Round, Rounds};
use quinn_proto::congestion::{Controller, ControllerFactory, Cubic, CubicConfig};
use quinn_proto::{Connection, RttEstimator};
use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// A round trip this far above the least shows a queue. On a short path, half of the least does.
const QUEUE_DELAY: Duration = Duration::from_millis(5);
/// With no queue in sight, this share of the bytes may be lost. More means a shallow buffer or a policer.
const TOLERATED_LOSS: f64 = 0.03;
/// How many packets the losses may run ahead of that share, since random ones come in clusters.
const TOLERATED_CLUSTER: f64 = 4.0;

pub struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Congestion::new(now, mtu))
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
pub struct Congestion {
    cubic: Cubic,
    rounds: Rounds,
    mtu: u16,
    /// The bytes lost beyond `TOLERATED_LOSS`.
    excess_loss: f64,
    /// When the MTU last fell. Packets from before that were lost for their size.
    narrowed_at: Option<Instant>,
    /// The MTU has fallen, and the library has yet to report the losses that made it so.
    narrowing: bool,
    /// Shared with its copies, since the library gives no way to change its own.
    slow_start_asked: Arc<AtomicBool>,
    pub acked: Acked,
}

impl Congestion {
    fn new(now: Instant, mtu: u16) -> Self {
        Self {
            cubic: Cubic::new(Default::default(), now, mtu),
            rounds: Rounds::new(now),
            mtu,
            excess_loss: 0.0,
            narrowed_at: None,
            narrowing: false,
            slow_start_asked: Arc::default(),
            acked: Acked::default(),
        }
    }

    /// A copy of the connection's own.
    pub fn of(quic: &Connection) -> Box<Self> {
        quic.congestion_state().clone_box().into_any().downcast().expect("our own controller")
    }

    pub fn ask_for_slow_start(&self) {
        self.slow_start_asked.store(true, Relaxed);
    }

    pub fn last_round(&self) -> Round {
        self.rounds.last
    }

    fn sees_a_queue(&self) -> bool {
        let Round { least_rtt, base_rtt, .. } = self.rounds.last;
        least_rtt - base_rtt > QUEUE_DELAY.min(base_rtt / 2)
    }

    /// Counts the loss, and returns whether there has been more of it than chance explains.
    fn is_heavy(&mut self, lost_bytes: u64) -> bool {
        let cluster = TOLERATED_CLUSTER * f64::from(self.mtu);
        self.excess_loss = (self.excess_loss + lost_bytes as f64).min(2.0 * cluster);
        self.excess_loss > cluster
    }
}

impl Controller for Congestion {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.cubic.on_ack(now, sent, bytes, app_limited, rtt);
        self.rounds.on_ack(now, sent, bytes);
        self.excess_loss = (self.excess_loss - TOLERATED_LOSS * bytes as f64).max(0.0);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool, _largest: Option<u64>) {
        self.acked = Acked { serial: self.acked.serial + 1, in_flight, drained: app_limited };
        self.rounds.on_end_acks(now);
        if self.slow_start_asked.load(Relaxed) {
            self.slow_start_asked.store(false, Relaxed);
            let mut config = CubicConfig::default();
            config.initial_window(self.window());
            self.cubic = Cubic::new(Arc::new(config), now, self.mtu);
        }
    }

    /// No bytes are lost when the event is an ECN mark, which always means congestion.
    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost_bytes: u64) {
        self.acked.in_flight = self.acked.in_flight.saturating_sub(lost_bytes);
        if std::mem::take(&mut self.narrowing) && !self.sees_a_queue() {
            // The losses on the way to finding this have shrunk the window to nothing.
            (self.cubic, self.excess_loss) = (Cubic::new(Default::default(), now, self.mtu), 0.0);
            self.narrowed_at = Some(now);
        }
        if self.narrowed_at.is_some_and(|narrowed| sent <= narrowed) {
            return;
        }
        if self.is_heavy(lost_bytes) || persistent || lost_bytes == 0 || self.sees_a_queue() {
            self.cubic.on_congestion_event(now, sent, persistent, lost_bytes);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.narrowing = mtu < std::mem::replace(&mut self.mtu, mtu);
        self.cubic.on_mtu_update(mtu);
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

#[cfg(test)]
mod tests {
    use super::*;

    const MTU: u16 = 1350;
    const PACKET: u64 = MTU as u64;

    /// A path of 80 ms whose last round took `rtt_ms`, and the time at its end.
    fn after_round(rtt_ms: u64) -> (Congestion, Instant) {
        let mut now = Instant::now();
        let mut path = Congestion::new(now, MTU);
        for ms in [80, rtt_ms] {
            let sent = now;
            now += Duration::from_millis(ms);
            path.rounds.on_ack(now, sent, PACKET);
            path.on_end_acks(now, 0, false, None);
        }
        (path, now)
    }

    fn slows_down(rtt_ms: u64, lost_bytes: u64) -> bool {
        let (mut path, now) = after_round(rtt_ms);
        path.on_congestion_event(now, now, false, lost_bytes);
        path.window() < path.initial_window()
    }

    #[test]
    fn only_a_queue_heavy_loss_or_a_mark_slows_it_down() {
        assert!(!slows_down(84, 4 * PACKET));
        assert!(slows_down(86, PACKET));
        assert!(slows_down(80, 5 * PACKET));
        assert!(slows_down(80, 0));
    }

    #[test]
    fn a_narrower_path_starts_afresh_unless_a_queue_explains_the_losses() {
        for (rtt_ms, afresh) in [(80, true), (100, false)] {
            let (mut path, sent) = after_round(rtt_ms);
            let later = |ms| sent + Duration::from_millis(ms);
            path.on_congestion_event(later(100), sent, false, 10 * PACKET);
            path.on_mtu_update(1200);
            path.on_congestion_event(later(300), later(200), false, 10 * PACKET);
            path.on_congestion_event(later(350), later(250), false, 10 * PACKET);
            assert_eq!(path.window() == path.initial_window(), afresh, "{rtt_ms} ms");
        }
    }
}
