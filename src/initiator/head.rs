//! The head of a client's request: checked, and put in the form that the wire has for it.

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Version, header};

use super::authorization;
use crate::config;
use crate::failure::{Failure, FailureKind};
use crate::policy::headers::{self as rules, end_to_end};
use crate::wire::{as_millis, ext, headers, pb};

/// What a server refuses with a status of its own, beyond what hyper does.
pub fn malformed<B>(request: &Request<B>) -> Option<(StatusCode, Failure)> {
    let refuse = |status, reason: &str| Some((status, FailureKind::DecodeFailed.because(reason)));
    if request.method() == Method::CONNECT {
        // hyper cannot tell the reset of an HTTP/2 tunnel from its end, in either direction.
        return match request.version() {
            Version::HTTP_2 => refuse(StatusCode::HTTP_VERSION_NOT_SUPPORTED, "CONNECT needs HTTP/1.1"),
            _ => None,
        };
    }
    let hosts = request.headers().get_all(header::HOST).iter().count();
    if hosts > 1 || (hosts == 0 && request.version() == Version::HTTP_11) {
        return refuse(StatusCode::BAD_REQUEST, "a request needs exactly one Host header");
    }
    let coding = rules::foreign_coding(request.headers())?;
    refuse(StatusCode::NOT_IMPLEMENTED, &format!("transfer coding {coding:?} is not supported"))
}

/// The head to send, with nothing yet said of the body.
pub fn for_wire(
    settings: &config::Initiator,
    destination: &config::Destination,
    parts: &Parts,
    path: String,
) -> pb::ProxyHttpRequest {
    let all = &parts.headers;
    let passes = |name: &header::HeaderName| !matches!(*name, header::HOST | header::EXPECT);
    let headers: Vec<_> = end_to_end(all).filter(|(name, _)| passes(name)).collect();
    let wants_trailers = rules::has_token(all, header::TE, "trailers").then_some((&TE.0, &TE.1));
    let asks_upgrade = parts.version == Version::HTTP_11 && rules::has_token(all, header::CONNECTION, "upgrade");
    let upgrade =
        if asks_upgrade { rules::tokens(all, header::UPGRADE).collect::<Vec<_>>().join(",") } else { String::new() };
    // `Host` and `X-Auth-*` go only in our own block. A stock terminator would pass them on as they are.
    let authority = parts.uri.authority().and_then(|authority| authority.as_str().rsplit('@').next()?.parse().ok());
    let host = authority.as_ref().or_else(|| all.get(header::HOST)).map(|host| (&HOST, host));
    let block = headers::to_block(headers.iter().copied().chain(wants_trailers).chain(host));
    pb::ProxyHttpRequest {
        target_topic: destination.topic.clone(),
        backend_name: destination.backend_name.clone(),
        authorization: authorization(destination),
        method: parts.method.as_str().into(),
        path,
        headers: headers::to_map(headers.into_iter().filter(|(name, _)| !rules::is_stamp(name.as_ref()))),
        timeout_ms: as_millis(settings.timeout),
        stream_idle_timeout_ms: as_millis(settings.stream_idle_timeout),
        // Without a limit of its own, a stream gets the Go sidecar's limit for requests.
        max_response_body_bytes: 1 << 62,
        proxy_chain_depth: depth(all),
        offer: Some(ext::Offer { headers: block, upgrade, ..Default::default() }),
        ..Default::default()
    }
}

static HOST: header::HeaderName = header::HOST;
static TE: (header::HeaderName, HeaderValue) = (header::TE, HeaderValue::from_static("trailers"));

/// The hops that the request has made already, if it comes from behind a terminator.
pub fn depth(headers: &HeaderMap) -> u32 {
    headers.get(rules::DEPTH).and_then(|depth| depth.to_str().ok()?.parse().ok()).unwrap_or(0)
}

/// HTTP/2 may split the cookies over several fields, which HTTP/1.1 does not allow (RFC 9113, section 8.2.3).
pub fn join_cookies(parts: &mut Parts) {
    if parts.version == Version::HTTP_2 && parts.headers.contains_key(header::COOKIE) {
        let crumbs: Vec<_> = parts.headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..])) {
            parts.headers.insert(header::COOKIE, joined);
        }
    }
}
