//! Falling back to a lesser address, and coming back.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use tonic::{Code, Status};

use super::paths::{TcpPath, UdpPath, slow_path};
use super::{Site, echoing, gateway_file, link, node_file};
use crate::support::chain::{GATEWAY_PORT, client_yaml, gateway_yaml, http_backend, terminator_yaml};
use crate::support::grpc::{Peer, init, pb};
use crate::support::{Folder, Port, Sidecar, assert_contains, closed_port, dial, http, noise, serve, wait_until};

/// Runs requests, a tunnel and an unfinished request while `change` makes the node move to `carrier`.
fn assert_moves_unnoticed(site: &Site, addresses: &[String], change: impl FnOnce(), carrier: &str) {
    let node = site.node(addresses, echoing());
    assert_ne!(link(&node)["carrier"], carrier);
    let mut unfinished = http::Connection::open(site.http());
    unfinished.send(http::CHUNKED_POST).send(http::chunk("before, "));
    let has_moved = AtomicBool::new(false);
    thread::scope(|scope| {
        for length in [10, 300_000] {
            let has_moved = &has_moved;
            scope.spawn(move || {
                while !has_moved.load(SeqCst) {
                    site.assert_echoes(length);
                }
            });
        }
        scope.spawn(|| {
            let (mut tunnel, mut heard) = (dial(site.forward()), [0; 1000]);
            while !has_moved.load(SeqCst) {
                tunnel.write_all(&noise(1000)).unwrap();
                tunnel.read_exact(&mut heard).unwrap();
                assert!(heard[..] == noise(1000));
            }
        });
        change();
        let moved =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| node.wait_log("moved to a new connection")));
        has_moved.store(true, SeqCst);
        assert_eq!(moved.unwrap()["carrier"], carrier);
    });
    assert_eq!(unfinished.send(http::chunk("after")).send(http::chunk("")).receive().text(), "before, after");
    assert_eq!((&link(&node)["carrier"], &link(&node)["reconnects"]), (&carrier.into(), &0.into()));
    assert_eq!(node.metric("tunnels_resumed_total", &[]), 0.0);
}

#[test]
fn a_node_moves_back_from_a_websocket_and_no_work_notices() {
    let (site, better) = (Site::start(), TcpPath::closed());
    let addresses = [better.address.to_string(), format!("ws://{}", site.tcp)];
    assert_moves_unnoticed(&site, &addresses, || better.lead_to(site.tcp), "grpc");
}

#[test]
fn a_node_moves_back_to_quic_once_udp_passes_and_no_work_notices() {
    let site = Site::start();
    let better = UdpPath::to(site.udp, 0);
    let addresses = [format!("quic://{}", better.address), site.tcp.to_string()];
    assert_moves_unnoticed(&site, &addresses, || better.pass_up_to(1500), "quic");
}

#[test]
fn a_node_leaves_quic_when_that_is_turned_off_and_no_work_notices() {
    let site = Site::start();
    let addresses = [format!("quic://{}", site.udp), site.tcp.to_string()];
    assert_moves_unnoticed(&site, &addresses, || site.gateway.reload(&gateway_file("127.0.0.1:0", false, "")), "grpc");
}

#[test]
fn a_slow_way_is_left_only_once_it_has_delivered_what_it_holds() {
    let (site, better) = (Site::start(), TcpPath::closed());
    let node = site.node(&[better.address.to_string(), slow_path(site.tcp).to_string()], echoing());
    better.lead_to(site.tcp);
    let mut client = dial(site.http());
    client.set_read_timeout(None).unwrap();
    client.write_all(b"POST / HTTP/1.0\r\nHost: localhost\r\nContent-Length: 1000000\r\n\r\n").unwrap();
    client.write_all(&noise(1_000_000)).unwrap();
    let mut answer = Vec::new();
    client.read_to_end(&mut answer).unwrap();
    assert!(answer.ends_with(&noise(1_000_000)), "{}", String::from_utf8_lossy(&answer[..answer.len().min(300)]));
    node.wait_log("moved to a new connection");
    assert_eq!(link(&node)["reconnects"], 0);
}

fn terminator_of(addresses: &[SocketAddr]) -> String {
    let list: String = addresses.iter().map(|address| format!("'{address}',")).collect();
    terminator_yaml(addresses[0], &http_backend(echoing(), "")).replacen(
        &format!("'{}'", addresses[0]),
        &format!("[{list}]"),
        1,
    )
}

#[test]
fn a_session_on_another_gateway_is_left_only_while_nothing_runs() {
    let [first, second] = [(); 2].map(|()| Sidecar::start(&gateway_yaml("")));
    let (better, lesser) = (TcpPath::closed(), second.address(GATEWAY_PORT));
    let node = Sidecar::start(&(terminator_of(&[better.address, lesser]) + "logging: {level: debug}"));
    assert_contains(link(&node)["passed_over"].as_str().unwrap(), &better.address.to_string());
    let calling = "initiator: {enabled: true, listen: {bind: '127.0.0.1:0'}, target: {topic: 'sv::api'}}";
    let caller = Sidecar::start(&(client_yaml(lesser, "web") + calling));
    let mut unfinished = http::Connection::open(caller.address("initiator.listen.bind"));
    unfinished.send(http::CHUNKED_POST).send(http::chunk("whole"));

    better.lead_to(first.address(GATEWAY_PORT));
    wait_until("two looks", || node.logged("the session cannot be moved").len() == 2);
    assert_eq!(unfinished.send(http::chunk("")).receive().text(), "whole");
    wait_until("the move", || link(&node)["gateway"] == better.address.to_string());
}

