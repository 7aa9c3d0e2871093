//! Bounds the clients that are only being waited for: idle connections, half-sent heads, quiet UDP flows.
//!
//! A newcomer is never refused. Whoever has waited longest makes way for it. Clients that have proved who they are
//! are spared while they take less than half, so that no crowd of strangers can push them out.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use futures_util::task::AtomicWaker;

use super::lock;

/// It is set in the ticket of a client that is known, which so comes after every stranger.
const KNOWN: u64 = 1 << 63;

#[derive(Debug, Clone, Copy, Default)]
pub struct Capacity {
    pub seats: usize,
    pub bytes: usize,
}

pub struct Lobby(Mutex<Queue>);

struct Queue {
    capacity: Capacity,
    /// By ticket, so the first has waited longest.
    waiting: BTreeMap<u64, Waiter>,
    bytes: usize,
    /// What the known clients take of it all.
    known: Capacity,
    last_ticket: u64,
}

struct Waiter {
    bytes: usize,
    notice: Arc<Notice>,
}

/// What a seat shares with the queue.
#[derive(Default)]
struct Notice {
    /// Read and written only while the queue is locked.
    ticket: AtomicU64,
    is_known: AtomicBool,
    dismissed: AtomicBool,
    waker: AtomicWaker,
}

/// One client's claim on a lobby. Its owner must end the client once it is dismissed.
pub struct Seat {
    lobby: Arc<Lobby>,
    notice: Arc<Notice>,
}

impl Lobby {
    pub fn new(capacity: Capacity) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Queue {
            capacity,
            waiting: BTreeMap::new(),
            bytes: 0,
            known: Capacity::default(),
            last_ticket: 0,
        })))
    }

    /// It takes effect with the next client that waits.
    pub fn resize(&self, capacity: Capacity) {
        lock(&self.0).capacity = capacity;
    }

    /// Whether memory may be spent here on what could also be done without.
    pub fn is_ample(&self) -> bool {
        let queue = lock(&self.0);
        queue.bytes < queue.capacity.bytes / 3
    }

    /// Starts waiting for a client that takes `bytes`.
    pub fn enter(self: &Arc<Self>, bytes: usize) -> Seat {
        let seat = Seat { lobby: self.clone(), notice: Arc::default() };
        seat.wait(bytes);
        seat
    }
}

impl Queue {
    fn remove(&mut self, ticket: u64) -> Option<Waiter> {
        let waiter = self.waiting.remove(&ticket)?;
        self.bytes -= waiter.bytes;
        if ticket >= KNOWN {
            self.known.seats -= 1;
            self.known.bytes -= waiter.bytes;
        }
        Some(waiter)
    }

    fn push(&mut self, waiter: Waiter) {
        self.last_ticket += 1;
        let mut ticket = self.last_ticket;
        self.bytes += waiter.bytes;
        if waiter.notice.is_known.load(Relaxed) {
            ticket |= KNOWN;
            self.known.seats += 1;
            self.known.bytes += waiter.bytes;
        }
        waiter.notice.ticket.store(ticket, Relaxed);
        self.waiting.insert(ticket, waiter);
    }

    fn next_to_go(&self) -> Option<u64> {
        let have_over_half = self.known.seats > self.capacity.seats / 2 || self.known.bytes > self.capacity.bytes / 2;
        let first = if have_over_half { KNOWN } else { 0 };
        self.waiting.range(first..).next().map(|(&ticket, _)| ticket)
    }

    fn dismiss_excess(&mut self) {
        while (self.waiting.len() > self.capacity.seats || self.bytes > self.capacity.bytes)
            && let Some(waiter) = self.next_to_go().and_then(|ticket| self.remove(ticket))
        {
            waiter.notice.dismissed.store(true, SeqCst);
            waiter.notice.waker.wake();
        }
    }
}

impl Seat {
    /// Says what the client takes now. One that is waiting already keeps its place in the queue.
    pub fn wait(&self, bytes: usize) {
        let queue = &mut *lock(&self.lobby.0);
        let ticket = self.notice.ticket.load(Relaxed);
        if let Some(waiter) = queue.waiting.get_mut(&ticket) {
            queue.bytes = queue.bytes - waiter.bytes + bytes;
            if ticket >= KNOWN {
                queue.known.bytes = queue.known.bytes - waiter.bytes + bytes;
            }
            waiter.bytes = bytes;
        } else if !self.notice.dismissed.load(SeqCst) {
            queue.push(Waiter { bytes, notice: self.notice.clone() });
        }
        queue.dismiss_excess();
    }

    /// The client has shown life, and is now the last to make way.
    pub fn renew(&self) {
        let mut queue = lock(&self.lobby.0);
        if let Some(waiter) = queue.remove(self.notice.ticket.load(Relaxed)) {
            queue.push(waiter);
        }
    }

    /// The client has proved who it is.
    pub fn recognise(&self) {
        if !self.notice.is_known.swap(true, Relaxed) {
            self.renew();
        }
    }

    /// Stops waiting, because the client has work that other limits count. A dismissal is withdrawn.
    pub fn leave(&self) {
        let mut queue = lock(&self.lobby.0);
        queue.remove(self.notice.ticket.load(Relaxed));
        self.notice.dismissed.store(false, SeqCst);
    }

    /// Only the last task to ask is woken.
    pub fn poll_dismissed(&self, cx: &Context<'_>) -> Poll<()> {
        self.notice.waker.register(cx.waker());
        if self.notice.dismissed.load(SeqCst) { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Wakes that task, for a reason of the owner's own.
    pub fn wake(&self) {
        self.notice.waker.wake();
    }

    pub async fn dismissed(&self) {
        poll_fn(|cx| self.poll_dismissed(cx)).await;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.leave();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn dismissed<const N: usize>(seats: [&Seat; N]) -> [bool; N] {
        seats.map(|seat| seat.dismissed().now_or_never().is_some())
    }

    #[test]
    fn whoever_has_waited_longest_makes_way() {
        let lobby = Lobby::new(Capacity { seats: 3, bytes: 100 });
        let [lively, busy, quiet] = [(); 3].map(|()| lobby.enter(1));
        lively.renew();
        busy.leave();
        let [fourth, fifth] = [(); 2].map(|()| lobby.enter(1));
        assert_eq!(dismissed([&lively, &busy, &quiet, &fourth, &fifth]), [false, false, true, false, false]);
    }

    #[test]
    fn strangers_push_out_no_known_client_and_known_ones_leave_strangers_half() {
        let lobby = Lobby::new(Capacity { seats: 100, bytes: 100 });
        let known = [(); 4].map(|()| lobby.enter(10));
        for seat in &known {
            seat.recognise();
            seat.wait(25);
        }
        assert_eq!(dismissed(known.each_ref()), [false; 4]);
        let strangers = [(); 4].map(|()| lobby.enter(25));
        assert_eq!(dismissed(known.each_ref()), [true, true, false, false]);
        assert_eq!(dismissed(strangers.each_ref()), [true, true, false, false]);
    }

    #[test]
    fn growing_keeps_the_place_in_the_queue_and_leaving_frees_the_bytes() {
        let lobby = Lobby::new(Capacity { seats: 10, bytes: 100 });
        let [first, second] = [(); 2].map(|()| lobby.enter(40));
        first.wait(70);
        first.wait(1);
        assert_eq!(dismissed([&first, &second]), [true, false]);
        drop(second);
        assert_eq!(dismissed([&lobby.enter(100)]), [false]);
    }
}
