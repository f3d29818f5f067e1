use super::config::ClientOptions;
use super::*;
use crate::tables::{CommandKind, EventColumn};
use std::net::UdpSocket;

pub fn client_options() -> ClientOptions {
    ClientOptions {
        server_name: "localhost".into(),
        ca: None,
        cert: None,
        key: None,
        alpn: "test".into(),
        greeting: vec![0].into(),
    }
}

#[test]
fn a_panic_costs_one_connection() {
    let server = UdpSocket::bind("127.0.0.1:0").unwrap();
    let options = client_options();
    let mut quic = Quic::default();
    let [unlucky, other] = [0, 1].map(|source| {
        let (endpoint, connection) = Endpoint::dial(source, server.local_addr().unwrap(), &options).unwrap();
        quic.endpoints.insert(source, endpoint);
        quic.insert(Box::new(connection))
    });
    let (mut sender, mut counts) = (Sender::default(), Counts::default());
    let mut context = Context {
        now: Instant::now(),
        links: &mut [0; 2 * LINK_WIDTH],
        sender: &mut sender,
        counts: &mut counts,
    };

    quic.transmit(&mut context);
    server.set_nonblocking(true).unwrap();
    while server.recv(&mut [0; 1500]).is_ok() {}

    quic.visit(unlucky, context.counts, |_, _| panic!("a bug"));
    for id in [unlucky, other] {
        let close = Command { kind: CommandKind::CloseConnection, id, a: 0, b: 0, bytes: 0..0 };
        quic.apply(&close, &[], &mut context);
    }
    quic.transmit(&mut context);

    let (mut arena, mut events) = ([0; 100], [0; 2 * EventColumn::Width as usize]);
    let mut inbox = Inbox::new(&mut arena, &mut events);
    quic.report(&mut inbox, &mut context);
    assert_eq!(inbox.len, 1);
    assert_eq!(events[..3], [Event::Closed as i32, unlucky as i32, CloseCause::Internal as i32]);
    assert!(quic.connection(unlucky).is_none() && quic.connection(other).is_some());
    let (_, from) = server.recv_from(&mut [0; 1500]).unwrap();
    assert_eq!(Some(from), quic.endpoints[&1].socket.local_addr().unwrap().as_socket());
}

#[test]
fn only_a_newcomer_waits_and_only_while_the_thread_is_behind() {
    let test_pair::Pair { client, server, now } = test_pair::Pair::connect();
    let [mut client, mut server] = [client.1, server.1]
        .map(|quic| Connection::new((quinn_proto::ConnectionHandle(0), quic), 0, Default::default(), 0, now));
    assert!(!client.defers_packet(true));
    assert!(!server.defers_packet(false) && !server.has_deferred);
    let deferred = (0..1000).filter(|_| server.defers_packet(true)).count();
    assert_eq!(deferred, usize::from(handshakes::NEWCOMER_PACKETS) - 1);
    assert!(server.has_deferred);
}
