//! A QUIC socket: a listener, or the socket of one client connection.

use super::config::{self, ClientOptions, ServerOptions};
use super::connection::Connection;
use super::connection_ids::Steering;
use super::handshakes::{Handshakes, Step};
use crate::batch::{Count, Counts};
use crate::udp::Route;
use crate::udp::send::{MAX_RUN_BYTES, MAX_SEGMENTS, Sender};
use crate::udp::socket::{self, Purpose};
use bytes::{Bytes, BytesMut};
use quinn_proto::{ConnectionEvent, DatagramEvent, EcnCodepoint, Incoming, Transmit};
use socket2::Socket;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Instant;

/// Runs of packets that go in one sendmmsg.
const TRANSMITS: usize = 32;

struct Listening {
    steering: Steering,
    greeting: Bytes,
    max_streams: u32,
    max_handshakes: usize,
}

#[expect(clippy::large_enum_variant, reason = "it is never stored")]
pub enum Progress {
    For(usize, ConnectionEvent),
    New(Box<Connection>),
    /// A client was turned away.
    Nothing,
}

pub struct Endpoint {
    pub socket: Socket,
    pub quic: quinn_proto::Endpoint,
    listening: Option<Listening>,
    pub handshakes: Handshakes,
    /// Our id of each connection, by quinn-proto's `ConnectionHandle`.
    pub ids: Vec<usize>,
    transmits: Vec<Transmit>,
    buffers: Vec<Vec<u8>>,
}

impl Endpoint {
    fn new(socket: Socket, config: quinn_proto::EndpointConfig) -> Self {
        let quic = quinn_proto::Endpoint::new(Arc::new(config), None, true, None);
        let buffers = vec![Vec::new(); TRANSMITS];
        Self {
            socket,
            quic,
            listening: None,
            handshakes: Handshakes::default(),
            ids: Vec::new(),
            transmits: Vec::new(),
            buffers,
        }
    }

    pub fn listen(socket: Socket, options: &ServerOptions) -> io::Result<Self> {
        let mut endpoint = Self::new(socket, config::endpoint(options)?);
        endpoint.configure(options)?;
        Ok(endpoint)
    }

    /// Applies to new connections only.
    pub fn configure(&mut self, options: &ServerOptions) -> io::Result<()> {
        self.quic.set_server_config(Some(Arc::new(config::server(options)?)));
        self.listening = Some(Listening {
            steering: Steering::new(options),
            greeting: Bytes::copy_from_slice(&options.greeting),
            max_streams: options.max_streams,
            max_handshakes: options.max_handshakes as usize,
        });
        Ok(())
    }

    pub fn dial(id: usize, remote: SocketAddr, options: &ClientOptions) -> io::Result<(Self, Connection)> {
        let mut endpoint = Self::new(socket::connect(remote, Purpose::Quic)?, Default::default());
        let now = Instant::now();
        let made = endpoint.quic.connect(now, config::client(options)?, remote, &options.server_name);
        let greeting = Bytes::copy_from_slice(&options.greeting);
        // Some servers send no datagram larger than the client's first. With its post-quantum key share, the
        // ClientHello fills that to our MTU.
        Ok((endpoint, Connection::new(made.map_err(io::Error::other)?, id, greeting, 0, now)))
    }

    pub fn is_client(&self) -> bool {
        self.listening.is_none()
    }

    /// Finds the connection of one received packet. It may queue an answer, so the caller first flushes if
    /// `is_full`.
    pub fn handle(
        &mut self,
        now: Instant,
        (route, tos): (Route, u8),
        packet: BytesMut,
        counts: &mut Counts,
    ) -> Option<(usize, ConnectionEvent)> {
        if self.listening.as_ref().is_some_and(|listening| listening.steering.is_for_another_worker(&packet))
        {
            return None;
        }
        let buffer = &mut self.buffers[self.transmits.len()];
        buffer.clear();
        match self.quic.handle(
            now,
            route.remote,
            route.local,
            EcnCodepoint::from_bits(tos),
            packet,
            buffer,
        )? {
            DatagramEvent::ConnectionEvent(handle, event) => Some((self.ids[handle.0], event)),
            DatagramEvent::NewConnection(incoming) => {
                self.admit(now, incoming, counts);
                None
            }
            DatagramEvent::Response(transmit) => {
                self.transmits.push(transmit);
                None
            }
        }
    }

