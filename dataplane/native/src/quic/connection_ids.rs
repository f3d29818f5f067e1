//! The connection IDs that a listener issues.

use super::config::ServerOptions;
use aws_lc_rs::rand;
use quinn_proto::{ConnectionId, ConnectionIdGenerator};
use std::time::Duration;

/// Connection IDs whose first byte leads to this worker; see `bind_quic`.
#[derive(Clone, Copy)]
pub struct Steering {
    pub worker: u32,
    pub workers: u32,
}

impl Steering {
    pub fn new(options: &ServerOptions) -> Self {
        Self { worker: options.worker, workers: options.workers }
    }

    /// GRO can join packets of several connections from one address, and steers them all by the first.
    pub fn is_for_another_worker(&self, packet: &[u8]) -> bool {
        matches!(*packet, [0..0x80, id, ..] if u32::from(id) % self.workers != self.worker)
    }
}

impl ConnectionIdGenerator for Steering {
    fn generate_cid(&mut self) -> ConnectionId {
        let mut id = [0; 8];
        rand::fill(&mut id).expect("the kernel has random bytes");
        id[0] = (u32::from(id[0]) % (256 / self.workers) * self.workers + self.worker) as u8;
        ConnectionId::new(&id)
    }

    fn cid_len(&self) -> usize {
        8
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}
