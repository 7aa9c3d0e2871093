//! Lets TLS handshakes begin one at a time, so that a crowd can come at once.
//!
//! If all began as they arrived, none would finish before a newcomer took its place among the strangers, and the
//! process would spend all its time on first steps. Here all other work gets a turn between two beginnings. The newest
//! goes first, since one that has waited long is about to give up.

use tokio::sync::Notify;

pub struct Turnstile {
    /// Its one permit is the right to pass.
    free: Notify,
}

struct Passing<'a>(&'a Notify);

impl Drop for Passing<'_> {
    fn drop(&mut self) {
        self.0.notify_last();
    }
}

impl Turnstile {
    pub fn new() -> Self {
        let free = Notify::new();
        free.notify_one();
        Self { free }
    }

    /// It never waits for a peer, so no client can block it.
    pub async fn pass(&self) {
        self.free.notified().await;
        let _passing = Passing(&self.free);
        tokio::task::yield_now().await;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::poll;

    use super::*;

    #[tokio::test]
    async fn the_newest_passes_first_and_one_that_leaves_holds_up_nobody() {
        let turnstile = Turnstile::new();
        let [mut passing, mut older, mut newer, mut leaving] = [(); 4].map(|()| Box::pin(turnstile.pass()));
        for waiter in [&mut passing, &mut older, &mut newer, &mut leaving] {
            assert!(poll!(waiter).is_pending());
        }
        drop(passing);
        drop(leaving);
        for _ in 0..3 {
            assert!(poll!(&mut older).is_pending());
        }
        newer.await;
        older.await;
        turnstile.pass().await;
    }
}
