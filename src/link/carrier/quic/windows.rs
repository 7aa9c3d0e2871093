//! How much a connection may have in flight. TCP keeps that in the kernel, but QUIC keeps it in our memory.
//!
//! Windows start narrow and widen as the path calls for it. Credit cannot be taken back, so they never narrow again.
//! The gateway tells its receive window in datagrams, so that a sidecar's bulk can leave a part of it to small frames.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use quinn::{Connection, VarInt};
use tokio::time::{Instant, sleep};

use super::datagrams;
use crate::limits::{Budget, Charge, lock};

/// What any session gets, in each direction.
pub const NARROW: usize = 128 << 10;
/// Enough for 300 MB/s over a 50 ms path.
pub const WIDEST: usize = 16 << 20;
const RESERVE: usize = 64 << 10;
/// A gateway's windows of each direction may add up to this fraction of `limits.buffer_bytes`, beside the budget.
const SHARE: usize = 8;
/// A busy thread stretches the time that a window must cover, however short the path is.
const SCHEDULING: Duration = Duration::from_millis(2);
/// A connection that has had no use for its windows for this long gives them up, if they are scarce.
const UNUSED_TIME: Duration = Duration::from_secs(5);

/// The room that a gateway's connections share. Wide ways in must not leave the ways out narrow, so each has its own.
#[derive(Clone)]
pub struct WindowPool {
    send: Room,
    receive: Room,
}

impl WindowPool {
    pub fn new(budget: &Arc<Budget>) -> Self {
        let room = || Room { budget: budget.clone(), granted: Budget::new(usize::MAX) };
        Self { send: room(), receive: room() }
    }
}

#[derive(Clone)]
struct Room {
    budget: Arc<Budget>,
    /// Only counts.
    granted: Arc<Budget>,
}

impl Room {
    fn total(&self) -> usize {
        self.budget.total() / SHARE
    }

    /// No connection gets more than half of what the others have left.
    fn grant(&self, own: &mut Charge, wanted: usize) -> usize {
        let of_others = self.granted.used().saturating_sub(own.bytes());
        let granted = wanted.min((self.total().saturating_sub(of_others) / 2).saturating_sub(own.bytes()));
        own.set(own.bytes() + granted);
        granted
    }
}

/// The widest that a connection may be in one direction.
struct Window {
    bytes: usize,
    /// `None` at a sidecar, which has one connection.
    room: Option<(Room, Charge)>,
}

impl Window {
    fn new(room: Option<&Room>) -> Self {
        Self { bytes: NARROW, room: room.map(|room| (room.clone(), room.granted.charge(0))) }
    }

    fn widen(&mut self, wanted: usize) {
        let more = wanted.min(WIDEST).saturating_sub(self.bytes);
        self.bytes += self.room.as_mut().map_or(more, |(room, own)| room.grant(own, more));
    }

    fn holds_scarce_room(&self) -> bool {
        self.room.as_ref().is_some_and(|(room, own)| own.bytes() > 0 && room.granted.used() > room.total() / 2)
    }
}

pub struct Windows {
    connection: Connection,
    state: Mutex<State>,
}

struct State {
    send: Window,
    receive: Window,
    send_in_force: usize,
    /// The receive window of the other end.
    peers: usize,
    /// Since when so many bytes have been read.
    read: (Instant, usize),
    last_needed: Instant,
}

impl Windows {
    pub fn new(connection: Connection, pool: Option<&WindowPool>) -> Self {
        let now = Instant::now();
        let state = State {
            send: Window::new(pool.map(|pool| &pool.send)),
            receive: Window::new(pool.map(|pool| &pool.receive)),
            send_in_force: NARROW,
            peers: if pool.is_some() { 2 * WIDEST } else { NARROW },
            read: (now, 0),
            last_needed: now,
        };
        Self { connection, state: Mutex::new(state) }
    }

    /// For a writer that is blocked. What follows a lost packet is kept until that has been sent again, so the send
    /// window is several times what may be in flight. Any more would only use up the peer's credit.
    pub fn follow_congestion(&self) {
        let wanted = usize::try_from(self.connection.stats().path.cwnd).unwrap_or(WIDEST).saturating_mul(3);
        let mut state = lock(&self.state);
        // Credit comes back an eighth of the window at a time.
        let wanted = wanted.min(state.peers / 4 * 3);
        state.send.widen(wanted);
        state.last_needed = Instant::now();
        state.send_in_force = wanted.clamp(NARROW, state.send.bytes);
        self.connection.set_send_window(state.send_in_force as u64);
    }

