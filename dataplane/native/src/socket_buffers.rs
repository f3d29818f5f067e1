//! Reading and bounding the kernel's buffers of a socket. Sizes are as the kernel counts them, with its overhead.

use crate::exports::{Result, cannot};
use crate::sys::{check, set_option};
use crate::tables::SocketColumn;
use libc::{SOL_SOCKET, c_int};
use napi::bindgen_prelude::Float64ArraySlice;
use napi_derive::napi;
use std::io;
use std::os::fd::RawFd;

/// From Linux 5.14: which buffers the kernel leaves as they are, in place of sizing them by itself.
const SO_BUF_LOCK: c_int = 72;
const SEND_LOCK: u32 = 1;
const RECEIVE_LOCK: u32 = 2;
/// The default of `tcp_wmem`'s last value.
const LARGEST_SEND_BUFFER: i32 = 4 << 20;

fn get<const WORDS: usize>(fd: RawFd, name: c_int) -> io::Result<[u32; WORDS]> {
    let mut words = [0; WORDS];
    let mut size = size_of_val(&words) as libc::socklen_t;
    // SAFETY: the pointer and the size describe `words`.
    check(unsafe { libc::getsockopt(fd, SOL_SOCKET, name, words.as_mut_ptr().cast(), &mut size) })?;
    Ok(words)
}

/// The kernel doubles what it is given. Going past `rmem_max` or `wmem_max` takes NET_ADMIN.
fn set_size(fd: RawFd, forced: c_int, capped: c_int, bytes: i32) -> io::Result<()> {
    set_option(&fd, SOL_SOCKET, forced, bytes / 2).or_else(|_| set_option(&fd, SOL_SOCKET, capped, bytes / 2))
}

pub fn set_receive_size(fd: RawFd, bytes: i32) -> io::Result<()> {
    set_size(fd, libc::SO_RCVBUFFORCE, libc::SO_RCVBUF, bytes)
}

fn unlock(fd: RawFd, lock: u32) -> io::Result<u32> {
    let [locks] = get(fd, SO_BUF_LOCK)?;
    set_option(&fd, SOL_SOCKET, SO_BUF_LOCK, locks & !lock).map(|()| locks)
}

fn limit_receive(fd: RawFd, bytes: i32) -> io::Result<()> {
    set_receive_size(fd, bytes)?;
    // `rmem_max` does not bind TCP's own sizing, which makes room for a low-water mark and about as much again.
    if get::<1>(fd, libc::SO_RCVBUF)?[0] < bytes as u32 - 1
        && let Ok(locks) = unlock(fd, RECEIVE_LOCK)
    {
        set_option(&fd, SOL_SOCKET, libc::SO_RCVLOWAT, bytes / 2)?;
        set_option(&fd, SOL_SOCKET, libc::SO_RCVLOWAT, 1)?;
        set_option(&fd, SOL_SOCKET, SO_BUF_LOCK, locks)?;
    }
    // The advertised window would otherwise stay within the size that the buffer had before.
    set_option(&fd, libc::IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, bytes)
}

fn limit_send(fd: RawFd, bytes: i32) -> io::Result<()> {
    let set = |bytes| set_size(fd, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, bytes);
    if bytes > 0 { set(bytes) } else { unlock(fd, SEND_LOCK).map(drop).or_else(|_| set(LARGEST_SEND_BUFFER)) }
}

/// Fills `out` by `SocketColumn`.
#[napi]
pub fn socket_memory(fd: i32, mut out: Float64ArraySlice) -> Result<()> {
    let [unread, receive_size, _, send_size, _, queued] =
        get(fd, libc::SO_MEMINFO).map_err(cannot("read SO_MEMINFO"))?;
    let mut memory = [0; SocketColumn::Width as usize];
    memory[SocketColumn::Unread as usize] = unread;
    memory[SocketColumn::ReceiveBuffer as usize] = receive_size;
    memory[SocketColumn::Queued as usize] = queued;
    memory[SocketColumn::SendBuffer as usize] = send_size;
    // SAFETY: JavaScript does not run during this call.
    unsafe { out.as_mut() }.iter_mut().zip(memory).for_each(|(to, from)| *to = from.into());
    Ok(())
}

#[napi]
pub fn limit_tcp_receive_buffer(fd: i32, bytes: i32) -> Result<()> {
    limit_receive(fd, bytes).map_err(cannot("size a receive buffer"))
}

/// 0 hands the choice back to the kernel.
#[napi]
pub fn limit_tcp_send_buffer(fd: i32, bytes: i32) -> Result<()> {
    limit_send(fd, bytes).map_err(cannot("size a send buffer"))
}
