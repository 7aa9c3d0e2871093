//! What is QUIC's own: packet sizes, restarts, windows and strangers.

use std::sync::Arc;

use quinn::crypto::rustls::QuicClientConfig;

use super::paths::UdpPath;
use super::{NODE, QUIC_PORT, Site, echoing, gateway_file, link, node_file, run};
use crate::support::chain::http_backend;
use crate::support::pki::{Ca, trusting};
use crate::support::{Folder, Sidecar, assert_contains, http, noise, receive_datagram, udp_socket, wait_until};

#[test]
fn bulk_is_whole_on_a_lossy_path_whose_packets_must_be_small_from_the_start_or_later() {
    for first in [1200, 1500] {
        let site = Site::start();
        let path = UdpPath::to(site.udp, first);
        let node = site.node(&[format!("quic://{}", path.address)], echoing());
        site.assert_echoes(1 << 20);
        path.pass_up_to(1200);
        site.assert_echoes(1 << 20);
        assert_eq!(link(&node)["reconnects"], 0);
    }
}

#[test]
fn a_path_that_stops_passing_udp_is_left_for_the_next_address() {
    let site = Site::start();
    let path = UdpPath::to(site.udp, 1500);
    let node = site.node(&[format!("quic://{}", path.address), site.tcp.to_string()], echoing());
    wait_until("QUIC", || link(&node)["carrier"] == "quic");
    path.pass_up_to(0);
    assert_contains(&node.wait_log("no link").to_string(), "no QUIC packet arrived for 12 s");
    wait_until("gRPC", || link(&node)["carrier"] == "grpc");
    site.assert_echoes(10);
}

#[test]
fn a_gateway_that_was_killed_tells_its_old_clients_as_soon_as_it_is_back() {
    // It comes back with TCP on its UDP port too, which another test could be using on 127.0.0.1.
    let file = |advertise: &str| gateway_file("127.0.0.77:0", true, advertise);
    let gateway = Sidecar::start(&file(""));
    let udp = gateway.address(QUIC_PORT);
    gateway.reload(&file(&format!("'quic://{udp}'")));
    let node = Sidecar::start(&node_file(&run(gateway.command("token").arg(NODE)), echoing()));
    let folder = gateway.folder.clone();
    drop(gateway);
    let _gateway = Sidecar::spawn(&folder, &gateway_file(&udp.to_string(), true, ""), |_| {}).ready();
    assert_contains(&node.wait_log("no link").to_string(), "it may have restarted");
    wait_until("the next session", || link(&node)["state"] == "up");
}

#[test]
fn a_certificate_that_either_end_refuses_is_put_in_the_same_words_as_on_tcp() {
    let (folder, ca, other) = (Folder::new(), Ca::new("right"), Ca::new("other"));
    for (name, issued) in [("gateway", ca.issue("gateway", 3600)), ("stray", other.issue("sv::api::one", 3600))] {
        folder.write(&format!("{name}.pem"), issued.certificate.pem() + &issued.key.serialize_pem());
    }
    folder.write("ca.pem", ca.0.pem());
    folder.write("other.pem", other.0.pem());
    let tls = "cert_file: gateway.pem, key_file: gateway.pem, client_ca_file: ca.pem";
    let yaml = format!("embedded_gateway: {{enabled: true, listen: '127.0.0.1:0', quic: true, tls: {{{tls}}}}}");
    let gateway = Sidecar::spawn(&folder, &yaml, |_| {}).ready();
    for (tls, words) in [
        ("ca_file: other.pem", "name its CA in gateway.tls.ca_file"),
        ("ca_file: ca.pem, server_name: elsewhere", "set gateway.tls.server_name"),
        ("ca_file: ca.pem, cert_file: stray.pem, key_file: stray.pem", "does not trust the CA that signed it"),
        ("ca_file: ca.pem", "this gateway requires a client certificate"),
    ] {
        let yaml = format!(
            "gateway: {{address: 'quic://{}', tls: {{{tls}}}}}\nservice: {{implementation: api, specifier: one}}\n\
             terminator: {{enabled: true, backends: [{}]}}",
            gateway.address(QUIC_PORT),
            http_backend(echoing(), "")
        );
        assert_contains(&Sidecar::spawn(&folder, &yaml, |_| {}).wait_log("no link").to_string(), words);
    }
}

