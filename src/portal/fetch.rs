//! Requests that go out to the web: the portal's to its provider, and the command line's to a portal.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use crate::failure::with_causes;
use crate::identity::secure_outer;
use crate::link::carrier::proxy;
use crate::net::{Endpoint, HostPort, Socket};
use crate::policy::{HttpUrl, Proxy, ProxyChoice};

/// For a whole request, from the dial to the end of the answer.
const TIME_LIMIT: Duration = Duration::from_secs(10);
const PROXY_TIME: Duration = Duration::from_secs(5);
const MAX_HEAD: usize = 64 << 10;
const MAX_BODY: usize = 256 << 10;

pub type Outgoing = Request<Full<Bytes>>;

pub fn get() -> Outgoing {
    Request::default()
}

pub fn post(form: &[(&str, &str)]) -> Outgoing {
    let mut request = Request::new(encode(form).into());
    *request.method_mut() = Method::POST;
    request.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
    request
}

/// As a query, or the body of a form.
pub fn encode(fields: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish()
}

/// The field of a query or a form, unless it is missing or repeated.
pub fn field(encoded: &[u8], name: &str) -> Option<String> {
    let mut values = form_urlencoded::parse(encoded).filter(|(key, _)| key == name);
    let (_, value) = values.next()?;
    values.next().is_none().then(|| value.into_owned())
}

/// Sends the request to `url`, and reads the whole answer. It follows no redirect.
pub async fn ask(url: &HttpUrl, way: &ProxyChoice, mut request: Outgoing) -> Result<(StatusCode, Bytes), String> {
    let Endpoint::Tcp(address) = &url.endpoint else { return Err("it is not on the network".into()) };
    *request.uri_mut() = url.path.parse().map_err(|_| "its path is not valid")?;
    let headers = request.headers_mut();
    headers.insert(header::HOST, url.host.clone());
    headers.insert(header::ACCEPT, HeaderValue::from_static("application/json"));
    headers.insert(header::USER_AGENT, HeaderValue::from_static(concat!("proxy-sidecar/", env!("CARGO_PKG_VERSION"))));
    let asked = async {
        let response = send(open(address, url.tls, way).await?, request).await?;
        Ok((response.status(), read(response).await?))
    };
    timeout(TIME_LIMIT, asked).await.map_err(|_| format!("it did not answer within {} s", TIME_LIMIT.as_secs()))?
}

/// A server with TLS must have a certificate from the system's roots.
pub async fn open(address: &HostPort, tls: bool, way: &ProxyChoice) -> Result<Socket, String> {
    let socket = match way {
        ProxyChoice::Named(proxy) => through(proxy, address).await?,
        ProxyChoice::Ambient { proxy, exempt } if !exempt.cover(address) => match through(proxy, address).await {
            Ok(socket) => socket,
            Err(first) => directly(address).await.map_err(|second| format!("{first}, and without it: {second}"))?,
        },
        _ => directly(address).await?,
    };
    if tls { secure_outer(socket, &address.host, None).await } else { Ok(socket) }
}

async fn directly(address: &HostPort) -> Result<Socket, String> {
    Ok(Box::new(address.dial().await.map_err(|error| format!("cannot connect to {address}: {error}"))?))
}

async fn through(proxy: &Proxy, address: &HostPort) -> Result<Socket, String> {
    let opened = async {
        proxy::tunnel(directly(&proxy.address).await?, proxy, address).await.map_err(|refusal| refusal.to_string())
    };
    timeout(PROXY_TIME, opened).await.map_err(|_| format!("the proxy {} does not answer", proxy.address))?
}

/// The connection lasts as long as the response, or as what it is upgraded to.
pub async fn send(socket: Socket, request: Outgoing) -> Result<Response<Incoming>, String> {
    let broke = |error: hyper::Error| format!("it gave no answer in HTTP ({})", with_causes(&error));
    let mut builder = hyper::client::conn::http1::Builder::new();
    builder.max_buf_size(MAX_HEAD).title_case_headers(true);
    let (mut sender, connection) = builder.handshake(TokioIo::new(socket)).await.map_err(broke)?;
    tokio::spawn(connection.with_upgrades());
    sender.send_request(request).await.map_err(broke)
}

pub async fn read(response: Response<Incoming>) -> Result<Bytes, String> {
    let mut body = Limited::new(response.into_body(), MAX_BODY);
    let mut whole = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| match error.downcast_ref::<hyper::Error>() {
            Some(error) => format!("its answer was cut short ({})", with_causes(error)),
            None => format!("its answer is over {} KiB", MAX_BODY >> 10),
        })?;
        whole.extend_from_slice(&frame.into_data().unwrap_or_default());
    }
    Ok(whole.into())
}
