//! What processes need to share one port: passing descriptors, a lock, and steering between banks of sockets.

use super::{Result, cannot};
use crate::udp::socket::local_address;
use crate::udp::steering::{self, Banks};
use crate::{passing, sys};
use napi_derive::napi;
use std::os::fd::IntoRawFd;

/// Binds an abstract socket that receives descriptors.
#[napi]
pub fn open_mailbox(name: String) -> Result<i32> {
    passing::open_mailbox(&name).map(IntoRawFd::into_raw_fd).map_err(cannot("open a socket for descriptors"))
}

#[napi]
pub fn connect_mailbox(name: String) -> Result<i32> {
    passing::connect_mailbox(&name).map(IntoRawFd::into_raw_fd).map_err(cannot("reach the other process"))
}

#[napi]
pub fn send_descriptors(socket: i32, token: String, fds: Vec<i32>) -> Result<()> {
    passing::send(socket, token.as_bytes(), &fds).map_err(cannot("send descriptors"))
}

/// Does not wait.
#[napi]
pub fn receive_descriptors(mailbox: i32, token: String) -> Result<Vec<i32>> {
    let received = passing::receive(mailbox, token.as_bytes()).map_err(cannot("receive descriptors"))?;
    Ok(received.into_iter().map(IntoRawFd::into_raw_fd).collect())
}

#[napi]
pub fn create_lock() -> Result<i32> {
    passing::create_lock().map(IntoRawFd::into_raw_fd).map_err(cannot("create a lock"))
}

/// False if another process holds the lock.
#[napi]
pub fn set_lock(fd: i32, held: bool) -> Result<bool> {
    passing::set_lock(fd, held).map_err(cannot("use a lock"))
}

#[napi]
pub fn local_port(fd: i32) -> Result<u16> {
    let socket = socket2::Socket::from(sys::duplicate(fd).map_err(cannot("duplicate a descriptor"))?);
    local_address(&socket).map(|address| address.port()).map_err(cannot("read the bound port"))
}

/// Tells this process's listeners their bank. `others` has a bit for each bank that another process reads.
#[napi]
pub fn set_quic_banks(own: u8, others: u8) {
    steering::set_banks(own, others);
}

/// Sends new clients to the bank `active`. Those of the `others` that are `settling` can still finish their handshakes.
#[napi]
pub fn steer_quic(fd: i32, workers: u32, active: u32, others: u8, settling: u8) -> Result<()> {
    steering::steer(&fd, &Banks { workers, active, others, settling }).map_err(cannot("steer QUIC packets"))
}
