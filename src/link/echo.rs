//! A message that the link sends to itself through Aether's log.
//!
//! What arrives before it is backlog. And a session on which neither it nor anything else arrives has gone deaf, as
//! one in a cluster now and then does.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::sleep;

use crate::wire::{Frame, Kind, pb};

const PREFIX: &[u8] = b"proxy-sidecar echo ";
const TRIES: u32 = 3;
const TRY_TIME: Duration = Duration::from_secs(3);
/// A session that has been quiet for this long is tested again.
const QUIET: Duration = Duration::from_secs(60);
/// After this many sessions without one, the gateway is taken for one that never returns the message.
const MOST_DOUBTS: u32 = 2;

#[derive(Default)]
pub struct Echo {
    /// Tells this session's message from those that earlier ones left in the log.
    nonce: AtomicU64,
    returns: AtomicU64,
    heard: AtomicBool,
    doubts: AtomicU32,
}

pub enum Heard {
    Echo,
    OldEcho,
    Other,
}

impl Echo {
    pub fn begin_session(&self) {
        self.nonce.store(u64::from_be_bytes(crate::identity::random()), Relaxed);
    }

    fn payload(&self) -> Vec<u8> {
        [PREFIX, format!("{:016x}", self.nonce.load(Relaxed)).as_bytes()].concat()
    }

    pub fn hear(&self, frame: &Frame) -> Heard {
        // An error may be the gateway's refusal of the message.
        if matches!(frame.kind, Kind::Message | Kind::Error | Kind::HttpRequest | Kind::HttpResponse | Kind::TunnelData)
        {
            self.heard.store(true, Relaxed);
        }
        if frame.kind != Kind::Message || !frame.data.starts_with(PREFIX) {
            return Heard::Other;
        }
        if frame.data != self.payload() {
            return Heard::OldEcho;
        }
        self.returns.fetch_add(1, Relaxed);
        Heard::Echo
    }

    /// Sends the message now and after each long quiet. Returns once the session is found deaf, and says so.
    pub async fn deafness(&self, topic: &str, send: impl Fn(Frame)) -> String {
        let message = pb::SendMessage { target_topic: topic.into(), ..Default::default() };
        let message = Frame::new(Kind::Message, &message).with_data(self.payload().into());
        loop {
            let is_deaf = self.test(|| send(message.clone())).await;
            let has_ever_returned = self.returns.load(Relaxed) > 0;
            if is_deaf && (has_ever_returned || self.doubts.fetch_add(1, Relaxed) < MOST_DOUBTS) {
                let waited = (TRY_TIME * TRIES).as_secs();
                return format!("nothing has arrived for {waited} s, not even a message that we sent to ourselves");
            }
            if !has_ever_returned {
                return std::future::pending().await;
            }
            while self.heard.swap(false, Relaxed) {
                sleep(QUIET).await;
            }
        }
    }

    /// Returns whether nothing at all arrived.
    async fn test(&self, send: impl Fn()) -> bool {
        let before = self.returns.load(Relaxed);
        self.heard.store(false, Relaxed);
        for _ in 0..TRIES {
            send();
            sleep(TRY_TIME).await;
            if self.returns.load(Relaxed) > before {
                break;
            }
        }
        !self.heard.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use tokio::time::{Instant, timeout};

    use super::*;

    /// Runs a session whose gateway returns the first `returned` messages. Says after how many seconds it was ended.
    async fn session(echo: &Echo, returned: u32) -> Option<u64> {
        let (started, sent) = (Instant::now(), Cell::new(0));
        echo.begin_session();
        let gateway = |frame: Frame| {
            if sent.replace(sent.get() + 1) < returned {
                assert!(matches!(echo.hear(&frame), Heard::Echo));
            }
        };
        let ended = timeout(Duration::from_secs(3600), echo.deafness("sv::a::b", gateway)).await;
        ended.ok().map(|_| started.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn a_gateway_that_never_returns_it_is_rejoined_twice_and_then_believed() {
        let echo = Echo::default();
        assert_eq!(
            [session(&echo, 0).await, session(&echo, 0).await, session(&echo, 0).await],
            [Some(9), Some(9), None]
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_session_that_goes_deaf_is_ended_every_time() {
        let echo = Echo::default();
        assert_eq!(session(&echo, u32::MAX).await, None);
        assert_eq!(session(&echo, 1).await, Some(72));
        for _ in 0..5 {
            assert_eq!(session(&echo, 0).await, Some(9));
        }
    }
}
