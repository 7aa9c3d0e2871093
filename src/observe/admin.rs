//! The admin port. It only reads: nothing here changes the process.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HOST, X_CONTENT_TYPE_OPTIONS};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use ring::digest::{SHA256, digest};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::escape::printable;
use super::observer::Observer;
use super::status::StatusQuery;
use crate::config::Config;
use crate::policy::REBOUND;
use crate::policy::address::is_every_interface;

/// From one request to the next, a client has this long to read its answer and to ask again.
const PATIENCE: Duration = Duration::from_secs(10);
/// Room for a browser that sends the cookies of every app on `localhost`.
const MAX_HEAD_BYTES: usize = 64 << 10;
const TEXT: &str = "text/plain; charset=utf-8";

const SCRIPT: &str = include_str!("page/script.js");
const STYLE: &str = include_str!("page/style.css");

static PAGE: LazyLock<String> = LazyLock::new(|| {
    include_str!("page/index.html")
        .replace("<style></style>", &format!("<style>{STYLE}</style>"))
        .replace("<script></script>", &format!("<script>{SCRIPT}</script>"))
});

/// Allows the page's own script and style, and its calls back to this port.
static POLICY: LazyLock<HeaderValue> = LazyLock::new(|| {
    let [script, style] = [SCRIPT, STYLE].map(|text| BASE64_STANDARD.encode(digest(&SHA256, text.as_bytes())));
    let policy = format!(
        "default-src 'none'; script-src 'sha256-{script}'; style-src 'sha256-{style}'; connect-src 'self'; \
         img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    );
    policy.try_into().expect("the policy is ASCII")
});

pub async fn serve_admin(observer: Arc<Observer>, connection: TcpStream) {
    let Ok(local) = connection.local_addr() else { return };
    let seat = observer.admin_lobby.enter(0);
    let asked = Notify::new();
    let service = service_fn(|request: Request<_>| async {
        seat.renew();
        asked.notify_one();
        let (head, _) = request.into_parts();
        Ok::<_, Infallible>(answer(&observer, &head, local).await)
    });
    let mut server = http1::Builder::new();
    server.max_buf_size(MAX_HEAD_BYTES).half_close(true);
    let silence = async { while timeout(PATIENCE, asked.notified()).await.is_ok() {} };
    tokio::select! {
        served = server.serve_connection(TokioIo::new(connection), service) => {
            if let Err(error) = served {
                tracing::debug!(%error, "an admin connection ended");
            }
        }
        () = silence => {}
        () = seat.dismissed() => {}
    }
}

async fn answer(observer: &Arc<Observer>, head: &Parts, local: SocketAddr) -> Response<Full<Bytes>> {
    if is_rebound(&observer.config.load(), head, local) {
        return reply(StatusCode::MISDIRECTED_REQUEST, TEXT, format!("{REBOUND}\n"));
    }
    if head.method != Method::GET && head.method != Method::HEAD {
        let mut response = reply(StatusCode::METHOD_NOT_ALLOWED, TEXT, "the admin port answers only GET and HEAD\n");
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return response;
    }
    match head.uri.path() {
        "/" => reply(StatusCode::OK, "text/html; charset=utf-8", PAGE.as_str()),
        "/healthz" => reply(StatusCode::OK, TEXT, "ok\n"),
        "/readyz" => match observer.missing().join("; ") {
            missing if missing.is_empty() => reply(StatusCode::OK, TEXT, "ready\n"),
            missing => reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("not ready: {}\n", printable(&missing))),
        },
        "/metrics" => report(observer, "text/plain; version=0.0.4; charset=utf-8", Observer::metrics_text).await,
        "/status" => status(observer, head.uri.query().unwrap_or_default().to_owned()).await,
        _ => reply(StatusCode::NOT_FOUND, TEXT, "not found; try /, /healthz, /readyz, /metrics or /status\n"),
    }
}

/// A port on every interface is meant to be reached by names that this host does not know.
fn is_rebound(config: &Config, head: &Parts, local: SocketAddr) -> bool {
    if !local.ip().to_canonical().is_loopback() || config.admin_listen.as_ref().is_some_and(is_every_interface) {
        return false;
    }
    let mut hosts = head.headers.get_all(HOST).iter().map(|host| String::from_utf8_lossy(host.as_bytes()));
    hosts.any(|host| config.local_names.is_rebound(&host, local.port()))
}

/// The query is read in the report's turn and on its thread, since a selector's patterns can be slow to compile.
async fn status(observer: &Arc<Observer>, query: String) -> Response<Full<Bytes>> {
    match observer.reports.in_turn(move || StatusQuery::parse(&query)).await {
        Ok(Ok(query)) => report(observer, "application/json", move |observer| Ok(observer.status_text(&query))).await,
        Ok(Err(flaw)) => reply(StatusCode::BAD_REQUEST, TEXT, printable(&flaw) + "\n"),
        Err(reason) => reply(StatusCode::INTERNAL_SERVER_ERROR, TEXT, reason + "\n"),
    }
}

