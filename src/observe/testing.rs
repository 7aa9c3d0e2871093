//! Examples that the tests of this room share.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use arc_swap::ArcSwap;
use http::HeaderValue;
use tokio::net::TcpListener;

use super::*;
use crate::config::*;
use crate::policy::{MethodRules, PathRules};

pub const TRACE_ID: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
pub const DENIED: Cause = Cause { kind: "ACL_DENIED", reason: "no entry of allow_paths matches" };

/// A terminator with an HTTP backend of each name.
pub fn serving(names: &[&str]) -> Config {
    let backend = |name: &&str| {
        let url = HttpUrl {
            endpoint: Endpoint::Tcp("backend:443".parse().unwrap()),
            tls: true,
            h2c: false,
            host: HeaderValue::from_static("backend"),
            path: "/base".into(),
            basic_auth: Some(HeaderValue::from_static("Basic hunter2")),
        };
        let kind = BackendKind::Http(HttpBackend {
            url,
            allow_paths: PathRules::new(&["/*"]).unwrap(),
            allow_methods: MethodRules::new(&["*"]).unwrap(),
            allow_upgrades: Vec::new(),
            max_body_bytes: 1,
            header_mode: HeaderMode::Strict,
            host: HostHeader::OfUrl,
            keep_headers: Vec::new(),
        });
        Arc::new(Backend {
            name: name.to_string(),
            idle_timeout: Duration::ZERO,
            allow_callers: None,
            require_grant: false,
            tls: BackendTlsFiles::default(),
            proxy: None,
            health_check: Some(HealthCheck { path: None, interval: UNLIMITED_TIME }),
            kind,
        })
    };
    Config {
        gateway: None,
        service: None,
        tenant_id: String::new(),
        logging: Logging { level: tracing::Level::INFO, format: LogFormat::Json },
        terminator: Some(Arc::new(Terminator { backends: names.iter().map(backend).collect(), grant_lookup: None })),
        initiator: None,
        relay: None,
        executor: None,
        portal: None,
        embedded_gateway: None,
        admin_listen: None,
        local_names: Arc::default(),
        audit_path: None,
        drain_timeout: Duration::ZERO,
        limits: Limits::default(),
        threads: 1,
        secret_variables: Vec::new(),
    }
}

pub fn observer() -> Arc<Observer> {
    Observer::new(Arc::new(ArcSwap::from_pointee(serving(&["api"]))))
}

pub fn link_up() -> LinkState {
    LinkState::Up {
        topic: "sv::api::1".into(),
        gateway: "gateway:50051".into(),
        server_version: "1.0".into(),
        carrier: "grpc",
        passed_over: None,
    }
}

pub fn request() -> HttpEvent<'static> {
    HttpEvent {
        parties: Parties {
            surface: Surface::Terminator,
            caller: "sv::web::1",
            target: "sv::api::1",
            backend: "api",
            grant_id: "g1",
            person: None,
        },
        method: "GET",
        path: "/v1/items?key=hunter2",
        traceparent: b"00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01",
        status: Some(200),
        request_bytes: 3,
        response_bytes: 12,
        elapsed: Duration::from_millis(2),
        streamed: false,
        failure: None,
    }
}

pub fn tunnel(stage: TunnelStage<'static>) -> TunnelEvent<'static> {
    TunnelEvent { parties: request().parties, protocol: "tcp", remote_hint: "db-primary", stage }
}

/// The lines that `work` logs, starting with JSON at the info level.
pub fn logged(work: impl FnOnce(&Logs)) -> Vec<String> {
    let (sender, lines) = mpsc::channel();
    let (logs, subscriber) = Logs::with_sink(serving(&[]).logging, move |line| sender.send(line.into()).unwrap());
    // While only one subscriber exists, tracing lets the first thread at a call site decide for all threads.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    tracing::subscriber::with_default(subscriber, || work(&logs));
    lines.try_iter().collect()
}

/// Serves the admin port on loopback until the test ends.
pub async fn admin_port(observer: &Arc<Observer>) -> u16 {
    let (listener, observer) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), observer.clone());
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((connection, _)) = listener.accept().await {
            tokio::spawn(serve_admin(observer.clone(), connection));
        }
    });
    port
}
