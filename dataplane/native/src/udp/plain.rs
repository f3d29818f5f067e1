//! A UDP socket whose packets JavaScript sees: connected to a target, or bound for local senders.

use super::Route;
use super::receive::{MESSAGES, Receiver};
use super::send::{Outcome, Sender, is_unreachable};
use crate::batch::{Command, Event, Inbox};
use rustc_hash::FxHashMap;
use slab::Slab;
use socket2::Socket;
use std::io;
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

pub struct PlainSocket {
    pub socket: Socket,
    ipv6: bool,
    /// None on a connected socket.
    senders: Option<Box<Senders>>,
    /// An error that sending met, for the next batch of events.
    pub error: Option<io::Error>,
}

impl PlainSocket {
    pub fn connected(socket: Socket, ipv6: bool) -> Self {
        Self { socket, ipv6, senders: None, error: None }
    }

    pub fn bound(socket: Socket) -> Self {
        Self { socket, ipv6: false, senders: Some(Box::default()), error: None }
    }

    pub fn forget(&mut self, sender: usize) {
        if let Some(senders) = &mut self.senders
            && let Some(route) = senders.routes.try_remove(sender)
        {
            senders.ids.remove(&route);
        }
    }

    /// Returns true if more may be waiting.
    pub fn read(&mut self, id: usize, receiver: &mut Receiver, inbox: &mut Inbox) -> bool {
        let receive = || receiver.receive(self.socket.as_raw_fd(), Some(inbox.spare()));
        let result = self.error.take().map_or_else(receive, Err);
        let count = result.unwrap_or_else(|error| {
            if is_unreachable(&error) {
                inbox.push_error(id, &error);
            }
            0
        });
        for index in 0..count {
            let message = receiver.message(index);
            let Some(sender) = self.senders.as_mut().map_or(Some(0), |s| s.id(message.route)) else {
                continue;
            };
            if index > 0 {
                inbox.spare()[..message.len].copy_from_slice(receiver.bytes(index));
            }
            let mut lengths = message.packet_lengths();
            if self.senders.is_none() && message.len >= message.segment.max(1) {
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
            match self.senders.as_ref().map(|senders| senders.routes.get(command.b as usize)) {
                None => batch.push(None, self.ipv6, tos, bytes, bytes.len()),
                Some(Some(&route)) => {
                    batch.push(
                        Some(route),
                        route.remote.ip().to_canonical().is_ipv6(),
                        tos,
                        bytes,
                        bytes.len(),
                    );
                }
                Some(None) => {}
            }
        }
        let mut outcome = batch.send(self.socket.as_raw_fd());
        self.error = outcome.unreachable.take().filter(|_| self.senders.is_none());
        outcome
    }
}
