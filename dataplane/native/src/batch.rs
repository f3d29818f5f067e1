//! The memory shared with JavaScript: an arena of bytes, a table of events going up, a table of commands
//! coming down, and each connection's credit. dataplane/io/batch.ts describes the same layout.

use std::ops::Range;

pub const EVENT_WIDTH: usize = 5;
pub const COMMAND_WIDTH: usize = 6;
pub const LINK_WIDTH: usize = 4;

/// Indexes in a connection's row of the links.
pub const CREDIT: usize = 0;
pub const YIELDING_CREDIT: usize = 1;
pub const MAX_DATAGRAM: usize = 2;
/// Set by JavaScript: 1 to hear of any credit, 2 to hear of yielding credit.
pub const WAITING: usize = 3;

/// A batch ends here, so that it stays in the processor's cache and other work gets its turn.
const BATCH_BYTES: usize = 256 * 1024;
const BATCH_EVENTS: usize = 1024;

#[derive(Clone, Copy)]
pub enum Event {
    Packet,
    /// Packets of one size from a connected socket. `a` is that size << 8 | their traffic class.
    Run,
    SocketError,
    Connected,
    Closed,
    Datagram,
    StreamData,
    StreamEnd,
    StreamReset,
    StreamStopped,
    StreamBlocked,
    StreamWritable,
    StreamsAvailable,
    Credit,
    Count,
}

pub mod command {
    pub const SEND: i32 = 0;
    pub const HAND_OFF: i32 = 1;
    pub const CLOSE_SOURCE: i32 = 2;
    /// Payloads of one size, each sent after the same head. That is at `a`; `b` is count << 8 | its length.
    pub const DATAGRAM: i32 = 3;
    pub const STREAM_WRITE: i32 = 4;
    pub const STREAM_FINISH: i32 = 5;
    pub const STREAM_RESET: i32 = 6;
    pub const STREAM_STOP: i32 = 7;
    pub const STREAM_PAUSE: i32 = 8;
    pub const CLOSE_CONNECTION: i32 = 9;
    pub const TRUST: i32 = 10;
}

pub struct Command {
    pub kind: i32,
    pub id: usize,
    pub a: i32,
    pub b: i32,
    pub bytes: Range<usize>,
}

impl Command {
    pub fn read(record: &[i32]) -> Self {
        let bytes = record[4] as usize..record[5] as usize;
        Self { kind: record[0], id: record[1] as usize, a: record[2], b: record[3], bytes }
    }
}

/// What the addon drops or refuses by itself, reported so that JavaScript can count it.
#[derive(Clone, Copy)]
pub enum Count {
    SendTooLarge,
    SendFailed,
    QuicSendFailed,
    DatagramTooLarge,
    HandOffFull,
    Retry,
    HandshakeRefused,
    HandshakeTimeout,
    OffloadFallback,
    Panic,
    HeldBytes,
}

#[derive(Default)]
pub struct Counts([i32; Count::HeldBytes as usize + 1]);

impl Counts {
    pub fn add(&mut self, count: Count, amount: usize) {
        self.0[count as usize] += amount as i32;
    }

    pub fn any(&self) -> bool {
        self.0.iter().any(|&amount| amount > 0)
    }

    pub fn report(&mut self, inbox: &mut Inbox) {
        for (count, amount) in self.0.iter_mut().enumerate().filter(|(_, amount)| **amount > 0) {
            inbox.signal(Event::Count, count, std::mem::take(amount), 0);
        }
    }
}

/// Writes one batch of events. Readers ask `is_full` before each read; the tables have room past that
/// mark for the most that one read can bring.
pub struct Inbox<'a> {
    arena: &'a mut [u8],
    events: &'a mut [i32],
    used: usize,
    pub len: usize,
}

impl<'a> Inbox<'a> {
    pub fn new(arena: &'a mut [u8], events: &'a mut [i32]) -> Self {
        Self { arena, events, used: 0, len: 0 }
    }

    pub fn is_full(&self) -> bool {
        self.used >= BATCH_BYTES || self.len >= BATCH_EVENTS
    }

    /// An event without bytes.
    pub fn signal(&mut self, event: Event, id: usize, a: i32, b: i32) {
        self.record([event as i32, id as i32, a, b, 0]);
    }

    pub fn push(&mut self, event: Event, id: usize, a: i32, bytes: &[u8]) {
        self.reserve(event, id, a, bytes.len()).copy_from_slice(bytes);
    }

    /// Like `push`, but lengthens the event before if that is for the same thing.
    pub fn extend(&mut self, event: Event, id: usize, a: i32, bytes: &[u8]) {
        self.lengthen(event, id, a, bytes.len()).copy_from_slice(bytes);
    }

    /// Takes packets of `size` bytes each from `spare`, as one event with any like them just before.
    pub fn reserve_run(&mut self, id: usize, tos: u8, size: usize, len: usize) {
        self.lengthen(Event::Run, id, (size as i32) << 8 | i32::from(tos), len);
    }

    fn lengthen(&mut self, event: Event, id: usize, a: i32, len: usize) -> &mut [u8] {
        let last = self.len.saturating_sub(1) * EVENT_WIDTH;
        if self.len == 0 || self.events[last..last + 3] != [event as i32, id as i32, a] {
            return self.reserve(event, id, a, len);
        }
        self.used += len;
        self.events[last + 4] = self.used as i32;
        &mut self.arena[self.used - len..self.used]
    }

    /// Where the bytes of the next event will lie.
    pub fn spare(&mut self) -> &mut [u8] {
        &mut self.arena[self.used..]
    }

    /// An event whose bytes the caller fills in, or has put in `spare`.
    pub fn reserve(&mut self, event: Event, id: usize, a: i32, len: usize) -> &mut [u8] {
        let start = self.used;
        self.used += len;
        self.record([event as i32, id as i32, a, start as i32, self.used as i32]);
        &mut self.arena[start..self.used]
    }

    fn record(&mut self, record: [i32; EVENT_WIDTH]) {
        self.events[self.len * EVENT_WIDTH..][..EVENT_WIDTH].copy_from_slice(&record);
        self.len += 1;
    }
}
