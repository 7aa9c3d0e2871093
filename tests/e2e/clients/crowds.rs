//! Whatever a crowd of clients does, the initiator keeps within its memory and serves the next small request.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::support::chain::{Chain, http_backend, terminator_yaml};
use crate::support::http::{self, Connection, GET, POST};
use crate::support::{Port, Sidecar, dial, read_to_end, serve, wait_until};

const BUDGET: usize = 16 << 20;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const UNKNOWN: u8 = 0xf0;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
/// HPACK for `accept-encoding: gzip, deflate`.
const ONE_BYTE_FIELD: u8 = 0x90;

struct Crowd {
    chain: Chain,
    memory_before: f64,
    clients: Vec<TcpStream>,
    _stalled: Port,
}

impl Crowd {
    /// `/` is answered at once, `/large` and `/medium` at length, and any other path never. Only the initiator's
    /// budget is small.
    fn start() -> Self {
        let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
        let stalled = Port::open();
        let lengthy = serve(|socket| {
            let mut server = Connection::new(socket);
            while let Ok(request) = server.try_receive() {
                let length = if request.line.contains("/large") { 8 << 20 } else { 200 << 10 };
                let socket = server.0.get_mut();
                let _ = write!(socket, "HTTP/1.1 200 OK\r\ncontent-length: {length}\r\n\r\n");
                let _ = std::io::copy(&mut std::io::repeat(0).take(length), socket);
            }
        });
        let backends = [
            format!("{{url: 'http://{}', allow_paths: [/]}}", http::backend(|_| http::ok("served"))),
            format!("{{url: 'http://{lengthy}', allow_paths: [/large, /medium]}}"),
            http_backend(stalled.address, "max_body_bytes: unlimited"),
        ];
        let chain = Chain::start(&backends.join(","), "");
        let yaml = crate::support::chain::initiator_yaml(chain.hub(), "");
        chain.initiator.reload(&format!("{yaml}limits: {{buffer_bytes: {BUDGET}}}\n"));
        assert_eq!(http::ask(chain.http(), GET).text(), "served");
        let memory_before = chain.initiator.metric("process_resident_memory_bytes", &[]);
        Self { chain, memory_before, clients: Vec::new(), _stalled: stalled }
    }

    /// Each of `count` clients sends as much of `bytes` as its socket takes, and reads nothing.
    fn send(mut self, count: usize, bytes: &[u8]) -> Self {
        let address = self.chain.http();
        for index in 0..count {
            let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
            socket.set_recv_buffer_size(4096).unwrap();
            socket.connect(&address.into()).unwrap();
            socket.set_nonblocking(true).unwrap();
            let mut client = TcpStream::from(socket);
            let _ = client.write_all(bytes);
            self.clients.push(client);
            if index % 20 == 0 {
                self.assert_within_ceiling();
            }
        }
        self
    }

    /// An idle process of a debug build stands in for the fixed part of the ceiling.
    #[track_caller]
    fn assert_within_ceiling(&self) {
        let growth = self.chain.initiator.metric("process_resident_memory_bytes", &[]) - self.memory_before;
        assert!(growth < (BUDGET * 3 / 2 + (10 << 20)) as f64, "it grew by {} MiB", growth as usize >> 20);
    }

