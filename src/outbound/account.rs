//! What is kept in memory for one client, and who answers for it.
//!
//! A client that is only being waited for sits in the lobby, outside the budget, and is dismissed when others need
//! the room. Once its work is admitted the budget pays, through the exchange as soon as there is one, so that the link
//! can tell whom to evict.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use super::destination::holder;
use crate::config::Destination;
use crate::context::buffers_full;
use crate::failure::{Failure, FailureKind};
use crate::limits::{Charge, Lobby, Seat, lock};
use crate::link::{Link, Stream};

/// Changes smaller than this are not passed on, so a small request makes few.
const STEP: usize = 2 << 10;
/// How far a response may run ahead of its client's socket, while memory is ample.
const MOST_UNSENT: usize = 128 << 10;

/// The account of an HTTP/1 connection, an HTTP/2 connection or stream, a forwarded connection or a UDP flow.
pub struct Account {
    link: Arc<Link>,
    seat: Seat,
    /// An HTTP/2 stream's connection, which is busy while any of its streams is.
    connection: Option<Arc<Account>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    payer: Payer,
    buffers: usize,
    /// What TLS keeps below them.
    wrapping: usize,
    held: usize,
    /// The part of `held` that is response data.
    unsent: usize,
    holds: usize,
    billed: usize,
    connection_hold: Option<Held>,
    sender: Option<Waker>,
    ousted: Option<Failure>,
}

#[derive(Default)]
enum Payer {
    #[default]
    Lobby,
    Budget(Charge),
    Exchange(Arc<Stream>),
    Nobody,
}

/// Bytes that are kept for a piece of work. The account returns to the lobby when the last is dropped.
pub struct Held {
    account: Arc<Account>,
    bytes: usize,
    is_unsent: bool,
}

impl Account {
    pub fn new(link: &Arc<Link>, lobby: &Arc<Lobby>, buffers: usize, connection: Option<Arc<Self>>) -> Arc<Self> {
        let state = Mutex::new(State { buffers, billed: buffers, ..State::default() });
        Arc::new(Self { link: link.clone(), seat: lobby.enter(buffers), connection, state })
    }

    /// Says what the connection itself keeps, whether or not it has work.
    pub fn set_buffers(&self, bytes: usize) {
        let mut state = lock(&self.state);
        state.buffers = bytes;
        self.settle(&mut state);
    }

    pub fn set_wrapping(&self, bytes: usize) {
        let mut state = lock(&self.state);
        state.wrapping = bytes;
        self.settle(&mut state);
    }

    /// The connection has gone to someone else, who answers for it from now on.
    pub fn close(&self) {
        self.change_payer(&mut lock(&self.state), Payer::Nobody);
    }

    pub fn hold(self: &Arc<Self>, bytes: usize) -> Held {
        self.hold_as(bytes, false)
    }

    /// Holds response data until the socket has taken it.
    pub fn hold_unsent(self: &Arc<Self>, bytes: usize) -> Held {
        self.hold_as(bytes, true)
    }

    fn hold_as(self: &Arc<Self>, bytes: usize, is_unsent: bool) -> Held {
        let mut state = lock(&self.state);
        state.holds += 1;
        state.held += bytes;
        if is_unsent {
            state.unsent += bytes;
        }
        self.settle(&mut state);
        Held { account: self.clone(), bytes, is_unsent }
    }

    /// Waits until the client has taken enough of its response to be given more.
    pub fn poll_room(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = lock(&self.state);
        if state.unsent == 0 || (state.unsent < MOST_UNSENT && self.link.budget.is_ample()) {
            return Poll::Ready(());
        }
        state.sender = Some(cx.waker().clone());
        Poll::Pending
    }

    pub fn has_unsent(&self) -> bool {
        lock(&self.state).unsent > 0
    }

    /// Waits until the socket has taken all of the response.
    pub async fn sent(&self) {
        poll_fn(|cx| {
            let mut state = lock(&self.state);
            if state.unsent == 0 {
                return Poll::Ready(());
            }
            state.sender = Some(cx.waker().clone());
            Poll::Pending
        })
        .await;
    }

    /// The client is now the last in the lobby to make way.
    pub fn renew(&self) {
        self.seat.renew();
    }

    /// The client has proved who it is, and no longer makes way for strangers.
    pub fn recognise(&self) {
        self.seat.recognise();
        if let Some(connection) = &self.connection {
            connection.recognise();
        }
    }

