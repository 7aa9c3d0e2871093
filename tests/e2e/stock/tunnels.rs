//! An SDK opens TCP and UDP tunnels to our terminator.

use std::io::{Read, Write};
use std::thread;

use prost::Message;

use crate::support::chain::{Chain, tcp_backend};
use crate::support::grpc::pb::tunnel_close::Reason;
use crate::support::grpc::pb::tunnel_open::Protocol::{Tcp, Udp};
use crate::support::grpc::{Peer, pb};
use crate::support::stock::{data, fin, open};
use crate::support::{
    Port, assert_contains, assert_reset, closed_port, noise, read_to_end, receive_datagram, reset, udp_socket,
};

fn close(id: &str, reason: Reason) -> pb::TunnelClose {
    pb::TunnelClose { tunnel_id: id.into(), reason: reason.into(), ..Default::default() }
}

#[test]
fn a_tunnel_closes_normally_once_both_sides_have_finished() {
    let (chain, backend) = Chain::to_tcp("");
    let mut caller = chain.stock_caller();
    caller.send(&open("t", Tcp)).send(&data("t", 0, "question")).send(&fin("t", 1));
    let mut server = backend.accept();
    assert_eq!(read_to_end(&server).unwrap(), b"question");
    server.write_all(b"answer").unwrap();
    drop(server);
    assert_eq!([caller.next::<pb::TunnelData>(), caller.next()], [data("t", 1, "answer"), fin("t", 2)]);
    assert_eq!(caller.next::<pb::TunnelClose>().reason(), Reason::Normal);
}

#[test]
fn everything_sent_before_a_close_is_delivered_even_during_the_dial() {
    let (chain, backend) = Chain::to_tcp("");
    let (mut caller, bytes) = (chain.stock_caller(), noise(300_000));
    caller.send(&open("t", Tcp));
    for (seq, piece) in (0..).zip(bytes.chunks(1000)) {
        caller.send(&data("t", seq, piece.to_vec()));
    }
    caller.send(&close("t", Reason::Normal));
    assert!(read_to_end(backend.accept()).unwrap() == bytes);
    chain.wait_idle();
}

#[test]
fn a_reset_passes_in_each_direction() {
    let (chain, backend) = Chain::to_tcp("");
    let mut caller = chain.stock_caller();
    caller.send(&open("theirs", Tcp)).send(&data("theirs", 0, "x"));
    let mut server = backend.accept();
    server.read_exact(&mut [0]).unwrap();
    reset(server);
    assert_eq!(caller.next::<pb::TunnelClose>().reason(), Reason::PeerReset);

    caller.send(&open("ours", Tcp));
    let server = backend.accept();
    caller.send(&close("ours", Reason::PeerReset));
    assert_reset(server);
}

#[test]
fn data_that_looks_like_an_open_is_data() {
    let (chain, backend) = Chain::to_tcp("");
    let (mut caller, lookalike) = (chain.stock_caller(), open("t", Tcp).encode_to_vec());
    caller.send(&open("t", Tcp)).send(&data("t", 0, lookalike.clone())).send(&fin("t", 1));
    assert_eq!(read_to_end(backend.accept()).unwrap(), lookalike);
    assert!(backend.try_accept().is_none());
}

#[test]
fn an_upload_never_stalls_however_its_sdk_counts_credit() {
    let (chain, backend) = Chain::to_tcp("");
    // Go and TypeScript count frames, and TypeScript does not number them. Python counts bytes.
    for (sdk, window, frame) in [("go", 16, 10), ("go", 16, 32 << 10), ("ts", 16, 100), ("python", 1 << 20, 100_000)] {
        let (mut caller, bytes) = (Peer::join(chain.hub(), &format!("sv::{sdk}::{frame}")), noise(frame * 100));
        caller.send(&open("t", Tcp));
        let server = backend.accept();
        let reader = thread::spawn(move || read_to_end(server).unwrap());
        let (mut credit, mut rest, mut seq) = (window, &bytes[..], 0);
        while !rest.is_empty() {
            while credit == 0 {
                credit += caller.next::<pb::TunnelAck>().credits as usize;
            }
            let length = rest.len().min(if sdk == "python" { frame.min(credit) } else { frame });
            caller.send(&data("t", seq, rest.split_off(..length).unwrap().to_vec()));
            credit -= if sdk == "python" { length } else { 1 };
            seq += u32::from(sdk != "ts");
        }
        caller.send(&fin("t", seq));
        assert!(reader.join().unwrap() == bytes, "{sdk}");
    }
}

