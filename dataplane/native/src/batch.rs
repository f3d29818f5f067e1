//! The memory shared with JavaScript: an arena of bytes, a table of events going up, a table of commands
//! coming down, and each connection's credit. `tables` says what their numbers mean.

pub use crate::tables::{Awaited, CloseCause, CommandKind, Count, Event};
use crate::tables::{CommandColumn, EventColumn, LinkColumn};
use std::ops::Range;

const EVENT_WIDTH: usize = EventColumn::Width as usize;
pub const COMMAND_WIDTH: usize = CommandColumn::Width as usize;
pub const LINK_WIDTH: usize = LinkColumn::Width as usize;

pub const CREDIT: usize = LinkColumn::Credit as usize;
pub const OUTSTANDING: usize = LinkColumn::Outstanding as usize;
pub const YIELDING_WINDOW: usize = LinkColumn::YieldingWindow as usize;
pub const MAX_DATAGRAM: usize = LinkColumn::MaxDatagram as usize;
pub const AWAITED: usize = LinkColumn::Awaited as usize;

/// A batch ends here, so that it stays in the processor's cache and other work gets its turn.
const BATCH_BYTES: usize = 256 * 1024;
const BATCH_EVENTS: usize = 1024;

pub struct Command {
    pub kind: CommandKind,
    pub id: usize,
    pub a: i32,
    pub b: i32,
    pub bytes: Range<usize>,
}

impl Command {
    pub fn read(row: &[i32]) -> Self {
        use CommandColumn::*;
        let index = |column: CommandColumn| row[column as usize] as usize;
        let (kind, bytes) = (CommandKind::ALL[index(Kind)], index(Start)..index(End));
        Self { kind, id: index(Id), a: row[A as usize], b: row[B as usize], bytes }
    }
}

#[derive(Default)]
pub struct Counts([i32; Count::ALL.len()]);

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

    /// An event without bytes. `b` goes in the column `Start`.
    pub fn signal(&mut self, event: Event, id: usize, a: i32, b: i32) {
        self.record(event, id, a, b, 0);
    }

    pub fn push_error(&mut self, source: usize, error: &std::io::Error) {
        self.push(
            Event::SocketError,
            source,
            error.raw_os_error().unwrap_or(libc::EIO),
            error.to_string().as_bytes(),
        );
    }

    pub fn push(&mut self, event: Event, id: usize, a: i32, bytes: &[u8]) {
        self.reserve(event, id, a, bytes.len()).copy_from_slice(bytes);
    }

    /// Like `push`, but lengthens the event before if that has the same kind, id and `a`.
    pub fn extend(&mut self, event: Event, id: usize, a: i32, bytes: &[u8]) {
        self.lengthen(event, id, a, bytes.len()).copy_from_slice(bytes);
    }

    /// Takes packets of `size` bytes each from `spare`, as one `Run`, or as more of a run just before.
    pub fn reserve_run(&mut self, id: usize, tos: u8, size: usize, len: usize) {
        self.lengthen(Event::Run, id, (size as i32) << 8 | i32::from(tos), len);
    }

    fn lengthen(&mut self, event: Event, id: usize, a: i32, len: usize) -> &mut [u8] {
        use EventColumn::*;
        let last = &mut self.events[self.len.saturating_sub(1) * EVENT_WIDTH..][..EVENT_WIDTH];
        if self.len == 0 || [Kind, Id, A].map(|column| last[column as usize]) != [event as i32, id as i32, a]
        {
            return self.reserve(event, id, a, len);
        }
        self.used += len;
        last[End as usize] = self.used as i32;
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
        self.record(event, id, a, start as i32, self.used as i32);
        &mut self.arena[start..self.used]
    }

    fn record(&mut self, event: Event, id: usize, a: i32, start: i32, end: i32) {
        use EventColumn::*;
        let row = &mut self.events[self.len * EVENT_WIDTH..][..EVENT_WIDTH];
        for (column, value) in [(Kind, event as i32), (Id, id as i32), (A, a), (Start, start), (End, end)] {
            row[column as usize] = value;
        }
        self.len += 1;
    }
}
