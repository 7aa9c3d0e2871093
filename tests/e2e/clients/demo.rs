//! `demo --backend`, in front of an app that it knows nothing about.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Stdio};

use crate::support::http::{self, Connection};
use crate::support::{Folder, Port, assert_contains, assert_joined, closed_port};

struct Demo(Child);

impl Drop for Demo {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn it_gets_in_no_apps_way_and_serves_the_status_page() {
    let (folder, backend) = (Folder::new(), Port::open());
    let (front, _) = closed_port();
    let mut command = folder.command();
    command.args(["demo", "--backend", &format!("http://{}", backend.address)]);
    let mut demo = Demo(command.env("PROXY_SIDECAR_LISTEN", front.to_string()).stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(demo.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let page = lines.find_map(|line| Some(line.strip_prefix("The status page: http://")?.to_owned())).unwrap();
    let page: SocketAddr = page.trim_end_matches('/').parse().unwrap();
    assert_contains(http::get(page, "/").header("content-type").unwrap(), "text/html");

    let head = format!("PROPPATCH / HTTP/1.1\r\nhost: {front}\r\nauthorization: Bearer k");
    let upload = std::thread::spawn(move || http::ask(front, http::with_body(&head, vec![0; 11 << 20])).status());
    let (mut server, request) = backend.request();
    assert_eq!(request.header("host"), Some(front.to_string().as_str()));
    assert_eq!((request.header("authorization"), request.body.len()), (Some("Bearer k"), 11 << 20));
    server.send(http::with_body("HTTP/1.1 207 Multi-Status\r\nconnection: close", ""));
    assert_eq!(upload.join().unwrap(), 207);

    let upgrade = "connection: Upgrade\r\nupgrade: websocket\r\n\r\n";
    let mut client = Connection::open(front);
    client.send(format!("GET /socket HTTP/1.1\r\nhost: {front}\r\n{upgrade}"));
    let (mut server, _) = backend.request();
    server.send(format!("HTTP/1.1 101 Switching Protocols\r\n{upgrade}"));
    assert_eq!(client.head().status(), 101);
    assert_joined(client.0.get_ref(), server.0.get_ref());
}
