//! When each connection must next be visited. A loose timer may fire a little late, so that it
//! shares a wake-up with others, or with packets.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

/// The granularity that RFC 9002 section 6.1.2 expects of timers, and more than the gap between polls.
const SLACK: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timer {
    latest: Instant,
    due: Instant,
}

impl Timer {
    pub fn punctual(due: Instant) -> Self {
        Self { latest: due, due }
    }

    pub fn loose(due: Instant) -> Self {
        Self { latest: due + SLACK, due }
    }
}

/// A connection has at most one entry, of which it keeps a copy (`live`). A deadline that moves later, as most
/// do, leaves the entry alone: when that fires, the connection finds nothing due and sets the next.
#[derive(Default)]
pub struct Timers(BTreeSet<(Timer, usize)>);

impl Timers {
    pub fn set(&mut self, id: usize, live: &mut Option<Timer>, timer: Option<Timer>) {
        if let Some(timer) = timer.filter(|new| live.is_none_or(|old| new.latest < old.latest)) {
            self.clear(id, live.replace(timer));
            self.0.insert((timer, id));
        }
    }

    pub fn clear(&mut self, id: usize, live: Option<Timer>) {
        if let Some(timer) = live {
            self.0.remove(&(timer, id));
        }
    }

    /// The id of a connection whose entry was due.
    pub fn pop(&mut self, now: Instant) -> Option<usize> {
        self.0.first().filter(|(timer, _)| timer.due <= now)?;
        self.0.pop_first().map(|(_, id)| id)
    }

    /// When the thread must wake at the latest.
    pub fn deadline(&self) -> Option<Instant> {
        self.0.first().map(|(timer, _)| timer.latest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loose_timers_share_a_wake_up_and_none_runs_early() {
        let start = Instant::now();
        let at = |micros| start + Duration::from_micros(micros);
        let mut timers = Timers::default();
        for (id, due) in [100, 600, 1200].into_iter().enumerate() {
            timers.set(id, &mut None, Some(Timer::loose(at(due))));
        }
        assert!(timers.pop(at(99)).is_none());
        assert_eq!(timers.deadline(), Some(at(1100)));
        let ids: Vec<_> = std::iter::from_fn(|| timers.pop(at(1100))).collect();
        assert_eq!(ids, [0, 1]);
        assert_eq!(timers.deadline(), Some(at(2200)));
    }

    #[test]
    fn a_punctual_timer_takes_the_place_of_an_earlier_loose_one() {
        let start = Instant::now();
        let (mut timers, mut live) = (Timers::default(), None);
        let pacing = Timer::punctual(start + SLACK / 2);
        timers.set(0, &mut live, Some(Timer::loose(start)));
        timers.set(0, &mut live, Some(pacing));
        timers.set(0, &mut live, Some(Timer::loose(start + SLACK)));
        assert!(live == Some(pacing));
        assert_eq!(timers.deadline(), Some(start + SLACK / 2));
    }

    #[test]
    fn a_connection_leaves_no_entry_behind() {
        let start = Instant::now();
        let (mut timers, mut live) = (Timers::default(), None);
        for seconds in [14, 3, 1] {
            timers.set(7, &mut live, Some(Timer::loose(start + Duration::from_secs(seconds))));
        }
        assert_eq!(timers.0.len(), 1);
        timers.clear(7, live);
        assert_eq!(timers.deadline(), None);
    }
}
