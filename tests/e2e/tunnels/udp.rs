//! A forwarded UDP port.

use std::net::{SocketAddr, UdpSocket};

use rustix::process::Signal;

use crate::support::chain::Chain;
use crate::support::{noise, receive_datagram, udp_socket, wait_until};

fn start(backend_keys: &str, forward_keys: &str) -> (Chain, UdpSocket) {
    let server = udp_socket();
    let backend = format!("{{kind: udp, url: 'localhost:{}', {backend_keys}}}", server.local_addr().unwrap().port());
    (Chain::start(&backend, &format!("forwards: [{{listen: '127.0.0.1:0', protocol: udp, {forward_keys}}}]")), server)
}

/// Sends a datagram there and back, and returns where the server saw it come from.
#[track_caller]
fn round_trip(client: &UdpSocket, chain: &Chain, server: &UdpSocket, datagram: &[u8]) -> SocketAddr {
    client.send_to(datagram, chain.forward(0)).unwrap();
    let (received, from) = receive_datagram(server);
    server.send_to(&received, from).unwrap();
    assert!(received == datagram && receive_datagram(client).0 == datagram, "{} bytes", datagram.len());
    from
}

#[test]
fn datagrams_of_any_size_are_neither_cut_nor_joined() {
    let ((chain, server), client) = (start("max_datagram_bytes: 65507", ""), udp_socket());
    // Linux takes 65507 bytes; other systems stop at 9216.
    for length in [1, 0, 1400, if cfg!(target_os = "linux") { 65507 } else { 9216 }] {
        round_trip(&client, &chain, &server, &noise(length));
    }
    let burst: Vec<_> = (1..50).map(noise).collect();
    burst.iter().for_each(|datagram| drop(client.send_to(datagram, chain.forward(0))));
    assert_eq!(burst.iter().map(|_| receive_datagram(&server).0).collect::<Vec<_>>(), burst);
}

#[test]
fn each_client_has_a_tunnel_of_its_own_that_expires_when_idle() {
    for (backend_keys, forward_keys) in [("", "idle_timeout_ms: 1500"), ("idle_timeout_ms: 1500", "")] {
        let (chain, server) = start(backend_keys, forward_keys);
        let (one, other) = (udp_socket(), udp_socket());
        let [first, second, again] = [&one, &other, &one].map(|client| round_trip(client, &chain, &server, b"hello"));
        assert!(first == again && first != second);
        chain.wait_idle();
        round_trip(&one, &chain, &server, b"back again");
        assert_eq!(
            [&chain.initiator, &chain.terminator].map(|sidecar| sidecar.metric("failures_total", &[])),
            [0.0; 2]
        );
    }
}

#[test]
fn a_quiet_client_does_not_hold_up_a_drain() {
    for stops_initiator in [true, false] {
        let (mut chain, server) = start("", "");
        round_trip(&udp_socket(), &chain, &server, b"query");
        let stopping = if stops_initiator { &mut chain.initiator } else { &mut chain.terminator };
        stopping.signal(Signal::TERM);
        assert!(stopping.wait_exit().success());
        assert!(!stopping.log().contains("drain deadline"));
    }
}

#[test]
fn a_datagram_over_the_limit_is_not_delivered_and_its_client_can_go_on() {
    let ((chain, server), client) = (start("max_datagram_bytes: 100", ""), udp_socket());
    round_trip(&client, &chain, &server, &noise(100));
    client.send_to(&noise(101), chain.forward(0)).unwrap();
    chain.initiator.wait_log("max_datagram_bytes");
    wait_until("the tunnel's end", || chain.initiator.metric("tunnels_open", &[]) == 0.0);
    round_trip(&client, &chain, &server, b"next");
}
