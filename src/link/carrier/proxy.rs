//! A tunnel through a forward proxy, for the link and for backends.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, StatusCode, header};
use http_body_util::Empty;
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use crate::failure::with_causes;
use crate::identity::secure_outer;
use crate::net::{HostPort, Socket};
use crate::policy::Proxy;

const MAX_HEAD: usize = 16 << 10;
/// A plain proxy takes the start of TLS for a request, and waits for the end of its line.
const TLS_TIME: Duration = Duration::from_secs(5);

/// Why a proxy gave no tunnel.
#[derive(Debug, thiserror::Error)]
#[error("{reason}")]
pub struct Refusal {
    reason: String,
    /// Trying again and again could lock the account.
    pub is_wrong_login: bool,
}

impl From<String> for Refusal {
    fn from(reason: String) -> Self {
        Self { reason, is_wrong_login: false }
    }
}

/// Asks the proxy at the other end of `socket` for a connection to `target`. The proxy looks the name up.
pub async fn tunnel(socket: Socket, proxy: &Proxy, target: &HostPort) -> Result<Socket, Refusal> {
    let opened = async {
        let socket = if proxy.tls { secure(socket, proxy).await? } else { socket };
        connect(socket, proxy, &target.to_string()).await
    };
    let named = |refusal: Refusal| Refusal { reason: format!("the proxy {} {refusal}", proxy.address), ..refusal };
    opened.await.map_err(named)
}

async fn secure(socket: Socket, proxy: &Proxy) -> Result<Socket, String> {
    let secured = timeout(TLS_TIME, secure_outer(socket, &proxy.address.host, None)).await;
    let secured =
        secured.map_err(|_| "does not answer in TLS; most proxies are written http://, also in HTTPS_PROXY")?;
    secured.map_err(|cause| format!("cannot be used: {cause}"))
}

async fn connect(socket: Socket, proxy: &Proxy, target: &str) -> Result<Socket, Refusal> {
    let broke = |error: hyper::Error| format!("gave no answer in HTTP ({})", with_causes(&error));
    let mut request = Request::connect(target).header(header::HOST, target);
    if let Some(credentials) = &proxy.credentials {
        request = request.header(header::PROXY_AUTHORIZATION, credentials);
    }
    let request = request.body(Empty::<Bytes>::new()).map_err(|error| format!("cannot be asked for it: {error}"))?;
    let mut builder = hyper::client::conn::http1::Builder::new();
    builder.max_buf_size(MAX_HEAD).title_case_headers(true);
    let (mut sender, connection) = builder.handshake(TokioIo::new(socket)).await.map_err(broke)?;
    let mut upgraded = pin!(async {
        let response = sender.send_request(request).await.map_err(broke)?;
        let status = response.status();
        if !status.is_success() {
            return Err(refusal(status, proxy));
        }
        hyper::upgrade::on(response).await.map_err(|_| refusal(status, proxy))
    });
    // However the connection ends, the request learns of it.
    let upgraded = tokio::select! {
        upgraded = &mut upgraded => upgraded,
        _ = connection.with_upgrades() => upgraded.await,
    };
    Ok(Box::new(TokioIo::new(upgraded?)))
}

fn refusal(status: StatusCode, proxy: &Proxy) -> Refusal {
    // Tinyproxy answers a wrong password with 401.
    let wants_login = matches!(status, StatusCode::PROXY_AUTHENTICATION_REQUIRED | StatusCode::UNAUTHORIZED);
    let is_wrong_login = wants_login && proxy.credentials.is_some();
    let meaning = match status {
        _ if is_wrong_login => "it does not accept the user and password (only Basic authentication is supported)",
        _ if wants_login => "it wants a user and a password; write them as http://user:password@host:port",
        StatusCode::FORBIDDEN => "its rules forbid CONNECT to this host or port, and many allow only port 443",
        status if status.is_server_error() => "it could not reach that address",
        _ => "it opens no tunnels for CONNECT",
    };
    Refusal { reason: format!("answered {status}: {meaning}"), is_wrong_login }
}
