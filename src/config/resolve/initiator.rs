//! The `initiator` section.

use std::sync::Arc;
use std::time::Duration;

use super::amounts::time_limit;
use super::listeners::Listeners;
use super::values::{choice, each, given, principal, required, required_exact, required_header_text};
use crate::config::model::{Forward, Initiator, UNLIMITED_TIME};
use crate::config::problem::At;
use crate::config::raw;
use crate::net::HostPort;
use crate::policy::address::is_every_interface;
use crate::policy::{Destination, HostPattern, OnBehalfOf, PathRules, Protocol, Route, check_captures};

const A_TOPIC: &str = "the service to reach, such as sv::billing";

/// What a route or a forward gets where it says nothing.
struct Defaults<'r> {
    target: &'r raw::Target,
    timeout: Duration,
    target_timeout: Duration,
}

pub fn resolve(raw: &raw::Initiator, at: &At, listeners: &mut Listeners) -> Initiator {
    let target = &raw.target;
    let has_routes = given(&target.topic).is_some() || !raw.routes.is_empty();
    let serves_http = has_routes || given(&raw.listen.bind).is_some() || raw.connect.enabled;
    let target_has_settings = given(&target.backend_name).is_some() || target.on_behalf_of.is_some();
    let needs_target = target_has_settings || (!has_routes && raw.forwards.is_empty());
    if serves_http && !has_routes && !needs_target {
        at.key("target.topic").warn("the HTTP port will refuse every request; set this or routes, or remove listen");
    }
    let timeout = time_limit(&at.key("timeout_ms"), &raw.timeout_ms).unwrap_or(Duration::from_secs(30));
    let target_timeout = time_limit(&at.key("target.timeout_ms"), &target.timeout_ms).unwrap_or(timeout);
    let defaults = Defaults { target, timeout, target_timeout };
    let mut routes = each(&at.key("routes"), &raw.routes, |raw, at| route(raw, &defaults, at));
    if needs_target || given(&target.topic).is_some() {
        let destination = destination(&target.topic, "", &target.backend_name, &target.on_behalf_of, &at.key("target"));
        refuse_captures(&target.topic, &at.key("target.topic"));
        routes.push(Route { host: None, path: None, destination, timeout: target_timeout, sticky: target.sticky });
    }
    let bind = given(&raw.listen.bind).unwrap_or("localhost:8888");
    let idle_timeout = time_limit(&at.key("stream_idle_timeout_ms"), &raw.stream_idle_timeout_ms);
    Initiator {
        listen: serves_http.then(|| local_port(&at.key("listen.bind"), Protocol::Tcp, bind, listeners)).flatten(),
        routes,
        forwards: each(&at.key("forwards"), &raw.forwards, |raw, at| forward(raw, target, at, listeners)),
        connect: raw.connect.enabled,
        timeout,
        stream_idle_timeout: idle_timeout.unwrap_or(Duration::from_secs(300)),
        grpc_idle_timeout: idle_timeout.unwrap_or(UNLIMITED_TIME),
    }
}

fn local_port(at: &At, protocol: Protocol, text: &str, listeners: &mut Listeners) -> Option<HostPort> {
    let listen = listeners.parse(at, protocol, text)?;
    if is_every_interface(&listen) {
        at.warn(format_args!(
            "this is every interface, and whoever reaches the port calls as this identity; write localhost:{}, \
             unless a firewall guards it",
            listen.port
        ));
    }
    Some(listen)
}

fn route(raw: &raw::Route, defaults: &Defaults, at: &At) -> Option<Route> {
    let host = given(&raw.host).map(|pattern| at.key("host").accept(HostPattern::new(pattern)));
    if host != Some(None) {
        at.key("topic").accept(check_captures(host.as_ref().and_then(Option::as_ref), &raw.topic));
    }
    let follows_target = given(&raw.topic).is_none();
    let default_timeout = if follows_target { defaults.target_timeout } else { defaults.timeout };
    Some(Route {
        host: host.flatten(),
        path: given(&raw.path).and_then(|pattern| at.key("path").accept(PathRules::new(&[pattern]))),
        destination: destination(&raw.topic, &defaults.target.topic, &raw.backend_name, &raw.on_behalf_of, at),
        timeout: time_limit(&at.key("timeout_ms"), &raw.timeout_ms).unwrap_or(default_timeout),
        sticky: raw.sticky.unwrap_or(follows_target && defaults.target.sticky),
    })
}

fn refuse_captures(topic: &str, at: &At) {
    if check_captures(None, topic).is_err() {
        at.error("$1 and the like are what * matched in a route's host; move this topic to a route with such a host");
    }
}

fn forward(raw: &raw::Forward, target: &raw::Target, at: &At, listeners: &mut Listeners) -> Option<Arc<Forward>> {
    let destination = destination(&raw.topic, &target.topic, &raw.backend_name, &raw.on_behalf_of, at);
    refuse_captures(&raw.topic, &at.key("topic"));
    let idle_timeout = time_limit(&at.key("idle_timeout_ms"), &raw.idle_timeout_ms);
    let listen = required(&at.key("listen"), &raw.listen, "a local address, such as 127.0.0.1:5432");
    let protocol = choice(&at.key("protocol"), &raw.protocol, &[("tcp", Protocol::Tcp), ("udp", Protocol::Udp)])?;
    Some(Arc::new(Forward {
        listen: local_port(&at.key("listen"), protocol, listen?, listeners)?,
        protocol,
        destination,
        remote_hint: raw.remote_hint.trim().to_owned(),
        sticky: target.sticky && given(&raw.topic).is_none(),
        idle_timeout: idle_timeout.or((protocol == Protocol::Udp).then_some(Duration::from_secs(60))),
    }))
}

fn destination(
    topic: &str,
    default_topic: &str,
    backend_name: &str,
    on_behalf_of: &Option<raw::OnBehalfOf>,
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
    Destination {
        topic: topic.to_owned(),
        backend_name: backend_name.trim().to_owned(),
        on_behalf_of: on_behalf_of.as_ref().map(|raw| OnBehalfOf {
            grant_id: required_header_text(&at.key("on_behalf_of.grant_id"), &raw.grant_id, "the grant's id"),
            subject: principal(&raw.subject, &at.key("on_behalf_of.subject")),
        }),
    }
}
