//! The admin port. It only reads: nothing here changes the process.

use std::convert::Infallible;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Response, StatusCode};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use ring::digest::{SHA256, digest};
use tokio::net::TcpStream;

use super::{Observer, printable};

/// Also how long a connection may be idle between requests.
const HEAD_TIMEOUT: Duration = Duration::from_secs(20);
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
    let service = service_fn(|request| {
        std::future::ready(Ok::<_, Infallible>(answer(&observer, request.method(), request.uri().path())))
    });
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES).half_close(true);
    if let Err(error) = server.serve_connection(TokioIo::new(connection), service).await {
        tracing::debug!(%error, "an admin connection ended");
    }
}

fn answer(observer: &Observer, method: &Method, path: &str) -> Response<Full<Bytes>> {
    if method != Method::GET && method != Method::HEAD {
        let mut response = reply(StatusCode::METHOD_NOT_ALLOWED, TEXT, "the admin port answers only GET and HEAD\n");
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return response;
    }
    match path {
        "/" => reply(StatusCode::OK, "text/html; charset=utf-8", PAGE.as_str()),
        "/healthz" => reply(StatusCode::OK, TEXT, "ok\n"),
        "/readyz" => match observer.missing().join("; ") {
            missing if missing.is_empty() => reply(StatusCode::OK, TEXT, "ready\n"),
            missing => reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("not ready: {}\n", printable(&missing))),
        },
        "/metrics" => match observer.metrics_text() {
            Ok(text) => reply(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text),
            Err(error) => reply(StatusCode::INTERNAL_SERVER_ERROR, TEXT, format!("cannot encode metrics: {error}\n")),
        },
        "/status" => reply(StatusCode::OK, "application/json", format!("{:#}\n", observer.status())),
        _ => reply(StatusCode::NOT_FOUND, TEXT, "not found; try /, /healthz, /readyz, /metrics or /status\n"),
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
    use super::super::{HttpEvent, LinkState};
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
        observer.nodes_with(Box::new(|| json!([{"identity": "sv::db::1", "state": "online"}])));
        observer.http(&HttpEvent { failure: Some(DENIED), ..request() });
        let (_, _, body) = ask(&observer, "GET /status").await;
        let status: Value = serde_json::from_str(&body).unwrap();
        assert_eq!(status["identity"], "sv::api::1");
        let rules = json!({"allow_methods": ["*"], "allow_paths": ["/*"]});
        let backend = json!({"name": "api", "kind": "http", "url": "https://backend:443/base", "rules": rules});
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

    #[tokio::test]
    async fn other_requests_are_refused() {
        assert_eq!(ask(&observer(), "POST /status").await.0, 405);
        assert_eq!(ask(&observer(), "GET /secrets").await.0, 404);
        assert_eq!(ask(&observer(), "HEAD /metrics").await.2, "");
    }
}
