//! A listener's handshakes that wait for the thread.
//!
//! Signing takes as long as forwarding hundreds of packets. So the packets that may need it are put aside as
//! they are read, and each poll spends only `TURN` on them. Open connections come first, and a storm of new
//! ones gets all the time that is left.
//!
//! A storm does not end with its handshakes: each client then opens its tunnels and sends what it has held
//! back. So while the thread is behind, the first packets of a connection are put aside as well.

use crate::batch::{Count, Counts};
use quinn_proto::{ConnectionEvent, Incoming};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// One more step is begun until this much of a poll has gone to handshakes.
const TURN: Duration = Duration::from_micros(500);
/// While packets wait to be read, a turn is followed by a pause this many times as long.
const PAUSE_FACTOR: u32 = 4;
/// New connections that may wait, packets of begun ones, and packets of newcomers. Past each, the client has to send again.
pub const MAX_WAITING: usize = 8192;
/// A connection is a newcomer until it has sent this many packets after its handshake.
pub const NEWCOMER_PACKETS: u8 = 128;
/// A client that has waited this long has most likely given up.
const PATIENCE: Duration = Duration::from_secs(10);
/// At the limit on handshakes, clients wait for a place as long as others finish this often.
const STALLED_AFTER: Duration = Duration::from_secs(1);

/// Shares the thread between handshakes and reading. One RSA-4096 signature takes many times `TURN`. If one
/// followed each poll, the storm's own packets would pile up in the socket, in front of those of open connections.
#[derive(Default)]
pub struct Turns {
    paused_until: Option<Instant>,
}

impl Turns {
    /// When a turn that begins `now` must end. None if reading goes first, which it may only while `unread`.
    pub fn begin(&self, now: Instant, unread: bool) -> Option<Instant> {
        let paused = unread && self.paused_until.is_some_and(|until| now < until);
        (!paused).then(|| now + TURN)
    }

    pub fn end(&mut self, began: Instant, now: Instant) {
        self.paused_until = Some(now + (now - began) * PAUSE_FACTOR);
    }
}

#[derive(Default)]
pub struct Handshakes {
    /// How many have been accepted and are not complete.
    pub in_progress: usize,
    new: VecDeque<(Instant, Box<Incoming>)>,
    packets: VecDeque<(usize, ConnectionEvent)>,
    of_newcomers: VecDeque<(usize, ConnectionEvent)>,
    last_completed: Option<Instant>,
}

#[expect(clippy::large_enum_variant, reason = "a step is never stored")]
pub enum Step {
    /// The id of a connection, and its next packet.
    Continue(usize, ConnectionEvent),
    Accept(Box<Incoming>),
    Refuse(Box<Incoming>),
    Forget(Box<Incoming>),
}

impl Handshakes {
    /// Those that are in progress, or wait to begin.
    pub fn load(&self) -> usize {
        self.in_progress + self.new.len()
    }

    /// The library bounds these; see `config::server`.
    pub fn add(&mut self, now: Instant, incoming: Box<Incoming>) {
        self.new.push_back((now, incoming));
    }

    pub fn defer(&mut self, id: usize, packet: ConnectionEvent, handshaking: bool, counts: &mut Counts) {
        let queue = if handshaking { &mut self.packets } else { &mut self.of_newcomers };
        if queue.len() < MAX_WAITING {
            queue.push_back((id, packet));
        } else {
            counts.add(Count::WaitingPackets, 1);
        }
    }

    pub fn newcomers_wait(&self) -> bool {
        !self.of_newcomers.is_empty()
    }

    /// Drops the packets of a connection that is gone, whose id may be given to another.
    pub fn forget(&mut self, id: usize) {
        self.packets.retain(|packet| packet.0 != id);
        self.of_newcomers.retain(|packet| packet.0 != id);
    }

    /// `completed` is the time, unless the handshake has failed.
    pub fn end(&mut self, completed: Option<Instant>) {
        self.in_progress -= 1;
        self.last_completed = completed.or(self.last_completed);
    }

    /// When `next` will have a step, if nothing happens meanwhile.
    pub fn due(&self, now: Instant, most: usize) -> Option<Instant> {
        if self.newcomers_wait() || !self.packets.is_empty() {
            return Some(now);
        }
        self.new.front()?;
        let stalled =
            self.last_completed.filter(|_| self.in_progress >= most).map(|last| last + STALLED_AFTER);
        Some(stalled.unwrap_or(now))
    }

    /// The furthest along go first, since their clients have used up the most of our time and of their patience.
    pub fn next(&mut self, now: Instant, most: usize) -> Option<Step> {
        if let Some((id, packet)) = self.of_newcomers.pop_front().or_else(|| self.packets.pop_front()) {
            return Some(Step::Continue(id, packet));
        }
        self.due(now, most).filter(|&due| due <= now)?;
        let (arrived, incoming) = self.new.pop_front()?;
        if now.saturating_duration_since(arrived) > PATIENCE {
            return Some(Step::Forget(incoming));
        }
        Some(if self.in_progress < most { Step::Accept(incoming) } else { Step::Refuse(incoming) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIGNATURE: Duration = Duration::from_millis(8);
    const POLL: Duration = Duration::from_millis(1);

    /// How many of 330 polls are followed by a signature.
    fn signatures(unread: bool) -> usize {
        let (mut turns, mut now) = (Turns::default(), Instant::now());
        let mut poll = || {
            now += POLL;
            turns.begin(now, unread)?;
            turns.end(now, now + SIGNATURE);
            now += SIGNATURE;
            Some(())
        };
        (0..330).filter_map(|_| poll()).count()
    }

    #[test]
    fn handshakes_get_every_poll_until_packets_wait_and_then_a_fifth_of_the_time() {
        assert_eq!(signatures(false), 330);
        assert_eq!(signatures(true), 11);
    }
}
