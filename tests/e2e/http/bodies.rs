//! Bodies stream, and are whole or visibly cut.

use std::io::Write;
use std::net::Shutdown;
use std::thread;

use crate::support::chain::{Chain, HTTP_PORT, http_backend};
use crate::support::http::{self, CHUNKED_OK, CHUNKED_POST, Connection, GET, POST, chunk};
use crate::support::{Sidecar, noise, reset};

#[test]
fn bodies_of_every_size_and_framing_arrive_whole() {
    let chain = Chain::start(&http_backend(http::backend(|request| http::ok(request.body)), ""), "");
    let mut client = Connection::open(chain.http());
    for length in [0, 1, 128 << 10, (256 << 10) - 1, 256 << 10, (256 << 10) + 1, 10 << 20] {
        let body = noise(length);
        assert!(client.send(http::with_body(POST, &body)).receive().body == body, "{length}");
        let chunks: Vec<_> = body.chunks(50_000).chain([&[][..]]).flat_map(chunk).collect();
        assert!(client.send(CHUNKED_POST).send(chunks).receive().body == body, "{length}, chunked");
    }
    chain.wait_idle();
}

#[test]
fn one_process_on_several_threads_keeps_many_clients_apart() {
    let backend = http_backend(http::backend(|request| http::ok(request.body)), "");
    let sidecar = Sidecar::start(&format!(
        "
        runtime: {{threads: 3}}
        embedded_gateway: {{enabled: true}}
        service: {{implementation: api, specifier: one}}
        terminator: {{enabled: true, backends: [{backend}]}}
        initiator: {{enabled: true, listen: {{bind: '127.0.0.1:0'}}, target: {{topic: 'sv::api'}}}}
        "
    ));
    let address = sidecar.address(HTTP_PORT);
    thread::scope(|scope| {
        for client in 0..32 {
            scope.spawn(move || {
                let mut connection = Connection::open(address);
                for body in (0..10).map(|round| noise(client + round * 40_000)) {
                    assert!(connection.send(http::with_body(POST, &body)).receive().body == body);
                }
            });
        }
    });
}

#[test]
fn both_directions_stream_at_once() {
    let (chain, backend) = Chain::to_http("");
    let mut client = chain.client(CHUNKED_POST);
    let mut server = Connection::new(backend.accept());
    server.head();
    server.send(CHUNKED_OK);
    assert_eq!(client.head().status(), 200);
    for event in ["data: 1\n\n", "data: 2\n\n", ""] {
        client.send(chunk(event));
        assert_eq!(server.chunk().unwrap().unwrap_or_default(), event.as_bytes());
        server.send(chunk(event));
        assert_eq!(client.chunk().unwrap().unwrap_or_default(), event.as_bytes());
    }
}

#[test]
fn a_response_of_known_length_streams_too() {
    let (chain, backend) = Chain::to_http("");
    let mut client = chain.client(GET);
    let (mut server, _) = backend.request();
    server.send("HTTP/1.1 200 OK\r\ncontent-length: 6\r\n\r\none");
    assert_eq!(client.head().header("content-length"), Some("6"));
    assert_eq!(client.exactly(3).unwrap(), b"one");
    server.send("two");
    assert_eq!(client.exactly(3).unwrap(), b"two");
}

#[test]
fn a_response_that_is_cut_never_looks_whole() {
    let (chain, backend) = Chain::to_http("");
    for start in [
        "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nhalf",
        "HTTP/1.1 200 OK\r\ncontent-length: 9000000\r\n\r\nhalf",
        "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\nhalf\r\n",
        "HTTP/1.1 200 OK\r\n\r\nhalf",
    ] {
        let mut client = chain.client(GET);
        let (mut server, _) = backend.request();
        server.send(start);
        let head = client.head();
        // For the last of them a plain close is the body's end.
        if start.contains(": ") {
            drop(server)
        } else {
            reset(server.0.into_inner())
        }
        assert!(client.finish(head).is_err(), "{start}");
    }
    chain.wait_idle();
}

#[test]
fn an_upload_that_is_cut_never_looks_whole() {
    let (chain, backend) = Chain::to_http("");
    let (known, chunked) =
        (format!("{POST}\r\ncontent-length: 900000\r\n\r\nhalf"), format!("{CHUNKED_POST}1\r\na\r\n"));
    for (start, rest) in [(&known, ""), (&chunked, ""), (&chunked, "not a size\r\n\r\n")] {
        let mut client = chain.client(start);
        let mut server = Connection::new(backend.accept());
        let head = server.head();
        client.send(rest).0.get_ref().shutdown(Shutdown::Write).unwrap();
        assert!(server.finish(head).is_err(), "{start}");
    }
    chain.wait_idle();
}

#[test]
fn an_answer_that_comes_before_the_upload_ends_reaches_the_client() {
    let (chain, backend) = Chain::to_http("max_body_bytes: 100000000");
    for status in [200, 413] {
        let mut client = chain.client(format!("{POST}\r\ncontent-length: 30000000\r\n\r\nstart"));
        let mut server = Connection::new(backend.accept());
        server.head();
        server.exactly(5).unwrap();
        server.send(http::with_body(&format!("HTTP/1.1 {status} Early\r\nconnection: close"), "enough"));
        // After a success the upload goes on for as long as the backend keeps its connection.
        let _refusing = (status != 200).then_some(server);
        // Like most clients, this one reads nothing until it has written everything.
        client.0.get_mut().write_all(&vec![0; 30_000_000 - 5]).unwrap();
        let response = client.receive();
        assert_eq!((response.status(), response.text().as_str()), (status, "enough"));
    }
    chain.wait_idle();
}

#[test]
fn a_backend_that_answers_and_hangs_up_on_an_upload_is_still_heard() {
    let (chain, backend) = Chain::to_http("");
    for _ in 0..20 {
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut server = Connection::new(backend.accept());
                server.head();
                server.send(http::with_body("HTTP/1.1 401 Unauthorized\r\nconnection: close", "who?"));
            });
            let response = http::ask(chain.http(), http::with_body(POST, vec![0; 4 << 20]));
            assert_eq!((response.status(), response.text().as_str()), (401, "who?"));
        });
    }
}

#[test]
fn a_backend_that_answers_early_can_still_read_the_whole_upload() {
    let (chain, backend) = Chain::to_http("");
    let body = noise(2 << 20);
    let mut client = chain.client(format!("{POST}\r\ncontent-length: {}\r\n\r\n", body.len()));
    let mut server = Connection::new(backend.accept());
    let head = server.head();
    server.send(http::with_body("HTTP/1.1 202 Accepted", "go on"));
    assert_eq!(client.head().status(), 202);
    thread::scope(|scope| {
        scope.spawn(|| client.send(&body));
        assert!(server.finish(head).unwrap().body == body);
    });
}

#[test]
fn a_client_that_hangs_up_frees_the_backend_at_any_stage() {
    let (chain, backend) = Chain::to_http("");
    for answer in ["", CHUNKED_OK] {
        let mut client = chain.client(GET);
        let (mut server, _) = backend.request();
        if !answer.is_empty() {
            server.send(answer);
            client.head();
        }
        drop(client);
        server.wait_closed();
    }
    chain.wait_idle();
}
