//! What stands between a sidecar and its gateway: paths that can be cut, and a forward proxy.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use crate::support::http::{Connection, Message};
use crate::support::{dial, serve};

/// Copies both ways until either side ends.
fn join(near: &TcpStream, far: &TcpStream) {
    thread::scope(|scope| {
        for (mut from, mut to) in [(near, far), (far, near)] {
            scope.spawn(move || {
                from.set_read_timeout(None).unwrap();
                let _ = io::copy(&mut from, &mut to);
                to.shutdown(Shutdown::Write)
            });
        }
    });
}

/// A TCP path that hangs up on everyone until it leads somewhere.
pub struct TcpPath {
    pub address: SocketAddr,
    target: Arc<Mutex<Option<SocketAddr>>>,
}

impl TcpPath {
    pub fn closed() -> Self {
        let target = Arc::<Mutex<Option<SocketAddr>>>::default();
        let shared = target.clone();
        let address = serve(move |near| {
            let target = *shared.lock().unwrap();
            if let Some(Ok(far)) = target.map(TcpStream::connect) {
                far.set_nodelay(true).unwrap();
                join(&near, &far);
            }
        });
        Self { address, target }
    }

    pub fn lead_to(&self, target: SocketAddr) {
        *self.target.lock().unwrap() = Some(target);
    }
}

/// A TCP path that passes about 25 KB/s from `target`.
pub fn slow_path(target: SocketAddr) -> SocketAddr {
    serve(move |mut near| {
        let mut far = dial(target);
        let (mut from, mut to) = (near.try_clone().unwrap(), far.try_clone().unwrap());
        near.set_read_timeout(None).unwrap();
        far.set_read_timeout(None).unwrap();
        thread::spawn(move || io::copy(&mut from, &mut to));
        let mut piece = [0; 2500];
        while let Ok(length @ 1..) = far.read(&mut piece)
            && near.write_all(&piece[..length]).is_ok()
        {
            thread::sleep(Duration::from_micros(40) * length as u32);
        }
        let _ = near.shutdown(Shutdown::Both);
    })
}

/// A UDP path that drops packets over a size, and every hundredth of the rest.
pub struct UdpPath {
    pub address: SocketAddr,
    largest: Arc<AtomicUsize>,
}

impl UdpPath {
    pub fn to(target: SocketAddr, largest: usize) -> Self {
        let near = Arc::new(UdpSocket::bind("127.0.0.1:0").unwrap());
        let path = Self { address: near.local_addr().unwrap(), largest: Arc::new(largest.into()) };
        let (largest, count) = (path.largest.clone(), Arc::new(AtomicUsize::new(1)));
        let passes = move |length: usize| length <= largest.load(SeqCst) && count.fetch_add(1, SeqCst) % 100 != 0;
        thread::spawn(move || {
            let mut clients = HashMap::new();
            let mut packet = [0; 2048];
            while let Ok((length, client)) = near.recv_from(&mut packet) {
                let far = clients.entry(client).or_insert_with(|| {
                    let far = UdpSocket::bind("127.0.0.1:0").unwrap();
                    let (back, near, passes) = (far.try_clone().unwrap(), near.clone(), passes.clone());
                    thread::spawn(move || {
                        let mut packet = [0; 2048];
                        while let Ok(length) = back.recv(&mut packet) {
                            if passes(length) {
                                let _ = near.send_to(&packet[..length], client);
                            }
                        }
                    });
                    far
                });
                if passes(length) {
                    let _ = far.send_to(&packet[..length], target);
                }
            }
        });
        path
    }

    pub fn pass_up_to(&self, largest: usize) {
        self.largest.store(largest, SeqCst);
    }
}

/// Answers each CONNECT with `status`, and leads it to `target` if that is 200.
pub struct Proxy {
    pub address: SocketAddr,
    pub asked: Arc<Mutex<Vec<Message>>>,
}

impl Proxy {
    pub fn start(status: u16, target: SocketAddr) -> Self {
        let asked = Arc::<Mutex<Vec<_>>>::default();
        let shared = asked.clone();
        let address = serve(move |mut near| {
            shared.lock().unwrap().push(Connection::new(&near).head());
            write!(near, "HTTP/1.0 {status} Whatever\r\n\r\n").unwrap();
            if status == 200 {
                join(&near, &dial(target));
            }
        });
        Self { address, asked }
    }

    pub fn requests(&self) -> Vec<String> {
        self.asked.lock().unwrap().iter().map(|request| request.line.clone()).collect()
    }
}
