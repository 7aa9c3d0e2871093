//! What each surface has done for each backend. A backend that has not been used costs nothing here.

use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;

use super::events::{HttpEvent, Surface, TunnelEvent, TunnelStage};
use crate::config::{Config, Route};
use crate::limits::lock;

/// Indexed by a status's first digit. `none` is an exchange that ended before a response head.
pub const STATUS_CLASSES: [&str; 6] = ["none", "1xx", "2xx", "3xx", "4xx", "5xx"];
pub const LATENCY_BUCKETS: [f64; 16] =
    [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 60.0];
/// A rate needs the zero before the first event. Backends after this many are shown from their first use.
const MAX_SHOWN_UNUSED: usize = 1000;

#[derive(Clone, Default)]
pub struct Counts {
    pub http: Option<HttpCounts>,
    /// By protocol.
    pub tunnels: Tally,
    /// Of the tunnels that have closed.
    pub tunnel_bytes: Option<ByteCounts>,
    /// By kind.
    pub failures: Tally,
}

#[derive(Clone, Default)]
pub struct HttpCounts {
    pub by_status: [u64; STATUS_CLASSES.len()],
    /// Each request is in the first bucket that holds it, or in none.
    pub by_latency: [u64; LATENCY_BUCKETS.len()],
    pub seconds: f64,
    pub bytes: ByteCounts,
}

#[derive(Clone, Copy, Default)]
pub struct ByteCounts {
    pub request: u64,
    pub response: u64,
}

impl ByteCounts {
    pub fn add(&mut self, request: u64, response: u64) {
        self.request = self.request.saturating_add(request);
        self.response = self.response.saturating_add(response);
    }
}

/// Counts for a few fixed names.
#[derive(Clone, Default)]
pub struct Tally(pub Vec<(&'static str, u64)>);

impl Tally {
    fn add(&mut self, name: &'static str) {
        match self.0.iter_mut().find(|(known, _)| *known == name) {
            Some((_, count)) => *count += 1,
            None => self.0.push((name, 1)),
        }
    }

    pub fn total(&self) -> u64 {
        self.0.iter().map(|(_, count)| count).sum()
    }
}

pub struct Row {
    pub surface: Surface,
    pub backend: Arc<str>,
    pub counts: Counts,
}

/// For each surface, by the backend's name.
type Tables = [foldhash::HashMap<Arc<str>, Counts>; Surface::ALL.len()];

pub struct Traffic {
    config: Arc<ArcSwap<Config>>,
    tables: Mutex<Tables>,
}

impl Traffic {
    pub fn new(config: Arc<ArcSwap<Config>>) -> Self {
        Self { config, tables: Mutex::default() }
    }

    pub fn http(&self, event: &HttpEvent) {
        let seconds = event.elapsed.as_secs_f64();
        self.count(event.parties.surface, event.parties.backend, |counts| {
            let http = counts.http.get_or_insert_default();
            http.by_status[event.status.map_or(0, |status| usize::from(status / 100).clamp(1, 5))] += 1;
            if let Some(bucket) = LATENCY_BUCKETS.iter().position(|&bound| seconds <= bound) {
                http.by_latency[bucket] += 1;
            }
            http.seconds += seconds;
            http.bytes.add(event.request_bytes, event.response_bytes);
        });
    }

    pub fn tunnel(&self, event: &TunnelEvent) {
        self.count(event.parties.surface, event.parties.backend, |counts| match event.stage {
            TunnelStage::Opened => counts.tunnels.add(event.protocol),
            TunnelStage::OpenFailed(_) => {}
            TunnelStage::Closed { request_bytes, response_bytes, .. } => {
                counts.tunnel_bytes.get_or_insert_default().add(request_bytes, response_bytes);
            }
        });
    }

    pub fn failure(&self, surface: Surface, backend: &str, kind: &'static str) {
        self.count(surface, backend, |counts| counts.failures.add(kind));
    }

    /// Work that outlives its backend is counted under no backend.
    fn count(&self, surface: Surface, backend: &str, change: impl FnOnce(&mut Counts)) {
        let table = &mut lock(&self.tables)[surface as usize];
        if let Some(counts) = table.get_mut(backend) {
            return change(counts);
        }
        let config = self.config.load();
        let is_known = is_served(&config, backend) || called(&config).any(|name| name == backend);
        change(table.entry(if is_known { backend } else { "" }.into()).or_default());
    }

    pub fn forget_removed_backends(&self) {
        let config = self.config.load();
        let called: foldhash::HashSet<&str> = called(&config).chain([""]).collect();
        for table in lock(&self.tables).iter_mut() {
            table.retain(|backend, _| is_served(&config, backend) || called.contains(&**backend));
        }
    }

    /// In order of surface and backend.
    pub fn rows(&self) -> Vec<Row> {
        let mut tables = lock(&self.tables).clone();
        let config = self.config.load_full();
        let backends = config.terminator.iter().flat_map(|terminator| &terminator.backends);
        let served =
            backends.filter(|backend| backend.protocol().is_none()).map(|backend| (Surface::Terminator, &backend.name));
        let routed = routes(&config).map(|(surface, route)| (surface, &route.destination.backend_name));
        for (surface, backend) in served.take(MAX_SHOWN_UNUSED).chain(routed.take(MAX_SHOWN_UNUSED)) {
            tables[surface as usize].entry(backend.as_str().into()).or_default().http.get_or_insert_default();
        }
        if config.embedded_gateway.is_some() {
            tables[Surface::Gateway as usize].entry("".into()).or_default().http.get_or_insert_default();
        }
        let mut rows = Vec::new();
        for (surface, table) in Surface::ALL.into_iter().zip(tables) {
            rows.extend(table.into_iter().map(|(backend, counts)| Row { surface, backend, counts }));
        }
        rows.sort_by_cached_key(|row| (row.surface.name(), row.backend.clone()));
        rows
    }
}

fn is_served(config: &Config, backend: &str) -> bool {
    config.terminator.as_ref().is_some_and(|terminator| terminator.backends.named(backend).is_some())
}

fn routes(config: &Config) -> impl Iterator<Item = (Surface, &Route)> {
    let of_initiator = config.initiator.iter().flat_map(|initiator| &initiator.routes);
    let of_portal = config.portal.iter().flat_map(|portal| &portal.routes);
    of_initiator.map(|route| (Surface::Initiator, route)).chain(of_portal.map(|route| (Surface::Portal, route)))
}

/// The backends that routes and forwards ask for.
fn called(config: &Config) -> impl Iterator<Item = &str> {
    let forwards = config.initiator.iter().flat_map(|initiator| &initiator.forwards);
    let destinations =
        routes(config).map(|(_, route)| &route.destination).chain(forwards.map(|forward| &forward.destination));
    destinations.map(|destination| destination.backend_name.as_str())
}
