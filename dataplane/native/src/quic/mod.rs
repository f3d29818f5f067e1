//! All of a thread's QUIC connections. A connection is visited only when something has happened to it: a
//! packet, a command or its timer. A panic while visiting one costs that connection alone.
//!
//! The engine's `poll` calls `read`, `expire` and `advance_handshakes`, then `digest`, then `report`. Its `flush` calls `apply` for
//! each command, then `transmit`.

mod backlog;
pub mod config;
mod congestion;
pub mod connection;
mod connection_ids;
pub mod endpoint;
mod handshakes;
pub mod packets;
mod quic_lb;
mod rounds;
mod streams;
mod timers;
pub mod tls;

use crate::batch::{CloseCause, Command, Count, Counts, Event, Inbox, LINK_WIDTH};
use crate::udp::receive::{MESSAGES, Receiver};
use crate::udp::send::{Sender, is_unreachable};
use bytes::BytesMut;
use connection::{Connection, DATAGRAM_CHUNK};
use endpoint::{Endpoint, Progress};
use quinn_proto::{ConnectionEvent, EndpointEvent};
use rustc_hash::FxHashMap;
use slab::Slab;
use std::collections::VecDeque;
use std::io;
use std::os::fd::AsRawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;
use timers::Timers;

/// What the engine lends to each call.
pub struct Context<'a> {
    pub now: Instant,
    pub links: &'a mut [i32],
    pub sender: &'a mut Sender,
    pub counts: &'a mut Counts,
}

impl Context<'_> {
    fn link(&mut self, id: usize) -> &mut [i32] {
        &mut self.links[id * LINK_WIDTH..][..LINK_WIDTH]
    }
}

#[derive(Default)]
pub struct Quic {
    /// By source id.
    pub endpoints: FxHashMap<usize, Endpoint>,
    /// None keeps the id of a finished connection from being reused while JavaScript may still use it.
    connections: Slab<Option<Box<Connection>>>,
    /// Ids that `reuse_ids` will free.
    retired: Vec<usize>,
    timers: Timers,
    handshake_turns: handshakes::Turns,
    to_transmit: Vec<usize>,
    to_report: VecDeque<usize>,
    /// Connections lost to a panic, whose `Event::Closed` has not been reported yet.
    panicked: Vec<usize>,
    /// Client endpoints whose connection is gone, for the engine to close.
    pub spent_endpoints: Vec<usize>,
    /// The allocation that outgoing datagrams are cut from.
    chunk: BytesMut,
}

impl Quic {
    pub fn connection(&mut self, id: usize) -> Option<&mut Connection> {
        self.connections.get_mut(id)?.as_deref_mut()
    }

    pub fn insert(&mut self, connection: Box<Connection>) -> usize {
        let id = self.connections.vacant_key();
        if let Some(endpoint) = self.endpoints.get_mut(&connection.endpoint) {
            endpoint.handshakes.in_progress += 1;
            endpoint.ids.resize(endpoint.ids.len().max(connection.handle.0 + 1), 0);
            endpoint.ids[connection.handle.0] = id;
        }
        self.connections.insert(Some(connection));
        self.touch(id);
        id
    }

    /// Has the next `transmit` visit the connection.
    fn touch(&mut self, id: usize) {
        if let Some(connection) = self.connection(id)
            && !std::mem::replace(&mut connection.must_transmit, true)
        {
            self.to_transmit.push(id);
        }
    }

    /// Runs `work` on the connection. None if it is gone, or if `work` panicked, which abandons it.
    fn visit<T>(
        &mut self,
        id: usize,
        counts: &mut Counts,
        work: impl FnOnce(&mut Connection, &mut Counts) -> T,
    ) -> Option<T> {
        let connection = self.connection(id)?;
        let result = catch_unwind(AssertUnwindSafe(|| work(connection, counts)));
        result.map_err(|_| self.on_panic(id, counts)).ok()
    }

    fn on_panic(&mut self, id: usize, counts: &mut Counts) {
        counts.add(Count::Panic, 1);
        self.abandon(id);
    }

    fn abandon(&mut self, id: usize) {
        let Some(connection) = self.remove(id) else { return };
        if let Some(endpoint) = self.endpoints.get_mut(&connection.endpoint) {
            endpoint.quic.handle_event(connection.handle, EndpointEvent::drained());
        }
        if connection.is_known() { &mut self.panicked } else { &mut self.retired }.push(id);
    }

    fn remove(&mut self, id: usize) -> Option<Box<Connection>> {
        let connection = self.connections.get_mut(id)?.take()?;
        self.timers.clear(id, connection.timer);
        if let Some(endpoint) = self.endpoints.get_mut(&connection.endpoint) {
            if connection.handshake_deadline.is_some() {
                endpoint.handshakes.end(None);
            }
            if connection.has_deferred {
                endpoint.handshakes.forget(id);
            }
            if endpoint.is_client() {
                self.spent_endpoints.push(connection.endpoint);
            }
        }
        Some(connection)
    }

