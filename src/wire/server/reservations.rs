//! Room for messages that arrive in pieces. A message gets all of its room before it is read, so it can always finish.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::oneshot;

use crate::limits::{Budget, Claim, Portion, lock};
use crate::wire::MAX_ENVELOPE;

/// The chunks of bodies and tunnels are no larger.
const CHUNK: usize = 512 << 10;

/// Chunks have room of their own, so that they never wait for the few much larger messages.
#[derive(Clone)]
pub struct Reassembly {
    chunks: Arc<Room>,
    larger: Arc<Room>,
}

impl Reassembly {
    pub fn new(budget: &Arc<Budget>) -> Self {
        let room =
            |portion, patience| Arc::new(Room { budget: budget.clone(), portion, patience, line: Mutex::default() });
        Self {
            chunks: room(Portion::new(budget, 2, 2 * CHUNK), Duration::from_secs(1)),
            larger: room(Portion::new(budget, 4, MAX_ENVELOPE), Duration::from_millis(500)),
        }
    }

    pub async fn reserve(&self, bytes: usize) -> Option<Reservation> {
        let room = if bytes <= CHUNK { &self.chunks } else { &self.larger };
        let granted = {
            let mut line = lock(&room.line);
            if line.waiting.is_empty() && room.portion.has_room_for(bytes) {
                return Some(room.grant(bytes));
            }
            let (grant, granted) = oneshot::channel();
            line.waiting.push_back((bytes, grant));
            granted
        };
        room.serve();
        granted.await.ok()
    }
}

struct Room {
    budget: Arc<Budget>,
    portion: Portion,
    patience: Duration,
    line: Mutex<WaitingLine>,
}

#[derive(Default)]
struct WaitingLine {
    waiting: VecDeque<(usize, oneshot::Sender<Reservation>)>,
    /// The oldest and the newest go in turns. So nobody starves, and nobody waits out a crowd that will all stall.
    newest_is_next: bool,
}

impl Room {
    fn grant(self: &Arc<Self>, bytes: usize) -> Reservation {
        Reservation { claim: self.portion.claim(bytes), room: self.clone() }
    }

    fn serve(self: &Arc<Self>) {
        loop {
            let mut line = lock(&self.line);
            let index = if line.newest_is_next { line.waiting.len().saturating_sub(1) } else { 0 };
            let is_due =
                |(bytes, grant): &(_, oneshot::Sender<_>)| grant.is_closed() || self.portion.has_room_for(*bytes);
            if !line.waiting.get(index).is_some_and(is_due) {
                return;
            }
            let Some((bytes, grant)) = line.waiting.remove(index).filter(|(_, grant)| !grant.is_closed()) else {
                continue;
            };
            line.newest_is_next = !line.newest_is_next;
            let reservation = self.grant(bytes);
            // If it is refused after all, dropping it takes the lock.
            drop(line);
            let _ = grant.send(reservation);
        }
    }
}

pub struct Reservation {
    claim: Claim,
    room: Arc<Room>,
}

impl Reservation {
    /// How long its message may pause while the room is wanted.
    pub fn patience(&self) -> Duration {
        self.room.patience
    }

    pub fn is_wanted_by_others(&self) -> bool {
        let others_fill_the_budget = self.room.budget.is_tight() && self.room.budget.used() > self.claim.bytes();
        others_fill_the_budget || !lock(&self.room.line).waiting.is_empty()
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.claim.set(0);
        self.room.serve();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn the_oldest_and_the_newest_go_in_turns_and_chunks_do_not_wait_for_either() {
        let budget = Budget::new(16 << 20);
        let reassembly = Reassembly::new(&budget);
        let mut held = reassembly.reserve(MAX_ENVELOPE).now_or_never().unwrap();
        let mut waiting: Vec<_> = (0..4).map(|_| Box::pin(reassembly.reserve(MAX_ENVELOPE))).collect();
        assert!(waiting.iter_mut().all(|waiter| waiter.now_or_never().is_none()));
        assert!(held.as_ref().unwrap().is_wanted_by_others());
        assert!(reassembly.reserve(CHUNK).now_or_never().is_some());
        for next in [0, 3, 1, 2] {
            drop(held);
            held = (&mut waiting[next]).now_or_never().unwrap();
            assert_eq!(budget.used(), MAX_ENVELOPE);
        }
    }
}
