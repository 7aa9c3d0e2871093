//! Where the rest of the process reports what it does.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use arc_swap::ArcSwap;
use prometheus::TextEncoder;
use serde_json::{Value, json};
use tracing::Level;

use super::audit::Audit;
use super::metrics::{Metrics, opts, reading};
use super::record::{Record, log_record};
use super::refusals::Refusals;
use super::{AuditFile, Cause, HttpEvent, Levels, LinkState, Surface, TunnelEvent, TunnelStage};
use super::{lock, logs, process, status, timestamp};
use crate::config::Config;

const VERSION: &str = env!("CARGO_PKG_VERSION");

type Source<T> = Box<dyn Fn() -> T + Send + Sync>;

pub struct Observer {
    config: Arc<ArcSwap<Config>>,
    started: Instant,
    metrics: Metrics,
    audit: Arc<Audit>,
    refusals: Refusals,
    state: Mutex<State>,
    levels: ArcSwap<Source<Levels>>,
    nodes: ArcSwap<Source<Value>>,
}

#[derive(Clone, Default)]
struct State {
    /// `None` while the process starts.
    link: Option<LinkState>,
    connections: u64,
    /// The topic of the latest session, which is known even if the configuration names none.
    identity: Option<String>,
    draining: bool,
    /// The backends whose health check fails, and why.
    unhealthy: BTreeMap<String, String>,
    last_reload: Option<(SystemTime, Result<(), String>)>,
}

impl State {
    fn reconnects(&self) -> u64 {
        self.connections.saturating_sub(1)
    }

    fn missing(&self) -> Vec<String> {
        let link = match &self.link {
            None => Some("still starting: there is no gateway link yet".into()),
            Some(LinkState::Down { reason }) => Some(format!("the gateway link is down: {reason}")),
            Some(LinkState::Unused | LinkState::Up { .. }) => None,
        };
        let backends =
            self.unhealthy.iter().map(|(name, why)| format!("backend {name:?} fails its health check: {why}"));
        self.draining.then(|| "draining before it exits".into()).into_iter().chain(link).chain(backends).collect()
    }
}

impl Observer {
    pub fn new(config: Arc<ArcSwap<Config>>) -> Arc<Self> {
        Arc::new(Self {
            metrics: Metrics::new(config.clone()),
            config,
            started: Instant::now(),
            audit: Arc::new(Audit::new()),
            refusals: Refusals::default(),
            state: Mutex::default(),
            levels: ArcSwap::from_pointee(Box::new(Levels::default)),
            nodes: ArcSwap::from_pointee(Box::new(|| json!([]))),
        })
    }

    pub fn http(&self, event: &HttpEvent) {
        self.metrics.http(event);
        self.audit.http(event);
        if let Some(cause) = event.failure.filter(Cause::is_refusal) {
            self.metrics.failure(event.parties.surface, event.parties.backend, cause);
            self.refusals.add("request failed", &Record::http(event));
        } else if tracing::enabled!(Level::DEBUG) {
            log_record!(debug, &Record::http(event), "request ended");
        }
    }

    pub fn tunnel(&self, event: &TunnelEvent) {
        self.metrics.tunnel(event);
        self.audit.tunnel(event);
        let (what, failure) = match event.stage {
            TunnelStage::Opened => ("tunnel opened", None),
            TunnelStage::OpenFailed(cause) => ("tunnel not opened", Some(cause)),
            TunnelStage::Closed { failure, .. } => ("tunnel closed", failure),
        };
        if let Some(cause) = failure.filter(Cause::is_refusal) {
            self.metrics.failure(event.parties.surface, event.parties.backend, cause);
            self.refusals.add(what, &Record::tunnel(event));
        } else if tracing::enabled!(Level::DEBUG) {
            log_record!(debug, &Record::tunnel(event), "{what}");
        }
    }