async fn report(
    observer: &Arc<Observer>,
    content_type: &'static str,
    write: impl FnOnce(&Observer) -> Result<String, String> + Send + 'static,
) -> Response<Full<Bytes>> {
    let source = observer.clone();
    match observer.reports.make(move || write(&source)).await {
        Ok(body) => reply(StatusCode::OK, content_type, body),
        Err(reason) => reply(StatusCode::INTERNAL_SERVER_ERROR, TEXT, reason + "\n"),
    }
}

fn reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().extend([
        (CONTENT_TYPE, HeaderValue::from_static(content_type)),
        (CACHE_CONTROL, HeaderValue::from_static("no-store")),
        (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        (CONTENT_SECURITY_POLICY, POLICY.clone()),
    ]);
    response
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::super::testing::{DENIED, admin_port, link_up, observer, request};
    use super::super::{HttpEvent, LinkState, Overview};
    use super::*;

    /// The status, head and body of the answer to a request line.
    async fn ask(observer: &Arc<Observer>, line: &str) -> (u16, String, String) {
        let mut connection = TcpStream::connect(("127.0.0.1", admin_port(observer).await)).await.unwrap();
        connection.write_all(format!("{line} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
        let mut answer = String::new();
        connection.read_to_string(&mut answer).await.unwrap();
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        (head[9..12].parse().unwrap(), head.into(), body.into())
    }

    #[tokio::test]
    async fn readiness_names_what_is_missing() {
        let observer = observer();
        let expect = async |status, text| {
            let (got, _, body) = ask(&observer, "GET /readyz").await;
            assert!(got == status && body.contains(text), "{got} {body}");
            assert_eq!(ask(&observer, "GET /healthz?probe").await.0, 200);
        };
        expect(503, "gateway").await;
        observer.set_link(LinkState::Down { reason: "connection refused".into() });
        expect(503, "the gateway link is down: connection refused").await;
        for link in [LinkState::Unused, link_up()] {
            observer.set_link(link);
            expect(200, "ready").await;
        }
        observer.set_draining();
        expect(503, "draining").await;
    }

    #[tokio::test]
    async fn the_status_shows_the_setup_and_no_secret() {
        let observer = observer();
        observer.set_link(link_up());
        observer.overview_with(Box::new(|_| Overview {
            nodes: vec![serde_json::value::to_raw_value(&json!({"identity": "sv::db::1", "state": "online"})).unwrap()],
            ..Overview::default()
        }));
        observer.http(&HttpEvent { failure: Some(DENIED), ..request() });
        let (_, _, body) = ask(&observer, "GET /status").await;
        let status: Value = serde_json::from_str(&body).unwrap();
        assert_eq!(status["identity"], "sv::api::1");
        let rules = json!({"allow_methods": ["*"], "allow_paths": ["/*"]});
        let backend =
            json!({"name": "api", "kind": "http", "url": "https://backend:443/base", "rules": rules, "healthy": true});
        assert_eq!(status["backends"], json!([backend]));
        assert_eq!(status["refusals"][0]["reason"], DENIED.reason);
        assert_eq!(status["fleet"][0]["state"], "online");
        assert!(!body.contains("hunter2"), "{body}");
    }

    #[tokio::test]
    async fn the_policy_admits_exactly_the_script_and_style_that_are_served() {
        let (_, head, page) = ask(&observer(), "GET /").await;
        for tag in ["script", "style"] {
            let (_, rest) = page.split_once(&format!("<{tag}>")).unwrap();
            let (inline, _) = rest.split_once(&format!("</{tag}>")).unwrap();
            let hash = BASE64_STANDARD.encode(digest(&SHA256, inline.as_bytes()));
            assert!(head.contains(&format!("{tag}-src 'sha256-{hash}';")), "{head}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_never_finishes_a_request_is_dropped() {
        let port = admin_port(&observer()).await;
        for sent in ["", "GET / HTTP/1.1\r\nHost", "GET /healthz HTTP/1.1\r\n\r\n"] {
            let mut connection = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            connection.write_all(sent.as_bytes()).await.unwrap();
            let started = tokio::time::Instant::now();
            let _ = connection.read_to_end(&mut Vec::new()).await;
            assert!((PATIENCE..=2 * PATIENCE).contains(&started.elapsed()), "{sent:?}: {:?}", started.elapsed());
        }
    }

    #[tokio::test]
    async fn other_requests_are_refused() {
        assert_eq!(ask(&observer(), "POST /status").await.0, 405);
        assert_eq!(ask(&observer(), "GET /status?rows=many").await.0, 400);
        assert_eq!(ask(&observer(), "GET /secrets").await.0, 404);
        assert_eq!(ask(&observer(), "HEAD /metrics").await.2, "");
    }
}
