//! `/status`. Each part names the fields that it shows, so a new secret in the configuration stays out.
//!
//! The lists can have tens of thousands of rows, so their rows borrow and are written out directly.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::events::{LinkState, Surface};
use super::record::{timestamp, without_secrets};
use super::snapshot::{Snapshot, VERSION};
use super::traffic::Row;
use crate::config::{Backend, BackendKind, Config, Endpoint, Forward, HttpUrl, Route, TunnelTarget};
use crate::policy::Selection;

const MOST_SELECTORS: usize = 8;

/// What `/status?rows=100&on=env%3Dprod` asks for.
pub struct StatusQuery {
    pub most_rows: usize,
    /// For the fleet, and for those attached.
    pub most_nodes: usize,
    pub selection: Selection,
}

/// The nodes and the clients of a gateway, each as an object.
#[derive(Default)]
pub struct Overview {
    /// The most troubled come first.
    pub nodes: Vec<Box<RawValue>>,
    /// How many the selection takes, listed or not.
    pub selected: usize,
    /// Why it may have taken none.
    pub advice: Option<String>,
    pub attached: Vec<Box<RawValue>>,
}

impl StatusQuery {
    pub fn parse(query: &str) -> Result<Self, String> {
        let values = |name| query.split('&').filter_map(move |pair| pair.strip_prefix(name)?.strip_prefix('='));
        let limit = |name| match values(name).next() {
            Some(text) => text.parse().map_err(|_| format!("{name} takes a whole number, as in /status?{name}=100")),
            None => Ok(usize::MAX),
        };
        let decode = |text: &str| percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned();
        if values("on").count() > MOST_SELECTORS {
            return Err(format!("on may be given {MOST_SELECTORS} times"));
        }
        let most_rows = limit("rows")?;
        let selection = Selection::parse(values("on").map(decode))?;
        Ok(Self { most_rows, most_nodes: most_rows.min(limit("nodes")?), selection })
    }
}

#[derive(Serialize)]
pub struct Status<'s> {
    #[serde(flatten)]
    facts: Value,
    backends: Vec<BackendRow<'s>>,
    routes: Vec<RouteRow<'s>>,
    forwards: Vec<ForwardRow<'s>>,
    traffic: Vec<TrafficRow<'s>>,
    refusals: Value,
    attached: Vec<Box<RawValue>>,
    fleet: Vec<Box<RawValue>>,
}

impl<'s> Status<'s> {
    /// No list gets more than `most_rows`. Failing backends and the busiest traffic are then kept first.
    pub fn new(
        snapshot: &'s Snapshot,
        tunnels_open: u64,
        refusals: Value,
        overview: Overview,
        most_rows: usize,
    ) -> Self {
        let (routes, forwards): (&[Route], &[Arc<Forward>]) = match &snapshot.config.initiator {
            Some(initiator) => (&initiator.routes, &initiator.forwards),
            None => (&[], &[]),
        };
        let mut backends: Vec<_> = snapshot.backends().iter().collect();
        let mut traffic: Vec<_> = snapshot.traffic.iter().map(TrafficRow::new).collect();
        let mut facts = facts(snapshot, tunnels_open);
        facts["totals"] = json!(Totals::of_process(&traffic, &snapshot.config));
        facts["fleet_advice"] = json!(overview.advice);
        facts["counts"] = json!({
            "backends": backends.len(), "routes": routes.len(), "forwards": forwards.len(),
            "traffic": traffic.len(), "fleet": overview.selected, "attached": snapshot.levels.gateway_sessions,
        });
        if backends.len() > most_rows {
            backends.sort_by_key(|backend| snapshot.is_healthy(backend) != Some(false));
        }
        if traffic.len() > most_rows {
            traffic.sort_by_key(|row| Reverse(row.totals.requests + row.totals.tunnels + row.totals.failures));
            traffic.truncate(most_rows);
        }
        Self {
            facts,
            backends: backends.into_iter().take(most_rows).map(|backend| BackendRow::new(backend, snapshot)).collect(),
            routes: routes.iter().take(most_rows).map(RouteRow::new).collect(),
            forwards: forwards.iter().take(most_rows).map(|forward| ForwardRow::new(forward)).collect(),
            traffic,
            refusals,
            attached: overview.attached,
            fleet: overview.nodes,
        }
    }
}

