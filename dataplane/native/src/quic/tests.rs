use super::config::ClientOptions;
use super::*;
use crate::batch::EVENT_WIDTH;
use std::net::UdpSocket;

#[test]
fn a_panic_costs_one_connection() {
    let server = UdpSocket::bind("127.0.0.1:0").unwrap();
    let options = ClientOptions {
        server_name: "localhost".into(),
        ca: None,
        cert: None,
        key: None,
        alpn: "test".into(),
        greeting: vec![0].into(),
    };
    let mut quic = Quic::default();
    let [unlucky, other] = [0, 1].map(|source| {
        let (endpoint, connection) = Endpoint::dial(source, server.local_addr().unwrap(), &options).unwrap();
        quic.endpoints.insert(source, endpoint);
        quic.insert(Box::new(connection))
    });
    let (mut sender, mut counts) = (Sender::default(), Counts::default());
    let mut context =
        Context { now: Instant::now(), links: &mut [0; 8], sender: &mut sender, counts: &mut counts };

    quic.visit(unlucky, context.counts, |_, _| panic!("a bug"));
    quic.transmit(&mut context);

    let (mut arena, mut events) = ([0; 100], [0; 2 * EVENT_WIDTH]);
    let mut inbox = Inbox::new(&mut arena, &mut events);
    quic.report(&mut inbox, &mut context);
    assert_eq!(inbox.len, 1);
    assert_eq!(events[..3], [Event::Closed as i32, unlucky as i32, Ending::Internal as i32]);
    assert!(quic.connection(unlucky).is_none() && quic.connection(other).is_some());
    let (_, from) = server.recv_from(&mut [0; 1500]).unwrap();
    assert_eq!(Some(from), quic.endpoints[&1].socket.local_addr().unwrap().as_socket());
}
