//! API keys: which identities each may claim, and slowing down whoever guesses.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use subtle::ConstantTimeEq;
use tonic::Status;

use super::crypto::sha256;
use super::files::read_secret;
use super::throttle::{Tally, source};
use crate::config::ApiKey;
use crate::limits::lock;
use crate::policy::TopicRules;

const FAILURES_PER_CONNECTION: usize = 5;
const FAILURES_PER_CLAIM: usize = 5;
const FAILURES_PER_SOURCE: usize = 30;
const FAILURE_WINDOW: Duration = Duration::from_secs(30);

/// Keys are compared by digest, so that not even their length shows in the time taken.
pub type KeyDigest = [u8; 32];

pub struct Keys {
    keys: Vec<(KeyDigest, TopicRules)>,
    history: Arc<Mutex<History>>,
}

/// Many clients share the address of an ingress, so only the failures of its own connection can hold up a good key.
struct History {
    failed_connections: Tally,
    /// These only change what a bad key is told, so that its client slows down.
    failed_claims: Tally,
    failed_sources: Tally,
}

impl Keys {
    pub fn new(settings: &[ApiKey], previous: Option<&Self>) -> Result<Self, String> {
        let read = |(index, entry): (usize, &ApiKey)| match read_secret(&entry.key) {
            Ok(key) => Ok((sha256(key.as_bytes()), entry.identities.clone())),
            Err(error) => Err(format!("embedded_gateway.api_keys[{index}].key_path: {error}")),
        };
        let fresh = || {
            Arc::new(Mutex::new(History {
                failed_connections: Tally::new(FAILURES_PER_CONNECTION, FAILURE_WINDOW),
                failed_claims: Tally::new(FAILURES_PER_CLAIM, FAILURE_WINDOW),
                failed_sources: Tally::new(FAILURES_PER_SOURCE, FAILURE_WINDOW),
            }))
        };
        Ok(Self {
            keys: settings.iter().enumerate().map(read).collect::<Result<_, _>>()?,
            history: previous.map_or_else(fresh, |previous| previous.history.clone()),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// `from` stands for one connection.
    pub fn admit(&self, from: SocketAddr, topic: &str, key: &str) -> Result<KeyDigest, Status> {
        let throttled = || {
            let seconds = FAILURE_WINDOW.as_secs();
            Status::unauthenticated(format!("throttled after repeated failures; try again in {seconds} s"))
        };
        let mut history = lock(&self.history);
        // The key is not looked at: an answer that depended on it would let the guessing go on.
        if history.failed_connections.is_full(from) {
            return Err(throttled());
        }
        let digest = sha256(key.as_bytes());
        let Err(refusal) = self.check(&digest, topic) else { return Ok(digest) };
        history.failed_connections.record(from);
        let source = source(from.ip());
        if history.failed_claims.is_full((source, topic)) || history.failed_sources.is_full(source) {
            return Err(throttled());
        }
        history.failed_claims.record((source, topic));
        history.failed_sources.record(source);
        Err(refusal)
    }

    pub fn check(&self, digest: &KeyDigest, topic: &str) -> Result<(), Status> {
        let matching: Vec<_> = self.keys.iter().filter(|(known, _)| known.ct_eq(digest).into()).collect();
        if matching.is_empty() {
            Err(Status::unauthenticated("the gateway does not know this API key"))
        } else if matching.iter().any(|(_, identities)| identities.matches(topic)) {
            Ok(())
        } else {
            Err(Status::permission_denied(format!("this API key may not claim the identity {topic}")))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Secret, SecretSource};

    #[tokio::test(start_paused = true)]
    async fn guessing_holds_up_its_own_connection_and_no_other_from_that_address() {
        let key = SecretSource::Inline(Secret("sesame".into()));
        let keys = Keys::new(&[ApiKey { key, identities: TopicRules::new(&["*"]).unwrap() }], None).unwrap();
        let refusal = |port, key| keys.admit(([192, 0, 2, 1], port).into(), "sv::web::one", key).err();
        for _ in 0..FAILURES_PER_CONNECTION {
            assert!(refusal(1, "wrong").unwrap().message().contains("does not know"));
        }
        assert!(refusal(1, "sesame").unwrap().message().contains("throttled"));
        for port in 2..100 {
            assert!(refusal(port, "wrong").unwrap().message().contains("throttled"));
        }
        assert!(refusal(100, "sesame").is_none());
        tokio::time::advance(FAILURE_WINDOW).await;
        assert!(refusal(1, "sesame").is_none());
    }
}