    /// For what is neither a request nor a tunnel, such as a sandbox's frame or a client's credentials.
    pub fn refusal(&self, surface: Surface, caller: &str, cause: Cause) {
        if cause.is_refusal() {
            self.metrics.failure(surface, "", cause);
            self.refusals.add("refused", &Record::refusal(surface, caller, cause));
        }
    }

    pub fn set_link(&self, link: LinkState) {
        let mut state = lock(&self.state);
        if let LinkState::Up { topic, .. } = &link {
            state.connections += u64::from(!matches!(state.link, Some(LinkState::Up { .. })));
            state.identity = Some(topic.clone());
        }
        state.link = Some(link);
    }

    /// The outcome of a backend's latest health check. Its log line is the caller's to write.
    pub fn set_backend_health(&self, backend: &str, health: Result<(), &str>) {
        let mut state = lock(&self.state);
        match health {
            Err(why) if self.is_checked(backend) => state.unhealthy.insert(backend.to_owned(), why.to_owned()),
            _ => state.unhealthy.remove(backend),
        };
    }

    fn is_checked(&self, backend: &str) -> bool {
        let config = self.config.load();
        let named = config.terminator.as_ref().and_then(|terminator| terminator.backends.named(backend));
        named.is_some_and(|backend| backend.health_check.is_some())
    }

    pub fn set_draining(&self) {
        lock(&self.state).draining = true;
    }

    /// Counts a reload and shows it in the status. Its log line is the caller's to write.
    pub fn reloaded(&self, result: Result<(), &str>) {
        self.metrics.reloaded(result.is_ok());
        let mut state = lock(&self.state);
        state.unhealthy.retain(|backend, _| self.is_checked(backend));
        state.last_reload = Some((SystemTime::now(), result.map_err(String::from)));
    }

    pub fn sample_with(&self, levels: Source<Levels>) {
        self.levels.store(Arc::new(levels));
    }

    /// `nodes` gives a JSON list with an object for each enrolled node.
    pub fn nodes_with(&self, nodes: Source<Value>) {
        self.nodes.store(Arc::new(nodes));
    }

    pub fn set_audit(&self, file: Option<AuditFile>) {
        self.audit.set_file(file);
    }

    /// Waits, for a few seconds at most, until queued audit and log lines are written.
    pub async fn flush(&self) {
        let audit = self.audit.clone();
        let flushed = tokio::task::spawn_blocking(move || {
            audit.flush();
            logs::flush();
        });
        // It fails only when the runtime is already shutting down.
        let _ = flushed.await;
    }

    /// What keeps the process from being ready.
    pub(super) fn missing(&self) -> Vec<String> {
        lock(&self.state).missing()
    }

    pub(super) fn metrics_text(&self) -> prometheus::Result<String> {
        let (state, levels) = (lock(&self.state).clone(), self.levels.load()());
        let count = |count: u64| Some(count as f64);
        let size = |size: usize| Some(size as f64);
        let connected = matches!(state.link, Some(LinkState::Up { .. }));
        let expiry = levels.certificate_expiry.map(|at| at.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs());
        let log_lines_lost = logs::dropped_lines() + self.refusals.suppressed_lines();
        #[rustfmt::skip]
        let readings = [
            ("ready", "Whether /readyz answers 200.", count(state.missing().is_empty().into())),
            ("gateway_connected", "Whether the gateway link is up.", count(connected.into())),
            ("gateway_reconnects_total", "Times that the gateway link came back.", count(state.reconnects())),
            ("gateway_sessions", "Clients of the embedded gateway.", size(levels.gateway_sessions)),
            ("http_requests_open", "HTTP requests in progress.", size(levels.requests_open)),
            ("relay_sandboxes", "Sandboxes attached to the relay.", size(levels.sandboxes)),
            ("buffered_bytes", "Bytes held for others.", size(levels.buffered_bytes)),
            ("buffer_limit_bytes", "The ceiling on bytes held for others.", size(self.config.load().limits.buffer_bytes)),
            ("frames_resent_total", "Frames sent again after a loss.", count(levels.frames_resent)),
            ("tunnels_resumed_total", "Tunnels that outlived a reconnect.", count(levels.tunnels_resumed)),
            ("certificate_expiry_timestamp_seconds", "When the client certificate expires.", expiry.and_then(count)),
            ("audit_dropped_total", "Audit lines that could not be written.", count(self.audit.dropped_lines())),
            ("log_dropped_total", "Log lines suppressed in a flood or not written.", count(log_lines_lost)),
            ("uptime_seconds", "Time since the process started.", Some(self.started.elapsed().as_secs_f64())),
            ("process_cpu_seconds_total", "Processor time used.", Some(process::cpu_seconds())),
            ("process_resident_memory_bytes", "Resident memory.", process::resident_bytes()),
            ("process_open_fds", "Open file descriptors.", process::open_descriptors()),
            ("process_max_fds", "The limit on open file descriptors.", process::max_descriptors()),
        ];
        let mut families = self.metrics.gather();
        families.extend(reading(opts("build_info", "The running version.").const_label("version", VERSION), 1.0));
        for (name, help, value) in readings {
            families.extend(value.into_iter().flat_map(|value| reading(opts(name, help), value)));
        }
        TextEncoder::new().encode_to_string(&families)
    }