fn facts(snapshot: &Snapshot, tunnels_open: u64) -> Value {
    let Snapshot { config, state, levels, .. } = snapshot;
    let missing = state.missing();
    let last_reload = state
        .last_reload
        .as_ref()
        .map(|(time, result)| json!({"time": timestamp(*time), "ok": result.is_ok(), "error": result.as_ref().err()}));
    json!({
        "version": VERSION,
        "uptime_seconds": snapshot.uptime.as_secs_f64(),
        "identity": state.identity.clone().or_else(|| config.service.as_ref().map(|service| service.topic())),
        "ready": missing.is_empty(),
        "missing": missing,
        "draining": state.draining,
        "link": link(state.link.as_ref(), state.reconnects()),
        "last_reload": last_reload,
        "certificate_expiry": levels.certificate_expiry.map(timestamp),
        "load": {
            "requests_open": levels.requests_open,
            "tunnels_open": tunnels_open,
            "sandboxes": levels.sandboxes,
            "gateway_sessions": levels.gateway_sessions,
            "buffered_bytes": levels.buffered_bytes,
            "buffer_limit_bytes": config.limits.buffer_bytes,
        },
        "nodes": (!levels.nodes.is_empty()).then(|| levels.nodes.iter().copied().collect::<BTreeMap<_, _>>()),
        "surfaces": surfaces(config),
    })
}

fn link(link: Option<&LinkState>, reconnects: u64) -> Value {
    match link {
        None => json!({"state": "starting"}),
        Some(LinkState::Unused) => json!({"state": "unused"}),
        Some(LinkState::Down { reason }) => json!({"state": "down", "reason": reason, "reconnects": reconnects}),
        Some(LinkState::Up { gateway, server_version, carrier, passed_over, .. }) => json!({
            "state": "up", "gateway": gateway, "carrier": carrier, "passed_over": passed_over,
            "server_version": server_version, "reconnects": reconnects,
        }),
    }
}

fn surfaces(config: &Config) -> Value {
    let enabled = [
        config.terminator.as_ref().map(|_| (Surface::Terminator, None)),
        config.initiator.as_ref().map(|initiator| (Surface::Initiator, text(&initiator.listen))),
        config.relay.as_ref().map(|relay| (Surface::Relay, Some(relay.listen.to_string()))),
        config.executor.as_ref().map(|_| (Surface::Executor, None)),
        config.portal.as_ref().map(|portal| (Surface::Portal, Some(portal.listen.to_string()))),
        config.embedded_gateway.as_ref().map(|gateway| (Surface::Gateway, text(&gateway.listen))),
    ];
    enabled.into_iter().flatten().map(|(surface, listen)| json!({"name": surface.name(), "listen": listen})).collect()
}

fn text(value: &Option<impl ToString>) -> Option<String> {
    value.as_ref().map(ToString::to_string)
}

#[derive(Serialize)]
struct BackendRow<'s> {
    name: &'s str,
    kind: &'static str,
    url: String,
    rules: Rules<'s>,
    #[serde(skip_serializing_if = "Option::is_none")]
    healthy: Option<bool>,
}

/// The rules that are set, under their names in the file.
#[derive(Default, Serialize)]
struct Rules<'s> {
    #[serde(skip_serializing_if = "Option::is_none")]
    allow_callers: Option<&'s [String]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    allow_methods: Option<&'s [String]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    allow_paths: Option<&'s [String]>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    allow_remote_hints: Vec<Cow<'s, str>>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    require_grant: bool,
}

