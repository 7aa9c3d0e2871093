//! The small things that real HTTP/1 clients do.

use std::io::Write;
use std::net::Shutdown;

use crate::support::chain::{Chain, http_backend};
use crate::support::http::{self, CHUNKED_OK, CHUNKED_POST, Connection, GET, chunk, ok};
use crate::support::{closed_port, noise, read_to_end};

const LAST_REQUESTS: [&str; 2] =
    ["GET / HTTP/1.1\r\nhost: test\r\nconnection: close\r\n\r\n", "GET / HTTP/1.0\r\n\r\n"];
const EXPECTING: &str = "PUT / HTTP/1.1\r\nhost: test\r\nexpect: 100-continue\r\ncontent-length: 4\r\n\r\n";

fn half_close(client: &Connection) {
    client.0.get_ref().shutdown(Shutdown::Write).unwrap();
}

#[test]
fn a_client_that_half_closes_after_its_last_request_gets_its_answer() {
    let (chain, backend) = Chain::to_http("");
    let upload = CHUNKED_POST.replace("host:", "connection: close\r\nhost:") + "2\r\nup\r\n0\r\n\r\n";
    let body = noise(1 << 20);
    for request in LAST_REQUESTS.into_iter().chain([upload.as_str()]) {
        let mut client = chain.client(request);
        half_close(&client);
        let (mut server, _) = backend.request();
        server.send(http::with_body("HTTP/1.1 200 OK\r\nconnection: close", &body));
        assert!(client.receive().body == body, "{request}");
    }
}

#[test]
fn the_start_of_a_slow_answer_is_sent_ahead_and_not_again() {
    let (chain, backend) = Chain::to_http("");
    let mut client = chain.client(LAST_REQUESTS[0]);
    half_close(&client);
    let (mut server, _) = backend.request();
    assert_eq!(client.exactly(2).unwrap(), b"HT");
    server.send(ok("late"));
    let rest = String::from_utf8(read_to_end(client.0).unwrap()).unwrap();
    assert!(rest.starts_with("TP/1.1 200 OK\r\n") && rest.ends_with("\r\n\r\nlate"), "{rest}");
}

#[test]
fn a_client_that_hangs_up_after_its_last_request_still_cancels_it() {
    let (chain, backend) = Chain::to_http("");
    let waiting = LAST_REQUESTS.map(|request| (chain.client(request), backend.request().0));
    let mut listening = chain.client(LAST_REQUESTS[0]);
    let (mut streaming, _) = backend.request();
    streaming.send(CHUNKED_OK).send(chunk("event"));
    listening.head();
    listening.chunk().unwrap();
    drop(listening);
    let servers = waiting.map(|(_client, server)| server);
    for mut server in servers.into_iter().chain([streaming]) {
        server.wait_closed();
    }
    assert_eq!(chain.initiator.metric("failures_total", &[]), 0.0, "they timed out instead");
}

#[test]
fn a_half_close_in_the_middle_of_a_last_request_cuts_it() {
    let (chain, backend) = Chain::to_http("");
    let mut client = chain.client(CHUNKED_POST.replace("host:", "connection: close\r\nhost:"));
    client.send(chunk("half"));
    let mut server = Connection::new(backend.accept());
    let head = server.head();
    half_close(&client);
    assert!(server.finish(head).is_err());
}

#[test]
fn the_backend_decides_whether_an_upload_is_invited() {
    let (chain, backend) = Chain::to_http("");
    let mut client = chain.client(EXPECTING);
    let mut server = Connection::new(backend.accept());
    assert_eq!(server.head().header("expect"), Some("100-continue"));
    server.send(http::with_body("HTTP/1.1 401 Unauthorized\r\nconnection: close", ""));
    let refusal = client.receive();
    assert_eq!((refusal.status(), refusal.header("connection")), (401, Some("close")));
    client.wait_closed();

    // The second backend says nothing, as an old one would.
    for invitation in ["HTTP/1.1 100 Continue\r\n\r\n", ""] {
        let mut client = chain.client(EXPECTING);
        let mut server = Connection::new(backend.accept());
        let head = server.head();
        server.send(invitation);
        assert_eq!(client.head().status(), 100);
        client.send("body");
        assert_eq!(server.finish(head).unwrap().text(), "body");
        server.send(http::with_body("HTTP/1.1 200 OK\r\nconnection: close", "stored"));
        assert_eq!(client.receive().text(), "stored");
    }
}

#[test]
fn a_client_that_does_not_wait_to_be_invited_still_reads_its_refusal() {
    let (chain, _backend) = Chain::to_http("allow_methods: [GET]");
    let mut client = chain.client(EXPECTING.replace(": 4", ": 16000000"));
    client.0.get_mut().write_all(&vec![0; 16_000_000]).unwrap();
    client.receive().assert_failure(403, "ACL_DENIED", "allow_methods");
}

#[test]
fn proxy_status_tells_why_a_dial_failed() {
    let (refusing, _reserved) = closed_port();
    let not_tls = crate::support::serve(|mut socket| socket.write_all(&ok("plain")).unwrap());
    // The resolver refuses a name with an empty label without asking any server.
    let backends = [
        "{url: 'http://no..name', allow_paths: [/dns]}".into(),
        format!("{{url: 'https://{not_tls}', allow_paths: [/tls]}}"),
        http_backend(refusing, ""),
    ];
    let chain = Chain::start(&backends.join(","), "");
    for (path, error) in [("/dns", "dns_error"), ("/tls", "tls_protocol_error"), ("/", "connection_refused")] {
        let response = http::get(chain.http(), path);
        assert_eq!(response.header("proxy-status").unwrap(), format!("proxy-sidecar; error={error}"));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn sockets_to_clients_and_backends_have_keepalive() {
    const KEEPALIVE_TIMER: &str = "02:";
    let (chain, backend) = Chain::to_http("");
    let client = chain.client(GET);
    let (server, _) = backend.request();
    for socket in [client.0.get_ref(), server.0.get_ref()] {
        let [ours, theirs] =
            [socket.local_addr(), socket.peer_addr()].map(|end| format!(":{:04X}", end.unwrap().port()));
        crate::support::wait_until("a keepalive timer", || {
            std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(|line| {
                let fields: Vec<_> = line.split_whitespace().collect();
                fields[1].ends_with(&theirs) && fields[2].ends_with(&ours) && fields[5].starts_with(KEEPALIVE_TIMER)
            })
        });
    }
}
