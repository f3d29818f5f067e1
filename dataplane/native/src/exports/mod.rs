//! The functions that JavaScript calls.

pub mod descriptors;
pub mod engine;
pub mod network;
pub mod nat;

use napi::Error;
use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};

fn socket_address(address: &str, port: u16) -> napi::Result<SocketAddr> {
    let ip: IpAddr =
        address.parse().map_err(|_| Error::from_reason(format!("{address:?} is not an IP address")))?;
    Ok((ip.to_canonical(), port).into())
}

/// Says what could not be done, before the system's reason.
fn cannot(what: impl Display) -> impl FnOnce(std::io::Error) -> Error {
    move |error| Error::from_reason(format!("cannot {what}: {error}"))
}
