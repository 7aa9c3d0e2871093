//! Health checks of backends. Their verdicts go to `/readyz`, and to the gateway.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashSet;
use http::{Request, header};
use http_body_util::{BodyExt, Limited};
use tokio::time::{MissedTickBehavior, interval, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::connection::Connection;
use super::dial::{self, Server};
use super::settings::Settings;
use super::tab::Tab;
use super::upload::Upload;
use crate::config::{Backend, BackendKind, HealthCheck, HostHeader, HttpBackend, TunnelTarget};
use crate::context::Context;
use crate::failure::{Failure, FailureKind};
use crate::identity::Alpn;
use crate::limits::lock;
use crate::net::Resettable;

/// A check may take its interval, within these bounds.
const LEAST_TIME: Duration = Duration::from_secs(2);
const MOST_TIME: Duration = Duration::from_secs(10);
const MOST_READ: usize = 16 << 10;

#[derive(Default)]
struct State {
    /// The names of the backends that have a check.
    checked: HashSet<String>,
    failing: HashSet<String>,
    /// Those that have had no verdict since the process started.
    awaited: HashSet<String>,
    checkers: Vec<AbortOnDropHandle<()>>,
    has_started: bool,
}

impl State {
    fn is_well(&self) -> bool {
        self.failing.is_empty() && self.awaited.is_empty()
    }
}

pub struct Health {
    context: Context,
    state: Mutex<State>,
}

impl Health {
    pub fn new(context: Context) -> Arc<Self> {
        Arc::new(Self { context, state: Mutex::default() })
    }

    /// Runs the checks of these settings, in place of any others. A verdict stands until the next one.
    pub fn follow(self: &Arc<Self>, settings: Option<&Arc<Settings>>) {
        let mut state = lock(&self.state);
        let State { checked, failing, awaited, checkers, has_started } = &mut *state;
        checkers.clear();
        checked.clear();
        if let Some(settings) = settings {
            for backend in settings.config.backends.iter().filter(|backend| backend.health_check.is_some()) {
                checked.insert(backend.name.clone());
                // A process that has just started must not look ready before its app is.
                if !*has_started {
                    awaited.insert(backend.name.clone());
                    self.context.observer.set_backend_health(&backend.name, Err("it has not been checked yet"));
                }
                let checker = self.clone().watch(settings.clone(), backend.clone());
                checkers.push(AbortOnDropHandle::new(tokio::spawn(checker)));
            }
        }
        *has_started = true;
        failing.retain(|name| checked.contains(name));
        awaited.retain(|name| checked.contains(name));
        self.context.link.set_well(state.is_well());
    }

    async fn watch(self: Arc<Self>, settings: Arc<Settings>, backend: Arc<Backend>) {
        let Some(check) = &backend.health_check else { return };
        let limit = check.interval.clamp(LEAST_TIME, MOST_TIME);
        let mut turns = interval(check.interval);
        turns.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            turns.tick().await;
            let verdict = match timeout(limit, Box::pin(self.check(&settings, &backend, check))).await {
                Ok(verdict) => verdict.map_err(|failure| failure.reason),
                Err(_) => Err(format!("no answer within {}", humantime::format_duration(limit))),
            };
            self.record(&backend.name, verdict);
        }
    }

    async fn check(&self, settings: &Settings, backend: &Backend, check: &HealthCheck) -> Result<(), Failure> {
        let (url, alpn) = match &backend.kind {
            BackendKind::Http(http) => match &check.path {
                Some(path) => return self.ask(settings.backend(&http.url, backend), http, path).await,
                // A gRPC server may speak HTTP/2 alone.
                None => (&http.url, Alpn::Either),
            },
            BackendKind::Tunnel(tunnel) => match &tunnel.target {
                TunnelTarget::Ws(url) => (url, Alpn::Http1),
                TunnelTarget::Tcp(address) => {
                    return dial::tcp(address, backend.proxy.as_ref(), Resettable::new).await.map(|_| ());
                }
                TunnelTarget::Udp(_) => return Ok(()),
            },
        };
        settings.backend(url, backend).dial_for(alpn).await.map(|_| ())
    }

    /// Each check has a new connection, since an app that takes no new ones may still serve its old.
    async fn ask(&self, server: Server<'_>, http: &HttpBackend, path: &str) -> Result<(), Failure> {
        let host = match &http.host {
            HostHeader::Fixed(host) => host,
            HostHeader::OfUrl | HostHeader::Preserved => &http.url.host,
        };
        let mut request = Request::new(Upload::Whole(Bytes::new()));
        server.address(&mut request, host, path)?;
        if let Some(credentials) = &http.url.basic_auth {
            request.headers_mut().insert(header::AUTHORIZATION, credentials.clone());
        }
        let tab = Tab::of_process(&self.context.link.budget);
        let mut connection = Connection::open(server, &tab).await?;
        let response = connection.send(request, &tab).await.map_err(|unanswered| unanswered.into_failure())?;
        let status = response.status();
        // Closing on an unread body would reset the connection, which apps log as an error.
        let _ = timeout(LEAST_TIME / 2, Limited::new(response.into_body(), MOST_READ).collect()).await;
        if status.is_success() || status.is_redirection() {
            return Ok(());
        }
        Err(FailureKind::Unavailable.because(format!("it answered {status}")))
    }

    fn record(&self, backend: &str, verdict: Result<(), String>) {
        let mut state = lock(&self.state);
        // On another thread, a check may end just after the reload that removed it.
        if !state.checked.contains(backend) {
            return;
        }
        state.awaited.remove(backend);
        match &verdict {
            Ok(()) if state.failing.remove(backend) => tracing::info!(backend, "the health check passes again"),
            Err(reason) if state.failing.insert(backend.into()) => {
                tracing::warn!(backend, reason, "the health check fails")
            }
            _ => {}
        }
        self.context.observer.set_backend_health(backend, verdict.as_ref().copied().map_err(String::as_str));
        self.context.link.set_well(state.is_well());
    }
}
