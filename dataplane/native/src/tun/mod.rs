//! A TUN device with one queue for each worker. With offload, the kernel hands over TCP in bursts of up
//! to 64 KiB and takes it back the same way; JavaScript sees only ordinary packets.

mod checksum;
mod coalesce;
mod header;
pub mod mailbox;
mod segment;

use crate::batch::{Command, Event, Inbox};
use crate::sys::check;
use header::{VIRTIO_BYTES, Virtio};
use std::fs::{File, OpenOptions};
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

pub fn open(name: &str, queues: u32, offload: bool) -> io::Result<Vec<File>> {
    if name.len() >= libc::IFNAMSIZ {
        return Err(io::Error::other("the name is longer than 15 bytes"));
    }
    let open_queue = |index| {
        let file =
            OpenOptions::new().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
        // The first queue must make the device, or it would join another process's.
        let exclusive = if index == 0 { libc::IFF_TUN_EXCL } else { 0 };
        let flags = libc::IFF_TUN | libc::IFF_NO_PI | libc::IFF_MULTI_QUEUE | libc::IFF_VNET_HDR | exclusive;
        let offloads = if offload { libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 } else { 0 };
        // SAFETY: zero is a valid ifreq, the name leaves room for its NUL, and each ioctl gets its own type.
        unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from as _);
            request.ifr_ifru.ifru_flags = flags as _;
            check(libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request))?;
            check(libc::ioctl(file.as_raw_fd(), libc::TUNSETOFFLOAD, libc::c_ulong::from(offloads)))?;
        }
        Ok(file)
    };
    (0..queues).map(open_queue).collect()
}

pub struct TunQueue {
    pub file: File,
}

impl TunQueue {
    pub fn new(fd: OwnedFd) -> Self {
        Self { file: fd.into() }
    }

    /// Returns true if more may be waiting, and an error once the device has been removed.
    pub fn read(&mut self, id: usize, scratch: &mut [u8], inbox: &mut Inbox) -> io::Result<bool> {
        while !inbox.is_full() {
            let len = match self.file.read(scratch) {
                Ok(len) if len > VIRTIO_BYTES => len,
                Err(error) if error.raw_os_error() == Some(libc::EBADFD) => return Err(error),
                _ => return Ok(false),
            };
            let (virtio, packet) = scratch[..len].split_at_mut(VIRTIO_BYTES);
            segment::split(Virtio::read(virtio), packet, |len, fill| {
                fill(inbox.reserve(Event::Packet, id, 0, len))
            });
        }
        Ok(true)
    }

    /// Returns how many packets the kernel refused.
    pub fn write(&mut self, commands: &[Command], arena: &[u8], offload: bool) -> usize {
        let packets: Vec<&[u8]> = commands.iter().map(|command| &arena[command.bytes.clone()]).collect();
        let mut failed = 0;
        let mut rest = &packets[..];
        let mut head = Vec::new();
        while !rest.is_empty() {
            let (count, skip) = coalesce::join(if offload { rest } else { &rest[..1] }, &mut head);
            let payloads = rest[..count].iter().map(|packet| IoSlice::new(&packet[skip..]));
            let slices: Vec<_> = std::iter::once(IoSlice::new(&head)).chain(payloads).collect();
            if self.file.write_vectored(&slices).is_err() {
                failed += count;
            }
            rest = &rest[count..];
        }
        failed
    }
}

#[cfg(test)]
mod tests;