    /// The other end has told its receive window. Such words may arrive out of order.
    pub fn note_peers(&self, bytes: u32) {
        let mut state = lock(&self.state);
        state.peers = state.peers.max(bytes as usize);
    }

    /// Runs a write of a small frame, which may go on while bulk has filled the send window.
    pub fn with_reserve<T>(&self, write: impl FnOnce() -> T) -> T {
        let state = lock(&self.state);
        self.connection.set_send_window((state.send.bytes + RESERVE) as u64);
        let written = write();
        self.connection.set_send_window(state.send_in_force as u64);
        written
    }

    /// Doubles the receive window whenever half of it has arrived within four round trips. A lost packet keeps a
    /// part of it unread for one or two.
    pub fn note_read(&self, bytes: usize) {
        let mut state = lock(&self.state);
        state.read.1 += bytes;
        if state.read.1 < state.receive.bytes / 2 {
            return;
        }
        let now = Instant::now();
        if now - state.read.0 < 4 * (self.connection.rtt() + SCHEDULING) {
            let doubled = 2 * state.receive.bytes;
            state.receive.widen(doubled);
            self.connection.set_receive_window(VarInt::from_u32(state.receive.bytes as u32));
        }
        // One that is lost is made up for by the next.
        let _ = self.connection.send_datagram(datagrams::window(state.receive.bytes as u32));
        state.read = (now, 0);
        state.last_needed = now;
    }

    /// Resolves once the connection holds room that it does not use, and that others may need.
    pub async fn wanted_back(&self) {
        loop {
            sleep(UNUSED_TIME).await;
            let state = lock(&self.state);
            let holds_scarce_room = state.send.holds_scarce_room() || state.receive.holds_scarce_room();
            if holds_scarce_room && state.last_needed.elapsed() >= UNUSED_TIME {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use quinn::{ClientConfig, Endpoint, ServerConfig};
    use rustls::pki_types::PrivatePkcs8KeyDer;

    use super::super::transport::settings;
    use super::*;

    /// The gateway's end, and the sidecar's.
    async fn connected() -> (Connection, Connection) {
        let own = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        let key = PrivatePkcs8KeyDer::from(own.signing_key.serialize_der());
        let mut server = ServerConfig::with_single_cert(vec![own.cert.der().clone()], key.into()).unwrap();
        server.transport_config(Arc::new(settings()));
        let mut roots = rustls::RootCertStore::empty();
        roots.add(own.cert.der().clone()).unwrap();
        let mut client = ClientConfig::with_root_certificates(Arc::new(roots)).unwrap();
        client.transport_config(Arc::new(settings()));
        let endpoint = Endpoint::server(server, "127.0.0.1:0".parse().unwrap()).unwrap();
        let dialled = endpoint.connect_with(client, endpoint.local_addr().unwrap(), "localhost").unwrap();
        let (gateway, sidecar) = tokio::join!(async { endpoint.accept().await.unwrap().await }, dialled);
        (gateway.unwrap(), sidecar.unwrap())
    }

    #[tokio::test]
    async fn a_sidecar_learns_the_gateways_window() {
        let (gateway, sidecar) = connected().await;
        let gateway = Windows::new(gateway, Some(&WindowPool::new(&Budget::new(64 << 20))));
        let windows = Arc::new(Windows::new(sidecar.clone(), None));
        let told = windows.clone();
        let _inbox = datagrams::Inbox::new(sidecar, move |bytes| told.note_peers(bytes));
        let learnt = async {
            while lock(&windows.state).peers != NARROW + (4 << 20) {
                gateway.note_read(WIDEST);
                tokio::task::yield_now().await;
            }
        };
        tokio::time::timeout(Duration::from_secs(30), learnt).await.unwrap();
    }

    #[test]
    fn greedy_connections_stay_within_the_pool_and_leave_some_for_the_next() {
        let pool = WindowPool::new(&Budget::new(64 << 20));
        let greedy = |room| {
            let mut window = Window::new(Some(room));
            window.widen(WIDEST);
            window.widen(WIDEST);
            window
        };
        let mut windows: Vec<_> = (0..100).map(|_| greedy(&pool.receive)).collect();
        let grants: Vec<_> = windows.iter().map(|window| window.bytes - NARROW).collect();
        assert_eq!(grants[..3], [4 << 20, 2 << 20, 1 << 20]);
        assert!(pool.receive.granted.used() <= 8 << 20);
        assert_eq!(greedy(&pool.send).bytes - NARROW, 4 << 20);
        windows.remove(0);
        assert!(greedy(&pool.receive).bytes >= 2 << 20);
    }
}
