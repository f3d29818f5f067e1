//! The limits that would take minutes, or a quarter of a million connections, to reach from outside.

use super::config::{self, ClientOptions, ServerOptions};
use super::*;
use crate::udp::socket;
use quinn_proto::{DatagramEvent, Dir, TransportConfig, VarInt};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

const MIB: usize = 1 << 20;

fn options() -> (ServerOptions, ClientOptions) {
    let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let server = ServerOptions {
        cert: made.cert.pem(),
        key: made.signing_key.serialize_pem(),
        client_ca: None,
        alpn: "test".into(),
        greeting: vec![0].into(),
        secret: vec![0; 32].into(),
        worker: 0,
        workers: 1,
        max_streams: 100,
        max_handshakes: 100,
    };
    (server, super::tests::client_options())
}

type End = (quinn_proto::Endpoint, quinn_proto::Connection);

/// Our server's settings, joined in memory and in virtual time to a client that limits nothing.
struct Pair {
    client: End,
    server: End,
    now: Instant,
}

fn address() -> SocketAddr {
    "127.0.0.1:1".parse().unwrap()
}

fn deliver(from: &mut End, to: &mut End, now: Instant) {
    from.1.handle_timeout(now);
    let mut packet = Vec::new();
    while from.1.poll_transmit(now, 1, &mut packet).is_some() {
        let event = to.0.handle(now, address(), None, None, packet[..].into(), &mut Vec::new());
        if let Some(DatagramEvent::ConnectionEvent(_, event)) = event {
            to.1.handle_event(event);
        }
        packet.clear();
    }
}

impl Pair {
    fn connect() -> Self {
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

    fn exchange(&mut self) {
        for _ in 0..1000 {
            self.now += Duration::from_millis(1);
            deliver(&mut self.server, &mut self.client, self.now);
            deliver(&mut self.client, &mut self.server, self.now);
        }
    }
}

#[test]
fn a_silent_peer_has_150_seconds_from_the_first_ping() {
    let Pair { server: (_, mut server), now, .. } = Pair::connect();
    let closed_after = (1..200).find(|&seconds| {
        let now = now + Duration::from_secs(seconds);
        server.handle_timeout(now);
        while server.poll_transmit(now, 1, &mut Vec::new()).is_some() {}
        server.is_closed()
    });
    assert_eq!(closed_after, Some(14 + 150));
}

#[test]
fn unread_datagrams_stop_at_4_mib() {
    let kept = |count: usize| {
        let mut pair = Pair::connect();
        (0..count).for_each(|_| pair.client.1.datagrams().send(vec![0; 1024].into(), false).unwrap());
        pair.exchange();
        std::iter::from_fn(|| pair.server.1.datagrams().recv()).count()
    };
    // The library charges each datagram a little beside its payload.
    assert_eq!(kept(3900), 3900);
    assert!((3900..=4096).contains(&kept(5000)));
}

#[test]
fn unacknowledged_stream_bytes_stop_at_16_mib() {
    let Pair { server: (_, mut server), .. } = Pair::connect();
    let id = server.streams().open(Dir::Uni).unwrap();
    assert_eq!(server.send_stream(id).write(&vec![0; 16 * MIB + 1]), Ok(16 * MIB));
}

#[test]
fn a_connection_without_a_row_in_the_shared_table_is_dropped() {
    let (server_options, client_options) = options();
    let listener = socket::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let remote = socket::local_address(&listener).unwrap();
    let mut quic = Quic::default();
    quic.endpoints.insert(0, Endpoint::listen(listener, &server_options).unwrap());
    let (mut sender, mut counts) = (Sender::default(), Counts::default());
    let links = &mut [0; 2 * LINK_WIDTH];
    let mut context = Context { now: Instant::now(), links, sender: &mut sender, counts: &mut counts };

    let held = [(); 3].map(|()| {
        let (mut client, _) = Endpoint::dial(1, remote, &client_options).unwrap();
        client.flush(context.sender, context.counts);
        quic.read(0, &mut Receiver::new(), &mut context);
        (quic.endpoints[&0].handshakes, context.counts.any())
    });
    assert_eq!(held, [(1, false), (2, false), (2, true)]);
}
