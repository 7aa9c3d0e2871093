//! What the end-to-end tests share. Everything here blocks, and panics once `PATIENCE` has run out.

pub mod chain;
pub mod grpc;
pub mod http;
pub mod meddler;
pub mod pki;
mod sidecar;
pub mod stock;

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

pub use self::sidecar::{Folder, Sidecar};

/// Only a failing test waits this long, so it can be generous to a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}

/// Bytes in which any loss, repeat or swap shows. The same length gives the same bytes.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

#[track_caller]
pub fn dial(address: SocketAddr) -> TcpStream {
    patient(TcpStream::connect(address).unwrap())
}

fn patient(socket: TcpStream) -> TcpStream {
    socket.set_nodelay(true).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// Reads until the other side ends its half. An error is a reset.
#[track_caller]
pub fn read_to_end(mut socket: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let outcome = socket.read_to_end(&mut bytes);
    assert!(!outcome.as_ref().is_err_and(is_timeout), "the connection stayed open after {} bytes", bytes.len());
    outcome.map(|_| bytes)
}

#[track_caller]
pub fn assert_reset(socket: impl Read) {
    assert_eq!(read_to_end(socket).map_err(|error| error.kind()), Err(io::ErrorKind::ConnectionReset));
}

pub fn reset(socket: TcpStream) {
    socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
}

/// Checks that bytes pass each way between the two ends of a tunnel.
#[track_caller]
pub fn assert_joined(one: &TcpStream, other: &TcpStream) {
    for (mut from, mut to) in [(one, other), (other, one)] {
        let mut heard = [0; 4];
        from.write_all(b"ping").unwrap();
        to.read_exact(&mut heard).unwrap();
        assert_eq!(&heard, b"ping");
    }
}

/// Sends `bytes` and a half-close, while it reads all that comes back.
pub fn converse(mut socket: &TcpStream, bytes: &[u8]) -> io::Result<Vec<u8>> {
    thread::scope(|scope| {
        scope.spawn(move || socket.write_all(bytes).and_then(|()| socket.shutdown(Shutdown::Write)));
        read_to_end(socket)
    })
}

/// A TCP backend that sends back what it gets.
pub fn echo() -> SocketAddr {
    serve(|socket| drop(io::copy(&mut &socket, &mut &socket)))
}

/// An address that refuses connections. The socket keeps anything else from taking it.
pub fn closed_port() -> (SocketAddr, socket2::Socket) {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    (socket.local_addr().unwrap().as_socket().unwrap(), socket)
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut)
}

/// A port on which the test itself plays the server, one connection at a time.
pub struct Port {
    pub address: SocketAddr,
    listener: TcpListener,
}

impl Port {
    pub fn open() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self { address: listener.local_addr().unwrap(), listener }
    }

    #[track_caller]
    pub fn accept(&self) -> TcpStream {
        wait_for("a connection", || self.try_accept())
    }

    /// The next connection, and the whole request on it.
    #[track_caller]
    pub fn request(&self) -> (http::Connection, http::Message) {
        let mut connection = http::Connection::new(self.accept());
        let request = connection.receive();
        (connection, request)
    }

    pub fn try_accept(&self) -> Option<TcpStream> {
        let (socket, _) = self.listener.accept().ok()?;
        socket.set_nonblocking(false).unwrap();
        Some(patient(socket))
    }
}

/// Serves each connection on a thread of its own, until the tests end.
pub fn serve(handle: impl Fn(TcpStream) + Clone + Send + 'static) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let handle = handle.clone();
            thread::spawn(move || handle(patient(socket)));
        }
    });
    address
}

pub fn udp_socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

#[track_caller]
pub fn receive_datagram(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = vec![0; 1 << 16];
    let (length, from) = socket.recv_from(&mut buffer).unwrap();
    (buffer[..length].into(), from)
}
