//! Who may ask the admin port.

use std::io::ErrorKind;
use std::net::TcpStream;

use crate::support::chain::gateway_yaml;
use crate::support::{Sidecar, assert_contains, dial, http, wait_until};

#[test]
fn a_loopback_admin_port_refuses_a_rebound_name_until_it_is_allowed() {
    let sidecar = Sidecar::start(&gateway_yaml(""));
    let admin = sidecar.address("admin.listen");
    let ask = |host: &str| http::ask(admin, format!("GET /status HTTP/1.1\r\nhost: {host}\r\n\r\n"));
    let rebound = format!("rebound.example:{}", admin.port());
    assert_eq!(ask(&rebound).status(), 421);
    assert_contains(&ask(&rebound).text(), "allow_hosts");
    for host in [format!("localhost:{}", admin.port()), admin.to_string(), "rebound.example".into()] {
        assert_eq!(ask(&host).status(), 200, "{host}");
    }
    sidecar.reload(&(gateway_yaml("") + "initiator: {allow_hosts: ['*.example']}"));
    assert_eq!(ask(&rebound).status(), 200);
}

#[test]
fn silent_connections_make_way_for_a_probe() {
    let sidecar = Sidecar::start(&gateway_yaml(""));
    let silent: Vec<_> = (0..200).map(|_| dial(sidecar.address("admin.listen"))).collect();
    assert!(sidecar.is_ready());
    let is_open = |socket: &&TcpStream| {
        socket.set_nonblocking(true).unwrap();
        socket.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    };
    // The probe took a place as well. Time alone would close them all at once.
    wait_until("63 to be left", || silent.iter().filter(is_open).count() == 63);
}