    pub fn bill_budget(&self) {
        self.change_payer(&mut lock(&self.state), Payer::Budget(self.link.budget.charge(0)));
    }

    pub fn bill_exchange(&self, stream: &Arc<Stream>, to: &Destination) {
        let (caller, backend) = holder(to);
        stream.attribute(caller, backend);
        self.change_payer(&mut lock(&self.state), Payer::Exchange(stream.clone()));
    }

    fn change_payer(&self, state: &mut State, payer: Payer) {
        match std::mem::replace(&mut state.payer, payer) {
            Payer::Lobby => self.seat.leave(),
            Payer::Budget(_) | Payer::Nobody => {}
            Payer::Exchange(stream) => stream.carry(0),
        }
        if matches!(state.payer, Payer::Lobby) {
            state.connection_hold = None;
        } else if let Some(connection) = self.connection.as_ref().filter(|_| state.connection_hold.is_none()) {
            state.connection_hold = Some(connection.hold(0));
            connection.bill_budget();
        }
        self.bill(state);
    }

    fn settle(&self, state: &mut State) {
        if (state.buffers + state.wrapping + state.held).abs_diff(state.billed) >= STEP {
            self.bill(state);
        }
    }

    fn bill(&self, state: &mut State) {
        state.billed = state.buffers + state.wrapping + state.held;
        match &mut state.payer {
            Payer::Lobby => self.seat.wait(state.billed),
            Payer::Budget(charge) => charge.set(state.billed),
            Payer::Exchange(stream) => stream.carry(state.billed),
            Payer::Nobody => {}
        }
    }

    /// For bytes that the client could not be kept from sending. If no room can be made for them, it is ousted.
    pub fn check_room(&self) {
        let is_billed = || !matches!(lock(&self.state).payer, Payer::Lobby);
        if self.link.budget.free() == 0 && is_billed() && !self.link.make_room() {
            self.oust(buffers_full());
        }
    }

    /// Ends the client's work, for the sake of another's.
    pub fn oust(&self, failure: Failure) {
        let exchange = match &lock(&self.state).payer {
            Payer::Exchange(stream) => Some(stream.clone()),
            _ => None,
        };
        match exchange {
            Some(stream) => stream.evict(failure),
            None => self.ask_to_leave(failure),
        }
    }

    /// The same, but it is left to the account's owner to end the exchange.
    pub fn ask_to_leave(&self, why: Failure) {
        lock(&self.state).ousted = Some(why);
        self.seat.wake();
    }

    /// Only one task may ask.
    pub fn poll_ousted(&self, cx: &mut Context<'_>) -> Poll<Failure> {
        let is_dismissed = self.seat.poll_dismissed(cx).is_ready();
        let mut state = lock(&self.state);
        if is_dismissed {
            state.ousted = Some(FailureKind::Unavailable.because("the client was slow, and made way for newer ones"));
        } else if let Payer::Exchange(stream) = &state.payer
            && let Poll::Ready(failure) = stream.poll_evicted(cx)
        {
            state.ousted = Some(failure);
        }
        state.ousted.clone().map_or(Poll::Pending, Poll::Ready)
    }

    /// Why work that is dropped before its end was given up.
    pub fn why_gone(&self) -> Failure {
        lock(&self.state).ousted.clone().unwrap_or_else(|| FailureKind::Cancelled.because("the client hung up"))
    }

    /// Runs `work` until the client must go. The work is polled first, so it can still tell the client why.
    pub async fn unless_ousted<T>(&self, work: impl Future<Output = T>) -> Result<T, Failure> {
        let mut work = pin!(work);
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => self.poll_ousted(cx).map(Err),
        })
        .await
    }
}

impl Held {
    pub fn account(&self) -> &Arc<Account> {
        &self.account
    }

    pub fn set(&mut self, bytes: usize) {
        let mut state = lock(&self.account.state);
        state.held = state.held - self.bytes + bytes;
        self.bytes = bytes;
        self.account.settle(&mut state);
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut state = lock(&self.account.state);
        state.holds -= 1;
        state.held -= self.bytes;
        if self.is_unsent {
            state.unsent -= self.bytes;
            if let Some(sender) = state.sender.take() {
                sender.wake();
            }
        }
        if state.holds == 0 && !matches!(state.payer, Payer::Lobby) {
            self.account.change_payer(&mut state, Payer::Lobby);
        } else {
            self.account.settle(&mut state);
        }
    }
}
