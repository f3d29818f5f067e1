//! The limits that would take minutes, or a quarter of a million connections, to reach from outside.

use super::test_pair::{MIB, Pair, options};
use super::*;
use crate::udp::socket;
use quinn_proto::{DatagramEvent, Dir};
use std::time::Duration;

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
        let (mut client, mut connection) = Endpoint::dial(1, remote, &client_options).unwrap();
        client.take_packets(&mut connection, context.now, false);
        client.flush(context.sender, context.counts);
        quic.read(0, &mut Receiver::new(), &mut context);
        quic.advance_handshakes(false, &mut context);
        (quic.endpoints[&0].handshakes.in_progress, context.counts.any())
    });
    assert_eq!(held, [(1, false), (2, false), (2, true)]);
}

#[test]
fn at_the_limit_on_handshakes_clients_wait_as_long_as_others_finish() {
    let (server_options, client_options) = options();
    let listener = socket::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let remote = socket::local_address(&listener).unwrap();
    let mut quic = Quic::default();
    quic.endpoints.insert(0, Endpoint::listen(listener, &server_options).unwrap());
    let (mut sender, mut counts, start) = (Sender::default(), Counts::default(), Instant::now());
    let mut context = Context { now: start, links: &mut [], sender: &mut sender, counts: &mut counts };
    for _ in 0..3 {
        let (mut client, mut connection) = Endpoint::dial(1, remote, &client_options).unwrap();
        client.take_packets(&mut connection, start, false);
        client.flush(context.sender, context.counts);
        quic.read(0, &mut Receiver::new(), &mut context);
    }
    let Endpoint { handshakes, quic: library, .. } = quic.endpoints.get_mut(&0).unwrap();
    assert_eq!((handshakes.in_progress, handshakes.load()), (0, 3), "reading alone begins none");

    handshakes.in_progress = 2;
    handshakes.end(Some(start));
    let mut step = |ms, most| {
        let (name, incoming) = match handshakes.next(start + Duration::from_millis(ms), most)? {
            handshakes::Step::Accept(incoming) => ("accept", incoming),
            handshakes::Step::Refuse(incoming) => ("refuse", incoming),
            handshakes::Step::Forget(incoming) => ("forget", incoming),
            handshakes::Step::Continue(..) => unreachable!(),
        };
        library.ignore(*incoming);
        Some(name)
    };
    let steps = [step(999, 1), step(999, 2), step(1000, 1), step(10_001, 2), step(10_001, 2)];
    assert_eq!(steps, [None, Some("accept"), Some("refuse"), Some("forget"), None]);
}

#[test]
fn packets_that_wait_for_the_thread_stop_at_8192_of_each_kind_and_the_rest_are_counted() {
    let Pair { client: (_, mut client), server: (mut server, _), now } = Pair::connect();
    let mut packet = Vec::new();
    client.ping();
    client.poll_transmit(now, 1, &mut packet).unwrap();
    let (mut waiting, mut counts) = (handshakes::Handshakes::default(), Counts::default());
    let mut defer = |handshaking| {
        let event =
            server.handle(now, client.remote_address(), None, None, packet[..].into(), &mut Vec::new());
        let Some(DatagramEvent::ConnectionEvent(_, event)) = event else { panic!("no packet") };
        waiting.defer(0, event, handshaking, &mut counts);
        counts.any()
    };
    assert!((0..2 * 8192).all(|index| !defer(index % 2 == 0)));
    assert!(defer(true) && defer(false));
    assert_eq!(std::iter::from_fn(|| waiting.next(now, 0)).count(), 2 * 8192);
}
