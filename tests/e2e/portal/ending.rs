//! What a logout, a session's age and a reload end, and what they leave.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use super::door::{Door, OWN, Tls, WIKI, write_certificate};
use super::issuer::Issuer;
use crate::support::http::{CHUNKED_OK, Connection};
use crate::support::pki::Ca;
use crate::support::{assert_reset, wait_until};

#[track_caller]
fn assert_alive(client: &mut Connection<Tls>, mut backend: &TcpStream) {
    backend.write_all(b"ping").unwrap();
    assert_eq!(client.exactly(4).unwrap(), b"ping");
}

#[test]
fn a_logout_on_one_host_ends_the_session_and_its_work_on_all_and_no_other_session() {
    let door = Door::open();
    let (mut leaving, staying) = (door.logged_in(), door.logged_in());
    leaving.browse(&door.url("blog.test"));
    let (socket, mut behind_socket) = door.websocket(&leaving.as_page(WIKI));
    let (mut other, behind_other) = door.websocket(&staying.as_page(WIKI));
    let mut events = door.send("GET /events", WIKI, &leaving.cookies(WIKI));
    let (mut behind_events, _) = door.web.request();
    behind_events.send(CHUNKED_OK);
    let head = events.head();

    assert_eq!(door.exchange("POST /.portal/logout", "blog.test", &leaving.as_page("blog.test")).0.status(), 200);
    assert_reset(socket.0);
    behind_socket.wait_closed();
    assert!(events.finish(head).is_err());
    for host in [WIKI, OWN] {
        door.refused("GET /", host, &leaving.cookies(host), 401, "the session has ended");
    }
    assert_alive(&mut other, behind_other.0.get_ref());
}

#[test]
fn the_sessions_age_ends_it_and_bounds_what_a_token_has_opened() {
    let door = Door::open();
    let browser = door.logged_in();
    let (by_cookie, _backend) = door.websocket(&browser.as_page(WIKI));
    door.reload(json!({"portal": {"session_ttl_ms": "3s"}}));
    let (by_token, _backend) = door.websocket(&door.bearer(json!({})));
    let (tunnel, behind_tunnel) = door.tunnel(&door.issuer.token(json!({})));
    for client in [by_cookie, by_token, tunnel] {
        assert_reset(client.0);
    }
    assert_reset(behind_tunnel);
    door.refused("GET /", WIKI, &browser.cookies(WIKI), 401, "the session has ended");
}

#[test]
fn a_reload_ends_what_a_role_that_it_takes_away_allowed_and_nothing_else() {
    let door = Door::open();
    let browser = door.logged_in();
    let (mut socket, behind_socket) = door.websocket(&browser.as_page(WIKI));
    let (tunnel, behind_tunnel) = door.tunnel(&door.issuer.token(json!({})));
    door.reload(json!({"portal": {"roles": [{"groups": ["dba"], "topics": ["sv::api::*"], "verbs": ["http"]}]}}));
    assert_reset(tunnel.0);
    assert_reset(behind_tunnel);
    assert_alive(&mut socket, behind_socket.0.get_ref());
    door.passed("GET /", &browser.cookies(WIKI));

    door.reload(json!({"portal": {"oidc": {"issuer": Issuer::start().url()}}}));
    assert_reset(socket.0);
    door.refused("GET /", WIKI, &browser.cookies(WIKI), 401, "the session has ended");
}

#[test]
fn a_drain_waits_for_a_request() {
    let mut door = Door::open();
    let mut client = door.send("GET /", WIKI, &door.bearer(json!({})));
    let (mut backend, _) = door.web.request();
    door.portal.signal(rustix::process::Signal::TERM);
    door.portal.wait_log("draining");
    backend.send(crate::support::http::ok("late"));
    assert_eq!(client.receive().text(), "late");
    assert!(door.portal.wait_exit().success());
}

#[test]
fn the_certificate_follows_its_files_and_outlasts_a_broken_pair() {
    let mut door = Door::open();
    door.portal.folder.write("portal.key", "half of a renewal");
    door.portal.wait_log("keeps its old certificate");
    door.passed("GET /", &door.bearer(json!({})));
    door.ca = Ca::new("the next CA");
    write_certificate(&door.portal.folder, &door.ca);
    wait_until("the new certificate", || {
        let mut client = door.dial();
        client.write_all(b"GET / HTTP/1.0\r\n\r\n").and_then(|()| client.read(&mut [0])).is_ok()
    });
}
