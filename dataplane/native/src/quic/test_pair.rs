//! Both ends of a connection, for tests.

use super::config::{self, ClientOptions, ServerOptions};
use quinn_proto::{DatagramEvent, TransportConfig, VarInt};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub const MIB: usize = 1 << 20;

pub fn options() -> (ServerOptions, ClientOptions) {
    let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let server = ServerOptions {
        cert: made.cert.pem(),
        key: made.signing_key.serialize_pem(),
        alternates: None,
        client_ca: None,
        alpn: "test".into(),
        greeting: vec![0].into(),
        secret: vec![0; 32].into(),
        worker: 0,
        workers: 1,
        quic_lb: None,
        max_streams: 100,
        max_handshakes: 100,
    };
    (server, super::tests::client_options())
}

pub type End = (quinn_proto::Endpoint, quinn_proto::Connection);

/// Our server's settings, joined in memory and in virtual time to a client that limits nothing.
pub struct Pair {
    pub client: End,
    pub server: End,
    pub now: Instant,
}

fn address() -> SocketAddr {
    "127.0.0.1:1".parse().unwrap()
}

pub fn receive(to: &mut End, packet: &[u8], now: Instant) {
    let event = to.0.handle(now, address(), None, None, packet.into(), &mut Vec::new());
    if let Some(DatagramEvent::ConnectionEvent(_, event)) = event {
        to.1.handle_event(event);
    }
}

/// Returns how many packets went.
pub fn deliver(from: &mut End, to: &mut End, now: Instant) -> usize {
    from.1.handle_timeout(now);
    let (mut packet, mut count) = (Vec::new(), 0);
    while from.1.poll_transmit(now, 1, &mut packet).is_some() {
        receive(to, &packet, now);
        packet.clear();
        count += 1;
    }
    count
}

impl Pair {
    pub fn connect() -> Self {
        let (server_options, client_options) = options();
        let now = Instant::now();
        let endpoint = |server| quinn_proto::Endpoint::new(Default::default(), server, false, None);
        let mut server = endpoint(Some(Arc::new(config::server(&server_options).unwrap())));
        let mut client = endpoint(None);
        let mut boundless = TransportConfig::default();
        boundless
            .max_idle_timeout(None)
            .stream_receive_window(VarInt::MAX)
            .datagram_send_buffer_size(8 * MIB);
        let mut settings = config::client(&client_options).unwrap();
        settings.transport_config(Arc::new(boundless));
        let (_, mut dialled) = client.connect(now, settings, address(), "localhost").unwrap();

        let mut packet = Vec::new();
        assert!(dialled.poll_transmit(now, 1, &mut packet).is_some());
        let event = server.handle(now, address(), None, None, packet[..].into(), &mut Vec::new());
        let Some(DatagramEvent::NewConnection(incoming)) = event else { panic!("no connection") };
        let (_, accepted) = server.accept(incoming, now, &mut Vec::new(), None).unwrap();
        let mut pair = Self { client: (client, dialled), server: (server, accepted), now };
        pair.exchange();
        pair
    }

    pub fn exchange(&mut self) {
        for _ in 0..1000 {
            self.now += Duration::from_millis(1);
            deliver(&mut self.server, &mut self.client, self.now);
            deliver(&mut self.client, &mut self.server, self.now);
        }
    }
}
