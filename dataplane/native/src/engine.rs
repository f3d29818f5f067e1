//! One thread's sockets and devices, which are its sources. Each wake-up makes these calls, in this order:
//!
//! 1. `poll` reads what is ready into a batch of events, for JavaScript to handle.
//! 2. `flush` carries out JavaScript's batch of commands, and sends. If that has made events, `poll` and
//!    `flush` follow again, without reading.
//! 3. `schedule` arranges the next wake-up.

use crate::batch::{COMMAND_WIDTH, Command, CommandKind, Count, Counts, Inbox};
use crate::poll_gap::PollGap;
use crate::poller::Poller;
use crate::quic::endpoint::Endpoint;
use crate::quic::{Context, Quic};
use crate::tun::{TunQueue, mailbox};
use crate::udp::plain::PlainSocket;
use crate::udp::receive::Receiver;
use crate::udp::send::Sender;
use crate::udp::socket::set_receive_offload;
use slab::Slab;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Instant;

/// Reads of one QUIC socket in one batch.
const QUIC_READS: usize = 4;

pub enum Kind {
    Udp(PlainSocket),
    /// The endpoint is in `Quic`, under this source's id.
    Quic,
    Tun(TunQueue),
    /// Its packets arrive as those of the TUN queue `tun`.
    Mailbox {
        worker: usize,
        tun: usize,
        wake_up: File,
    },
    /// Keeps the id from being reused while events may still name it.
    Closed,
}

struct Source {
    kind: Kind,
    fd: RawFd,
}

pub struct Engine {
    pub poller: Poller,
    pub quic: Quic,
    sources: Slab<Source>,
    closed: Vec<usize>,
    /// Sources to read in the next batch, whatever the poller says.
    ready: Vec<usize>,
    /// The last poll may have left packets in a source.
    unread: bool,
    gap: PollGap,
    receiver: Receiver,
    sender: Sender,
    offload: bool,
    sends: Vec<Command>,
    counts: Counts,
}

impl Engine {
    pub fn new() -> io::Result<Self> {
        let mut engine = Self {
            poller: Poller::new()?,
            quic: Quic::default(),
            sources: Slab::new(),
            closed: Vec::new(),
            ready: Vec::new(),
            unread: false,
            gap: PollGap::new(Instant::now()),
            receiver: Receiver::new(),
            sender: Sender::default(),
            offload: false,
            sends: Vec::new(),
            counts: Counts::default(),
        };
        engine.set_offload(true);
        Ok(engine)
    }

    pub fn set_offload(&mut self, on: bool) {
        if std::mem::replace(&mut self.offload, on) != on {
            self.sender.offload = on;
            self.quic.endpoints.values().for_each(|endpoint| set_receive_offload(&endpoint.socket, on));
        }
    }

    pub fn next_id(&self) -> usize {
        self.sources.vacant_key()
    }

    pub fn add(&mut self, fd: RawFd, kind: Kind) -> io::Result<usize> {
        self.poller.add(fd, self.next_id())?;
        Ok(self.sources.insert(Source { kind, fd }))
    }

    pub fn add_udp(&mut self, udp: PlainSocket) -> io::Result<usize> {
        set_receive_offload(&udp.socket, self.offload);
        self.add(udp.socket.as_raw_fd(), Kind::Udp(udp))
    }

    pub fn add_endpoint(&mut self, endpoint: Endpoint) -> io::Result<usize> {
        set_receive_offload(&endpoint.socket, self.offload);
        let id = self.add(endpoint.socket.as_raw_fd(), Kind::Quic)?;
        self.quic.endpoints.insert(id, endpoint);
        Ok(id)
    }

    pub fn udp(&mut self, id: usize) -> Option<&mut PlainSocket> {
        match &mut self.sources.get_mut(id)?.kind {
            Kind::Udp(udp) => Some(udp),
            _ => None,
        }
    }

    fn close(&mut self, id: usize) {
        let Some(source) = self.sources.get_mut(id).filter(|source| !matches!(source.kind, Kind::Closed))
        else {
            return;
        };
        self.poller.remove(source.fd);
        source.kind = Kind::Closed;
        self.quic.endpoints.remove(&id);
        self.closed.push(id);
    }

