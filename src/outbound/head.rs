//! The head of a client's request: checked, and put in the form that the wire has for it.

use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version, header};

use super::body::RequestBody;
use super::destination::authorization;
use super::refusal::Refusal;
use crate::config::Destination;
use crate::failure::{Failure, FailureKind};
use crate::net::HostPort;
use crate::policy::headers as rules;
use crate::wire::{as_millis, ext, headers, pb};

/// What a field takes in a `HeaderMap`, besides its name and value.
pub const FIELD_BYTES: usize = 112;
/// A head that weighs more is given nothing that can be done without.
pub const ORDINARY_BYTES: usize = 16 << 10;

static HOST: HeaderName = header::HOST;
static TE: (HeaderName, HeaderValue) = (header::TE, HeaderValue::from_static("trailers"));
static EXPECT: (HeaderName, HeaderValue) = (header::EXPECT, HeaderValue::from_static("100-continue"));

/// What a server refuses with a status of its own, beyond what hyper does.
pub fn check(request: &Parts) -> Result<(), Refusal> {
    let refuse = |status, reason: &str| Err(Refusal::with_status(status, FailureKind::DecodeFailed.because(reason)));
    if request.method == Method::CONNECT {
        return match request.version {
            Version::HTTP_2 => refuse(StatusCode::HTTP_VERSION_NOT_SUPPORTED, "CONNECT needs HTTP/1.1"),
            _ => Ok(()),
        };
    }
    let hosts = request.headers.get_all(header::HOST).iter().count();
    if hosts > 1 || (hosts == 0 && request.version == Version::HTTP_11) {
        return refuse(StatusCode::BAD_REQUEST, "a request needs exactly one Host header");
    }
    match rules::foreign_coding(&request.headers) {
        Some(coding) => refuse(StatusCode::NOT_IMPLEMENTED, &format!("transfer coding {coding:?} is not supported")),
        None => Ok(()),
    }
}

/// The host that the client asked for. The target's own comes before the header, and any user name is left out.
pub fn host(request: &Parts) -> &str {
    match request.uri.authority() {
        Some(authority) => authority.as_str().rsplit('@').next().unwrap_or_default(),
        None => request.headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default(),
    }
}

/// The `host:port` that a `CONNECT` asks for.
pub fn place(request: &Parts) -> Result<&str, Failure> {
    let place = request.uri.authority().map_or("", |authority| authority.as_str());
    match place.parse::<HostPort>() {
        Ok(_) => Ok(place),
        Err(why) => Err(FailureKind::DecodeFailed.because(format!("CONNECT {place:?}: {why}"))),
    }
}

/// Whether the client holds back its body until it is told to go on.
pub fn expects_continue(request: &Parts) -> bool {
    request.version > Version::HTTP_10 && rules::has_token(&request.headers, header::EXPECT, "100-continue")
}

/// The memory that a decoded head takes.
pub fn weight(request: &Parts) -> usize {
    request.uri.path_and_query().map_or(0, |target| target.as_str().len()) + fields_weight(&request.headers)
}

pub fn fields_weight(fields: &HeaderMap) -> usize {
    fields.iter().map(|(name, value)| FIELD_BYTES + name.as_str().len() + value.len()).sum()
}

/// A request's head, and the terms on which it is sent.
pub struct Outgoing<'a> {
    pub request: &'a Parts,
    pub destination: &'a Destination,
    /// The checked path, with its query.
    pub target: &'a str,
    pub timeout: Duration,
    pub idle: Duration,
    pub is_chunked: bool,
    /// False for a terminator that cannot stream a response.
    pub streams: bool,
}

impl Outgoing<'_> {
    /// It has the headers only in our own block.
    pub fn for_wire(&self, target_topic: String, wants_instance: bool) -> pb::ProxyHttpRequest {
        let Self { request, destination, .. } = *self;
        let all = &request.headers;
        let authority = request.uri.authority().and_then(|_| HeaderValue::from_str(host(request)).ok());
        let ours_only = [
            authority.as_ref().or_else(|| all.get(header::HOST)).map(|host| (&HOST, host)),
            rules::has_token(all, header::TE, "trailers").then_some((&TE.0, &TE.1)),
            (self.is_chunked && expects_continue(request)).then_some((&EXPECT.0, &EXPECT.1)),
        ];
        let block = headers::to_block(rules::passed_on(all).chain(ours_only.into_iter().flatten()));
        pb::ProxyHttpRequest {
            target_topic,
            backend_name: destination.backend_name.clone(),
            authorization: authorization(destination),
            method: request.method.as_str().into(),
            path: self.target.into(),
            body_chunked: self.is_chunked,
            timeout_ms: as_millis(self.timeout),
            stream_response_indefinitely: self.streams,
            stream_idle_timeout_ms: as_millis(self.idle),
            // Without a limit of its own, a stream gets the Go sidecar's limit for requests.
            max_response_body_bytes: 1 << 62,
            proxy_chain_depth: depth(all),
            offer: Some(ext::Offer { headers: block, upgrade: upgrade(request), wants_instance, ..Default::default() }),
            ..Default::default()
        }
    }
}

/// The protocols that the client asks to switch to.
fn upgrade(request: &Parts) -> String {
    if request.version != Version::HTTP_11 || !rules::has_token(&request.headers, header::CONNECTION, "upgrade") {
        return String::new();
    }
    rules::tokens(&request.headers, header::UPGRADE).collect::<Vec<_>>().join(",")
}

/// The hops that the request has made already, if it comes from behind a terminator.
pub fn depth(headers: &HeaderMap) -> u32 {
    headers.get(rules::DEPTH).and_then(|depth| depth.to_str().ok()?.parse().ok()).unwrap_or(0)
}

/// Takes out what only the client's own connection could make sense of.
pub(super) fn tidy(request: &mut Parts, body: &RequestBody) {
    if body.length().is_none() {
        request.headers.remove(header::CONTENT_LENGTH);
    }
    join_cookies(request);
}

/// HTTP/2 may split the cookies over several fields, which HTTP/1.1 does not allow (RFC 9113, section 8.2.3).
fn join_cookies(parts: &mut Parts) {
    if parts.version == Version::HTTP_2 && parts.headers.contains_key(header::COOKIE) {
        let crumbs: Vec<_> = parts.headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..])) {
            parts.headers.insert(header::COOKIE, joined);
        }
    }
}
