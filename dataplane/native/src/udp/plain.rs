//! A UDP socket whose packets JavaScript sees: connected to a target, bound for local senders, or addressed.

use super::Route;
use super::addressed::{LocalAddresses, peer_length, write_peer};
use super::receive::{MESSAGES, Message, Receiver};
use super::send::{Outcome, Sender, is_unreachable};
use crate::batch::{Command, Event, Inbox};
use rustc_hash::FxHashMap;
use slab::Slab;
use socket2::Socket;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

/// Senders that a bound socket tells apart. Packets of further ones are dropped until one is forgotten.
const MAX_SENDERS: usize = 65_536;

#[derive(Default)]
struct Senders {
    routes: Slab<Route>,
    ids: FxHashMap<Route, usize>,
}

impl Senders {
    fn id(&mut self, route: Route) -> Option<usize> {
        let known = self.ids.get(&route).copied();
        if known.is_some() || self.routes.len() >= MAX_SENDERS {
            return known;
        }
        let id = self.routes.insert(route);
        self.ids.insert(route, id);
        Some(id)
    }
}

/// How the socket knows whom a packet is from or for.
enum Peers {
    Connected { ipv6: bool },
    Numbered(Box<Senders>),
    Addressed(LocalAddresses),
}

pub struct PlainSocket {
    pub socket: Socket,
    peers: Peers,
    /// An error that sending met, for the next batch of events.
    pub error: Option<io::Error>,
}

impl PlainSocket {
    pub fn connected(socket: Socket, ipv6: bool) -> Self {
        Self { socket, peers: Peers::Connected { ipv6 }, error: None }
    }

    pub fn bound(socket: Socket) -> Self {
        Self { socket, peers: Peers::Numbered(Box::default()), error: None }
    }

    pub fn addressed(socket: Socket, locals: LocalAddresses) -> Self {
        Self { socket, peers: Peers::Addressed(locals), error: None }
    }

    pub fn forget(&mut self, sender: usize) {
        if let Peers::Numbered(senders) = &mut self.peers
            && let Some(route) = senders.routes.try_remove(sender)
        {
            senders.ids.remove(&route);
        }
    }

    /// Returns true if more may be waiting.
    pub fn read(&mut self, id: usize, receiver: &mut Receiver, inbox: &mut Inbox) -> bool {
        // A packet that its peer must precede cannot be received in place.
        let in_place = !matches!(self.peers, Peers::Addressed(_));
        let receive = || receiver.receive(self.socket.as_raw_fd(), in_place.then(|| inbox.spare()));
        let result = self.error.take().map_or_else(receive, Err);
        let count = result.unwrap_or_else(|error| {
            if is_unreachable(&error) {
                inbox.push_error(id, &error);
            }
            0
        });
        for index in 0..count {
            let message = receiver.message(index);
            let sender = match &mut self.peers {
                Peers::Connected { .. } => Some(0),
                Peers::Numbered(senders) => senders.id(message.route),
                Peers::Addressed(locals) => {
                    if let Some(peer) = locals.sender(message.route) {
                        push_addressed(inbox, id, peer, message, receiver.bytes(index));
                    }
                    continue;
                }
            };
            let Some(sender) = sender else { continue };
            if index > 0 {
                inbox.spare()[..message.len].copy_from_slice(receiver.bytes(index));
            }
            let mut lengths = message.packet_lengths();
            if self.is_connected() && message.len >= message.segment.max(1) {
                let count = message.len / message.segment;
                inbox.reserve_run(id, message.tos, message.segment, count * message.segment);
                lengths.nth(count - 1);
            }
            for len in lengths {
                inbox.reserve(Event::Packet, id, (sender as i32) << 8 | i32::from(message.tos), len);
            }
        }
        count == MESSAGES
    }

    /// Each command has the traffic class in `a` and, on a bound socket, the sender in `b`.
    pub fn write(&mut self, commands: &[Command], arena: &[u8], sender: &mut Sender) -> Outcome {
        let mut batch = sender.batch();
        for command in commands {
            let (tos, bytes) = (command.a as u8, &arena[command.bytes.clone()]);
            let routed = match &self.peers {
                Peers::Connected { ipv6 } => {
                    batch.push(None, *ipv6, tos, bytes, bytes.len());
                    continue;
                }
                Peers::Numbered(senders) => {
                    senders.routes.get(command.b as usize).map(|&route| (route, bytes))
                }
                Peers::Addressed(locals) => locals.route(bytes),
            };
            if let Some((route, payload)) = routed {
                let ipv6 = route.remote.ip().to_canonical().is_ipv6();
                batch.push(Some(route), ipv6, tos, payload, payload.len());
            }
        }
        let mut outcome = batch.send(self.socket.as_raw_fd());
        self.error = outcome.unreachable.take().filter(|_| self.is_connected());
        outcome
    }

    fn is_connected(&self) -> bool {
        matches!(self.peers, Peers::Connected { .. })
    }
}

fn push_addressed(inbox: &mut Inbox, id: usize, peer: SocketAddr, message: Message, mut bytes: &[u8]) {
    let head = peer_length(peer);
    for len in message.packet_lengths() {
        let out = inbox.reserve(Event::Packet, id, i32::from(message.tos), head + len);
        write_peer(peer, &mut out[..head]);
        out[head..].copy_from_slice(&bytes[..len]);
        bytes = &bytes[len..];
    }
}
