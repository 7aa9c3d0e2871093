//! How often one node may make the gateway do one thing.

use std::time::Duration;

use tokio::time::Instant;

/// `burst` at once, and then one in each `interval`.
#[derive(Clone, Copy)]
pub struct Rate {
    pub burst: u32,
    pub interval: Duration,
}

#[derive(Default)]
pub struct Allowance {
    /// When all that has been taken will have grown back.
    whole_at: Option<Instant>,
}

impl Allowance {
    /// An error is the time until there is one to take.
    pub fn take(&mut self, rate: Rate) -> Result<(), Duration> {
        let now = Instant::now();
        let owed = self.whole_at.map_or(Duration::ZERO, |whole_at| whole_at - now) + rate.interval;
        let most = rate.interval * rate.burst;
        if owed > most {
            return Err(owed - most);
        }
        self.whole_at = Some(now + owed);
        Ok(())
    }
}
