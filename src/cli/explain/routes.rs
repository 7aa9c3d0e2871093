//! Where an initiator or a portal sends a call.

use super::verdict::{Verdict, time};
use crate::config::{Config, Forward, Portal};
use crate::policy::{CleanPath, Destination, Origin, Protocol, REBOUND, Route, Routed, Verb, choose_route};

const NO_INITIATOR: &str = "initiator.enabled is not true in this file; ask about the initiator's file, \
     or give a terminator's file a path without a host";
const STICKY: &str = "it keeps to one instance, because of sticky";

pub fn request(config: &Config, host: &str, target: &str) -> Verdict {
    let initiator = match (&config.initiator, &config.portal) {
        (Some(initiator), _) => initiator,
        (None, Some(portal)) => return request_at_portal(portal, host, target),
        (None, None) => return Verdict::refused(NO_INITIATOR),
    };
    let loopback = initiator.listen.as_ref().filter(|listen| listen.is_loopback());
    if loopback.is_some_and(|listen| config.local_names.is_rebound(host, listen.port)) {
        return Verdict::refused(format_args!("421: {REBOUND}"));
    }
    match CleanPath::parse(target) {
        Ok(path) => routed("initiator", &initiator.routes, host, Some(&path)),
        Err(failure) => Verdict::refused(failure),
    }
}

pub fn connect(config: &Config, place: &str) -> Verdict {
    match &config.initiator {
        None => config.portal.as_ref().map_or(Verdict::refused(NO_INITIATOR), |portal| at_portal(portal, place, None)),
        Some(initiator) if !initiator.connect => Verdict::refused("initiator.connect.enabled is not true"),
        Some(initiator) => routed("initiator", &initiator.routes, place, None),
    }
}

fn request_at_portal(portal: &Portal, host: &str, target: &str) -> Verdict {
    match (Origin::of_host(host), CleanPath::parse(target)) {
        (Err(why), _) => Verdict::refused(format_args!("the host is not valid: {why}")),
        (_, Err(failure)) => Verdict::refused(failure),
        (Ok(origin), Ok(path)) if portal.serves_itself(&origin, path.path()) => {
            Verdict::refused("the portal answers this itself, and no backend gets it")
        }
        (Ok(origin), Ok(path)) => at_portal(portal, &origin.0.to_string(), Some(&path)),
    }
}

/// It also names the roles that would let someone through.
fn at_portal(portal: &Portal, host: &str, path: Option<&CleanPath>) -> Verdict {
    let mut verdict = routed("portal", &portal.routes, host, path);
    let Ok(Routed { destination, .. }) = choose_route("portal", &portal.routes, host, path) else { return verdict };
    let verb = if path.is_some() { Verb::Http } else { Verb::Connect };
    let roles = portal.roles.0.iter().enumerate().filter(|(_, role)| role.opens(verb, &destination.topic));
    let roles: Vec<_> = roles.map(|(index, _)| format!("roles[{index}]")).collect();
    if roles.is_empty() {
        return Verdict::refused(format_args!("no role has the verb {} on {}", verb.name(), destination.topic));
    }
    verdict.lines.insert(1, format!("  it is open to the people of {}", roles.join(", ")));
    verdict
}

fn routed(section: &str, routes: &[Route], host: &str, path: Option<&CleanPath>) -> Verdict {
    let missed = routes.iter().take_while(|route| !route.matches(host, path));
    let verdict = match choose_route(section, routes, host, path) {
        Ok(routed) => {
            let index = missed.clone().count();
            let takes_the_rest =
                routed.route.host.is_none() && routed.route.path.is_none() && index + 1 == routes.len();
            let name = if takes_the_rest && section == "initiator" {
                "the target".to_owned()
            } else {
                format!("routes[{index}]")
            };
            describe(&routed, &name, path.is_none().then_some(host))
        }
        Err(failure) => Verdict::refused(failure),
    };
    verdict.passed_over(
        missed.enumerate().map(|(index, route)| format!("routes[{index}]: {}", why_not(route, host, path))),
    )
}

/// `hint` is that of a CONNECT.
fn describe(Routed { route, destination }: &Routed, name: &str, hint: Option<&str>) -> Verdict {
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