    #[track_caller]
    fn assert_unharmed(self) {
        wait_until("a small request to be served", || {
            self.assert_within_ceiling();
            Connection::open(self.chain.http()).send(GET).try_receive().is_ok_and(|answer| answer.status() == 200)
        });
        self.assert_within_ceiling();
        drop(self.clients);
        drop(self._stalled);
        wait_until("the budget to empty", || self.chain.initiator.metric("buffered_bytes", &[]) == 0.0);
    }
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// The start of a connection that gives its streams no window, and then `frames` for each of `streams`.
fn http2(streams: u32, frames: impl Fn(u32) -> Vec<u8>) -> Vec<u8> {
    let start = [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(), frame(SETTINGS, 0, 0, &[0, 4, 0, 0, 0, 0])];
    start.into_iter().chain((0..streams).map(|index| frames(2 * index + 1))).collect::<Vec<_>>().concat()
}

/// HPACK for a POST to `path`, with so many more fields.
fn block(path: &str, fields: usize) -> Vec<u8> {
    [&[0x83, 0x86, 0x01, 1, b'a', 0x04, path.len() as u8], path.as_bytes(), &vec![ONE_BYTE_FIELD; fields]].concat()
}

#[test]
fn half_sent_heads_make_way() {
    let head = format!("GET / HTTP/1.1\r\na: {}", "a".repeat(120_000));
    Crowd::start().send(500, head.as_bytes()).assert_unharmed();
}

#[test]
fn half_sent_small_bodies_make_way() {
    let request = format!("{POST}\r\ncontent-length: 16000\r\n\r\n{}", "a".repeat(15_999));
    Crowd::start().send(1500, request.as_bytes()).assert_unharmed();
}

#[test]
fn large_heads_that_wait_for_a_backend_are_counted() {
    let fields: String = (0..1000).map(|index| format!("f{index}: {}\r\n", "a".repeat(100))).collect();
    Crowd::start().send(200, format!("GET /never HTTP/1.1\r\nhost: test\r\n{fields}\r\n").as_bytes()).assert_unharmed();
}

#[test]
fn downloads_that_nobody_reads_are_evicted() {
    Crowd::start().send(300, b"GET /large HTTP/1.1\r\nhost: test\r\n\r\n").assert_unharmed();
}

#[test]
fn uploads_that_nobody_reads_are_evicted() {
    let request = http::with_body("PUT /never HTTP/1.1\r\nhost: test", vec![0; 4 << 20]);
    Crowd::start().send(200, &request).assert_unharmed();
}

#[test]
fn refused_uploads_are_thrown_away_in_little_memory() {
    let request = format!("PUT /../ HTTP/1.1\r\nhost: test\r\ncontent-length: 9000000\r\n\r\n{}", "a".repeat(300_000));
    Crowd::start().send(500, request.as_bytes()).assert_unharmed();
}

#[test]
fn http2_answers_that_have_no_window_are_evicted() {
    let requests = http2(100, |stream| frame(HEADERS, END_HEADERS | END_STREAM, stream, &block("/medium", 0)));
    Crowd::start().send(3, &requests).assert_unharmed();
}

#[test]
fn http2_heads_are_counted_as_they_are_once_decoded() {
    let half_sent = http2(1, |stream| frame(HEADERS, 0, stream, &block("/", 2000)));
    let whole = http2(250, |stream| frame(HEADERS, END_HEADERS, stream, &block("/never", 1000)));
    Crowd::start().send(400, &half_sent).send(4, &whole).assert_unharmed();
}

#[test]
fn small_http2_frames_keep_no_large_buffers() {
    let spread = |stream| [frame(DATA, 0, stream, &[0; 300]), frame(UNKNOWN, 0, 0, &[0; 16_000])].concat().repeat(50);
    let head =
        |stream| frame(HEADERS, END_HEADERS, stream, &[&block("/never", 0)[..], b"\x0f\x14\x0c100-continue"].concat());
    let bytes = http2(100, |stream| [head(stream), spread(stream)].concat());
    let crowd = Crowd::start();
    let mut client = dial(crowd.chain.http());
    client.write_all(&bytes).unwrap();
    crowd.assert_within_ceiling();
    drop(client);
    crowd.assert_unharmed();
}

#[test]
fn the_connection_that_has_been_idle_longest_makes_way_and_a_busy_one_stays() {
    let (chain, backend) = Chain::to_http("");
    let small = crate::support::chain::initiator_yaml(chain.hub(), "") + "limits: {buffer_bytes: 8MiB}\n";
    chain.initiator.reload(&small);
    let mut busy = chain.client(GET);
    let (mut server, _) = backend.request();
    let refused_once = |_| {
        let mut client = chain.client("GET /../ HTTP/1.1\r\nhost: test\r\n\r\n");
        assert_eq!(client.receive().status(), 403);
        client
    };
    let mut idle: Vec<_> = (0..400).map(refused_once).collect();
    idle[0].wait_closed();
    server.send(http::ok("first"));
    assert_eq!(busy.receive().text(), "first");
    assert_eq!(idle[399].send("GET /../ HTTP/1.1\r\nhost: test\r\n\r\n").receive().status(), 403);
}

#[test]
fn a_connection_that_finishes_no_first_head_is_closed() {
    let chain = Chain::start(&http_backend(http::backend(|_| http::ok("served")), ""), "");
    let mut used = chain.client(GET);
    used.receive();
    let starts = [&b""[..], b"GET / HTTP/1.1\r\nhost", b"PRI * HTTP/2.0\r\n", &http2(0, |_| Vec::new())];
    for client in starts.map(|start| chain.client(start)) {
        let _ = read_to_end(client.0);
    }
    assert_eq!(used.send(GET).receive().text(), "served");
}

#[test]
fn a_stalled_target_does_not_shut_out_another_route() {
    let stalled = Port::open();
    let chain = Chain::start(&http_backend(stalled.address, ""), "");
    let well = terminator_yaml(chain.hub(), &http_backend(http::backend(|_| http::ok("served")), ""));
    let _well = Sidecar::start(&well.replace("implementation: api", "implementation: well"));
    let routed = crate::support::chain::initiator_yaml(chain.hub(), "routes: [{path: /well, topic: 'sv::well'}]");
    chain.initiator.reload(&(routed + "limits: {max_requests: 4}\n"));
    let mut waiting: Vec<_> = (0..4).map(|_| (chain.client(GET), stalled.request().0)).collect();
    http::ask(chain.http(), GET).assert_failure(503, "SIDECAR_UNAVAILABLE", "limits.max_requests");
    assert_eq!(http::get(chain.http(), "/well").text(), "served");
    waiting[3].0.receive().assert_failure(503, "SIDECAR_UNAVAILABLE", "make way");
    waiting[0].1.send(http::ok("late"));
    assert_eq!(waiting[0].0.receive().text(), "late");
}
