//! The parts of `/status`. Each names the fields that it shows, so a new secret in the configuration stays out.

use std::collections::BTreeMap;

use prometheus::proto::{Metric, MetricFamily};
use serde::Serialize;
use serde_json::{Value, json};

use super::metrics::PREFIX;
use super::record::without_secrets;
use super::{LinkState, Surface};
use crate::config::{Backend, BackendKind, Config, Endpoint, HttpUrl, TunnelTarget};

pub fn link(link: Option<&LinkState>, reconnects: u64) -> Value {
    match link {
        None => json!({"state": "starting"}),
        Some(LinkState::Unused) => json!({"state": "unused"}),
        Some(LinkState::Down { reason }) => json!({"state": "down", "reason": reason, "reconnects": reconnects}),
        Some(LinkState::Up { gateway, server_version, .. }) => {
            json!({"state": "up", "gateway": gateway, "server_version": server_version, "reconnects": reconnects})
        }
    }
}

pub fn surfaces(config: &Config) -> Value {
    let enabled = [
        config.terminator.as_ref().map(|_| (Surface::Terminator, None)),
        config.initiator.as_ref().map(|initiator| (Surface::Initiator, text(&initiator.listen))),
        config.relay.as_ref().map(|relay| (Surface::Relay, Some(relay.listen.to_string()))),
        config.embedded_gateway.as_ref().map(|gateway| (Surface::Gateway, text(&gateway.listen))),
    ];
    enabled.into_iter().flatten().map(|(surface, listen)| json!({"name": surface.name(), "listen": listen})).collect()
}

pub fn backends(config: &Config) -> Value {
    let backends = config.terminator.iter().flat_map(|terminator| &terminator.backends);
    backends
        .map(|backend| {
            let (kind, url) = match &backend.kind {
                BackendKind::Http(http) => ("http", public_url("http", &http.url)),
                BackendKind::Tunnel(tunnel) => match &tunnel.target {
                    TunnelTarget::Tcp(address) => ("tcp", address.to_string()),
                    TunnelTarget::Udp(address) => ("udp", address.to_string()),
                    TunnelTarget::Ws(url) => ("ws", public_url("ws", url)),
                },
            };
            json!({"name": backend.name, "kind": kind, "url": url, "rules": rules(backend)})
        })
        .collect()
}

/// The rules that are set, under their names in the file.
fn rules(backend: &Backend) -> Value {
    let mut rules = match &backend.kind {
        BackendKind::Http(http) => {
            json!({"allow_methods": http.allow_methods.patterns(), "allow_paths": http.allow_paths.patterns()})
        }
        BackendKind::Tunnel(tunnel) => match tunnel.allow_remote_hints.patterns() {
            [] => json!({}),
            hints => json!({"allow_remote_hints": hints.iter().map(|hint| without_secrets(hint)).collect::<Vec<_>>()}),
        },
    };
    if let Some(callers) = &backend.allow_callers {
        rules["allow_callers"] = callers.patterns().into();
    }
    if backend.require_grant {
        rules["require_grant"] = true.into();
    }
    rules
}

pub fn routes(config: &Config) -> Value {
    let routes = config.initiator.iter().flat_map(|initiator| &initiator.routes);
    routes
        .map(|route| {
            json!({
                "host": route.host.as_ref().map(|host| host.patterns().join(", ")),
                "path": route.path.as_ref().map(|path| path.patterns().join(", ")),
                "topic": route.destination.topic,
                "backend": route.destination.backend_name,
            })
        })
        .collect()
}

pub fn forwards(config: &Config) -> Value {
    let forwards = config.initiator.iter().flat_map(|initiator| &initiator.forwards);
    forwards
        .map(|forward| {
            json!({
                "listen": forward.listen.to_string(),
                "protocol": forward.protocol.name(),
                "topic": forward.destination.topic,
                "backend": forward.destination.backend_name,
            })
        })
        .collect()
}

#[derive(Default, Serialize)]
struct Traffic<'a> {
    surface: &'a str,
    backend: &'a str,
    requests: u64,
    tunnels: u64,
    failures: u64,
    request_bytes: u64,
    response_bytes: u64,
}

/// Totals for each surface and backend.
pub fn traffic(families: &[MetricFamily]) -> Value {
    let mut rows = BTreeMap::new();
    for (name, metric) in samples(families) {
        let (Some(surface), Some(backend)) = (label(metric, "surface"), label(metric, "backend")) else { continue };
        let row = rows.entry((surface, backend)).or_insert(Traffic { surface, backend, ..Traffic::default() });
        let total = match (name, label(metric, "direction")) {
            ("http_requests_total", _) => &mut row.requests,
            ("tunnels_total", _) => &mut row.tunnels,
            ("failures_total", _) => &mut row.failures,
            (_, Some("request")) => &mut row.request_bytes,
            (_, Some("response")) => &mut row.response_bytes,
            _ => continue,
        };
        *total = total.saturating_add(metric.get_counter().get_value() as u64);
    }
    json!(rows.into_values().collect::<Vec<_>>())
}

pub fn tunnels_open(families: &[MetricFamily]) -> u64 {
    let gauges = samples(families).filter(|(name, _)| *name == "tunnels_open");
    gauges.map(|(_, metric)| metric.get_gauge().get_value() as u64).sum()
}

fn samples(families: &[MetricFamily]) -> impl Iterator<Item = (&str, &Metric)> {
    families
        .iter()
        .flat_map(|family| family.get_metric().iter().map(|metric| (family.name().trim_start_matches(PREFIX), metric)))
}

fn label<'a>(metric: &'a Metric, name: &str) -> Option<&'a str> {
    metric.get_label().iter().find(|pair| pair.name() == name).map(|pair| pair.value())
}

fn text(value: &Option<impl ToString>) -> Option<String> {
    value.as_ref().map(ToString::to_string)
}

/// Without user information or a query.
fn public_url(scheme: &str, url: &HttpUrl) -> String {
    let (secure, path) = (if url.tls { "s" } else { "" }, url.path.split('?').next().unwrap_or_default());
    match &url.endpoint {
        Endpoint::Tcp(address) => format!("{scheme}{secure}://{address}{path}"),
        socket @ Endpoint::Unix(_) => socket.to_string(),
    }
}