    /// Without `read`, it reports only what the last flush brought about.
    pub fn poll(&mut self, read: bool, now: Instant, inbox: &mut Inbox, links: &mut [i32]) {
        for id in self.closed.drain(..) {
            self.sources.remove(id);
        }
        self.quic.reuse_ids();
        self.counts.report(inbox);
        let mut context = Context { now, links, sender: &mut self.sender, counts: &mut self.counts };
        // Packets already decrypted go first, so that they cannot pile up behind new ones.
        self.quic.report(inbox, &mut context);
        if read {
            let mut ready = std::mem::take(&mut self.ready);
            self.unread = self.poller.ready(&mut ready);
            // The poller gives sources in turn, but a QUIC socket stands for all of its connections.
            for id in self.quic.endpoints.keys().filter(|_| self.unread) {
                if !ready.contains(id) {
                    ready.push(*id);
                }
            }
            let mut tun_packets = 0;
            for id in ready.drain(..) {
                let Some(source) = self.sources.get_mut(id) else { continue };
                if inbox.is_full() {
                    // It goes first next time, or the sources before it could starve it.
                    if !self.ready.contains(&id) {
                        self.ready.push(id);
                    }
                    continue;
                }
                let events_before = inbox.len;
                self.unread |= match &mut source.kind {
                    Kind::Udp(udp) => udp.read(id, &mut self.receiver, inbox),
                    Kind::Quic => {
                        (0..QUIC_READS).all(|_| self.quic.read(id, &mut self.receiver, &mut context))
                    }
                    Kind::Tun(tun) => tun.read(id, self.receiver.scratch(), inbox).unwrap_or_else(|error| {
                        // A removed device is readable for ever.
                        self.poller.remove(source.fd);
                        inbox.push_error(id, &error);
                        false
                    }),
                    Kind::Mailbox { worker, tun, wake_up } => {
                        mailbox::collect(*worker, wake_up, *tun, inbox);
                        inbox.is_full()
                    }
                    Kind::Closed => false,
                };
                if matches!(source.kind, Kind::Tun(_) | Kind::Mailbox { .. }) {
                    tun_packets += inbox.len - events_before;
                }
            }
            if self.ready.is_empty() {
                self.ready = ready;
            }
            self.gap.record(now, self.receiver.take_packet_count() + tun_packets);
            self.quic.expire(&mut context);
            self.quic.advance_handshakes(self.unread, &mut context);
        }
        self.quic.digest(&mut context);
        self.quic.report(inbox, &mut context);
    }

    /// Returns true if `poll` has something to report.
    pub fn flush(&mut self, commands: &[i32], arena: &[u8], links: &mut [i32]) -> bool {
        let mut context =
            Context { now: Instant::now(), links, sender: &mut self.sender, counts: &mut self.counts };
        let mut closing = std::mem::take(&mut self.quic.spent_endpoints);
        for command in commands.chunks_exact(COMMAND_WIDTH).map(Command::read) {
            match command.kind {
                CommandKind::Send => self.sends.push(command),
                CommandKind::HandOff => {
                    let posted = mailbox::post(command.a as usize, &arena[command.bytes]);
                    context.counts.add(Count::HandOffFull, usize::from(!posted));
                }
                CommandKind::CloseSource => closing.push(command.id),
                _ => self.quic.apply(&command, arena, &mut context),
            }
        }
        // Payload first: what QUIC has to send at such a moment is mostly acknowledgements.
        self.sends.sort_by_key(|command| command.id);
        for commands in self.sends.chunk_by(|a, b| a.id == b.id) {
            let id = commands[0].id;
            match self.sources.get_mut(id).map(|source| &mut source.kind) {
                Some(Kind::Udp(udp)) => {
                    let outcome = udp.write(commands, arena, context.sender);
                    context.counts.add(Count::SendTooLarge, outcome.too_large);
                    context.counts.add(Count::SendFailed, outcome.failed);
                    context.counts.add(Count::OffloadFallback, outcome.offload_broken.into());
                    self.ready.extend(udp.error.is_some().then_some(id));
                }
                Some(Kind::Tun(tun)) => {
                    context.counts.add(Count::SendFailed, tun.write(commands, arena, self.offload))
                }
                _ => {}
            }
        }
        self.sends.clear();
        self.quic.transmit(&mut context);
        closing.into_iter().for_each(|id| self.close(id));
        self.quic.has_events() || self.counts.any()
    }

    /// Arranges the next wake-up, before the thread goes back to its event loop. Work that is left over
    /// asks for its own, so nothing depends on the loop reporting a readable descriptor a second time.
    pub fn schedule(&mut self) {
        let unfinished = self.unread
            || !self.ready.is_empty()
            || self.quic.has_events()
            || self.counts.any()
            || self.quic.must_transmit()
            || !self.quic.spent_endpoints.is_empty();
        let next_poll = self.gap.next_poll();
        self.poller.set_muted(next_poll.is_some());
        let now = Instant::now();
        let deadlines = [unfinished.then_some(now), next_poll, self.quic.next_deadline(now)];
        self.poller.wake_by(deadlines.into_iter().flatten().min());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::quic::test_pair::options;
    use crate::udp::socket::{bind, local_address};
    use std::mem::MaybeUninit;

    #[test]
    fn the_quic_socket_does_not_wait_its_turn_among_many_targets() {
        let sender = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        let readable = || {
            let socket = bind("127.0.0.1:0".parse().unwrap()).unwrap();
            sender.send_to(&[0], local_address(&socket).unwrap()).unwrap();
            while socket.peek(&mut [MaybeUninit::uninit()]).is_err() {}
            socket
        };
        let mut engine = Engine::new().unwrap();
        for _ in 0..300 {
            engine.add_udp(PlainSocket::bound(readable())).unwrap();
        }
        let listener = readable();
        engine.add_endpoint(Endpoint::listen(listener.try_clone().unwrap(), &options().0).unwrap()).unwrap();

        let (mut arena, mut events) = (vec![0; 1 << 20], vec![0; 1 << 16]);
        let mut inbox = Inbox::new(&mut arena, &mut events);
        engine.poll(true, Instant::now(), &mut inbox, &mut []);
        assert!(inbox.len < 300);
        assert!(listener.peek(&mut [MaybeUninit::uninit()]).is_err());
    }
}
