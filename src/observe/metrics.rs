//! `/metrics`. Every label is one of a fixed few, or a backend's name from today's configuration.

use std::time::UNIX_EPOCH;

use prometheus::core::Collector;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};

use super::events::{LinkState, Surface, TunnelEvent, TunnelStage};
use super::process;
use super::snapshot::{Snapshot, VERSION};
use super::traffic::{ByteCounts, Counts, HttpCounts, LATENCY_BUCKETS, Row, STATUS_CLASSES};
use crate::config::Protocol;

const PREFIX: &str = "proxy_sidecar_";
const VALID: &str = "metric names and labels are constants";

/// The metrics that are not kept for each backend.
pub struct Metrics {
    registry: Registry,
    tunnels_open: IntGaugeVec,
    reloads: IntCounterVec,
    jobs: IntCounterVec,
}

impl Metrics {
    pub fn new() -> Self {
        let opts = |name: &str, help: &str| Opts::new(format!("{PREFIX}{name}"), help);
        let tunnels_open =
            IntGaugeVec::new(opts("tunnels_open", "Tunnels that are open."), &["surface", "protocol"]).expect(VALID);
        let reloads = IntCounterVec::new(opts("config_reloads_total", "Reloads of the configuration."), &["result"])
            .expect(VALID);
        let jobs = IntCounterVec::new(opts("jobs_total", "Jobs that have ended."), &["state"]).expect(VALID);
        // A rate needs the zero before the first event.
        for result in ["ok", "error"] {
            reloads.with_label_values(&[result]);
        }
        for surface in [Surface::Terminator, Surface::Initiator] {
            for protocol in [Protocol::Tcp, Protocol::Udp, Protocol::Ws] {
                tunnels_open.with_label_values(&[surface.name(), protocol.name()]);
            }
        }
        let registry = Registry::new();
        registry.register(Box::new(tunnels_open.clone())).expect(VALID);
        registry.register(Box::new(reloads.clone())).expect(VALID);
        registry.register(Box::new(jobs.clone())).expect(VALID);
        Self { registry, tunnels_open, reloads, jobs }
    }

    pub fn tunnel(&self, event: &TunnelEvent) {
        let open = || self.tunnels_open.with_label_values(&[event.parties.surface.name(), event.protocol]);
        match event.stage {
            TunnelStage::Opened => open().inc(),
            TunnelStage::OpenFailed(_) => {}
            TunnelStage::Closed { .. } => open().dec(),
        }
    }

    /// For each surface.
    pub fn tunnels_open(&self) -> impl Iterator<Item = u64> {
        let families = self.tunnels_open.collect();
        Surface::ALL.into_iter().map(move |surface| {
            let series = families.iter().flat_map(MetricFamily::get_metric);
            let own = series.filter(|metric| metric.get_label().iter().any(|label| label.value() == surface.name()));
            own.map(|metric| metric.get_gauge().get_value() as u64).sum()
        })
    }

    pub fn job_ended(&self, state: &'static str) {
        self.jobs.with_label_values(&[state]).inc();
    }

    pub fn reloaded(&self, ok: bool) {
        self.reloads.with_label_values(&[if ok { "ok" } else { "error" }]).inc();
    }

    pub fn text(&self, snapshot: &Snapshot) -> prometheus::Result<String> {
        let mut text = String::new();
        // One family at a time, since each is large where thousands of backends are in use.
        let families = by_backend(&snapshot.traffic).chain(self.registry.gather()).chain(readings(snapshot));
        for family in families.filter(|family| !family.get_metric().is_empty()) {
            TextEncoder::new().encode_utf8(&[family], &mut text)?;
        }
        Ok(text)
    }
}

