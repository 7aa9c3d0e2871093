//! `login`: gets a portal's token by way of a browser.

use std::convert::Infallible;
use std::future::ready;
use std::net::Ipv4Addr;
use std::process::{Command, Stdio};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::output::{print, remark};
use super::source::environment;
use super::{portal, process};
use crate::net;
use crate::portal::client::{Lent, Login};

const PATIENCE: Duration = Duration::from_secs(10 * 60);
const REQUEST_TIME: Duration = Duration::from_secs(10);
const THANKS: &str =
    "proxy-sidecar has the portal's answer. You can close this page, and go back to the command line.\n";

pub fn run(url: &str, is_printed: bool) -> Result<(), String> {
    let client = portal::client(url)?;
    let lent = process::block_on(1, async {
        let late = |_| format!("no browser has logged in within {} minutes", PATIENCE.as_secs() / 60);
        timeout(PATIENCE, log_in(client.begin_login().await?)).await.map_err(late)?
    })??;
    if is_printed {
        print(&lent.token)?;
    } else {
        portal::store_token(&client.portal, &lent.token)?;
    }
    let lasts = humantime::format_duration(Duration::from_secs(lent.seconds_left));
    remark(&format!("You are logged in as {} for {lasts}, or until that browser logs out.", lent.user));
    Ok(())
}

async fn log_in(login: Login<'_>) -> Result<Lent, String> {
    let cannot_listen = |error| format!("cannot listen on loopback for the browser: {error}");
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(cannot_listen)?;
    let url = login.url(listener.local_addr().map_err(cannot_listen)?.port());
    remark("Open this in a browser:");
    remark(&url);
    remark("A browser on another host ends at a page that it cannot load. Paste that page's address here.");
    open_browser(&url);
    let (sender, mut codes) = mpsc::channel(1);
    tokio::spawn(take_from_browser(listener, sender.clone()));
    tokio::spawn(take_pasted(sender));
    // Any program or page on this host can send a code, so a wrong one ends nothing.
    while let Some(code) = codes.recv().await {
        match login.finish(&code).await {
            Ok(lent) => return Ok(lent),
            Err(reason) => remark(&format!("{reason}; open the link again")),
        }
    }
    Err("the browser can no longer be heard".into())
}

/// With no display, `xdg-open` would start a browser on this very terminal.
fn open_browser(url: &str) {
    let is_set = |name| environment(name).filter(|value| !value.is_empty());
    let usual = match std::env::consts::OS {
        "macos" => Some("open".to_owned()),
        _ => is_set("DISPLAY").or(is_set("WAYLAND_DISPLAY")).map(|_| "xdg-open".to_owned()),
    };
    if let Some(program) = is_set("BROWSER").or(usual)
        && let Err(error) =
            Command::new(&program).arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
    {
        remark(&format!("({program} does not run: {error})"));
    }
}

async fn take_from_browser(listener: TcpListener, codes: mpsc::Sender<String>) {
    let listeners = [listener];
    loop {
        let (connection, _) = net::accept(&listeners).await;
        tokio::spawn(timeout(REQUEST_TIME, answer_browser(connection, codes.clone())));
    }
}

/// The code is passed on only once the browser has its page, since the command then ends.
async fn answer_browser(connection: TcpStream, codes: mpsc::Sender<String>) {
    let code = std::sync::OnceLock::new();
    let service = service_fn(|request: Request<_>| {
        let mut response = Response::new(Full::<Bytes>::default());
        match Login::code_in(&request.uri().to_string()) {
            Some(found) => {
                code.get_or_init(|| found);
                *response.body_mut() = THANKS.into();
            }
            None => *response.status_mut() = StatusCode::NOT_FOUND,
        }
        ready(Ok::<_, Infallible>(response))
    });
    // A browser that has hung up has still brought the code.
    let _ = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(connection), service).await;
    if let Some(code) = code.into_inner() {
        let _ = codes.send(code).await;
    }
}

async fn take_pasted(codes: mpsc::Sender<String>) {
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    while let Ok(Some(line)) = lines.next_line().await {
        match Login::code_in(&line) {
            Some(code) => {
                let _ = codes.send(code).await;
            }
            None => remark("That has no code. The address starts with http://127.0.0.1, and has ?code= in it."),
        }
    }
}
