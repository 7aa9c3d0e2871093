//! Routes and destinations, as the initiator and the portal both have them.

use std::time::Duration;

use super::amounts::time_limit;
use super::values::{given, principal, required_exact, required_header_text};
use crate::config::problem::At;
use crate::config::raw;
use crate::policy::{Destination, HostPattern, OnBehalfOf, PathRules, Route, check_captures};

pub const TIMEOUT: Duration = Duration::from_secs(30);
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(300);
const A_TOPIC: &str = "the service to reach, such as sv::billing";

/// What a route or a forward gets where it says nothing.
pub struct Defaults<'r> {
    pub target: &'r raw::Target,
    pub timeout: Duration,
    pub target_timeout: Duration,
}

/// Whom an `on_behalf_of` acts for.
#[derive(Clone, Copy, PartialEq)]
pub enum Subject {
    MustBeNamed,
    MayBeTheUser,
}

pub fn route(raw: &raw::Route, defaults: &Defaults, subject: Subject, at: &At) -> Route {
    let host = given(&raw.host).map(|pattern| at.key("host").accept(HostPattern::new(pattern)));
    if host != Some(None) {
        at.key("topic").accept(check_captures(host.as_ref().and_then(Option::as_ref), &raw.topic));
    }
    let follows_target = given(&raw.topic).is_none();
    let default_timeout = if follows_target { defaults.target_timeout } else { defaults.timeout };
    Route {
        host: host.flatten(),
        path: given(&raw.path).and_then(|pattern| at.key("path").accept(PathRules::new(&[pattern]))),
        destination: destination(&raw.topic, &defaults.target.topic, &raw.backend_name, &raw.on_behalf_of, subject, at),
        timeout: time_limit(&at.key("timeout_ms"), &raw.timeout_ms).unwrap_or(default_timeout),
        sticky: raw.sticky.unwrap_or(follows_target && defaults.target.sticky),
    }
}

pub fn destination(
    topic: &str,
    default_topic: &str,
    backend_name: &str,
    on_behalf_of: &Option<raw::OnBehalfOf>,
    subject: Subject,
    at: &At,
) -> Destination {
    if given(topic).is_some_and(|topic| !topic.contains("::") || topic.contains('*')) {
        at.key("topic").warn(format_args!(
            "no service can have the topic {topic:?}; write sv::name::instance, or sv::name for any instance"
        ));
    }
    let topic = if given(topic).is_none() && given(default_topic).is_some() {
        default_topic.trim_ascii()
    } else {
        required_exact(&at.key("topic"), topic, A_TOPIC).unwrap_or_default()
    };
    let subject_at = at.key("on_behalf_of.subject");
    Destination {
        topic: topic.to_owned(),
        backend_name: backend_name.trim().to_owned(),
        on_behalf_of: on_behalf_of.as_ref().map(|raw| OnBehalfOf {
            grant_id: required_header_text(&at.key("on_behalf_of.grant_id"), &raw.grant_id, "the grant's id"),
            subject: (subject == Subject::MustBeNamed || subject_at.is_written())
                .then(|| principal(&raw.subject, &subject_at)),
        }),
    }
}
