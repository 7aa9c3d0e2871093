//! Where the rest of the process reports what it does.

use std::sync::{Arc, Mutex};
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use tracing::Level;

use super::audit::{Audit, AuditFile};
use super::escape::printable_json;
use super::logs;
use super::metrics::Metrics;
use super::orders::{OrderEvent, OrderRecord, OrderStage};
use super::record::{Record, log_record};
use super::refusals::Refusals;
use super::reports::Reports;
use super::snapshot::Snapshot;
use super::state::State;
use super::status::{Overview, Status, StatusQuery};
use super::traffic::Traffic;
use super::{Cause, HttpEvent, Levels, LinkState, Parties, Person, SessionStage, Surface, TunnelEvent, TunnelStage};
use crate::background;
use crate::config::Config;
use crate::limits::{Capacity, Lobby, lock};

/// One more takes the place of the one that has been quiet longest, so that a probe always gets in.
const MAX_ADMIN_CONNECTIONS: usize = 64;

type Source<T> = Box<dyn Fn() -> T + Send + Sync>;
type OverviewSource = Box<dyn Fn(&StatusQuery) -> Overview + Send + Sync>;

pub struct Observer {
    pub(super) config: Arc<ArcSwap<Config>>,
    started: Instant,
    metrics: Metrics,
    traffic: Traffic,
    audit: Arc<Audit>,
    refusals: Refusals,
    pub(super) reports: Reports,
    pub(super) admin_lobby: Arc<Lobby>,
    state: Mutex<State>,
    levels: ArcSwap<Source<Levels>>,
    overview: ArcSwap<OverviewSource>,
}

impl Observer {
    pub fn new(config: Arc<ArcSwap<Config>>) -> Arc<Self> {
        Arc::new(Self {
            metrics: Metrics::new(),
            traffic: Traffic::new(config.clone()),
            config,
            started: Instant::now(),
            audit: Arc::new(Audit::new()),
            refusals: Refusals::default(),
            reports: Reports::new(),
            admin_lobby: Lobby::new(Capacity { seats: MAX_ADMIN_CONNECTIONS, bytes: usize::MAX }),
            state: Mutex::default(),
            levels: ArcSwap::from_pointee(Box::new(Levels::default)),
            overview: ArcSwap::from_pointee(Box::new(|_| Overview::default())),
        })
    }

    pub fn http(&self, event: &HttpEvent) {
        self.count_http(event);
        self.audit.http(event);
        if event.failure.is_some_and(|cause| cause.is_refusal()) {
            self.refusals.add("request failed", &Record::http(event));
        } else if tracing::enabled!(Level::DEBUG) {
            log_record!(debug, &Record::http(event), "request ended");
        }
    }

    pub fn tunnel(&self, event: &TunnelEvent) {
        self.count_tunnel(event);
        self.audit.tunnel(event);
        let (what, failure) = match event.stage {
            TunnelStage::Opened => ("tunnel opened", None),
            TunnelStage::OpenFailed(cause) => ("tunnel not opened", Some(cause)),
            TunnelStage::Closed { failure, .. } => ("tunnel closed", failure),
        };
        if failure.is_some_and(|cause| cause.is_refusal()) {
            self.refusals.add(what, &Record::tunnel(event));
        } else if tracing::enabled!(Level::DEBUG) {
            log_record!(debug, &Record::tunnel(event), "{what}");
        }
    }

    pub fn order(&self, event: &OrderEvent) {
        let record = OrderRecord::new(event);
        self.audit.order(&record);
        match event.stage {
            OrderStage::Accepted => record.log("order accepted"),
            OrderStage::Repeated => {}
            OrderStage::Refused { cause, .. } => self.refusal(Surface::Executor, &event.note.caller, cause),
            OrderStage::Ended { state, .. } => {
                self.metrics.job_ended(state);
                record.log("job ended");
            }
        }
    }

    pub fn session(&self, stage: SessionStage, person: Person) {
        let (operation, what) = match stage {
            SessionStage::LoggedIn => ("portal_login", "a user has logged in"),
            SessionStage::TokenIssued => ("portal_token_issued", "a user's command line has logged in"),
            SessionStage::LoggedOut => ("portal_logout", "a user has logged out"),
        };
        self.audit.write(operation, Record::session(person));
        log_record!(info, &Record::session(person), "{what}");
    }

    /// Only counts it, with no log or audit line.
    pub fn count_http(&self, event: &HttpEvent) {
        self.traffic.http(event);
        self.count_failure(event.parties, event.failure);
    }

    pub fn count_tunnel(&self, event: &TunnelEvent) {
        self.metrics.tunnel(event);
        self.traffic.tunnel(event);
        match event.stage {
            TunnelStage::Opened => {}
            TunnelStage::OpenFailed(cause) => self.count_failure(event.parties, Some(cause)),
            TunnelStage::Closed { failure, .. } => self.count_failure(event.parties, failure),
        }
    }

    fn count_failure(&self, parties: Parties, failure: Option<Cause>) {
        if let Some(cause) = failure.filter(Cause::is_refusal) {
            self.traffic.failure(parties.surface, parties.backend, cause.kind);
        }
    }

