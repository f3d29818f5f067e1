//! Carries a packet from the worker that read it off the TUN to the worker that owns its tunnel.

use crate::batch::{Event, Inbox};
use crate::sys::own;
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};

const MAX_WORKERS: usize = 64;
/// What waits for one worker. Past it, packets are dropped.
const MAX_PACKETS: usize = 2048;

struct Mailbox {
    packets: VecDeque<Box<[u8]>>,
    /// An eventfd, readable while packets wait.
    wake_up: Option<File>,
}

static MAILBOXES: [Mutex<Mailbox>; MAX_WORKERS] =
    [const { Mutex::new(Mailbox { packets: VecDeque::new(), wake_up: None }) }; MAX_WORKERS];

fn lock(worker: usize) -> MutexGuard<'static, Mailbox> {
    MAILBOXES[worker % MAX_WORKERS].lock().unwrap_or_else(PoisonError::into_inner)
}

/// Empties the worker's mailbox and returns the descriptor to watch.
pub fn open(worker: usize) -> io::Result<File> {
    // SAFETY: the call takes no pointer.
    let wake_up = File::from(own(unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) })?);
    *lock(worker) = Mailbox { packets: VecDeque::new(), wake_up: Some(wake_up.try_clone()?) };
    Ok(wake_up)
}

/// Returns false if the packet is dropped, because the mailbox is full or was never opened.
pub fn post(worker: usize, packet: &[u8]) -> bool {
    let Mailbox { packets, wake_up } = &mut *lock(worker);
    let Some(wake_up) = wake_up.as_mut().filter(|_| packets.len() < MAX_PACKETS) else { return false };
    packets.push_back(packet.into());
    packets.len() > 1 || wake_up.write(&1u64.to_ne_bytes()).is_ok()
}

/// Moves waiting packets into the batch, as packets of the source `id`.
pub fn collect(worker: usize, mut wake_up: &File, id: usize, inbox: &mut Inbox) {
    let mut mailbox = lock(worker);
    while !inbox.is_full() {
        let Some(packet) = mailbox.packets.pop_front() else {
            let _ = wake_up.read(&mut [0; 8]);
            return;
        };
        inbox.push(Event::Packet, id, 0, &packet);
    }
}
