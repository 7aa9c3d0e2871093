//! Work that waits for the disk or signs. One piece runs at a time, away from the thread that moves the traffic.

use std::sync::Arc;

use tokio::sync::Mutex;
use tonic::Status;

use crate::identity::off_thread;
use crate::limits::Slots;

pub struct Queue {
    turn: Arc<Mutex<()>>,
    places: Arc<Slots>,
    length: usize,
}

impl Queue {
    pub fn new(length: usize) -> Self {
        Self { turn: Arc::default(), places: Arc::default(), length }
    }

    pub fn is_idle(&self) -> bool {
        self.places.taken() == 0
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let place = self.places.take(self.length).ok_or_else(|| Status::unavailable("it is busy; try again"))?;
        let turn = self.turn.clone().lock_owned().await;
        // The work keeps its turn even if its caller hangs up.
        off_thread(move || {
            let _held = (place, turn);
            work()
        })
        .await
    }
}
