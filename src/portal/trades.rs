//! Whose login may have its code traded. Anybody can bring a made-up one, and each costs a request to the provider.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::identity::{Tally, source};
use crate::limits::lock;

/// A login may be tried again, since the provider may have failed.
pub const MOST_OF_A_LOGIN: usize = 3;
/// The provider takes more at once, so one address cannot keep another waiting.
const MOST_OF_A_SOURCE: usize = 4;

pub struct Trades {
    tried: Mutex<Tally>,
    turns: Mutex<HashMap<IpAddr, Weak<Semaphore>>>,
}

impl Trades {
    pub fn new(login_time: Duration) -> Self {
        Self { tried: Mutex::new(Tally::new(MOST_OF_A_LOGIN, login_time)), turns: Mutex::default() }
    }

    /// Waits for the address's turn. `None` if this login has had its tries.
    pub async fn enter(&self, nonce: &str, address: IpAddr) -> Option<OwnedSemaphorePermit> {
        if !lock(&self.tried).try_record(nonce) {
            return None;
        }
        self.turns_of(source(address)).acquire_owned().await.ok()
    }

    fn turns_of(&self, source: IpAddr) -> Arc<Semaphore> {
        let mut turns = lock(&self.turns);
        turns.get(&source).and_then(Weak::upgrade).unwrap_or_else(|| {
            turns.retain(|_, in_use| in_use.strong_count() > 0);
            let new = Arc::new(Semaphore::new(MOST_OF_A_SOURCE));
            turns.insert(source, Arc::downgrade(&new));
            new
        })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn an_address_waits_only_for_its_own_trades() {
        let trades = Trades::new(Duration::from_secs(60));
        let enter = |login: usize, host| trades.enter(&login.to_string(), [192, 0, 2, host].into()).now_or_never();
        let mut running: Vec<_> = (0..MOST_OF_A_SOURCE).map(|login| enter(login, 1).unwrap().unwrap()).collect();
        assert!(enter(100, 1).is_none());
        assert!(enter(101, 2).flatten().is_some());
        running.pop();
        assert!(enter(102, 1).flatten().is_some());
    }
}