    /// For what is neither a request nor a tunnel, such as a sandbox's frame or a client's credentials.
    pub fn refusal(&self, surface: Surface, caller: &str, cause: Cause) {
        if cause.is_refusal() {
            self.traffic.failure(surface, "", cause.kind);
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
        self.traffic.forget_removed_backends();
        let mut state = lock(&self.state);
        state.unhealthy.retain(|backend, _| self.is_checked(backend));
        state.last_reload = Some((SystemTime::now(), result.map_err(String::from)));
    }

    pub fn sample_with(&self, levels: Source<Levels>) {
        self.levels.store(Arc::new(levels));
    }

    pub fn overview_with(&self, overview: OverviewSource) {
        self.overview.store(Arc::new(overview));
    }

    pub fn set_audit(&self, file: Option<AuditFile>) {
        self.audit.set_file(file);
    }

    /// Waits, for a few seconds at most, until queued audit and log lines are written.
    pub async fn flush(&self) {
        let audit = self.audit.clone();
        let flushed = background::spawn("flush", move || {
            audit.flush();
            logs::flush();
        });
        if let Err(reason) = flushed.await {
            tracing::error!(reason, "the last audit lines may be lost");
        }
    }

    /// What keeps the process from being ready.
    pub(super) fn missing(&self) -> Vec<String> {
        lock(&self.state).missing()
    }

    pub(super) fn metrics_text(&self) -> Result<String, String> {
        self.metrics.text(&self.snapshot()).map_err(|error| format!("cannot encode metrics: {error}"))
    }

    pub(super) fn status_text(&self, query: &StatusQuery) -> String {
        let snapshot = self.snapshot();
        let tunnels_open = snapshot.config.counted_once(self.metrics.tunnels_open());
        let overview = self.overview.load()(query);
        printable_json(&Status::new(&snapshot, tunnels_open, self.refusals.recent(), overview, query.most_rows)) + "\n"
    }

    fn snapshot(&self) -> Snapshot {
        let state = lock(&self.state).clone();
        Snapshot {
            config: self.config.load_full(),
            state,
            levels: self.levels.load()(),
            traffic: self.traffic.rows(),
            uptime: self.started.elapsed(),
            audit_lines_lost: self.audit.dropped_lines(),
            log_lines_lost: logs::dropped_lines() + self.refusals.suppressed_lines(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use serde_json::{Value, json};

    use super::super::testing::{DENIED, TRACE_ID, link_up, logged, observer, request, serving, tunnel};
    use super::*;

    fn status(observer: &Observer, most_rows: usize) -> Value {
        serde_json::from_str(&observer.status_text(&StatusQuery::parse(&format!("rows={most_rows}")).unwrap())).unwrap()
    }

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
        assert_eq!(status(&observer, usize::MAX)["traffic"], traffic);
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
    fn a_failing_backend_is_named_until_it_is_well_or_gone() {
        let observer = observer();
        observer.set_link(link_up());
        let shown = || {
            (
                observer.missing(),
                status(&observer, 9)["backends"][0]["healthy"].clone(),
                metric(&observer, "backend_healthy", ""),
            )
        };
        observer.set_backend_health("api", Err("it answered 500"));
        observer.set_backend_health("stranger", Err("refused"));
        assert_eq!(
            shown(),
            (vec![r#"backend "api" fails its health check: it answered 500"#.into()], json!(false), 0.0)
        );
        observer.set_backend_health("api", Ok(()));
        assert_eq!(shown(), (vec![], json!(true), 1.0));
        observer.set_backend_health("api", Err("refused"));
        observer.config.store(Arc::new(serving(&["other"])));
        observer.reloaded(Ok(()));
        assert_eq!(shown(), (vec![], json!(true), 1.0));
    }

    #[test]
    fn a_short_status_keeps_the_failing_and_the_busy_and_counts_the_rest() {
        let names: Vec<_> = (0..3000).map(|number| format!("b{number}")).collect();
        let observer = observer();
        observer.config.store(Arc::new(serving(&names.iter().map(String::as_str).collect::<Vec<_>>())));
        observer.set_backend_health("b2000", Err("refused"));
        for backend in ["b2500", "b7", "b2500"] {
            observer.http(&HttpEvent { parties: Parties { backend, ..request().parties }, ..request() });
        }
        let short = status(&observer, 1);
        assert_eq!([&short["backends"][0]["name"], &short["traffic"][0]["backend"]], ["b2000", "b2500"]);
        assert!(short["backends"][1].is_null() && short["traffic"][1].is_null());
        assert_eq!(
            [&short["counts"]["backends"], &short["counts"]["traffic"], &short["totals"]["requests"]],
            [3000, 1001, 3]
        );
        assert_eq!(status(&observer, usize::MAX)["backends"][2999]["name"], "b2999");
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
        assert_eq!(status(&observer, usize::MAX)["refusals"].as_array().unwrap().len(), 1);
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
        assert_eq!(status(&observer, usize::MAX)["certificate_expiry"], "9999-12-31T23:59:59.000Z");
    }
}