    pub(super) fn status(&self) -> Value {
        let (config, state, levels) = (self.config.load(), lock(&self.state).clone(), self.levels.load()());
        let (families, missing) = (self.metrics.gather(), state.missing());
        let configured = || config.service.as_ref().map(|service| service.topic());
        let last_reload = state.last_reload.as_ref().map(
            |(time, result)| json!({"time": timestamp(*time), "ok": result.is_ok(), "error": result.as_ref().err()}),
        );
        json!({
            "version": VERSION,
            "uptime_seconds": self.started.elapsed().as_secs_f64(),
            "identity": state.identity.clone().or_else(configured),
            "ready": missing.is_empty(),
            "missing": missing,
            "draining": state.draining,
            "link": status::link(state.link.as_ref(), state.reconnects()),
            "last_reload": last_reload,
            "certificate_expiry": levels.certificate_expiry.map(timestamp),
            "load": {
                "requests_open": levels.requests_open,
                "tunnels_open": status::tunnels_open(&families),
                "sandboxes": levels.sandboxes,
                "gateway_sessions": levels.gateway_sessions,
                "buffered_bytes": levels.buffered_bytes,
                "buffer_limit_bytes": config.limits.buffer_bytes,
            },
            "surfaces": status::surfaces(&config),
            "backends": status::backends(&config),
            "routes": status::routes(&config),
            "forwards": status::forwards(&config),
            "traffic": status::traffic(&families),
            "refusals": self.refusals.recent(),
            "fleet": self.nodes.load()(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::Parties;
    use super::super::testing::{DENIED, TRACE_ID, link_up, logged, observer, request, serving, tunnel};
    use super::*;

    /// The sum of the series of `name` whose labels contain `labels`.
    fn metric(observer: &Observer, name: &str, labels: &str) -> f64 {
        let (text, name) = (observer.metrics_text().unwrap(), format!("proxy_sidecar_{name}"));
        let samples = text.lines().filter_map(|line| line.strip_prefix(&name)?.rsplit_once(' '));
        let values: Vec<f64> = samples
            .filter(|(rest, _)| (rest.is_empty() || rest.starts_with('{')) && rest.contains(labels))
            .map(|(_, value)| value.parse().unwrap())
            .collect();
        assert!(!values.is_empty(), "no {name} with {labels} in {text}");
        values.iter().sum()
    }

    #[test]
    fn requests_and_tunnels_are_counted() {
        let observer = observer();
        assert_eq!((metric(&observer, "http_requests_total", ""), metric(&observer, "tunnels_open", "")), (0.0, 0.0));
        for status in [200, 204, 999] {
            observer.http(&HttpEvent { status: Some(status), ..request() });
        }
        observer.tunnel(&tunnel(TunnelStage::Opened));
        observer.tunnel(&tunnel(TunnelStage::Opened));
        observer.tunnel(&tunnel(TunnelStage::OpenFailed(DENIED)));
        observer.tunnel(&tunnel(TunnelStage::Closed { request_bytes: 5, response_bytes: 6, failure: None }));

        assert_eq!(metric(&observer, "http_requests_total", r#"backend="api",status="2xx""#), 2.0);
        assert_eq!(metric(&observer, "http_requests_total", "5xx"), 1.0);
        assert_eq!(metric(&observer, "http_request_duration_seconds_bucket", r#"le="0.0025""#), 3.0);
        assert_eq!(metric(&observer, "tunnels_open", ""), 1.0);
        assert_eq!(metric(&observer, "failures_total", "ACL_DENIED"), 1.0);
        let traffic = json!([{
            "surface": "terminator", "backend": "api", "requests": 3, "tunnels": 2, "failures": 1,
            "request_bytes": 14, "response_bytes": 42,
        }]);
        assert_eq!(observer.status()["traffic"], traffic);
    }

    #[test]
    fn labels_stay_bounded_while_backends_come_and_go() {
        let observer = observer();
        let use_backend = |backend: &str| {
            let parties = Parties { backend, ..request().parties };
            observer.http(&HttpEvent { parties, failure: Some(DENIED), ..request() });
            observer.tunnel(&TunnelEvent { parties, ..tunnel(TunnelStage::Opened) });
        };
        let series_after = |round: usize| {
            observer.config.store(Arc::new(serving(&["api", &format!("b{round}")])));
            observer.reloaded(Ok(()));
            [&format!("b{round}"), &format!("unknown{round}"), "api"].into_iter().for_each(use_backend);
            observer.metrics_text().unwrap().lines().count()
        };
        let first = series_after(0);
        assert!((1..20).all(|round| series_after(round) == first));
        assert_eq!(metric(&observer, "http_requests_total", r#"backend="api""#), 20.0);
        assert_eq!(metric(&observer, "http_requests_total", r#"backend="""#), 20.0);
        assert_eq!(metric(&observer, "config_reloads_total", "ok"), 20.0);
    }

    #[test]
    fn a_refusal_is_one_line_and_a_cancelled_request_is_none() {
        let observer = observer();
        let lines = logged(|_| {
            observer.http(&request());
            observer.http(&HttpEvent { failure: Some(Cause { kind: "CANCELLED", reason: "gone" }), ..request() });
            observer.http(&HttpEvent { status: None, failure: Some(DENIED), ..request() });
        });
        let [line] = &lines[..] else { panic!("{lines:?}") };
        let line: Value = serde_json::from_str(line).unwrap();
        assert_eq!([&line["reason"], &line["trace_id"], &line["path"]], [DENIED.reason, TRACE_ID, "/v1/items"]);
        assert_eq!(observer.status()["refusals"].as_array().unwrap().len(), 1);
    }

    #[test]
    fn the_link_and_the_levels_are_metrics() {
        let observer = observer();
        for link in [link_up(), link_up(), LinkState::Down { reason: "reset".into() }, link_up()] {
            observer.set_link(link);
        }
        let certificate_expiry = Some(UNIX_EPOCH + std::time::Duration::from_secs(1 << 40));
        observer.sample_with(Box::new(move || Levels { buffered_bytes: 9, certificate_expiry, ..Levels::default() }));
        assert_eq!(metric(&observer, "gateway_connected", ""), 1.0);
        assert_eq!(metric(&observer, "gateway_reconnects_total", ""), 1.0);
        assert_eq!(metric(&observer, "buffered_bytes", ""), 9.0);
        assert_eq!(metric(&observer, "certificate_expiry_timestamp_seconds", ""), (1u64 << 40) as f64);
        assert_eq!(observer.status()["certificate_expiry"], "9999-12-31T23:59:59.000Z");
    }
}