    // If inlined, its large stack frame would be probed on every call of `handle`.
    #[inline(never)]
    fn admit(&mut self, now: Instant, incoming: Incoming, counts: &mut Counts) {
        // Under load a client first proves its address, so forged ones cannot take the remaining places.
        if self.handshakes.load() < self.max_handshakes() / 4 || !incoming.may_retry() {
            return self.handshakes.add(now, Box::new(incoming));
        }
        counts.add(Count::Retry, 1);
        match self.quic.retry(incoming, &mut self.buffers[self.transmits.len()]) {
            Ok(retry) => self.transmits.push(retry),
            Err(error) => self.quic.ignore(error.into_incoming()),
        }
    }

    fn max_handshakes(&self) -> usize {
        self.listening.as_ref().map_or(0, |listening| listening.max_handshakes)
    }

    /// When `advance_handshakes` will have something to do.
    pub fn handshakes_due(&self, now: Instant) -> Option<Instant> {
        self.handshakes.due(now, self.max_handshakes())
    }

    /// Takes one step, if any waits. `id` is the endpoint's own. As before `handle`, the caller flushes.
    pub fn advance_handshakes(&mut self, id: usize, now: Instant, counts: &mut Counts) -> Option<Progress> {
        let listening = self.listening.as_ref()?;
        let buffer = &mut self.buffers[self.transmits.len()];
        buffer.clear();
        match self.handshakes.next(now, listening.max_handshakes)? {
            Step::Continue(connection, packet) => return Some(Progress::For(connection, packet)),
            Step::Accept(incoming) => match self.quic.accept(*incoming, now, buffer, None) {
                Ok(made) => {
                    let connection =
                        Connection::new(made, id, listening.greeting.clone(), listening.max_streams, now);
                    return Some(Progress::New(Box::new(connection)));
                }
                Err(error) => self.transmits.extend(error.response),
            },
            Step::Refuse(incoming) => {
                counts.add(Count::HandshakeRefused, 1);
                self.transmits.push(self.quic.refuse(*incoming, buffer));
            }
            Step::Forget(incoming) => {
                counts.add(Count::HandshakeTimeout, 1);
                self.quic.ignore(*incoming);
            }
        }
        Some(Progress::Nothing)
    }

    pub fn is_full(&self) -> bool {
        self.transmits.len() == TRANSMITS
    }

    /// Takes the connection's next run of packets. Returns false if it has none.
    pub fn take_packets(&mut self, connection: &mut Connection, now: Instant, offload: bool) -> bool {
        let Connection { quic, backlog, .. } = connection;
        let segments =
            if offload { MAX_SEGMENTS.min(MAX_RUN_BYTES / usize::from(quic.current_mtu())) } else { 1 };
        let buffer = &mut self.buffers[self.transmits.len()];
        buffer.clear();
        let datagrams = super::backlog::datagram_bytes(quic);
        let Some(transmit) = quic.poll_transmit(now, segments, buffer) else { return false };
        backlog.sent(quic, datagrams, transmit.size, transmit.segment_size.unwrap_or(transmit.size));
        self.transmits.push(transmit);
        true
    }

    /// Returns the error that says that the peer cannot be reached, if there was one.
    pub fn flush(&mut self, sender: &mut Sender, counts: &mut Counts) -> Option<io::Error> {
        if self.transmits.is_empty() {
            return None;
        }
        let mut batch = sender.batch();
        for (transmit, buffer) in self.transmits.drain(..).zip(&self.buffers) {
            let route = Route { remote: transmit.destination, local: transmit.src_ip };
            let ipv6 = route.remote.ip().to_canonical().is_ipv6();
            let tos = transmit.ecn.map_or(0, |codepoint| codepoint as u8);
            let segment = transmit.segment_size.unwrap_or(transmit.size);
            batch.push(
                self.listening.is_some().then_some(route),
                ipv6,
                tos,
                &buffer[..transmit.size],
                segment,
            );
        }
        // A packet that is too large is an MTU probe that has failed, which QUIC sees as a loss.
        let outcome = batch.send(self.socket.as_raw_fd());
        counts.add(Count::QuicSendFailed, outcome.failed);
        counts.add(Count::OffloadFallback, outcome.offload_broken.into());
        outcome.unreachable
    }
}
