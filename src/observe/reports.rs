//! The long answers of the admin port. They are made away from the traffic, one at a time, in bounded memory.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

use crate::background;

/// What answers that wait for their readers may hold together. One that is larger takes it all.
const MAX_UNREAD_BYTES: u32 = 4 << 20;

pub struct Reports {
    turn: Arc<Mutex<()>>,
    room: Arc<Semaphore>,
}

/// Gives its room back once the last byte has been written.
struct Unread {
    text: String,
    _room: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Unread {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

impl Reports {
    pub fn new() -> Self {
        Self { turn: Arc::default(), room: Arc::new(Semaphore::new(MAX_UNREAD_BYTES as usize)) }
    }

    /// For work that comes before a report.
    pub async fn in_turn<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, String> {
        let turn = self.turn.clone().lock_owned().await;
        background::spawn("report", move || (work(), turn)).await.map(|(outcome, _turn)| outcome)
    }

    pub async fn make(&self, write: impl FnOnce() -> Result<String, String> + Send + 'static) -> Result<Bytes, String> {
        let turn = self.turn.clone().lock_owned().await;
        // The thread holds the turn, so that clients that ask and hang up cannot start many.
        let (text, _turn) = background::spawn("report", move || (write(), turn)).await?;
        let mut text = text?;
        text.shrink_to_fit();
        let size = u32::try_from(text.len()).unwrap_or(u32::MAX).min(MAX_UNREAD_BYTES);
        let room = self.room.clone().acquire_many_owned(size).await.map_err(|error| error.to_string())?;
        Ok(Bytes::from_owner(Unread { text, _room: room }))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn an_answer_waits_until_those_before_it_leave_room() {
        let reports = Reports::new();
        let (made, was_made) = tokio::sync::oneshot::channel();
        let unread = reports.make(|| Ok("x".repeat(5 << 20))).await.unwrap();
        let mut next = Box::pin(reports.make(|| made.send(()).map(|()| "small".into()).map_err(|()| String::new())));
        assert!((&mut next).now_or_never().is_none());
        was_made.await.unwrap();
        assert!(tokio::time::timeout(std::time::Duration::from_millis(50), &mut next).await.is_err());
        drop(unread);
        assert_eq!(next.await.unwrap(), "small");
    }
}
