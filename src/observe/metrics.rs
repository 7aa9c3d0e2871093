//! The Prometheus registry. Every label is one of a fixed few, or a backend's name from today's configuration.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use prometheus::core::{Collector, MetricVec, MetricVecBuilder};
use prometheus::proto::MetricFamily;
use prometheus::{
    Counter, Gauge, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGaugeVec, Opts, Registry,
};

use super::{Cause, HttpEvent, Surface, TunnelEvent, TunnelStage, lock};
use crate::config::{BackendKind, Config, Protocol};

pub const PREFIX: &str = "proxy_sidecar_";
/// Indexed by a status's first digit. `none` is an exchange that ended before a response head.
const STATUS_CLASSES: [&str; 6] = ["none", "1xx", "2xx", "3xx", "4xx", "5xx"];
const LATENCY_BUCKETS: [f64; 16] =
    [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 60.0];
const VALID: &str = "metric names and labels are constants";

pub struct Metrics {
    config: Arc<ArcSwap<Config>>,
    registry: Registry,
    requests: IntCounterVec,
    durations: HistogramVec,
    http_bytes: IntCounterVec,
    tunnels: IntCounterVec,
    tunnels_open: IntGaugeVec,
    tunnel_bytes: IntCounterVec,
    failures: IntCounterVec,
    reloads: IntCounterVec,
    /// By surface and backend, so that a request costs one hash.
    http_series: Mutex<[foldhash::HashMap<String, HttpSeries>; Surface::ALL.len()]>,
}

struct HttpSeries {
    requests: [IntCounter; STATUS_CLASSES.len()],
    duration: Histogram,
    request_bytes: IntCounter,
    response_bytes: IntCounter,
}

impl HttpSeries {
    fn record(&self, event: &HttpEvent) {
        self.requests[event.status.map_or(0, |status| usize::from(status / 100).clamp(1, 5))].inc();
        self.duration.observe(event.elapsed.as_secs_f64());
        self.request_bytes.inc_by(event.request_bytes);
        self.response_bytes.inc_by(event.response_bytes);
    }
}

impl Metrics {
    pub fn new(config: Arc<ArcSwap<Config>>) -> Self {
        let registry = Registry::new();
        let counter = |name, help, labels: &[&str]| register(&registry, IntCounterVec::new(opts(name, help), labels));
        let by_backend = |name, help, label| counter(name, help, &["surface", "backend", label]);
        let durations = opts("http_request_duration_seconds", "Time from a request's head to its response's end.");
        let durations = HistogramOpts::from(durations).buckets(LATENCY_BUCKETS.into());
        let tunnels_open = opts("tunnels_open", "Tunnels that are open.");
        let metrics = Self {
            requests: by_backend("http_requests_total", "Finished HTTP requests.", "status"),
            durations: register(&registry, HistogramVec::new(durations, &["surface", "backend"])),
            http_bytes: by_backend("http_bytes_total", "Body bytes of finished HTTP requests.", "direction"),
            tunnels: by_backend("tunnels_total", "Tunnels that were opened.", "protocol"),
            tunnels_open: register(&registry, IntGaugeVec::new(tunnels_open, &["surface", "protocol"])),
            tunnel_bytes: by_backend("tunnel_bytes_total", "Bytes that closed tunnels carried.", "direction"),
            failures: by_backend("failures_total", "Refusals and failures.", "kind"),
            reloads: counter("config_reloads_total", "Reloads of the configuration.", &["result"]),
            http_series: Mutex::default(),
            registry,
            config,
        };
        // A rate needs the zero before the first event.
        for result in ["ok", "error"] {
            metrics.reloads.with_label_values(&[result]);
        }
        for surface in [Surface::Terminator, Surface::Initiator] {
            for protocol in [Protocol::Tcp, Protocol::Udp, Protocol::Ws] {
                metrics.tunnels_open.with_label_values(&[surface.name(), protocol.name()]);
            }
        }
        metrics
    }

    pub fn http(&self, event: &HttpEvent) {
        let (surface, backend) = (event.parties.surface, event.parties.backend);
        let known = &mut lock(&self.http_series)[surface as usize];
        if let Some(series) = known.get(backend) {
            return series.record(event);
        }
        let backend = self.label(backend);
        known.entry(backend.into()).or_insert_with(|| self.new_http_series(surface, backend)).record(event);
    }

