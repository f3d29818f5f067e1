//! Descriptors that JavaScript owns and may pass between threads, and the process's other resources.

use super::{Result, cannot, socket_address};
use crate::{sys, tcp, tun, udp};
use napi::bindgen_prelude::Float64ArraySlice;
use napi_derive::napi;
use std::os::fd::IntoRawFd;

#[napi(object)]
pub struct BoundSockets {
    pub fds: Vec<i32>,
    pub port: u16,
}

fn release(owned: Vec<impl IntoRawFd>) -> Vec<i32> {
    owned.into_iter().map(IntoRawFd::into_raw_fd).collect()
}

/// In each bank one socket for each worker, steered by connection ID. `::` serves both families; port 0 picks one.
#[napi(catch_unwind)]
pub fn bind_quic(address: String, port: u16, count: u32, banks: Option<u32>) -> Result<BoundSockets> {
    let address = socket_address(&address, port)?;
    let sockets = udp::socket::bind_quic(address, count, banks.unwrap_or(1))
        .map_err(cannot(format_args!("bind UDP {address}")))?;
    let port = udp::socket::local_address(&sockets[0]).map_err(cannot("read the bound port"))?.port();
    Ok(BoundSockets { port, fds: release(sockets) })
}

#[napi]
pub fn listen_tcp(address: String, port: u16, count: u32) -> Result<Vec<i32>> {
    let address = socket_address(&address, port)?;
    tcp::listen(address, count).map(release).map_err(cannot(format_args!("listen on TCP {address}")))
}

/// One descriptor for each queue. The device vanishes with the last of them.
#[napi]
pub fn open_tun(name: String, queues: u32, offload: bool) -> Result<Vec<i32>> {
    tun::open(&name, queues, offload)
        .map(release)
        .map_err(cannot(format_args!("create the TUN device {name}")))
}

#[napi]
pub fn duplicate_fd(fd: i32) -> Result<i32> {
    sys::duplicate(fd).map(IntoRawFd::into_raw_fd).map_err(cannot("duplicate a descriptor"))
}

#[napi]
pub fn close_fd(fd: i32) -> Result<()> {
    sys::own(fd).map(drop).map_err(cannot("close a descriptor"))
}

/// Sets TCP_NOTSENT_LOWAT.
#[napi]
pub fn limit_unsent(fd: i32, bytes: i32) -> Result<()> {
    tcp::limit_unsent(fd, bytes).map_err(cannot("set TCP_NOTSENT_LOWAT"))
}

/// Does nothing if the socket's congestion control is not CUBIC, or may not be changed.
#[napi]
pub fn restart_cubic(fd: i32) {
    let _ = sys::duplicate(fd).and_then(|socket| tcp::restart_cubic(&socket));
}

/// Fills `out` by `TcpColumn`.
#[napi]
pub fn tcp_state(fd: i32, mut out: Float64ArraySlice) -> Result<()> {
    let state = tcp::state(fd).map_err(cannot("read TCP_INFO"))?;
    // SAFETY: JavaScript does not run during this call.
    unsafe { out.as_mut() }.iter_mut().zip(state).for_each(|(to, from)| *to = from);
    Ok(())
}

#[napi]
pub fn raise_file_limit() -> Result<f64> {
    sys::raise_file_limit().map(|limit| limit as f64).map_err(cannot("raise the limit on open files"))
}

#[napi]
pub fn release_free_memory() {
    sys::release_free_memory();
}
