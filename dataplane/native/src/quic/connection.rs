//! One QUIC connection. It turns quinn-proto's events into those of a batch, and commands into its calls.

use super::backlog::Backlog;
use super::config::INITIAL_STREAMS;
use super::congestion::Congestion;
use super::handshakes::NEWCOMER_PACKETS;
use super::streams::Streams;
use super::timers::{Timer, Timers};
use crate::batch::{
    AWAITED, Awaited, CREDIT, CloseCause, Command, CommandKind, Count, Counts, Event, Inbox, MAX_DATAGRAM,
    OUTSTANDING, YIELDING_WINDOW,
};
use crate::tables::LinkColumn;
use bytes::{Bytes, BytesMut};
use quinn_proto::{ConnectionError, ConnectionEvent, ConnectionHandle, Dir, VarInt};
use std::time::{Duration, Instant};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Written but refused by flow control, over all streams. The scheduler stops at a stream's first
/// refusal, so only a peer that stalls very many fast streams at once gets here.
const MAX_HELD_BYTES: usize = 8 << 20;
/// Outgoing datagrams are cut from allocations of this size.
pub const DATAGRAM_CHUNK: usize = 48 * 1024;

#[derive(PartialEq)]
enum Phase {
    Handshaking,
    /// The handshake is complete, but `Event::Connected` has not been reported yet.
    Connected,
    Open,
    /// Closed, and no more is reported: JavaScript has been told, closed it itself, or never knew of it.
    Over,
}

pub struct Connection {
    pub quic: quinn_proto::Connection,
    pub handle: ConnectionHandle,
    /// The source id of its endpoint.
    pub endpoint: usize,
    pub backlog: Backlog,
    streams: Streams,
    phase: Phase,
    /// The event that will report the end, with its `a` and its text.
    ending: Option<(Event, i32, String)>,
    /// The first bytes of our first unidirectional stream, until they are written.
    greeting: Option<Bytes>,
    max_streams: u32,
    datagrams_waiting: bool,
    /// Whether the backlog must be refreshed.
    path_changed: bool,
    /// Set while the connection counts against its endpoint's limit on handshakes.
    pub handshake_deadline: Option<Instant>,
    /// Whether it has ever had packets among its endpoint's `Handshakes`.
    pub has_deferred: bool,
    /// How many more of its packets are a newcomer's.
    newcomer_packets: u8,
    /// Its entry among the timers.
    pub timer: Option<Timer>,
    /// Whether it is in `Quic::to_transmit`.
    pub must_transmit: bool,
    /// Whether it is in `Quic::to_report`.
    pub must_report: bool,
}

impl Connection {
    pub fn new(
        (handle, quic): (ConnectionHandle, quinn_proto::Connection),
        endpoint: usize,
        greeting: Bytes,
        max_streams: u32,
        now: Instant,
    ) -> Self {
        Self {
            quic,
            handle,
            endpoint,
            backlog: Backlog::default(),
            streams: Streams::default(),
            phase: Phase::Handshaking,
            ending: None,
            greeting: Some(greeting),
            max_streams,
            datagrams_waiting: false,
            path_changed: true,
            handshake_deadline: Some(now + HANDSHAKE_TIMEOUT),
            has_deferred: false,
            newcomer_packets: NEWCOMER_PACKETS,
            timer: None,
            must_transmit: false,
            must_report: false,
        }
    }

    /// Whether JavaScript holds this connection's id.
    pub fn is_known(&self) -> bool {
        self.phase == Phase::Open || self.phase != Phase::Over && self.quic.side().is_client()
    }

    /// Whether stream data waits for the peer's flow control.
    pub fn peer_is_full(&self) -> bool {
        self.streams.held_bytes > 0
    }

    pub fn is_finished(&self) -> bool {
        self.quic.is_drained() && !self.is_known()
    }

    pub fn deadline(&mut self) -> Option<Instant> {
        [self.quic.poll_timeout(), self.handshake_deadline].into_iter().flatten().min()
    }

    /// While data waits, the timer may be the pacer's, and lateness would cost speed.
    pub fn set_timer(&mut self, id: usize, timers: &mut Timers) {
        let kind = if self.backlog.waiting(&mut self.quic) > 0 { Timer::punctual } else { Timer::loose };
        let timer = self.deadline().map(kind);
        timers.set(id, &mut self.timer, timer);
    }

    pub fn on_timeout(&mut self, now: Instant, counts: &mut Counts) {
        if self.handshake_deadline.is_some_and(|deadline| deadline <= now) && self.quic.is_handshaking() {
            counts.add(Count::HandshakeTimeout, 1);
            self.fail(now, CloseCause::Unreachable, "the QUIC handshake timed out".into());
        }
        self.quic.handle_timeout(now);
        self.path_changed = true;
    }

