//! Many clients of one forwarded UDP port.

use std::net::{SocketAddr, UdpSocket};

use crate::support::chain::{Chain, tcp_backend};
use crate::support::{Port, assert_joined, dial, receive_datagram, udp_socket};

fn udp_backend(server: &UdpSocket) -> String {
    format!("{{kind: udp, url: '{}'}}", server.local_addr().unwrap())
}

/// Returns where the server saw the datagram come from, and where the client saw the reply come from.
#[track_caller]
fn round_trip(client: &UdpSocket, port: SocketAddr, server: &UdpSocket) -> (SocketAddr, SocketAddr) {
    client.send_to(b"query", port).unwrap();
    let (_, flow) = receive_datagram(server);
    server.send_to(b"reply", flow).unwrap();
    (flow, receive_datagram(client).1)
}

#[test]
fn the_flow_that_has_been_idle_longest_makes_way_and_tcp_keeps_its_places() {
    let (server, database) = (udp_socket(), Port::open());
    let backends = [udp_backend(&server), tcp_backend(database.address, "")].join(",");
    let forwards = "forwards: [{listen: '127.0.0.1:0', protocol: udp}, {listen: '127.0.0.1:0'}]";
    let chain = Chain::with(&backends, forwards, "limits: {max_tunnels: 8}\n");
    let connect = || (dial(chain.forward(1)), database.accept());
    let mut connections = vec![connect()];
    let lively = udp_socket();
    let (flow, _) = round_trip(&lively, chain.forward(0), &server);
    let others: Vec<_> = (0..50).map(|_| udp_socket()).collect();
    for other in &others {
        round_trip(other, chain.forward(0), &server);
        assert_eq!(round_trip(&lively, chain.forward(0), &server).0, flow);
    }
    connections.extend((1..8).map(|_| connect()));
    for (client, server) in &connections {
        assert_joined(client, server);
    }
    round_trip(&others[0], chain.forward(0), &server);
    assert_eq!([&chain.initiator, &chain.terminator].map(|sidecar| sidecar.metric("failures_total", &[])), [0.0; 2]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_reply_comes_from_the_address_that_was_asked() {
    let (server, client) = (udp_socket(), udp_socket());
    let chain = Chain::start(&udp_backend(&server), "forwards: [{listen: '0.0.0.0:0', protocol: udp}]");
    for last in [2, 1, 3, 2] {
        let asked = SocketAddr::from(([127, 0, 0, last], chain.forward(0).port()));
        assert_eq!(round_trip(&client, asked, &server).1, asked);
    }
}
