//! `Expect: 100-continue` is the backend's to answer.

use crate::support::chain::Chain;
use crate::support::http::{self, Connection};

const HEAD: &str = "PUT / HTTP/1.1\r\nhost: test\r\nexpect: 100-continue\r\ncontent-length: 300000\r\n\r\n";

#[test]
fn the_body_follows_the_backends_continue_or_its_silence() {
    for interim in ["HTTP/1.1 100 Continue\r\n\r\n", ""] {
        let (chain, backend) = Chain::to_http("");
        let mut client = chain.client(HEAD);
        let mut server = Connection::new(backend.accept());
        let head = server.head();
        assert_eq!(head.header("expect"), Some("100-continue"));
        server.send(interim);
        assert_eq!(client.receive().status(), 100);
        client.send(vec![7; 300_000]);
        assert!(server.finish(head).unwrap().body == vec![7; 300_000]);
        server.send(http::ok("stored"));
        assert_eq!(client.receive().text(), "stored");
    }
}

#[test]
fn a_refusal_comes_in_place_of_the_invitation_and_its_connection_is_not_used_again() {
    let (chain, backend) = Chain::to_http("");
    let mut client = chain.client(HEAD);
    let mut server = Connection::new(backend.accept());
    server.head();
    server.send("HTTP/1.1 103 Early Hints\r\n\r\n").send(http::with_body("HTTP/1.1 413 Too Large", "no"));
    assert_eq!(client.receive().status(), 413);
    server.wait_closed();
}
