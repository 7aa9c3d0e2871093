//! Where an initiator sends a call.

use super::verdict::{Verdict, time};
use crate::config::{Config, Forward, Initiator};
use crate::policy::{CleanPath, Destination, Protocol, REBOUND, Route, Routed, choose_route};

const NO_INITIATOR: &str = "initiator.enabled is not true in this file; ask about the initiator's file, \
     or give a terminator's file a path without a host";
const STICKY: &str = "it keeps to one instance, because of sticky";

pub fn request(config: &Config, host: &str, target: &str) -> Verdict {
    let Some(initiator) = &config.initiator else { return Verdict::refused(NO_INITIATOR) };
    let loopback = initiator.listen.as_ref().filter(|listen| listen.is_loopback());
    if loopback.is_some_and(|listen| config.local_names.is_rebound(host, listen.port)) {
        return Verdict::refused(format_args!("421: {REBOUND}"));
    }
    match CleanPath::parse(target) {
        Ok(path) => routed(initiator, host, Some(&path)),
        Err(failure) => Verdict::refused(failure),
    }
}

pub fn connect(config: &Config, place: &str) -> Verdict {
    match &config.initiator {
        None => Verdict::refused(NO_INITIATOR),
        Some(initiator) if !initiator.connect => Verdict::refused("initiator.connect.enabled is not true"),
        Some(initiator) => routed(initiator, place, None),
    }
}

fn routed(initiator: &Initiator, host: &str, path: Option<&CleanPath>) -> Verdict {
    let missed = initiator.routes.iter().take_while(|route| !route.matches(host, path));
    let verdict = match choose_route(&initiator.routes, host, path) {
        Ok(routed) => describe(&routed, missed.clone().count(), initiator, path.is_none().then_some(host)),
        Err(failure) => Verdict::refused(failure),
    };
    verdict.passed_over(
        missed.enumerate().map(|(index, route)| format!("routes[{index}]: {}", why_not(route, host, path))),
    )
}

/// `hint` is that of a CONNECT.
fn describe(
    Routed { route, destination }: &Routed,
    index: usize,
    initiator: &Initiator,
    hint: Option<&str>,
) -> Verdict {
    let takes_the_rest = route.host.is_none() && route.path.is_none() && index + 1 == initiator.routes.len();
    let name = if takes_the_rest { "the target".to_owned() } else { format!("routes[{index}]") };
    let mut verdict = Verdict::taken(format!("{name} sends it to {}", destination.topic));
    if let Some(pattern) = &route.host {
        verdict.detail(format_args!("the host matches {:?}", pattern.patterns()[0]));
    }
    if let Some(rules) = &route.path {
        verdict.detail(format_args!("the path matches {:?}", rules.patterns()[0]));
    }
    match hint {
        Some(hint) => verdict.detail(format_args!("it is a tcp tunnel with the hint {hint:?}")),
        None => verdict.detail(format_args!("timeout_ms is {}", time(route.timeout))),
    }
    describe_destination(&mut verdict, destination, route.sticky);
    verdict
}

fn why_not(route: &Route, host: &str, path: Option<&CleanPath>) -> String {
    match (&route.host, &route.path) {
        (Some(pattern), _) if !pattern.matches(host) => format!("the host does not match {:?}", pattern.patterns()[0]),
        (_, Some(rules)) if path.is_some() => format!("the path does not match {:?}", rules.patterns()[0]),
        _ => "it has a path, so it takes no CONNECT".to_owned(),
    }
}

fn describe_destination(verdict: &mut Verdict, destination: &Destination, sticky: bool) {
    if !destination.backend_name.is_empty() {
        verdict.detail(format_args!("it asks for the backend {:?}", destination.backend_name));
    }
    if let Some(authority) = &destination.on_behalf_of {
        verdict.detail(format_args!("it acts under the grant {:?}", authority.grant_id));
    }
    if sticky {
        verdict.detail(STICKY);
    }
}

/// `wanted` is a forward's port, address or hint. Empty asks for all of the protocol.
pub fn forwards(config: &Config, protocol: Protocol, wanted: &str) -> Verdict {
    let Some(initiator) = &config.initiator else {
        return Verdict::refused("this file enables no terminator and no initiator");
    };
    let is_wanted = |forward: &Forward| {
        wanted.is_empty()
            || [forward.listen.port.to_string(), forward.listen.to_string(), forward.remote_hint.clone()]
                .iter()
                .any(|text| text == wanted)
    };
    let mut verdict = Verdict { taken: true, lines: Vec::new() };
    for (index, forward) in initiator.forwards.iter().enumerate() {
        if forward.protocol != protocol || !is_wanted(forward) {
            continue;
        }
        verdict.lines.push(format!("forwards[{index}] leads from {} to {}", forward.listen, forward.destination.topic));
        if !forward.remote_hint.is_empty() {
            verdict.detail(format_args!("its hint is {:?}", forward.remote_hint));
        }
        describe_destination(&mut verdict, &forward.destination, forward.sticky);
    }
    if verdict.lines.is_empty() {
        return Verdict::refused(format_args!(
            "no {} entry of initiator.forwards has that port or hint",
            protocol.name()
        ));
    }
    verdict
}
