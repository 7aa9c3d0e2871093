//! A message that the link sends to itself through Aether's log.
//!
//! What arrives before it is backlog. And a session on which neither it nor anything else arrives has gone deaf, as
//! one in a cluster now and then does.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::sleep;

use crate::wire::field::proxy_http_response;
use crate::wire::{Frame, Kind, pb};

const PREFIX: &[u8] = b"proxy-sidecar echo ";
const TRIES: u32 = 3;
const TRY_TIME: Duration = Duration::from_secs(3);
/// A quiet session is tested again after this long. Most go deaf soon after they start, so the first pauses are short.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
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
        if self.shows_hearing(frame) {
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

    /// Only what comes through the log does. The gateway writes its own errors, and much data, straight to the stream.
    fn shows_hearing(&self, frame: &Frame) -> bool {
        match frame.kind {
            Kind::Message | Kind::HttpRequest => true,
            Kind::HttpResponse if frame.field(proxy_http_response::ERROR).is_none() => true,
            // A gateway that has never returned the message gets the benefit of the doubt. An error may be its refusal.
            Kind::HttpResponse | Kind::Error | Kind::TunnelData => self.returns.load(Relaxed) == 0,
            _ => false,
        }
    }

    /// Sends the message now and after each long quiet. Returns once the session is found deaf, and says so.
    pub async fn deafness(&self, topic: &str, send: impl Fn(Frame)) -> String {
        let message = pb::SendMessage { target_topic: topic.into(), ..Default::default() };
        let message = Frame::new(Kind::Message, &message).with_data(self.payload().into());
        let mut pause = FIRST_PAUSE;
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
                sleep(pause).await;
                pause = (pause * 2).min(LONGEST_PAUSE);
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
    use crate::failure::FailureKind;

    /// Runs a session whose gateway returns the first `returned` messages. Says after how many seconds it was ended.
    async fn session(echo: &Echo, returned: u32) -> Option<u64> {
        let (started, sent) = (Instant::now(), Cell::new(0));
        echo.begin_session();
        let gateway = |frame: Frame| {
            if sent.replace(sent.get() + 1) < returned {
                assert!(matches!(echo.hear(&frame), Heard::Echo));
            } else if returned > 0 {
                echo.hear(&FailureKind::Unavailable.because("the gateway's own refusal").to_response("id"));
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
        assert_eq!(session(&echo, 1).await, Some(13));
        for _ in 0..5 {
            assert_eq!(session(&echo, 0).await, Some(9));
        }
    }
}
