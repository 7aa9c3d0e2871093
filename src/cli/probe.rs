//! `status` and `ready`, which ask the running process through its admin port.

use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, StatusCode, header};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use serde_json::Value;

use super::output::{aligned, print};
use crate::failure::with_causes;
use crate::net::HostPort;
use crate::observe::printable;

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_ANSWER_BYTES: usize = 16 << 20;
const SHOWN_ROWS: usize = 10;
/// The troubled ones come first, and `nodes` lists them all.
const SHOWN_NODES: usize = 100;

const FACTS: [&str; 9] =
    ["identity", "version", "ready", "missing", "link", "load", "nodes", "certificate_expiry", "last_reload"];
/// The lists of `/status`, and the fields that are their columns.
const TABLES: [(&str, &[&str]); 7] = [
    ("surfaces", &["name", "listen"]),
    ("backends", &["name", "kind", "url", "healthy"]),
    ("routes", &["host", "path", "topic", "backend"]),
    ("forwards", &["listen", "protocol", "topic", "backend"]),
    ("traffic", &["surface", "backend", "requests", "tunnels", "failures", "request_bytes", "response_bytes"]),
    ("fleet", &["identity", "state", "version", "last_seen"]),
    ("refusals", &["time", "surface", "caller", "kind", "reason"]),
];

pub async fn status(listen: Option<&HostPort>) -> Result<(), String> {
    print(status_report(&admin_address(listen)?).await?.trim_end())
}

pub async fn ready(listen: Option<&HostPort>) -> Result<(), String> {
    let address = admin_address(listen)?;
    let (code, body) = get(&address, "/readyz").await?;
    match (code, String::from_utf8_lossy(&body).trim()) {
        (StatusCode::OK, "ready") => print("ready"),
        (StatusCode::SERVICE_UNAVAILABLE, text) if text.starts_with("not ready") => Err(printable(text)),
        _ => Err(not_ours(&address, code)),
    }
}

async fn status_report(address: &HostPort) -> Result<String, String> {
    let (code, body) = get(address, &format!("/status?nodes={SHOWN_NODES}")).await?;
    let status = serde_json::from_slice::<Value>(&body).ok().filter(|status| status["link"].is_object());
    status.map(|status| report(&status)).ok_or_else(|| not_ours(address, code))
}

fn not_ours(address: &HostPort, code: StatusCode) -> String {
    format!("{address} answered {code}, and not as a sidecar's admin port does; check admin.listen")
}

fn admin_address(listen: Option<&HostPort>) -> Result<HostPort, String> {
    let listen = listen.filter(|listen| listen.port != 0).ok_or(
        "there is no admin port to ask; set admin.listen to a fixed port, with the line `admin: {listen: 127.0.0.1:9901}` \
         in the file, and reload the sidecar",
    )?;
    let host = match listen.host.as_str() {
        "0.0.0.0" => "127.0.0.1",
        "" | "::" => "localhost",
        host => host,
    };
    Ok(HostPort { host: host.into(), port: listen.port })
}

async fn get(address: &HostPort, path: &str) -> Result<(StatusCode, Bytes), String> {
    let problem = match tokio::time::timeout(TIMEOUT, exchange(address, path)).await {
        Ok(Ok(answer)) => return Ok(answer),
        Ok(Err(error)) => with_causes(&*error),
        Err(_) => format!("no answer within {} s", TIMEOUT.as_secs()),
    };
    Err(format!("cannot reach the admin port at {address}: {problem}; is the sidecar running with this file?"))
}

async fn exchange(address: &HostPort, path: &str) -> Result<(StatusCode, Bytes), Box<dyn Error + Send + Sync>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(address.dial().await?)).await?;
    tokio::spawn(connection);
    let request = Request::get(path).header(header::HOST, address.to_string()).body(Empty::<Bytes>::new())?;
    let (head, body) = sender.send_request(request).await?.into_parts();
    Ok((head.status, Limited::new(body, MAX_ANSWER_BYTES).collect().await?.to_bytes()))
}

fn report(status: &Value) -> String {
    let facts = FACTS.map(|key| vec![key.replace('_', " "), cell(&status[key])]);
    let mut report = aligned(&facts.into_iter().filter(|fact| !fact[1].is_empty()).collect::<Vec<_>>(), "") + "\n";
    for (name, columns) in TABLES {
        let Some(rows) = status[name].as_array().filter(|rows| !rows.is_empty()) else { continue };
        let unlisted = status["counts"][name].as_u64().unwrap_or(0).saturating_sub(rows.len() as u64);
        let rows = rows.iter().take(if name == "refusals" { SHOWN_ROWS } else { usize::MAX });
        let mut lines = vec![columns.iter().map(|column| column.to_uppercase()).collect()];
        lines.extend(rows.map(|row| {
            let cells = columns.iter().map(|column| cell(&row[column]));
            cells.map(|text| if text.is_empty() { "-".into() } else { text }).collect()
        }));
        report += &format!("\n{name}\n{}\n", aligned(&lines, "  "));
        if unlisted > 0 {
            report += &format!("  and {unlisted} more\n");
        }
    }
    report
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => printable(text),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join("; "),
        Value::Object(fields) => {
            let known = fields.iter().map(|(key, value)| (key, cell(value))).filter(|(_, text)| !text.is_empty());
            known.map(|(key, text)| format!("{}: {text}", printable(key))).collect::<Vec<_>>().join(", ")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::observe::testing::{DENIED, admin_port, link_up, observer};
    use crate::observe::{LinkState, Surface};

    fn asking(listen: &str) -> HostPort {
        listen.parse().unwrap()
    }

    #[tokio::test]
    async fn ready_follows_the_process_through_any_wildcard_address() {
        let observer = observer();
        let port = admin_port(&observer).await;
        for host in ["127.0.0.1", "0.0.0.0", "[::]", ""] {
            let listen = asking(&format!("{host}:{port}"));
            observer.set_link(LinkState::Down { reason: "refused".into() });
            assert_eq!(ready(Some(&listen)).await.unwrap_err(), "not ready: the gateway link is down: refused");
            observer.set_link(link_up());
            ready(Some(&listen)).await.unwrap();
        }
    }

    #[tokio::test]
    async fn the_report_shows_the_process_and_cannot_drive_a_terminal() {
        let observer = observer();
        observer.set_link(link_up());
        observer.refusal(Surface::Relay, "box\x1b[2J\n", DENIED);
        let listen = asking(&format!("127.0.0.1:{}", admin_port(&observer).await));
        let report = status_report(&admin_address(Some(&listen)).unwrap()).await.unwrap();
        for text in
            ["identity  sv::api::1\n", "api   http  https://backend:443/base  yes\n", r"box\u001b[2J\n", DENIED.reason]
        {
            assert!(report.contains(text), "{text} is not in\n{report}");
        }
    }

    #[tokio::test]
    async fn no_port_and_no_process_are_explained() {
        assert!(status(None).await.unwrap_err().contains("set admin.listen"));
        let unlistened = tokio::net::TcpSocket::new_v4().unwrap();
        unlistened.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let listen = asking(&unlistened.local_addr().unwrap().to_string());
        assert!(ready(Some(&listen)).await.unwrap_err().contains("is the sidecar running"));
    }
}