    /// Counts a packet that has arrived, and says whether it must wait among the endpoint's `Handshakes`.
    pub fn defers_packet(&mut self, thread_is_behind: bool) -> bool {
        if self.quic.side().is_client() {
            return false;
        }
        let handshaking = self.quic.is_handshaking();
        let defers = handshaking || thread_is_behind && self.newcomer_packets > 0;
        self.newcomer_packets = self.newcomer_packets.saturating_sub((!handshaking).into());
        self.has_deferred |= defers;
        defers
    }

    pub fn on_packet(&mut self, packet: ConnectionEvent) {
        self.quic.handle_event(packet);
        self.path_changed = true;
    }

    pub fn fail(&mut self, now: Instant, cause: CloseCause, reason: String) {
        self.quic.close(now, VarInt::from_u32(0), Bytes::from(reason.clone()));
        self.ending.get_or_insert((Event::Closed, cause as i32, reason));
    }

    pub fn apply(
        &mut self,
        command: &Command,
        arena: &[u8],
        chunk: &mut BytesMut,
        now: Instant,
        counts: &mut Counts,
    ) {
        let bytes = &arena[command.bytes.clone()];
        match command.kind {
            CommandKind::Datagram => {
                let head = &arena[command.a as usize..][..command.b as usize & 0xff];
                let count = command.b as usize >> 8;
                let size = bytes.len() / count;
                for index in 0..count {
                    if chunk.capacity() < head.len() + size {
                        chunk.reserve(DATAGRAM_CHUNK);
                    }
                    chunk.extend_from_slice(head);
                    chunk.extend_from_slice(&bytes[index * size..][..size]);
                    if self.quic.datagrams().send(chunk.split().freeze(), true).is_err() {
                        counts.add(Count::DatagramTooLarge, 1);
                    }
                }
            }
            CommandKind::SetWindows => {
                self.quic.set_receive_window(VarInt::from_u32(command.a as u32));
                self.quic.set_send_window(command.b as u64);
            }
            CommandKind::SlowStart => Congestion::of(&self.quic).ask_for_slow_start(),
            CommandKind::CloseConnection => {
                self.quic.close(now, VarInt::from_u32(command.b as u32), Bytes::copy_from_slice(bytes));
                self.phase = Phase::Over;
            }
            _ => {
                self.streams.apply(&mut self.quic, &mut self.backlog, command, bytes);
                if self.streams.held_bytes > MAX_HELD_BYTES && !self.quic.is_closed() {
                    counts.add(Count::HeldBytes, 1);
                    self.fail(
                        now,
                        CloseCause::Protocol,
                        "the peer has stopped reading too many streams".into(),
                    );
                }
            }
        }
    }

    /// Drains quinn-proto's events into our own state, from which `report` later writes those of the batch.
    pub fn digest(&mut self, now: Instant) {
        use quinn_proto::Event::*;
        if std::mem::take(&mut self.path_changed) {
            self.backlog.refresh(&self.quic);
        }
        while let Some(event) = self.quic.poll() {
            match event {
                HandshakeDataReady if self.quic.side().is_server() => self.greet(),
                Connected if self.phase == Phase::Handshaking => {
                    self.phase = Phase::Connected;
                    self.greet();
                    if self.greeting.is_some() {
                        self.fail(
                            now,
                            CloseCause::Protocol,
                            "the peer allows no unidirectional stream".into(),
                        );
                    }
                }
                ConnectionLost { reason } => {
                    self.ending.get_or_insert_with(|| describe(&reason, self.phase == Phase::Open));
                }
                Stream(event) => {
                    self.streams.on_event(&mut self.quic, &mut self.backlog, event);
                    self.allow_more_streams();
                }
                DatagramReceived => self.datagrams_waiting = true,
                _ => {}
            }
        }
        if self.streams.out_of_ids && !self.quic.is_closed() {
            self.fail(now, CloseCause::Clean, "too many requests on one connection".into());
        }
    }

    /// Writes the greeting to the first unidirectional stream, once the peer allows one.
    fn greet(&mut self) {
        if self.greeting.is_some()
            && let Some(id) = self.quic.streams().open(Dir::Uni)
        {
            let greeting = self.greeting.take().unwrap_or_default();
            self.streams.write(&mut self.quic, &mut self.backlog, id, &greeting);
        }
    }

    /// Quadruples the limit on streams whenever the peer uses a quarter of it, up to `max_streams`.
    fn allow_more_streams(&mut self) {
        let open = self.quic.streams().remote_open_streams(Dir::Bi);
        let allowed = self.quic.max_concurrent_streams(Dir::Bi);
        if open >= u64::from(INITIAL_STREAMS / 4).max(allowed / 4) && allowed < self.max_streams.into() {
            let more = (allowed as u32 * 4).min(self.max_streams);
            self.quic.set_max_concurrent_streams(Dir::Bi, more.into());
        }
    }

