//! The `initiator` section.

use std::sync::Arc;
use std::time::Duration;

use super::amounts::time_limit;
use super::listeners::Listeners;
use super::routes::{Defaults, IDLE_TIMEOUT, Subject, TIMEOUT, destination, route};
use super::values::{choice, each, given, required};
use crate::config::model::{Forward, Initiator, UNLIMITED_TIME};
use crate::config::problem::At;
use crate::config::raw;
use crate::net::HostPort;
use crate::policy::address::is_every_interface;
use crate::policy::{Protocol, Route, check_captures};

pub fn resolve(raw: &raw::Initiator, at: &At, listeners: &mut Listeners) -> Initiator {
    let target = &raw.target;
    let has_routes = given(&target.topic).is_some() || !raw.routes.is_empty();
    let serves_http = has_routes || given(&raw.listen.bind).is_some() || raw.connect.enabled;
    let target_has_settings = given(&target.backend_name).is_some() || target.on_behalf_of.is_some();
    let needs_target = target_has_settings || (!has_routes && raw.forwards.is_empty());
    if serves_http && !has_routes && !needs_target {
        at.key("target.topic").warn("the HTTP port will refuse every request; set this or routes, or remove listen");
    }
    let timeout = time_limit(&at.key("timeout_ms"), &raw.timeout_ms).unwrap_or(TIMEOUT);
    let target_timeout = time_limit(&at.key("target.timeout_ms"), &target.timeout_ms).unwrap_or(timeout);
    let defaults = Defaults { target, timeout, target_timeout };
    let mut routes =
        each(&at.key("routes"), &raw.routes, |raw, at| Some(route(raw, &defaults, Subject::MustBeNamed, at)));
    if needs_target || given(&target.topic).is_some() {
        let destination = destination(
            &target.topic,
            "",
            &target.backend_name,
            &target.on_behalf_of,
            Subject::MustBeNamed,
            &at.key("target"),
        );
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
        stream_idle_timeout: idle_timeout.unwrap_or(IDLE_TIMEOUT),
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

fn refuse_captures(topic: &str, at: &At) {
    if check_captures(None, topic).is_err() {
        at.error("$1 and the like are what * matched in a route's host; move this topic to a route with such a host");
    }
}

fn forward(raw: &raw::Forward, target: &raw::Target, at: &At, listeners: &mut Listeners) -> Option<Arc<Forward>> {
    let destination =
        destination(&raw.topic, &target.topic, &raw.backend_name, &raw.on_behalf_of, Subject::MustBeNamed, at);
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
