//! Whoever has no session gets little memory and little time.

use std::io::Write;

use tonic::Code;

use super::raw::{CONNECT, Connection, unfinished, with_prefix};
use super::{MIB, assert_within_ceiling, gateway, message, sync};
use crate::support::grpc::{Peer, pb};
use crate::support::{dial, read_to_end, wait_until};

const CHECK: &str = "/grpc.health.v1.Health/Check";
const WATCH: &str = "/grpc.health.v1.Health/Watch";

fn health_request(service: &str) -> Vec<u8> {
    with_prefix(&[&[0x0a, service.len() as u8], service.as_bytes()].concat())
}

#[test]
fn every_connection_without_a_session_is_closed_in_time() {
    let (_gateway, address) = gateway(64 * MIB);
    let mut member = Peer::join(address, "sv::member::one");
    let silent = dial(address);
    let [idle, mute, watching, retired] = [(); 4].map(|()| Connection::open(address));
    let mut no_init = mute.call(CONNECT);
    let mut watch = watching.call(WATCH);
    assert_eq!(watch.write(health_request("")).finish().read().unwrap(), b"\x08\x01"[..]);
    assert_eq!(retired.join("sv::retired::one").finish().ending().code(), Code::Ok);

    assert_eq!(no_init.ending().code(), Code::DeadlineExceeded);
    assert_eq!(watch.ending().code(), Code::Unavailable);
    assert_eq!(read_to_end(silent).unwrap(), b"");
    wait_until("all to be closed", || [&idle, &mute, &watching, &retired].iter().all(|it| it.is_closed()));
    sync(&mut member);
}

#[test]
fn a_crowd_of_strangers_takes_little_and_locks_nobody_out() {
    let budget = 8 * MIB;
    let (gateway, address) = gateway(budget);
    let idle = gateway.peak_memory();
    let mut member = Peer::join(address, "sv::member::one");
    let half_a_frame =
        [&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\x40\0\xfe\0\0\0\0\0"[..], &[0; 16_000]].concat();
    let _crowd: Vec<_> = (0..600)
        .map(|_| {
            let mut socket = dial(address);
            let _ = socket.write_all(&half_a_frame);
            socket
        })
        .collect();
    let _callers: Vec<_> = (0..20)
        .map(|_| {
            let connection = Connection::open(address);
            let mut call = connection.call(CONNECT);
            call.write(unfinished(60_000));
            (connection, call)
        })
        .collect();
    let mut newcomer = Peer::join(address, "sv::newcomer::one");
    newcomer.send(&message("sv::member::one", 1));
    member.next::<pb::IncomingMessage>();
    gateway.wait_log("the oldest of too many connections");
    assert_within_ceiling(&gateway, idle, budget, 2);
}

#[test]
fn a_first_message_must_be_small() {
    let (_gateway, address) = gateway(64 * MIB);
    let connection = Connection::open(address);
    assert_eq!(connection.call(CONNECT).write(unfinished(65 << 10)).ending().code(), Code::ResourceExhausted);
}

#[test]
fn the_health_service_knows_its_services_and_compression_is_refused_in_words() {
    let (_gateway, address) = gateway(64 * MIB);
    let connection = Connection::open(address);
    let ask = |path, service| connection.call(path).write(health_request(service)).finish().read();
    for service in ["", "aether.v1.AetherGateway"] {
        assert_eq!(ask(CHECK, service).unwrap(), b"\x08\x01"[..]);
    }
    assert_eq!(ask(CHECK, "other").unwrap_err().code(), Code::NotFound);
    assert_eq!(ask(WATCH, "other").unwrap(), b"\x08\x03"[..]);
    assert_eq!(connection.call("/other.Service/Stream").ending().code(), Code::Unimplemented);

    for mut call in [connection.call(CHECK), connection.call(CONNECT), connection.join("sv::a::b")] {
        assert_eq!(call.write(&b"\x01\0\0\0\x01x"[..]).ending().code(), Code::Unimplemented);
        assert_eq!(call.metadata["grpc-accept-encoding"], "identity");
    }
}
