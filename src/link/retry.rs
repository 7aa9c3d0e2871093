//! What the end of a session means, and when to try again. No I/O and no clock.

use std::time::Duration;

use tonic::{Code, Status};

use super::dialler::{DialError, Outlook};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const FIRST_SLOW_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_SLOW_PAUSE: Duration = Duration::from_secs(30);
/// A session that lasts this long shows that the gateway is well, so the pauses start over.
pub const HEALTHY_AFTER: Duration = Duration::from_secs(10);
/// A refused credential may be about to be replaced, so it gets this many tries, over about 15 s.
const MOST_REFUSALS: u32 = 5;

/// Gateways give these the code of a refusal, though they have not judged the credential: the first is a throttle,
/// and the others are faults of Aether's stores.
const UNJUDGED: [&str; 4] =
    ["throttled after repeated failures", "failed to validate token", "failed to fetch token", "ACL check failed"];

/// `has_worked` says that this address has given this identity a session before.
pub fn judge(status: &Status, topic: &str, has_worked: bool) -> DialError {
    let said = status.message();
    match status.code() {
        Code::Unauthenticated | Code::PermissionDenied if UNJUDGED.iter().any(|words| said.contains(words)) => {
            Outlook::Lasting.because(format!("the gateway cannot check the credential now ({said})"))
        }
        Code::Unauthenticated => Outlook::Refused.because(format!(
            "the gateway refused the credential ({said}); check gateway.api_key, gateway.task_token or the client \
             certificate in gateway.tls"
        )),
        Code::PermissionDenied => Outlook::Refused.because(format!(
            "the gateway does not let this credential act as {topic} ({said}); check the service section against \
             what the credential was issued for"
        )),
        Code::InvalidArgument if !has_worked => Outlook::Refused
            .because(format!("the gateway refused the identity {topic} ({said}); check the service section")),
        Code::NotFound | Code::Unimplemented => {
            // An ingress answers so while the gateway behind it is being replaced.
            let outlook = if has_worked { Outlook::Passing } else { Outlook::Refused };
            outlook.because(format!("the server is not an Aether gateway ({said}); check gateway.address"))
        }
        Code::AlreadyExists => Outlook::Passing.because(format!(
            "{topic} is already connected; waiting for that session to end. Each sidecar needs a service.specifier \
             of its own"
        )),
        code => Outlook::Passing.because(match std::error::Error::source(status) {
            Some(source) => crate::failure::with_causes(source),
            None => format!("{code:?}: {said}"),
        }),
    }
}

/// The failures since the link was last well.
#[derive(Default)]
pub struct Retries {
    failures: u32,
    /// The outlook of the last ones, and how many in a row have had it.
    run: Option<(Outlook, u32)>,
}

impl Retries {
    /// The pause before the next attempt, or `None` to give up. `lasted` is how long the session did, if there was one.
    pub fn after(&mut self, outlook: Outlook, lasted: Option<Duration>) -> Option<Duration> {
        if lasted.is_some_and(|lasted| lasted >= HEALTHY_AFTER) {
            *self = Self::default();
        }
        let before = self.run.filter(|(last, _)| *last == outlook).map_or(0, |(_, count)| count);
        self.run = Some((outlook, before.saturating_add(1)));
        let pause = match outlook {
            Outlook::Passing => doubled(FIRST_PAUSE, self.failures).min(LONGEST_PAUSE),
            Outlook::Refused if before + 1 >= MOST_REFUSALS => return None,
            Outlook::Refused | Outlook::Lasting => doubled(FIRST_SLOW_PAUSE, before).min(LONGEST_SLOW_PAUSE),
            Outlook::Final => return None,
        };
        self.failures = self.failures.saturating_add(1);
        Some(pause)
    }
}

fn doubled(pause: Duration, times: u32) -> Duration {
    pause.saturating_mul(2_u32.saturating_pow(times))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pauses after one status again and again, until it gives up.
    fn pauses(status: &Status, has_worked: bool) -> Vec<Duration> {
        let mut retries = Retries::default();
        (0..100).map_while(|_| retries.after(judge(status, "sv::a::b", has_worked).outlook, None)).collect()
    }

    #[test]
    fn only_what_cannot_pass_ends_the_process() {
        let wrong_key = Status::unauthenticated("invalid API key: token not found or expired/revoked");
        assert_eq!(pauses(&wrong_key, true), [1, 2, 4, 8].map(Duration::from_secs));
        assert_eq!(pauses(&Status::unimplemented("unknown service"), false).len(), 4);
        for (status, longest) in [
            (Status::unavailable("connection refused"), LONGEST_PAUSE),
            (Status::already_exists("DuplicateIdentityError"), LONGEST_PAUSE),
            (Status::unimplemented("unknown service"), LONGEST_PAUSE),
            (Status::invalid_argument("a frame that it could not read"), LONGEST_PAUSE),
            (Status::unauthenticated("auth temporarily throttled after repeated failures"), LONGEST_SLOW_PAUSE),
            (Status::unauthenticated("invalid API key: failed to validate token: dial tcp"), LONGEST_SLOW_PAUSE),
            (Status::permission_denied("ACL check failed: disk full"), LONGEST_SLOW_PAUSE),
        ] {
            let pauses = pauses(&status, true);
            assert!(pauses.len() == 100 && pauses.is_sorted() && pauses[99] == longest, "{status}");
        }
    }

    #[test]
    fn only_a_session_that_lasts_starts_the_pauses_over() {
        let mut retries = Retries::default();
        let lasted = [None, Some(HEALTHY_AFTER / 2), Some(HEALTHY_AFTER)];
        let pauses = lasted.map(|lasted| retries.after(Outlook::Passing, lasted).unwrap());
        assert_eq!(pauses, [FIRST_PAUSE, FIRST_PAUSE * 2, FIRST_PAUSE]);
    }
}
