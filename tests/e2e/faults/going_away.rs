//! What HTTP/2 itself says on the link: GOAWAY, and resets by something in between.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::support::chain::{GATEWAY_PORT, HTTP_PORT, gateway_yaml, http_backend, initiator_yaml, terminator_yaml};
use crate::support::http::{self, Connection};
use crate::support::{Port, Sidecar, assert_contains, dial, serve, wait_until};

const RST_STREAM: u8 = 3;
const GOAWAY: u8 = 7;
const INTERNAL_ERROR: u8 = 2;
const ENHANCE_YOUR_CALM: u8 = 11;

/// An initiator whose link the test can add frames to, and the rest of a chain.
struct Rig {
    initiator: Sidecar,
    backend: Port,
    /// The initiator's end of its newest connection.
    newest: Arc<Mutex<Option<Arc<Mutex<TcpStream>>>>>,
    _others: [[Sidecar; 2]; 2],
}

impl Rig {
    /// With `one_gateway` false, each connection after the first leads to a gateway that does not know the session.
    fn start(one_gateway: bool) -> Self {
        let backend = Port::open();
        let others = [(); 2].map(|()| {
            let gateway = Sidecar::start(&gateway_yaml(""));
            let yaml = terminator_yaml(gateway.address(GATEWAY_PORT), &http_backend(backend.address, ""));
            [gateway, Sidecar::start(&yaml)]
        });
        let hubs = others.each_ref().map(|[gateway, _]| gateway.address(GATEWAY_PORT));
        let newest = Arc::<Mutex<Option<_>>>::default();
        let shared = newest.clone();
        let between = serve(move |near| {
            let writer = Arc::new(Mutex::new(near.try_clone().unwrap()));
            let is_later = shared.lock().unwrap().replace(writer.clone()).is_some();
            let _ = relay(&near, &writer, hubs[usize::from(is_later && !one_gateway)]);
        });
        Self { initiator: Sidecar::start(&initiator_yaml(between, "")), backend, newest, _others: others }
    }

    fn inject(&self, kind: u8, stream: u8, payload: &[u8]) -> Arc<Mutex<TcpStream>> {
        let frame = [&[0, 0, payload.len() as u8, kind, 0, 0, 0, 0, stream], payload].concat();
        let socket = self.newest.lock().unwrap().clone().unwrap();
        socket.lock().unwrap().write_all(&frame).unwrap();
        socket
    }

    fn go_away(&self, code: u8, words: &str) -> Arc<Mutex<TcpStream>> {
        self.inject(GOAWAY, 0, &[&[0, 0, 0, 1, 0, 0, 0, code], words.as_bytes()].concat())
    }

    fn client(&self) -> Connection {
        let mut client = Connection::open(self.initiator.address(HTTP_PORT));
        client.send(http::GET);
        client
    }

    fn sessions(&self) -> usize {
        self.initiator.logged("connected to the gateway").len()
    }
}

/// Copies both ways, and towards the client a whole frame at a time.
fn relay(mut near: &TcpStream, writer: &Mutex<TcpStream>, hub: SocketAddr) -> io::Result<()> {
    let far = dial(hub);
    thread::scope(|scope| {
        scope.spawn(|| {
            let _ = io::copy(&mut near, &mut &far);
            far.shutdown(Shutdown::Both)
        });
        loop {
            let mut frame = vec![0; 9];
            (&far).read_exact(&mut frame)?;
            frame.resize(9 + u32::from_be_bytes([0, frame[0], frame[1], frame[2]]) as usize, 0);
            (&far).read_exact(&mut frame[9..])?;
            writer.lock().unwrap().write_all(&frame)?;
        }
    })
}

#[test]
fn after_a_goaway_our_gateway_carries_the_session_on() {
    let rig = Rig::start(true);
    let mut running = rig.client();
    let (mut slow_backend, _) = rig.backend.request();
    rig.go_away(0, "max_age");
    rig.initiator.wait_log("moved to a new connection");
    slow_backend.send(http::ok("whole"));
    assert_eq!((running.receive().text().as_str(), rig.sessions()), ("whole", 1));
}

#[test]
fn after_a_goaway_running_requests_end_and_new_ones_wait_for_the_next_link() {
    let rig = Rig::start(false);
    let mut running = rig.client();
    let (mut slow_backend, _) = rig.backend.request();
    rig.go_away(0, "max_age");
    rig.initiator.wait_log("new work waits");
    let mut waiting = rig.client();
    assert_eq!(rig.sessions(), 1);

    slow_backend.send("HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 5\r\n\r\nfirst");
    assert_eq!(running.receive().text(), "first");
    let (mut next_backend, _) = rig.backend.request();
    wait_until("the next link", || rig.sessions() == 2);
    next_backend.send(http::ok("second"));
    assert_eq!(waiting.receive().text(), "second");
}

#[test]
fn a_request_that_outlasts_the_grace_does_not_keep_the_old_link() {
    let rig = Rig::start(false);
    let mut endless = rig.client();
    let _silent_backend = rig.backend.request();
    rig.go_away(0, "max_age");
    assert_eq!(endless.receive().status(), 503);
    wait_until("the next link", || rig.sessions() == 2);
}

#[test]
fn too_many_pings_doubles_their_interval() {
    let rig = Rig::start(true);
    for (session, seconds) in [(2, 24), (3, 48)] {
        rig.go_away(ENHANCE_YOUR_CALM, "too_many_pings").lock().unwrap().shutdown(Shutdown::Write).unwrap();
        rig.initiator.wait_log(&format!("they are now {seconds} s apart"));
        wait_until("the next link", || rig.sessions() == session);
    }
}

#[test]
fn a_reset_without_a_status_names_the_limits_of_a_proxy() {
    let rig = Rig::start(true);
    rig.inject(RST_STREAM, 1, &[0, 0, 0, INTERNAL_ERROR]);
    let line = rig.initiator.wait_log("no link to the gateway").to_string();
    assert_contains(&line, "client_max_body_size");
    assert_contains(&line, "grpc_read_timeout");
}