/// A backend's counts in one family, each with its value of that family's own label.
type Samples = fn(&Counts) -> Vec<(&'static str, u64)>;

fn by_backend(rows: &[Row]) -> impl Iterator<Item = MetricFamily> {
    let counters: [(&str, &str, &str, Samples); 5] = [
        ("http_requests_total", "Finished HTTP requests.", "status", |counts| {
            counts.http.iter().flat_map(|http| STATUS_CLASSES.into_iter().zip(http.by_status)).collect()
        }),
        ("http_bytes_total", "Body bytes of finished HTTP requests.", "direction", |counts| {
            counts.http.iter().flat_map(|http| by_direction(http.bytes)).collect()
        }),
        ("tunnels_total", "Tunnels that were opened.", "protocol", |counts| counts.tunnels.0.clone()),
        ("tunnel_bytes_total", "Bytes that closed tunnels carried.", "direction", |counts| {
            counts.tunnel_bytes.into_iter().flat_map(by_direction).collect()
        }),
        ("failures_total", "Refusals and failures.", "kind", |counts| counts.failures.0.clone()),
    ];
    let counters = counters.into_iter().map(move |(name, help, label, samples)| {
        let mut metrics = Vec::new();
        for row in rows {
            for (value, count) in samples(&row.counts) {
                let labels = [("backend", &*row.backend), ("surface", row.surface.name()), (label, value)];
                metrics.push(sample(&labels, MetricType::COUNTER, count as f64));
            }
        }
        family(name, help, MetricType::COUNTER, metrics)
    });
    counters.chain(std::iter::once_with(move || {
        let metrics = rows.iter().filter_map(|row| Some(latency(row, row.counts.http.as_ref()?))).collect();
        let help = "Time from a request's head to its response's end.";
        family("http_request_duration_seconds", help, MetricType::HISTOGRAM, metrics)
    }))
}

fn by_direction(bytes: ByteCounts) -> [(&'static str, u64); 2] {
    [("request", bytes.request), ("response", bytes.response)]
}

fn latency(row: &Row, http: &HttpCounts) -> Metric {
    let mut buckets = Vec::new();
    let mut so_far = 0;
    for (bound, count) in LATENCY_BUCKETS.into_iter().zip(http.by_latency) {
        so_far += count;
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(bound);
        bucket.set_cumulative_count(so_far);
        buckets.push(bucket);
    }
    let mut histogram = proto::Histogram::default();
    histogram.set_bucket(buckets);
    histogram.set_sample_count(http.by_status.iter().sum());
    histogram.set_sample_sum(http.seconds);
    let mut metric = labelled(&[("backend", &row.backend), ("surface", row.surface.name())]);
    metric.set_histogram(histogram);
    metric
}

/// The values that are read at the time of a scrape.
fn readings(snapshot: &Snapshot) -> Vec<MetricFamily> {
    let Snapshot { config, state, levels, .. } = snapshot;
    let count = |count: u64| Some(count as f64);
    let size = |size: usize| Some(size as f64);
    let connected = matches!(state.link, Some(LinkState::Up { .. }));
    let expiry = levels.certificate_expiry.map(|at| at.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs());
    #[rustfmt::skip]
    let readings = [
        ("ready", "Whether /readyz answers 200.", count(state.missing().is_empty().into())),
        ("gateway_connected", "Whether the gateway link is up.", count(connected.into())),
        ("gateway_reconnects_total", "Times that the gateway link came back.", count(state.reconnects())),
        ("gateway_sessions", "Clients of the embedded gateway.", size(levels.gateway_sessions)),
        ("http_requests_open", "HTTP requests in progress.", size(levels.requests_open)),
        ("relay_sandboxes", "Sandboxes attached to the relay.", size(levels.sandboxes)),
        ("jobs_running", "Jobs that run or are paused.", levels.jobs_running.and_then(size)),
        ("buffered_bytes", "Bytes held for others.", size(levels.buffered_bytes)),
        ("buffer_limit_bytes", "The ceiling on bytes held for others.", size(config.limits.buffer_bytes)),
        ("frames_resent_total", "Frames sent again after a loss.", count(levels.frames_resent)),
        ("tunnels_resumed_total", "Tunnels that outlived a reconnect.", count(levels.tunnels_resumed)),
        ("certificate_expiry_timestamp_seconds", "When the client certificate expires.", expiry.and_then(count)),
        ("audit_dropped_total", "Audit lines that could not be written.", count(snapshot.audit_lines_lost)),
        ("log_dropped_total", "Log lines suppressed in a flood or not written.", count(snapshot.log_lines_lost)),
        ("uptime_seconds", "Time since the process started.", Some(snapshot.uptime.as_secs_f64())),
        ("process_cpu_seconds_total", "Processor time used.", Some(process::cpu_seconds())),
        ("process_resident_memory_bytes", "Resident memory.", process::resident_bytes()),
        ("process_open_fds", "Open file descriptors.", process::open_descriptors()),
        ("process_max_fds", "The limit on open file descriptors.", process::max_descriptors()),
    ];
    let version = sample(&[("version", VERSION)], MetricType::GAUGE, 1.0);
    let mut families = vec![
        family("build_info", "The running version.", MetricType::GAUGE, vec![version]),
        health(snapshot),
        nodes(snapshot),
    ];
    for (name, help, value) in readings {
        // As Prometheus has it, a name that ends in `_total` is a counter's.
        let kind = if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE };
        families.extend(value.map(|value| family(name, help, kind, vec![sample(&[], kind, value)])));
    }
    families
}

fn nodes(snapshot: &Snapshot) -> MetricFamily {
    let states = snapshot.levels.nodes.iter();
    let samples = states.map(|(state, count)| sample(&[("state", state)], MetricType::GAUGE, *count as f64));
    family("nodes", "Enrolled nodes.", MetricType::GAUGE, samples.collect())
}

fn health(snapshot: &Snapshot) -> MetricFamily {
    let checked = snapshot.backends().iter().filter_map(|backend| {
        Some(sample(&[("backend", &backend.name)], MetricType::GAUGE, snapshot.is_healthy(backend)?.into()))
    });
    family("backend_healthy", "Whether a backend passes its health check.", MetricType::GAUGE, checked.collect())
}

fn family(name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(format!("{PREFIX}{name}"));
    family.set_help(help.into());
    family.set_field_type(kind);
    family.set_metric(metrics);
    family
}

fn sample(labels: &[(&str, &str)], kind: MetricType, value: f64) -> Metric {
    let mut metric = labelled(labels);
    if kind == MetricType::COUNTER {
        let mut counter = proto::Counter::default();
        counter.set_value(value);
        metric.set_counter(counter);
    } else {
        let mut gauge = proto::Gauge::default();
        gauge.set_value(value);
        metric.set_gauge(gauge);
    }
    metric
}

fn labelled(labels: &[(&str, &str)]) -> Metric {
    let mut pairs = Vec::with_capacity(labels.len());
    for &(name, value) in labels {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value.into());
        pairs.push(pair);
    }
    pairs.sort();
    Metric::from_label(pairs)
}
