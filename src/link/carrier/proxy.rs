//! A tunnel through a forward proxy, for the link and for backends.

use std::pin::pin;

use bytes::Bytes;
use http::{Request, StatusCode, header};
use http_body_util::Empty;
use hyper_util::rt::TokioIo;

use crate::failure::with_causes;
use crate::identity::secure_outer;
use crate::net::{HostPort, Socket};
use crate::policy::Proxy;

const MAX_HEAD: usize = 16 << 10;

/// Asks the proxy at the other end of `socket` for a connection to `target`. The proxy looks the name up.
pub async fn tunnel(socket: Socket, proxy: &Proxy, target: &HostPort) -> Result<Socket, String> {
    let opened = async {
        let socket = match proxy.tls {
            true => secure_outer(socket, &proxy.address.host, None)
                .await
                .map_err(|cause| format!("cannot be used: {cause}"))?,
            false => socket,
        };
        connect(socket, proxy, &target.to_string()).await
    };
    opened.await.map_err(|cause| format!("the proxy {} {cause}", proxy.address))
}

async fn connect(socket: Socket, proxy: &Proxy, target: &str) -> Result<Socket, String> {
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
        if !response.status().is_success() {
            return Err(refusal(response.status(), proxy));
        }
        hyper::upgrade::on(response).await.map_err(broke)
    });
    // However the connection ends, the request learns of it.
    let upgraded = tokio::select! {
        upgraded = &mut upgraded => upgraded,
        _ = connection.with_upgrades() => upgraded.await,
    };
    Ok(Box::new(TokioIo::new(upgraded?)))
}

fn refusal(status: StatusCode, proxy: &Proxy) -> String {
    let meaning = match status {
        StatusCode::PROXY_AUTHENTICATION_REQUIRED if proxy.credentials.is_some() => {
            "it does not accept the user and password (only Basic authentication is supported)"
        }
        StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
            "it wants a user and a password; write them as http://user:password@host:port"
        }
        StatusCode::FORBIDDEN => "its rules forbid CONNECT to this host or port, and many allow only port 443",
        status if status.is_server_error() => "it could not reach that address",
        _ => "it opens no tunnels for CONNECT",
    };
    format!("answered {status}: {meaning}")
}