#[test]
fn addresses_that_refuse_hang_or_never_grant_a_session_are_passed_over() {
    let gateway = Sidecar::start(&gateway_yaml(""));
    let ((refusing, _held), hanging) = (closed_port(), Port::open());
    let addresses = [refusing, hanging.address, serve(answer_only_the_probe), gateway.address(GATEWAY_PORT)];
    let node = Sidecar::start(&terminator_of(&addresses));
    assert_eq!(link(&node)["gateway"], addresses[3].to_string());
    assert_contains(&node.wait_log("no link").to_string(), &format!("{}: the gateway did not answer", addresses[2]));
}

/// As a gateway does whose store hangs.
fn answer_only_the_probe(socket: TcpStream) {
    answer_calls(socket, |path| path.ends_with("/Check").then(|| ::http::Response::new(())));
}

/// A call for which `answer` has nothing stays open.
fn answer_calls(socket: TcpStream, answer: impl Fn(&str) -> Option<::http::Response<()>>) {
    socket.set_nonblocking(true).unwrap();
    tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap().block_on(async {
        let Ok(mut server) = h2::server::handshake(tokio::net::TcpStream::from_std(socket).unwrap()).await else {
            return;
        };
        let mut calls = Vec::new();
        while let Some(Ok((call, mut respond))) = server.accept().await {
            if let Some(response) = answer(call.uri().path()) {
                let _ = respond.send_response(response, true);
            }
            calls.push((call, respond));
        }
    });
}

#[test]
fn a_standby_that_does_not_know_the_node_is_passed_over() {
    let site = Site::start();
    let (better, standby_folder) = (TcpPath::closed(), Folder::new());
    let token = site.token(&[better.address.to_string(), site.tcp.to_string()]);
    fs::create_dir(standby_folder.path("state")).unwrap();
    fs::copy(site.gateway.folder.path("state/gateway.db"), standby_folder.path("state/gateway.db")).unwrap();
    let standby = Sidecar::spawn(&standby_folder, &gateway_file("127.0.0.1:0", false, ""), |_| {}).ready();
    let folder = Sidecar::start(&node_file(&token, echoing())).folder.clone();
    better.lead_to(standby.address(GATEWAY_PORT));
    let node = Sidecar::spawn(&folder, &node_file("", echoing()), |_| {}).ready();
    assert_eq!(link(&node)["gateway"], site.tcp.to_string());
}

#[test]
fn a_server_that_is_no_gateway_neither_ends_the_process_nor_draws_it_away() {
    let (gateway, down) = (Sidecar::start(&gateway_yaml("")), TcpPath::closed());
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = calls.clone();
    let no_gateway = serve(move |socket| {
        answer_calls(socket, |path| {
            counted.fetch_add(path.ends_with("/Connect").into(), SeqCst);
            Some(Status::unimplemented("unknown service").into_http())
        });
    });
    let stranded = Sidecar::spawn(&Folder::new(), &terminator_of(&[down.address, no_gateway]), |_| {});
    // The fifth refusal would end a process that had nowhere else to go.
    wait_until("a fifth pause", || stranded.logged("retry_in_ms").len() == 5);
    assert_contains(&stranded.wait_log("no link").to_string(), &down.address.to_string());
    drop(stranded);

    let node = Sidecar::start(&terminator_of(&[no_gateway, gateway.address(GATEWAY_PORT)]));
    let before = calls.load(SeqCst);
    wait_until("two looks", || calls.load(SeqCst) >= before + 2);
    assert_eq!(link(&node)["reconnects"], 0);
}

#[test]
fn when_every_address_fails_each_is_named() {
    let [(first, _one), (second, _other)] = [closed_port(), closed_port()];
    let node = Sidecar::spawn(&Folder::new(), &terminator_of(&[first, second]), |_| {});
    let line = node.wait_log("no link").to_string();
    for address in [first, second] {
        assert_contains(&line, &format!("cannot connect to {address}: Connection refused"));
    }
}

#[test]
fn a_session_moves_only_for_its_own_identity_with_its_secret_and_once_its_client_lets_go() {
    let gateway = Sidecar::start(&gateway_yaml(""));
    let address = gateway.address(GATEWAY_PORT);
    let mut owner = Peer::dial(address);
    let secret = owner.send(&init("sv::api::one")).next::<pb::ConnectionAck>().session_id;
    let ask = |topic, secret: &str| {
        let socket = async { tokio::net::TcpStream::connect(address).await };
        let mut peer = Peer::calling("/proxy_sidecar.v1.Link/Move", socket);
        peer.send(&pb::InitConnection { resume_session_id: secret.into(), ..init(topic) });
        peer
    };
    for (topic, secret) in [("sv::api::one", ""), ("sv::api::one", "guess"), ("sv::api::two", &secret)] {
        assert_eq!(ask(topic, secret).ending().code(), Code::NotFound, "{topic} {secret}");
    }
    let mut abandoned = ask("sv::api::one", &secret);
    assert!(abandoned.next::<pb::ConnectionAck>().resumed);
    drop(abandoned);
    let message = pb::SendMessage { target_topic: "sv::api::one".into(), ..Default::default() };
    let mut sender = Peer::join(address, "sv::web::one");
    sender.send(&message);
    owner.next::<pb::IncomingMessage>();
}
