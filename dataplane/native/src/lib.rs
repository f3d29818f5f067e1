//! What Node lacks: QUIC, batched UDP and TUN. It knows nothing of HTTP or MASQUE.
//! dataplane/io/addon.ts has the types of what is exported.

mod batch;
mod engine;
mod event_loop;
pub mod exports;
mod netlink;
mod poll_gap;
mod poller;
mod quic;
mod sys;
mod tcp;
mod tun;
mod udp;
