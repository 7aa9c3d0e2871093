//! API keys: which identities each may claim, and slowing down whoever guesses.

use std::net::IpAddr;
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

const FAILURES_PER_CLAIM: usize = 5;
const FAILURES_PER_SOURCE: usize = 30;
const FAILURE_WINDOW: Duration = Duration::from_secs(30);

/// Keys are compared by digest, so that not even their length shows in the time taken.
pub type KeyDigest = [u8; 32];

pub struct Keys {
    keys: Vec<(KeyDigest, TopicRules)>,
    history: Arc<Mutex<History>>,
}

/// Many clients can share an address. One that is misconfigured holds up only the identity that it claims. One that
/// tries many identities holds up its address, except for the identities that have got in from there before.
struct History {
    failed_claims: Tally,
    failed_sources: Tally,
    admitted_claims: Tally,
}

impl Keys {
    pub fn new(settings: &[ApiKey], previous: Option<&Self>) -> Result<Self, String> {
        let read = |(index, entry): (usize, &ApiKey)| match read_secret(&entry.key) {
            Ok(key) => Ok((sha256(key.as_bytes()), entry.identities.clone())),
            Err(error) => Err(format!("embedded_gateway.api_keys[{index}].key_path: {error}")),
        };
        let fresh = || {
            Arc::new(Mutex::new(History {
                failed_claims: Tally::new(FAILURES_PER_CLAIM, FAILURE_WINDOW),
                failed_sources: Tally::new(FAILURES_PER_SOURCE, FAILURE_WINDOW),
                admitted_claims: Tally::new(1, Duration::MAX),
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

    pub fn admit(&self, from: IpAddr, topic: &str, key: &str) -> Result<KeyDigest, Status> {
        let source = source(from);
        let mut history = lock(&self.history);
        let claim = (source, topic);
        // The key is not looked at: an answer that depended on it would let the guessing go on.
        if history.failed_claims.is_full(claim)
            || (history.failed_sources.is_full(source) && !history.admitted_claims.is_full(claim))
        {
            return Err(Status::unauthenticated(format!(
                "throttled after repeated failures; try again in {} s",
                FAILURE_WINDOW.as_secs()
            )));
        }
        let digest = sha256(key.as_bytes());
        let verdict = self.check(&digest, topic);
        if verdict.is_ok() {
            history.admitted_claims.record(claim);
        } else {
            history.failed_claims.record(claim);
            history.failed_sources.record(source);
        }
        verdict.map(|()| digest)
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
    async fn guessing_under_many_identities_holds_up_the_address_but_not_those_that_got_in() {
        let key = SecretSource::Inline(Secret("sesame".into()));
        let keys = Keys::new(&[ApiKey { key, identities: TopicRules::new(&["*"]).unwrap() }], None).unwrap();
        let admits = |host, topic: &str, key| keys.admit([192, 0, 2, host].into(), topic, key).is_ok();
        assert!(admits(1, "sv::known::one", "sesame"));
        for guess in 0..FAILURES_PER_SOURCE {
            assert!(!admits(1, &format!("sv::guess::{guess}"), "wrong"));
        }
        assert!(!admits(1, "sv::new::one", "sesame"));
        assert!(admits(1, "sv::known::one", "sesame") && admits(2, "sv::new::one", "sesame"));
        tokio::time::advance(FAILURE_WINDOW).await;
        assert!(admits(1, "sv::new::one", "sesame"));
    }
}
