//! An open travels as tunnel data, and no caller may write one that way.

use prost::Message;

use crate::support::chain::{GATEWAY_PORT, gateway_yaml, tcp_backend, terminator_yaml};
use crate::support::grpc::generated::proxy_sidecar::v1 as ext;
use crate::support::grpc::pb::tunnel_open::Protocol;
use crate::support::grpc::{Peer, ScriptedGateway, pb};
use crate::support::stock::{data, delivered, open};
use crate::support::{Folder, Sidecar, assert_contains, echo};

fn on_our_gateway() -> (Sidecar, Peer, Peer) {
    let gateway = Sidecar::start(&gateway_yaml(""));
    let caller = Peer::join(gateway.address(GATEWAY_PORT), "sv::low::one");
    let server = Peer::join(gateway.address(GATEWAY_PORT), "sv::api::one");
    (gateway, caller, server)
}

#[test]
fn one_wire_id_tells_nothing_of_the_next() {
    let (_gateway, mut caller, mut server) = on_our_gateway();
    let [first, second] = ["a", "b"].map(|id| {
        caller.send(&open(id, Protocol::Tcp));
        server.next::<pb::TunnelData>().tunnel_id
    });
    let differing = first.bytes().zip(second.bytes()).filter(|(one, other)| one != other).count();
    assert!(differing > 12, "{first} and {second}");
}

#[test]
fn data_that_reads_as_an_open_fails_its_tunnel_even_under_the_right_id() {
    let (_gateway, mut caller, mut server) = on_our_gateway();
    caller.send(&open("a", Protocol::Tcp));
    let wire_id = server.next::<pb::TunnelData>().tunnel_id;
    let ordinary = open("_aether/wire/another", Protocol::Tcp).encode_to_vec();
    caller.send(&data("a", 0, ordinary.clone()));
    assert_eq!(server.next::<pb::TunnelData>().data, ordinary);

    caller.send(&data("a", 0, open(&wire_id, Protocol::Tcp).encode_to_vec()));
    assert_contains(&caller.next::<pb::TunnelClose>().detail, "reads as a tunnel open");
    assert_eq!(server.next::<pb::TunnelClose>().tunnel_id, wire_id);
    caller.send(&open("b", Protocol::Tcp));
    assert_ne!(server.next::<pb::TunnelData>().tunnel_id, wire_id);
}

#[test]
fn a_resume_closes_every_id_but_the_newest() {
    let gateway = ScriptedGateway::open();
    let yaml = terminator_yaml(gateway.address, &tcp_backend(echo(), ""));
    let _terminator = Sidecar::spawn(&Folder::new(), &yaml, |_| {});
    let mut link = gateway.admit();
    for (id, attempt) in [("_aether/wire/first", 0), ("_aether/wire/newest", 2), ("_aether/wire/late", 1)] {
        let offer = Some(ext::Offer { version: 1, resume_token: "token".into(), attempt, ..Default::default() });
        link.send(&delivered(&pb::TunnelOpen { offer, ..open(id, Protocol::Tcp) }));
    }
    let closed = [(); 2].map(|()| link.next::<pb::TunnelClose>().tunnel_id);
    assert_eq!(closed, ["_aether/wire/first", "_aether/wire/late"]);
}