    /// Called when JavaScript has handled every event so far.
    pub fn reuse_ids(&mut self) {
        for id in self.retired.drain(..) {
            self.connections.remove(id);
        }
    }

    /// Returns true if more may be waiting.
    pub fn read(&mut self, source: usize, receiver: &mut Receiver, context: &mut Context) -> bool {
        let Some(endpoint) = self.endpoints.get(&source) else { return false };
        let count = receiver.receive(endpoint.socket.as_raw_fd(), None).unwrap_or_else(|error| {
            self.on_socket_error(source, error, context);
            0
        });
        let mut room = BytesMut::new();
        for index in 0..count {
            let message = receiver.message(index);
            // One allocation serves a run from one sender, so a peer's unread data pins only its own packets.
            if room.capacity() < message.len {
                room = BytesMut::with_capacity(receiver.run_bytes(index));
            }
            room.extend_from_slice(receiver.bytes(index));
            let mut bytes = room.split();
            while !bytes.is_empty() {
                let packet = bytes.split_to(message.segment.clamp(1, bytes.len()));
                let Some(endpoint) = self.endpoints.get_mut(&source) else { return false };
                if endpoint.is_full() {
                    endpoint.flush(context.sender, context.counts);
                }
                let handle =
                    || endpoint.handle(context.now, (message.route, message.tos), packet, context.counts);
                match catch_unwind(AssertUnwindSafe(handle)) {
                    Ok(Some((id, event))) => {
                        let behind = count == MESSAGES || endpoint.handshakes.newcomers_wait();
                        if let Some(Some(connection)) = self.connections.get_mut(id)
                            && connection.defers_packet(behind)
                        {
                            let handshaking = connection.quic.is_handshaking();
                            endpoint.handshakes.defer(id, event, handshaking, context.counts);
                        } else {
                            self.deliver(id, event, context.counts);
                        }
                    }
                    Ok(None) => {}
                    Err(_) => context.counts.add(Count::Panic, 1),
                }
            }
        }
        count == MESSAGES
    }

    fn deliver(&mut self, id: usize, packet: ConnectionEvent, counts: &mut Counts) {
        self.visit(id, counts, |connection, _| connection.on_packet(packet));
        self.touch(id);
    }

    /// Gives the handshakes that wait their turn. `unread` says that this poll has left packets in a source.
    pub fn advance_handshakes(&mut self, unread: bool, context: &mut Context) {
        let now = context.now;
        let due =
            |(_, endpoint): &(&usize, &Endpoint)| endpoint.handshakes_due(now).is_some_and(|due| due <= now);
        let Some((&source, _)) = self.endpoints.iter().find(due) else { return };
        let began = Instant::now();
        let Some(end) = self.handshake_turns.begin(began, unread) else { return };
        while let Some(endpoint) = self.endpoints.get_mut(&source) {
            if endpoint.is_full() {
                endpoint.flush(context.sender, context.counts);
            }
            match catch_unwind(AssertUnwindSafe(|| endpoint.advance_handshakes(source, now, context.counts)))
            {
                Ok(None) => break,
                Ok(Some(Progress::For(id, packet))) => self.deliver(id, packet, context.counts),
                Ok(Some(Progress::New(connection))) => {
                    let id = self.insert(connection);
                    if (id + 1) * LINK_WIDTH > context.links.len() {
                        context.counts.add(Count::HandshakeRefused, 1);
                        self.abandon(id);
                    }
                }
                Ok(Some(Progress::Nothing)) => {}
                Err(_) => context.counts.add(Count::Panic, 1),
            }
            if Instant::now() >= end {
                break;
            }
        }
        self.handshake_turns.end(began, Instant::now());
    }

    /// ICMP is easy to forge, so it ends only a client's handshake, where it saves waiting for a timeout.
    fn on_socket_error(&mut self, source: usize, error: io::Error, context: &mut Context) {
        let client =
            self.endpoints.get(&source).filter(|endpoint| endpoint.is_client() && is_unreachable(&error));
        let Some(&id) = client.and_then(|endpoint| endpoint.ids.first()) else { return };
        if let Some(connection) = self.connection(id).filter(|connection| connection.quic.is_handshaking()) {
            connection.fail(context.now, CloseCause::Unreachable, error.to_string());
            self.touch(id);
        }
    }

