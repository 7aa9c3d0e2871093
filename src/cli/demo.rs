//! `demo`: initiator, gateway and terminator in one process, in front of a backend that describes each request.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io::Write;

use http::{HeaderValue, Request, Response, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::net::TcpListener;

use super::process::{self, Signals};
use super::run::drain_and_stop;
use super::source::{checked, environment};
use crate::app::{App, Mode};
use crate::config::{self, Config, HttpUrl, Purpose};
use crate::net;
use crate::observe::Logs;
use crate::policy::headers::is_stamp;

/// How much of a request body the backend repeats.
const SHOWN_BYTES: usize = 1024;

pub fn run(backend: Option<&String>) -> Result<(), String> {
    process::make_room();
    process::block_on(1, async {
        let mut signals = Signals::catch()?;
        let url = match backend {
            Some(url) => {
                HttpUrl::parse(url).map(|_| url.clone()).map_err(|why| format!("--backend is not valid: {why}"))?
            }
            None => start_backend().await.map_err(|error| format!("cannot start the built-in backend: {error}"))?,
        };
        let config = demo_config(&url)?;
        Logs::init(config.logging);
        let advice =
            |reason| format!("{reason}. To use another port: PROXY_SIDECAR_LISTEN=localhost:8899 proxy-sidecar demo");
        let mut app = App::start(config, Mode::Sidecar).map_err(advice)?;
        let _ = std::io::stdout().write_all(what_to_try(&app.config(), &url).as_bytes());
        tokio::select! {
            () = signals.stop() => {}
            reason = app.failed() => return Err(reason),
        }
        drain_and_stop(app, &mut signals).await;
        Ok(())
    })?
}

fn demo_config(url: &str) -> Result<Config, String> {
    let socket = std::env::temp_dir().join(format!("proxy-sidecar-demo-{}.sock", std::process::id()));
    // Whatever would get in an app's way is lifted.
    let backend = json!({
        "name": "demo",
        "url": url,
        "preserve_host": true,
        "keep_headers": ["authorization", "x-auth-token"],
        "allow_methods": ["*"],
        "max_body_bytes": "unlimited",
    });
    let file = json!({
        "embedded_gateway": {"enabled": true},
        "service": {"implementation": "demo", "specifier": "local"},
        "tenant_id": "demo",
        "terminator": {"enabled": true, "backends": [backend]},
        "initiator": {
            "enabled": true,
            "target": {"topic": "sv::demo"},
            "timeout_ms": "unlimited",
            "stream_idle_timeout_ms": "unlimited",
        },
        "admin": {"listen": free_address().map_err(|error| format!("cannot find a port for the status page: {error}"))?},
        "relay": {
            "enabled": true,
            "listen": format!("unix://{}", socket.display()),
            "allowed_ops": "sandbox-tunnels",
            "target_topic_clamp": {"allowed_targets": ["sv::demo", "sv::demo::*"]},
        },
        "logging": {"level": "warn", "format": "console"},
        "shutdown": {"drain_timeout_ms": 1000},
    });
    // The rest of the environment may describe a real deployment.
    let own = |name: &str| environment(name).filter(|_| name.ends_with("_LISTEN") || name == "AETHER_LOG_LEVEL");
    let text = serde_yaml::to_string(&file).map_err(|error| error.to_string())?;
    checked(config::parse(&text, &own, Purpose::Run))
}

/// Any port will do, since the address is printed.
fn free_address() -> std::io::Result<String> {
    Ok(std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string())
}

fn what_to_try(config: &Config, url: &str) -> String {
    let listen = config.initiator.as_ref().and_then(|initiator| initiator.listen.as_ref());
    let port = listen.map(ToString::to_string).unwrap_or_default();
    let socket = config.relay.as_ref().map(|relay| relay.listen.to_string()).unwrap_or_default();
    let admin = config.admin_listen.as_ref().map(ToString::to_string).unwrap_or_default();
    let url = config::redact_url(url);
    format!(
        "curl -> initiator ({port}) -> gateway -> terminator -> backend ({url})

In a browser: http://{port}/
The status page: http://{admin}/

Try, in another terminal:
  curl {port}/anything
  curl {port}/anything -d hello -H 'X-Auth-User-ID: root'   # the forged identity never arrives
  curl {port}/a/../secret --path-as-is -i                   # a refusal says why

As a sandbox with no credential, which may reach only sv::demo (pip install scitrera-aether-client):
  python3 -c \"
from scitrera_aether_client import ServiceClient, proxy
box = ServiceClient('any', 'name'); box.connect('{socket}')
print(proxy.proxy_http(box, 'sv::demo', 'GET', '/anything').body.decode()); box.close()\"

Ctrl-C stops it.
"
    )
}

async fn start_backend() -> std::io::Result<String> {
    let listeners = [TcpListener::bind("127.0.0.1:0").await?];
    let url = format!("http://{}", listeners[0].local_addr()?);
    tokio::spawn(async move {
        loop {
            let (connection, _) = net::accept(&listeners).await;
            let mut server = http1::Builder::new();
            server.max_headers(2 * crate::limits::MAX_HEADERS);
            tokio::spawn(server.serve_connection(TokioIo::new(connection), service_fn(describe)));
        }
    });
    Ok(url)
}

async fn describe(request: Request<Incoming>) -> Result<Response<Full<bytes::Bytes>>, Infallible> {
    let (head, mut body) = request.into_parts();
    let mut shown = Vec::new();
    let mut length = 0;
    while let Some(Ok(frame)) = body.frame().await {
        let data = frame.into_data().unwrap_or_default();
        length += data.len();
        shown.extend(data.iter().take(SHOWN_BYTES - shown.len()));
    }
    let mut identity = BTreeMap::new();
    let mut others = BTreeMap::new();
    for name in head.headers.keys() {
        let values: Vec<_> =
            head.headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
        let group = if is_stamp(name.as_ref()) { &mut identity } else { &mut others };
        group.insert(name.as_str(), values.join(", "));
    }
    let description = json!({
        "method": head.method.as_str(),
        "path": head.uri.to_string(),
        "identity": identity,
        "headers": others,
        "body": String::from_utf8_lossy(&shown),
        "body_bytes": length,
    });
    let mut response = Response::new(Full::from(format!("{description:#}\n")));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    Ok(response)
}
