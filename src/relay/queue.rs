//! The frames that wait for one sandbox to read them, and how its stream ends.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use tonic::Status;

use crate::limits::{Budget, Charge, lock};
use crate::wire::Frame;

/// A lighter frame is copied, so that it does not keep a whole read buffer alive.
const SMALL: usize = 8 << 10;

/// A frame that is charged once, however many sandboxes it waits for.
pub struct Parcel {
    frame: Frame,
    _charges: [Charge; 2],
}

impl Parcel {
    pub fn new(frame: Frame, readers: usize, budgets: [&Arc<Budget>; 2]) -> Arc<Self> {
        let weight = frame.weight() + readers * size_of::<Arc<Self>>();
        let frame = if frame.weight() < SMALL { frame.detached() } else { frame };
        Arc::new(Self { frame, _charges: budgets.map(|budget| budget.charge(weight)) })
    }
}

#[derive(Default)]
pub struct Queue(Mutex<State>);

#[derive(Default)]
struct State {
    parcels: VecDeque<Arc<Parcel>>,
    weight: usize,
    closed: bool,
    error: Option<Status>,
    reader: Option<Waker>,
}

impl Queue {
    /// A closed queue discards the parcel.
    pub fn push(&self, parcel: Arc<Parcel>) {
        let mut state = lock(&self.0);
        if !state.closed {
            state.weight += parcel.frame.weight();
            state.parcels.push_back(parcel);
            state.reader.take().into_iter().for_each(Waker::wake);
        }
    }

    pub fn poll_next(&self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame, Status>>> {
        let mut state = lock(&self.0);
        if let Some(parcel) = state.parcels.pop_front() {
            state.weight -= parcel.frame.weight();
            return Poll::Ready(Some(Ok(parcel.frame.clone())));
        }
        state.parcels.shrink_to(64);
        state.reader = Some(cx.waker().clone());
        if state.closed { Poll::Ready(state.error.take().map(Err)) } else { Poll::Pending }
    }

    pub fn weight(&self) -> usize {
        lock(&self.0).weight
    }

    /// Ends the stream after the frames that wait. Only the first ending counts.
    pub fn close(&self, ending: Result<(), Status>) {
        let mut state = lock(&self.0);
        if !std::mem::replace(&mut state.closed, true) {
            state.error = ending.err();
            state.reader.take().into_iter().for_each(Waker::wake);
        }
    }

    /// Ends the stream in place of the frames that wait.
    pub fn abandon(&self, error: Status) {
        let mut state = lock(&self.0);
        let reader = state.reader.take();
        *state = State { closed: true, error: Some(error), ..State::default() };
        reader.into_iter().for_each(Waker::wake);
    }
}