    pub fn tunnel(&self, event: &TunnelEvent) {
        let (surface, backend) = (event.parties.surface.name(), self.label(event.parties.backend));
        let open = || self.tunnels_open.with_label_values(&[surface, event.protocol]);
        match event.stage {
            TunnelStage::Opened => {
                self.tunnels.with_label_values(&[surface, backend, event.protocol]).inc();
                open().inc();
            }
            TunnelStage::OpenFailed(_) => {}
            TunnelStage::Closed { request_bytes, response_bytes, .. } => {
                self.tunnel_bytes.with_label_values(&[surface, backend, "request"]).inc_by(request_bytes);
                self.tunnel_bytes.with_label_values(&[surface, backend, "response"]).inc_by(response_bytes);
                open().dec();
            }
        }
    }

    pub fn failure(&self, surface: Surface, backend: &str, cause: Cause) {
        self.failures.with_label_values(&[surface.name(), self.label(backend), cause.kind]).inc();
    }

    pub fn reloaded(&self, ok: bool) {
        self.reloads.with_label_values(&[if ok { "ok" } else { "error" }]).inc();
        self.follow_config();
    }

    pub fn gather(&self) -> Vec<MetricFamily> {
        self.follow_config();
        self.registry.gather()
    }

    /// Work that outlives its backend is counted under no backend.
    fn label<'a>(&self, backend: &'a str) -> &'a str {
        if backend_names(&self.config.load()).any(|name| name == backend) { backend } else { "" }
    }

    fn new_http_series(&self, surface: Surface, backend: &str) -> HttpSeries {
        let surface = surface.name();
        HttpSeries {
            requests: STATUS_CLASSES.map(|class| self.requests.with_label_values(&[surface, backend, class])),
            duration: self.durations.with_label_values(&[surface, backend]),
            request_bytes: self.http_bytes.with_label_values(&[surface, backend, "request"]),
            response_bytes: self.http_bytes.with_label_values(&[surface, backend, "response"]),
        }
    }

    /// Forgets the series of backends that are gone, and starts those of new ones at zero.
    fn follow_config(&self) {
        let (config, mut series) = (self.config.load(), lock(&self.http_series));
        let current: foldhash::HashSet<&str> = backend_names(&config).chain([""]).collect();
        series.iter_mut().for_each(|known| known.retain(|backend, _| current.contains(backend.as_str())));
        for counters in [&self.requests, &self.http_bytes, &self.tunnels, &self.tunnel_bytes, &self.failures] {
            retain_backends(counters, &current);
        }
        retain_backends(&self.durations, &current);

        let backends = config.terminator.iter().flat_map(|terminator| &terminator.backends);
        let served = backends.filter(|backend| matches!(backend.kind, BackendKind::Http(_)));
        let routes = config.initiator.iter().flat_map(|initiator| &initiator.routes);
        let called = routes.map(|route| (Surface::Initiator, &route.destination.backend_name));
        for (surface, backend) in served.map(|backend| (Surface::Terminator, &backend.name)).chain(called) {
            series[surface as usize].entry(backend.clone()).or_insert_with(|| self.new_http_series(surface, backend));
        }
    }
}

/// A value that is read at the time of a scrape. As Prometheus has it, a name that ends in `_total` is a counter's.
pub fn reading(opts: Opts, value: f64) -> Vec<MetricFamily> {
    if opts.name.ends_with("_total") {
        let counter = Counter::with_opts(opts).expect(VALID);
        counter.inc_by(value);
        counter.collect()
    } else {
        let gauge = Gauge::with_opts(opts).expect(VALID);
        gauge.set(value);
        gauge.collect()
    }
}

pub fn opts(name: &str, help: &str) -> Opts {
    Opts::new(format!("{PREFIX}{name}"), help)
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: prometheus::Result<C>) -> C {
    let collector = collector.expect(VALID);
    registry.register(Box::new(collector.clone())).expect(VALID);
    collector
}

fn backend_names(config: &Config) -> impl Iterator<Item = &str> {
    let served = config.terminator.iter().flat_map(|terminator| &terminator.backends).map(|backend| &backend.name);
    let destinations = config.initiator.iter().flat_map(|initiator| {
        let routes = initiator.routes.iter().map(|route| &route.destination);
        routes.chain(initiator.forwards.iter().map(|forward| &forward.destination))
    });
    served.chain(destinations.map(|destination| &destination.backend_name)).map(String::as_str)
}

fn retain_backends<T: MetricVecBuilder>(series: &MetricVec<T>, current: &foldhash::HashSet<&str>) {
    for metric in series.collect().iter().flat_map(MetricFamily::get_metric) {
        let labels: HashMap<_, _> = metric.get_label().iter().map(|pair| (pair.name(), pair.value())).collect();
        if labels.get("backend").is_some_and(|backend| !current.contains(backend)) {
            // It fails only if the series is gone already.
            let _ = series.remove(&labels);
        }
    }
}