    /// Writes the connection's row of the links.
    pub fn publish(&mut self, link: &mut [i32]) {
        if matches!(self.phase, Phase::Connected | Phase::Open) {
            link[CREDIT] = self.backlog.credit(&mut self.quic);
            link[OUTSTANDING] = saturated(self.backlog.unacknowledged(&mut self.quic).into());
            let round = self.backlog.round;
            for (column, value) in [
                (LinkColumn::Round, round.number as i32),
                (LinkColumn::RoundLength, saturated(round.length.as_micros())),
                (LinkColumn::RoundBytes, saturated(round.acked_bytes.into())),
                (LinkColumn::RoundLeastRtt, saturated(round.least_rtt.as_micros())),
                (LinkColumn::BaseRtt, saturated(round.base_rtt.as_micros())),
            ] {
                link[column as usize] = value;
            }
            link[MAX_DATAGRAM] = self.quic.datagrams().max_size().unwrap_or(0) as i32;
        }
    }

    pub fn has_events(&self, link: &[i32]) -> bool {
        match self.phase {
            Phase::Over => false,
            Phase::Handshaking => self.ending.is_some(),
            Phase::Connected => true,
            Phase::Open => {
                self.ending.is_some() || self.datagrams_waiting || self.streams.has_events() || awaited(link)
            }
        }
    }

    /// Writes the connection's events. Returns true if reading streams made a flow-control update to send.
    pub fn report(&mut self, id: usize, link: &mut [i32], inbox: &mut Inbox) -> bool {
        if self.phase == Phase::Connected && self.ending.is_none() {
            self.phase = Phase::Open;
            link[AWAITED] = Awaited::Nothing as i32;
            inbox.signal(Event::Connected, id, self.endpoint as i32, 0);
        }
        let mut owed = false;
        if self.phase == Phase::Open {
            // Streams first: a request and its first datagrams often arrive together.
            owed = self.streams.report(&mut self.quic, id, inbox);
            while self.datagrams_waiting && !inbox.is_full() {
                match self.quic.datagrams().recv() {
                    Some(datagram) => inbox.push(Event::Datagram, id, 0, &datagram),
                    None => self.datagrams_waiting = false,
                }
            }
            if awaited(link) {
                link[AWAITED] = Awaited::Nothing as i32;
                inbox.signal(Event::Credit, id, 0, 0);
            }
        }
        if let Some((event, a, reason)) = self.ending.as_ref().filter(|_| !inbox.is_full()) {
            if self.is_known() {
                inbox.push(*event, id, *a, reason.as_bytes());
            } else if matches!(event, Event::Closed) {
                let remote = self.quic.remote_address();
                let text = format!("{} {} {reason}", remote.ip().to_canonical(), remote.port());
                inbox.push(Event::HandshakeFailed, self.endpoint, *a, text.as_bytes());
            }
            self.phase = Phase::Over;
        }
        owed
    }
}

fn awaited(link: &[i32]) -> bool {
    link[CREDIT] > 0
        && (link[AWAITED] == Awaited::Credit as i32
            || link[AWAITED] == Awaited::YieldingCredit as i32 && link[OUTSTANDING] < link[YIELDING_WINDOW])
}

fn saturated(value: u128) -> i32 {
    value.try_into().unwrap_or(i32::MAX)
}

fn describe(error: &ConnectionError, open: bool) -> (Event, i32, String) {
    // TLS alerts are the codes from 0x100 (RFC 9001 section 4.8); these are the ones about certificates.
    let about_certificate = |code: u64| matches!(code.wrapping_sub(0x100), 42..=46 | 48 | 116);
    // rustls sends access_denied for a certificate that a verifier refuses, and decrypt_error for a bad signature.
    let rejects_certificate =
        |code: u64| about_certificate(code) || matches!(code.wrapping_sub(0x100), 49 | 51);
    let cause = match error {
        ConnectionError::ApplicationClosed(close) => {
            let reason = String::from_utf8_lossy(&close.reason).into_owned();
            return (Event::ClosedByPeer, super::streams::code(close.error_code), reason);
        }
        // Chromium leaves with the transport's NO_ERROR.
        ConnectionError::ConnectionClosed(close) if open && u64::from(close.error_code) == 0 => {
            return (Event::ClosedByPeer, 0, String::from_utf8_lossy(&close.reason).into_owned());
        }
        ConnectionError::TimedOut => CloseCause::Unreachable,
        ConnectionError::Reset => CloseCause::Reset,
        ConnectionError::LocallyClosed => CloseCause::Clean,
        ConnectionError::TransportError(error) if rejects_certificate(error.code.into()) => {
            CloseCause::Certificate
        }
        ConnectionError::ConnectionClosed(close) if about_certificate(close.error_code.into()) => {
            CloseCause::Certificate
        }
        _ => CloseCause::Protocol,
    };
    (Event::Closed, cause as i32, error.to_string())
}
