//! Checks a server's certificate and key without opening a listener.

use super::{ErrorCode, Result};
use crate::quic::tls;
use napi_derive::napi;

/// Fails where a QUIC listener would refuse this certificate and key.
#[napi]
pub fn check_quic_identity(cert: String, key: String) -> Result<()> {
    tls::server_identity(&cert, &key).map(drop).map_err(|error| ErrorCode::InvalidInput.error(error))
}
