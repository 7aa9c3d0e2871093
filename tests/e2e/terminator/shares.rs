//! At a limit on requests or tunnels, whoever holds the most makes way.

use super::Served;
use crate::support::chain::{client_yaml, http_backend, tcp_backend};
use crate::support::grpc::pb::tunnel_open::Protocol;
use crate::support::grpc::{Peer, ScriptedGateway, pb};
use crate::support::http::{self, Connection};
use crate::support::stock::{data, delivered, open, request};
use crate::support::{Folder, Port, Sidecar, assert_contains, assert_reset, echo, receive_datagram, udp_socket};

/// Takes all four places with requests that may wait for a year.
fn hog(served: &Served, backend: &Port) -> (Peer, Vec<Connection>) {
    let mut hog = served.caller("hog");
    let hold = |id| {
        hog.send(&pb::ProxyHttpRequest { timeout_ms: i64::MAX, ..request(id, "GET", "/") });
        backend.request().0
    };
    let servers = ["1", "2", "3", "4"].map(hold).into();
    (hog, servers)
}

#[test]
fn a_caller_with_every_request_makes_way_for_another_caller() {
    let backend = Port::open();
    let served = Served::start(&http_backend(backend.address, ""), "limits: {max_requests: 4}\n");
    let (mut hog, mut servers) = hog(&served, &backend);
    assert_contains(&hog.call(&request("5", "GET", "/")).unwrap_err().message, "open already (limits.max_requests)");

    let mut other = served.caller("other");
    other.send(&request("1", "GET", "/"));
    backend.request().0.send(http::ok("served"));
    assert_eq!(other.response().unwrap().body, "served");
    let lost: pb::ProxyHttpResponse = hog.next();
    assert_eq!(lost.request_id, "4");
    assert_contains(&lost.error.unwrap().message, "make way");
    servers[3].wait_closed();
    servers[0].send(http::ok("kept"));
    assert_eq!(hog.response().unwrap().body, "kept");
}

#[test]
fn a_stalled_backend_makes_way_for_another_backend() {
    let (stalled, well) = (Port::open(), http::backend(|_| http::ok("well")));
    let backends = format!("{{url: 'http://{well}', allow_paths: [/well]}}, {}", http_backend(stalled.address, ""));
    let served = Served::start(&backends, "limits: {max_requests: 4}\n");
    let (mut caller, _servers) = hog(&served, &stalled);
    assert_contains(&caller.call(&request("5", "GET", "/well")).unwrap_err().message, "make way");
    assert_eq!(caller.response().unwrap().body, "well");
}

#[test]
fn a_caller_that_is_refused_displaces_nobody() {
    let backend = Port::open();
    let rule = "allow_callers: ['sv::hog::*']";
    let served = Served::start(&http_backend(backend.address, rule), "limits: {max_requests: 4}\n");
    let (mut hog, servers) = hog(&served, &backend);
    assert_contains(&served.caller("other").call(&request("1", "GET", "/")).unwrap_err().message, "allow_callers");
    for mut server in servers {
        server.send(http::ok("kept"));
        assert_eq!(hog.response().unwrap().body, "kept");
    }
}

#[test]
fn tunnels_that_name_no_caller_are_shared_between_backends() {
    let (gateway, busy) = (ScriptedGateway::open(), Port::open());
    let backends = format!("{}, {{name: ssh, kind: tcp, url: '{}'}}", tcp_backend(busy.address, ""), echo());
    let yaml = client_yaml(gateway.address, "api")
        + &format!("terminator: {{enabled: true, backends: [{backends}]}}\nlimits: {{max_tunnels: 3}}");
    let _terminator = Sidecar::spawn(&Folder::new(), &yaml, |_| {});
    let mut link = gateway.admit();
    let [_first, _second, newest] = [1, 2, 3].map(|number| {
        link.send(&delivered(&open(&format!("_aether/wire/{number}"), Protocol::Tcp)));
        busy.accept()
    });
    link.send(&delivered(&pb::TunnelOpen { backend_name: "ssh".into(), ..open("_aether/wire/4", Protocol::Tcp) }));
    link.send(&data("_aether/wire/4", 0, "in"));
    assert_eq!(link.tunnel_bytes(2), b"in");
    assert_contains(&link.next::<pb::TunnelClose>().detail, "make way");
    assert_reset(newest);
}

#[test]
fn the_longest_idle_udp_flow_makes_way_and_tcp_is_left_alone() {
    let server = udp_socket();
    let backends = format!("{}, {{kind: udp, url: '{}'}}", tcp_backend(echo(), ""), server.local_addr().unwrap());
    let served = Served::start(&backends, "limits: {max_tunnels: 2}\n");
    let mut caller = served.caller("dns");
    caller.send(&open("tcp", Protocol::Tcp));
    for (id, seq) in [("a", 0), ("b", 0), ("a", 1), ("c", 0)] {
        if seq == 0 {
            caller.send(&open(id, Protocol::Udp));
        }
        caller.send(&data(id, seq, id));
        assert_eq!(receive_datagram(&server).0, id.as_bytes());
    }
    let close: pb::TunnelClose = caller.next();
    assert_eq!(close.tunnel_id, "b");
    assert_contains(&close.detail, "idle longest");
    assert_eq!(caller.send(&data("tcp", 0, "still")).tunnel_bytes(5), b"still");
}