    /// Runs the timers that are due.
    pub fn expire(&mut self, context: &mut Context) {
        let now = context.now;
        while let Some(id) = self.timers.pop(now) {
            let Some(Some(connection)) = self.connections.get_mut(id) else { continue };
            connection.timer = None;
            if connection.deadline().is_none_or(|deadline| deadline > now) {
                connection.set_timer(id, &mut self.timers);
            } else {
                self.visit(id, context.counts, |connection, counts| connection.on_timeout(now, counts));
                self.touch(id);
            }
        }
    }

    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let handshakes = self.endpoints.values().filter_map(|endpoint| endpoint.handshakes_due(now));
        handshakes.chain(self.timers.deadline()).min()
    }

    pub fn apply(&mut self, command: &Command, arena: &[u8], context: &mut Context) {
        let mut chunk = std::mem::take(&mut self.chunk);
        let now = context.now;
        self.visit(command.id, context.counts, |connection, counts| {
            connection.apply(command, arena, &mut chunk, now, counts)
        });
        self.chunk = chunk;
        self.touch(command.id);
    }

    /// Finds what the packets and timers just handled mean for JavaScript. Sending waits for `transmit`,
    /// so that acknowledgements share packets with the answers.
    pub fn digest(&mut self, context: &mut Context) {
        for index in 0..self.to_transmit.len() {
            let id = self.to_transmit[index];
            let (now, link) = (context.now, &mut context.links[..]);
            self.visit(id, context.counts, |connection, _| {
                connection.digest(now);
                connection.publish(&mut link[id * LINK_WIDTH..][..LINK_WIDTH]);
            });
            self.queue_report(id, context);
        }
    }

    fn queue_report(&mut self, id: usize, context: &mut Context) {
        if let Some(connection) = self.connection(id)
            && connection.has_events(context.link(id))
            && !std::mem::replace(&mut connection.must_report, true)
        {
            self.to_report.push_back(id);
        }
    }

    pub fn has_events(&self) -> bool {
        !self.to_report.is_empty() || !self.panicked.is_empty()
    }

    pub fn report(&mut self, inbox: &mut Inbox, context: &mut Context) {
        while !inbox.is_full() {
            if let Some(id) = self.panicked.pop() {
                inbox.push(Event::Closed, id, CloseCause::Internal as i32, b"the QUIC library panicked");
                self.retired.push(id);
                continue;
            }
            let Some(id) = self.to_report.pop_front() else { break };
            let links = &mut context.links[..];
            let owed = self.visit(id, context.counts, |connection, _| {
                connection.must_report = false;
                connection.report(id, &mut links[id * LINK_WIDTH..][..LINK_WIDTH], inbox)
                    || connection.is_finished()
            });
            if owed == Some(true) {
                self.touch(id);
            }
            self.queue_report(id, context);
        }
    }

    pub fn transmit(&mut self, context: &mut Context) {
        let mut ids = std::mem::take(&mut self.to_transmit);
        for id in ids.drain(..) {
            let Some(connection) = self.connections.get_mut(id).and_then(Option::as_deref_mut) else {
                continue;
            };
            let Some(endpoint) = self.endpoints.get_mut(&connection.endpoint) else { continue };
            if catch_unwind(AssertUnwindSafe(|| drive(id, connection, endpoint, context))).is_err() {
                self.on_panic(id, context.counts);
            } else if connection.is_finished() {
                self.remove(id);
                self.retired.push(id);
            } else {
                connection.set_timer(id, &mut self.timers);
                self.queue_report(id, context);
            }
        }
        self.to_transmit = ids;
        // Once every datagram has left it, the next batch starts in memory that the cache already has.
        let _ = self.chunk.try_reclaim(DATAGRAM_CHUNK);
        let mut errors = Vec::new();
        for (&source, endpoint) in &mut self.endpoints {
            errors.extend(endpoint.flush(context.sender, context.counts).map(|error| (source, error)));
        }
        for (source, error) in errors {
            self.on_socket_error(source, error, context);
        }
    }

    pub fn must_transmit(&self) -> bool {
        !self.to_transmit.is_empty()
    }
}

fn drive(id: usize, connection: &mut Connection, endpoint: &mut Endpoint, context: &mut Context) {
    while let Some(event) = connection.quic.poll_endpoint_events() {
        if let Some(answer) = endpoint.quic.handle_event(connection.handle, event) {
            connection.quic.handle_event(answer);
        }
    }
    connection.digest(context.now);
    if !connection.quic.is_handshaking() && connection.handshake_deadline.take().is_some() {
        endpoint.handshakes.end((!connection.quic.is_closed()).then_some(context.now));
    }
    connection.must_transmit = false;
    loop {
        if endpoint.is_full() {
            endpoint.flush(context.sender, context.counts);
        }
        if !endpoint.take_packets(connection, context.now, context.sender.offload) {
            break;
        }
    }
    connection.publish(context.link(id));
}

#[cfg(test)]
mod limit_tests;
#[cfg(test)]
pub mod test_pair;
#[cfg(test)]
mod tests;
