//! Whatever admitted clients do, the gateway stays within its ceiling and goes on serving.

use std::net::SocketAddr;

use tonic::Code;

use super::raw::{Call, Connection, unfinished, with_prefix};
use super::{MIB, assert_within_ceiling, gateway, message, request_to, sync};
use crate::support::grpc::{Peer, pb};
use crate::support::wait_until;

const BUDGET: usize = 8 * MIB;

fn crowd(address: SocketAddr, size: usize) -> Vec<(Connection, Call)> {
    let join = |number| {
        let connection = Connection::open(address);
        let call = connection.join(&format!("sv::crowd::{number}"));
        (connection, call)
    };
    (0..size).map(join).collect()
}

#[test]
fn half_sent_messages_wait_for_room_and_lose_it_when_they_stall() {
    let (gateway, address) = gateway(BUDGET);
    let idle = gateway.peak_memory();
    let mut honest = Peer::join(address, "sv::honest::one");
    let mut crowd = crowd(address, 40);
    let most_of_one = unfinished(4 * MIB);
    for (_, call) in &mut crowd {
        call.write(most_of_one.clone());
    }
    gateway.wait_log("stalled half sent");
    for length in [200_000, MIB] {
        honest.send(&message("sv::honest::one", length));
        assert_eq!(honest.next::<pb::IncomingMessage>().payload.len(), length);
    }
    assert_within_ceiling(&gateway, idle, BUDGET, 41);
}

#[test]
fn a_message_may_be_as_slow_as_it_likes_while_nobody_wants_its_room() {
    let (_gateway, address) = gateway(64 * MIB);
    let connection = Connection::open(address);
    let mut slow = connection.join("sv::slow::one");
    let mut envelope = Vec::new();
    prost::encoding::message::encode(2, &message("sv::slow::one", MIB), &mut envelope);
    let mut first_part = with_prefix(&envelope);
    let rest = first_part.split_off(1000);
    slow.write(first_part);
    // Twice the pause that it would be allowed otherwise.
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(slow.write(rest).next::<pb::IncomingMessage>().payload.len(), MIB);
}

#[test]
fn clients_that_never_read_cannot_keep_the_room_from_one_that_does() {
    let (gateway, address) = gateway(BUDGET);
    let idle = gateway.peak_memory();
    let mut sender = Peer::join(address, "sv::sender::one");
    let crowd = crowd(address, 80);
    for length in [400_000, MIB, 10_000] {
        for number in 0..crowd.len() {
            sender.send(&message(&format!("sv::crowd::{number}"), length));
        }
    }
    sync(&mut sender);
    for length in [400_000, MIB] {
        wait_until("a large message to pass", || {
            sender.send(&message("sv::sender::one", length));
            sender.next_where(|_| true).unwrap().number == 1
        });
    }
    assert_within_ceiling(&gateway, idle, BUDGET, 81);
    drop(crowd);
    wait_until("nothing to be held", || gateway.metric("buffered_bytes", &[]) == 0.0);
}

#[test]
fn refusals_that_are_not_read_stop_only_their_own_client() {
    let (gateway, address) = gateway(BUDGET);
    let idle = gateway.peak_memory();
    let mut crowd = crowd(address, 4);
    let mut envelope = Vec::new();
    prost::encoding::message::encode(20, &request_to("sv::nobody::here", &"x".repeat(1000)), &mut envelope);
    let flood = bytes::Bytes::from(with_prefix(&envelope).repeat(30_000));
    for (_, call) in &mut crowd {
        call.write(flood.clone());
    }
    sync(&mut Peer::join(address, "sv::honest::one"));
    wait_until("them to be cut off", || gateway.logged("a client left").len() > crowd.len());
    assert_eq!(crowd[0].1.ending().code(), Code::ResourceExhausted);
    assert_within_ceiling(&gateway, idle, BUDGET, 5);
}

#[test]
fn a_broadcast_is_charged_once() {
    let (_gateway, address) = gateway(BUDGET);
    let connection = Connection::open(address);
    let mut windows: Vec<_> = (0..30)
        .map(|window| {
            let user = pb::UserIdentity { user_id: "u".into(), window_id: window.to_string() };
            let client_type = Some(pb::init_connection::ClientType::User(user));
            let mut call = connection.call(super::raw::CONNECT);
            call.send(&pb::InitConnection { client_type, ..Default::default() }).next::<pb::ConnectionAck>();
            call
        })
        .collect();
    let mut sender = Peer::join(address, "sv::sender::one");
    sync(sender.send(&message("uu::u", MIB)));
    for window in &mut windows {
        assert_eq!(window.next::<pb::IncomingMessage>().payload.len(), MIB);
    }
}

#[test]
fn a_message_that_trickles_in_loses_its_room_to_one_that_waits() {
    let (gateway, address) = gateway(8 * MIB);
    let mut honest = Peer::join(address, "sv::honest::one");
    let mut crowd = crowd(address, 3);
    let mut rest = unfinished(MIB / 2 - 1024);
    // 80 KiB a second: fast enough never to stall, and too slow to finish in time.
    while gateway.logged("stalled half sent").is_empty() {
        assert!(rest.len() > 8 << 10, "they kept their room to the end");
        let piece = rest.split_to(8 << 10);
        for (_, call) in &mut crowd {
            call.write(piece.clone());
        }
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    drop(crowd);
    honest.send(&message("sv::honest::one", 200_000));
    assert_eq!(honest.next::<pb::IncomingMessage>().payload.len(), 200_000);
}