impl<'s> BackendRow<'s> {
    fn new(backend: &'s Backend, snapshot: &Snapshot) -> Self {
        let mut rules = Rules {
            allow_callers: backend.allow_callers.as_ref().map(|callers| callers.patterns()),
            require_grant: backend.require_grant,
            ..Rules::default()
        };
        let url = match &backend.kind {
            BackendKind::Http(http) => {
                rules.allow_methods = Some(http.allow_methods.patterns());
                rules.allow_paths = Some(http.allow_paths.patterns());
                public_url(if http.url.h2c { "h2c" } else { "http" }, &http.url)
            }
            BackendKind::Tunnel(tunnel) => {
                rules
                    .allow_remote_hints
                    .extend(tunnel.allow_remote_hints.patterns().iter().map(|hint| without_secrets(hint)));
                match &tunnel.target {
                    TunnelTarget::Tcp(address) | TunnelTarget::Udp(address) => address.to_string(),
                    TunnelTarget::Ws(url) => public_url("ws", url),
                }
            }
        };
        let kind = backend.protocol().map_or("http", |protocol| protocol.name());
        Self { name: &backend.name, kind, url, rules, healthy: snapshot.is_healthy(backend) }
    }
}

/// Without user information or a query.
fn public_url(scheme: &str, url: &HttpUrl) -> String {
    let secure = if url.tls { "s" } else { "" };
    let path = url.path.split('?').next().unwrap_or_default();
    match &url.endpoint {
        Endpoint::Tcp(address) => format!("{scheme}{secure}://{address}{path}"),
        socket @ Endpoint::Unix(_) => socket.to_string(),
    }
}

#[derive(Serialize)]
struct RouteRow<'s> {
    host: Option<String>,
    path: Option<String>,
    topic: &'s str,
    backend: &'s str,
    sticky: bool,
}

impl<'s> RouteRow<'s> {
    fn new(route: &'s Route) -> Self {
        Self {
            host: route.host.as_ref().map(|host| host.patterns().join(", ")),
            path: route.path.as_ref().map(|path| path.patterns().join(", ")),
            topic: &route.destination.topic,
            backend: &route.destination.backend_name,
            sticky: route.sticky,
        }
    }
}

#[derive(Serialize)]
struct ForwardRow<'s> {
    listen: String,
    protocol: &'static str,
    topic: &'s str,
    backend: &'s str,
}

impl<'s> ForwardRow<'s> {
    fn new(forward: &'s Forward) -> Self {
        Self {
            listen: forward.listen.to_string(),
            protocol: forward.protocol.name(),
            topic: &forward.destination.topic,
            backend: &forward.destination.backend_name,
        }
    }
}

#[derive(Serialize)]
struct TrafficRow<'s> {
    surface: &'static str,
    backend: &'s str,
    #[serde(flatten)]
    totals: Totals,
}

impl<'s> TrafficRow<'s> {
    fn new(Row { surface, backend, counts }: &'s Row) -> Self {
        let mut bytes = counts.tunnel_bytes.unwrap_or_default();
        if let Some(http) = &counts.http {
            bytes.add(http.bytes.request, http.bytes.response);
        }
        let totals = Totals {
            requests: counts.http.iter().flat_map(|http| http.by_status).sum(),
            tunnels: counts.tunnels.total(),
            failures: counts.failures.total(),
            request_bytes: bytes.request,
            response_bytes: bytes.response,
        };
        Self { surface: surface.name(), backend, totals }
    }
}

#[derive(Serialize)]
struct Totals {
    requests: u64,
    tunnels: u64,
    failures: u64,
    request_bytes: u64,
    response_bytes: u64,
}

impl Totals {
    fn of_process(traffic: &[TrafficRow], config: &Config) -> Self {
        let total = |count: fn(&Self) -> u64| {
            config.counted_once(Surface::ALL.map(|surface| {
                let rows = traffic.iter().filter(|row| row.surface == surface.name());
                rows.map(|row| count(&row.totals)).fold(0, u64::saturating_add)
            }))
        };
        Self {
            requests: total(|totals| totals.requests),
            tunnels: total(|totals| totals.tunnels),
            failures: total(|totals| totals.failures),
            request_bytes: total(|totals| totals.request_bytes),
            response_bytes: total(|totals| totals.response_bytes),
        }
    }
}
