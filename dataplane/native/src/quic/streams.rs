//! The streams of one connection: data goes up as it arrives, and writes that flow control refuses are held.

use super::backlog::Backlog;
use crate::batch::{Command, CommandKind, Event, Inbox};
use quinn_proto::{Connection, Dir, ReadError, StreamEvent, StreamId, VarInt, WriteError};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::VecDeque;

#[derive(Default)]
struct Held {
    bytes: VecDeque<u8>,
    finish: bool,
}

#[derive(Default)]
pub struct Streams {
    readable: VecDeque<StreamId>,
    paused: FxHashSet<StreamId>,
    held: FxHashMap<StreamId, Held>,
    pub held_bytes: usize,
    signals: VecDeque<(Event, StreamId, i32)>,
    /// JavaScript keeps stream IDs in 31 bits, which is half a billion requests.
    pub out_of_ids: bool,
}

fn number(id: StreamId) -> i32 {
    u64::from(id) as i32
}

pub fn code(code: VarInt) -> i32 {
    code.into_inner().try_into().unwrap_or(i32::MAX)
}

impl Streams {
    pub fn has_events(&self) -> bool {
        !self.readable.is_empty() || !self.signals.is_empty()
    }

    pub fn on_event(&mut self, quic: &mut Connection, backlog: &mut Backlog, event: StreamEvent) {
        match event {
            StreamEvent::Opened { dir } => {
                while let Some(id) = quic.streams().accept(dir) {
                    self.out_of_ids |= u64::from(id) > i32::MAX as u64;
                    self.readable.push_back(id);
                }
            }
            StreamEvent::Readable { id } if self.readable.back() != Some(&id) => self.readable.push_back(id),
            StreamEvent::Writable { id } => self.release(quic, backlog, id),
            StreamEvent::Stopped { id, error_code } => {
                self.discard(id);
                // Until it is reset the stream counts against the peer's allowance (RFC 9000 section 3.5).
                let _ = quic.send_stream(id).reset(error_code);
                self.signals.push_back((Event::StreamStopped, id, code(error_code)));
            }
            StreamEvent::Available { dir: Dir::Bi } => {
                self.signals.push_back((Event::StreamsAvailable, VarInt::from_u32(0).into(), 0));
            }
            _ => {}
        }
    }

    /// Each command has the stream in `a`, and an error code or a flag in `b`.
    pub fn apply(&mut self, quic: &mut Connection, backlog: &mut Backlog, command: &Command, bytes: &[u8]) {
        let id = StreamId::from(VarInt::from_u32(command.a as u32));
        let error_code = VarInt::from_u32(command.b as u32);
        match command.kind {
            CommandKind::StreamWrite => self.write(quic, backlog, id, bytes),
            CommandKind::StreamFinish => match self.held.get_mut(&id) {
                Some(held) => held.finish = true,
                None => drop(quic.send_stream(id).finish()),
            },
            CommandKind::StreamReset => {
                self.discard(id);
                let _ = quic.send_stream(id).reset(error_code);
            }
            CommandKind::StreamStop => {
                self.paused.remove(&id);
                let _ = quic.recv_stream(id).stop(error_code);
            }
            CommandKind::StreamPause if command.b != 0 => drop(self.paused.insert(id)),
            CommandKind::StreamPause => self.readable.extend(self.paused.take(&id)),
            // Named one by one, so that a new command does not compile until something carries it out.
            CommandKind::Send
            | CommandKind::HandOff
            | CommandKind::CloseSource
            | CommandKind::Datagram
            | CommandKind::CloseConnection
            | CommandKind::SlowStart
            | CommandKind::SetWindows => {}
        }
    }

    pub fn write(&mut self, quic: &mut Connection, backlog: &mut Backlog, id: StreamId, mut bytes: &[u8]) {
        if !self.held.contains_key(&id) {
            let Some(written) = write_some(quic, backlog, id, bytes).filter(|&n| n < bytes.len()) else {
                return;
            };
            bytes = &bytes[written..];
            self.signals.push_back((Event::StreamBlocked, id, 0));
        }
        self.held.entry(id).or_default().bytes.extend(bytes);
        self.held_bytes += bytes.len();
    }

    fn release(&mut self, quic: &mut Connection, backlog: &mut Backlog, id: StreamId) {
        let Some(held) = self.held.get_mut(&id) else { return };
        let written = write_some(quic, backlog, id, held.bytes.make_contiguous()).unwrap_or(held.bytes.len());
        held.bytes.drain(..written);
        self.held_bytes -= written;
        if held.bytes.is_empty() {
            if held.finish {
                let _ = quic.send_stream(id).finish();
            }
            self.held.remove(&id);
            self.signals.push_back((Event::StreamWritable, id, 0));
        }
    }

    fn discard(&mut self, id: StreamId) {
        self.held_bytes -= self.held.remove(&id).map_or(0, |held| held.bytes.len());
    }

    /// Returns true if the peer is now owed more flow-control credit.
    pub fn report(&mut self, quic: &mut Connection, connection: usize, inbox: &mut Inbox) -> bool {
        let mut owed = false;
        while !inbox.is_full() {
            let Some(id) = self.readable.pop_front() else { break };
            owed |= self.read(quic, connection, id, inbox);
        }
        while !inbox.is_full() {
            let Some((event, id, code)) = self.signals.pop_front() else { break };
            inbox.signal(event, connection, number(id), code);
        }
        owed
    }

    fn read(&mut self, quic: &mut Connection, connection: usize, id: StreamId, inbox: &mut Inbox) -> bool {
        let mut stream = quic.recv_stream(id);
        if self.paused.contains(&id) {
            // A paused stream still has to learn that its peer has gone.
            let Ok(Some(error_code)) = stream.received_reset() else { return false };
            self.paused.remove(&id);
            inbox.signal(Event::StreamReset, connection, number(id), code(error_code));
            return true;
        }
        let Ok(mut chunks) = stream.read(true) else { return false };
        loop {
            if inbox.is_full() {
                self.readable.push_back(id);
                break;
            }
            match chunks.next(65_536) {
                Ok(Some(chunk)) => {
                    inbox.extend(Event::StreamData, connection, number(id), &chunk.bytes);
                    continue;
                }
                Ok(None) => inbox.signal(Event::StreamEnd, connection, number(id), 0),
                Err(ReadError::Reset(error)) => {
                    inbox.signal(Event::StreamReset, connection, number(id), code(error))
                }
                Err(ReadError::Blocked) => {}
            }
            break;
        }
        chunks.finalize().should_transmit()
    }
}

/// Writes until the library refuses, which is what makes it report room later. None if the stream is gone.
fn write_some(quic: &mut Connection, backlog: &mut Backlog, id: StreamId, bytes: &[u8]) -> Option<usize> {
    let mut written = 0;
    while written < bytes.len() {
        match quic.send_stream(id).write(&bytes[written..]) {
            Ok(count) => written += count,
            Err(WriteError::Blocked) => break,
            Err(_) => return None,
        }
    }
    backlog.wrote(written);
    Some(written)
}