#[test]
fn a_download_goes_past_1_mib_however_its_sdk_grants_credit() {
    let (chain, backend) = Chain::to_tcp("");
    let mut caller = chain.stock_caller();
    for (sdk, every, in_bytes) in [("go", 32 << 10, true), ("python", 256 << 10, true), ("ts", 256 << 10, false)] {
        caller.send(&open(sdk, Tcp));
        let (mut server, bytes) = (backend.accept(), noise(5 << 20));
        thread::scope(|scope| {
            scope.spawn(|| server.write_all(&bytes).unwrap());
            let (mut received, mut unacked) = (Vec::new(), 0);
            while received.len() < bytes.len() {
                let frame: pb::TunnelData = caller.next();
                unacked += frame.data.len() as u32;
                received.extend(frame.data);
                if unacked >= every {
                    let credits = if in_bytes { unacked } else { 16 };
                    caller.send(&pb::TunnelAck { tunnel_id: sdk.into(), credits, ..Default::default() });
                    unacked = 0;
                }
            }
            assert!(received == bytes, "{sdk}");
        });
        caller.send(&close(sdk, Reason::Normal));
        read_to_end(server).unwrap();
    }
}

#[test]
fn a_label_picks_a_backend_and_only_a_pattern_with_a_port_dials_the_hint() {
    let [labelled, default, hinted] = [(); 3].map(|()| Port::open());
    let chain = Chain::start(
        &format!(
            "{}, {{name: net, kind: tcp, url: '{}', allow_remote_hints: ['{}']}}",
            tcp_backend(labelled.address, "allow_remote_hints: ['db-*', 'localhost*']"),
            default.address,
            hinted.address
        ),
        "",
    );
    let mut caller = chain.stock_caller();
    for (backend_name, remote_hint, dialled) in [
        ("", "db-primary".into(), &labelled),
        ("", format!("localhost:{}", hinted.address.port()), &labelled),
        ("", hinted.address.to_string(), &hinted),
        ("", String::new(), &labelled),
        ("net", String::new(), &default),
    ] {
        let id = format!("{backend_name}/{remote_hint}");
        caller.send(&pb::TunnelOpen { backend_name: backend_name.into(), remote_hint, ..open(&id, Tcp) });
        dialled.accept();
    }
}

#[test]
fn each_ending_has_the_reason_that_sdks_expect() {
    let (backend, (down, _held)) = (Port::open(), closed_port());
    let backends = format!(
        "{}, {{name: down, kind: tcp, url: '{down}', allow_remote_hints: [down]}}",
        tcp_backend(backend.address, "allow_remote_hints: [db], max_bytes: 100")
    );
    let chain = Chain::start(&backends, "");
    let mut caller = chain.stock_caller();
    let tcp = || open("", Tcp);
    let cases = [
        (pb::TunnelOpen { remote_hint: "other".into(), ..tcp() }, 0, Reason::Error, "ACL_DENIED:"),
        (
            pb::TunnelOpen { remote_hint: "db".into(), backend_name: "down".into(), ..tcp() },
            0,
            Reason::Error,
            "ACL_DENIED:",
        ),
        (pb::TunnelOpen { remote_hint: "down".into(), ..tcp() }, 0, Reason::Error, "backend open failed:"),
        (pb::TunnelOpen { protocol: 9, ..tcp() }, 0, Reason::Error, "not implemented"),
        (pb::TunnelOpen { idle_timeout_ms: 100, ..tcp() }, 0, Reason::IdleTimeout, ""),
        (pb::TunnelOpen { max_bytes: 10, ..tcp() }, 11, Reason::Quota, ""),
        (pb::TunnelOpen { max_bytes: i64::MAX, idle_timeout_ms: i64::MAX, ..tcp() }, 101, Reason::Quota, ""),
    ];
    for (index, (open, length, reason, detail)) in cases.into_iter().enumerate() {
        let id = index.to_string();
        caller.send(&pb::TunnelOpen { tunnel_id: id.clone(), ..open });
        if length > 0 {
            caller.send(&data(&id, 0, noise(length)));
        }
        let close: pb::TunnelClose = caller.next();
        assert_eq!((&close.tunnel_id, close.reason()), (&id, reason));
        assert_contains(&close.detail, detail);
    }
}

#[test]
fn datagrams_are_acknowledged_and_bounded() {
    let server = udp_socket();
    let chain = Chain::start(&format!("{{kind: udp, url: '{}'}}", server.local_addr().unwrap()), "");
    let mut caller = chain.stock_caller();
    caller.send(&open("u", Udp));
    let mut credit = 16;
    for datagram in (1360..=1400).map(noise) {
        if credit == 0 {
            credit = caller.next::<pb::TunnelAck>().credits;
        }
        caller.send(&data("u", 0, datagram.clone()));
        credit -= 1;
        let (received, from) = receive_datagram(&server);
        server.send_to(&[&received[..], &received].concat(), from).unwrap();
        assert_eq!(caller.next::<pb::TunnelData>().data, datagram.repeat(2));
    }
    caller.send(&data("u", 0, noise(1401)));
    assert_contains(&caller.next::<pb::TunnelClose>().detail, "datagram exceeds MTU");
}