/// Whatever it may send, it could leave behind a gap, where no limit of ours would see it.
#[tokio::test]
async fn a_stranger_gets_little_credit_and_no_stream_of_its_own() {
    let (folder, ca) = (Folder::new(), Ca::new("right"));
    let issued = ca.issue("gateway", 3600);
    folder.write("gateway.pem", issued.certificate.pem() + &issued.key.serialize_pem());
    let tls = "cert_file: gateway.pem, key_file: gateway.pem";
    let yaml = format!("embedded_gateway: {{enabled: true, listen: '127.0.0.1:0', quic: true, tls: {{{tls}}}}}");
    let gateway = Sidecar::spawn(&folder, &yaml, |_| {}).ready();
    let mut tls = trusting(&ca.0.pem());
    tls.alpn_protocols = vec![b"proxy-sidecar/1".to_vec()];
    let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
    let endpoint = quinn::Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
    let connection = endpoint.connect_with(config, gateway.address(QUIC_PORT), "127.0.0.1").unwrap().await.unwrap();
    let (mut control, _answers) = connection.accept_bi().await.unwrap();
    assert_eq!(control.write(&noise(1 << 20)).await.unwrap(), 16 << 10);
    assert!(futures_util::FutureExt::now_or_never(connection.open_uni()).is_none());
}

#[test]
fn a_token_of_another_gateway_is_final_and_blocked_udp_is_named() {
    let [site, other] = [Site::start(), Site::start()];
    let start = |address| Sidecar::spawn(&Folder::new(), &node_file(&site.token(&[address]), echoing()), |_| {});
    let mut foreign = start(format!("quic://{}", other.udp));
    assert_eq!(foreign.wait_exit().code(), Some(1));
    assert_contains(&foreign.log(), "the enrollment token is foreign");
    let hole = udp_socket();
    let blocked = start(format!("quic://{}", hole.local_addr().unwrap()));
    assert_contains(&blocked.wait_log("no link").to_string(), "no answer over UDP");
}

#[test]
fn packets_that_are_noise_or_replayed_cost_nothing() {
    let site = Site::start();
    let trap = udp_socket();
    let token = site.token(&[format!("quic://{}", trap.local_addr().unwrap())]);
    let _caught = Sidecar::spawn(&Folder::new(), &node_file(&token, echoing()), |_| {});
    let (first_packet, _) = receive_datagram(&trap);
    let _node = site.node(&[format!("quic://{}", site.udp)], echoing());
    site.assert_echoes(10);
    let before = site.gateway.peak_memory();
    for length in 1..1400 {
        let stranger = udp_socket();
        stranger.send_to(&noise(length), site.udp).unwrap();
        stranger.send_to(&first_packet, site.udp).unwrap();
    }
    site.assert_echoes(10);
    assert!(site.gateway.peak_memory() - before < 8 << 20);
}

#[test]
fn wide_windows_are_given_back_when_they_are_scarce_and_no_work_notices() {
    let site = Site::start();
    let address = format!("quic://{}", site.udp);
    let tight = gateway_file("127.0.0.1:0", true, &format!("'{address}'")) + "limits: {buffer_bytes: 4MiB}";
    site.gateway.reload(&tight);
    let join = |identity| {
        let token = super::run(site.gateway.command("token").arg(identity));
        Sidecar::start(&node_file(&token, echoing()))
    };
    let nodes = [join("sv::api::one"), join("sv::api::two")];
    let mut unfinished = http::Connection::open(site.http());
    unfinished.send(http::CHUNKED_POST);
    for _ in 0..16 {
        site.assert_echoes(500_000);
    }
    wait_until("a move", || nodes.iter().any(|node| !node.logged("moved to a new connection").is_empty()));
    assert_eq!(unfinished.send(http::chunk("")).receive().status(), 200);
}
