//! The request that a backend gets: its headers, its body, and the redirects that it follows.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri, header};
use hyper::body::Incoming;

use super::connection::{Connection, Upload};
use super::redirect;
use super::request::{Call, check_scope};
use crate::config::{Backend, HeaderMode, HttpBackend};
use crate::failure::{Failure, FailureKind};
use crate::link::body::StreamBody;
use crate::policy::headers as rules;
use crate::policy::{CleanPath, Scopes, select_http};

const MAX_REDIRECTS: usize = 10;
/// A stock upload of unknown length is collected up to this size, since many backends need a `Content-Length`.
const MOST_COLLECTED: u64 = 16 << 20;

/// A request on its way to the backend that admitted it.
pub struct Outgoing<'a> {
    pub call: &'a Call,
    pub backend: &'a Arc<Backend>,
    pub http: &'a HttpBackend,
    pub caller_headers: &'a HeaderMap,
    pub scopes: Option<&'a Scopes>,
}

impl Outgoing<'_> {
    /// The first protocol that the client asked for and the backend allows.
    pub fn upgrade(&self) -> Option<&str> {
        let mut asked =
            self.call.head.offer.as_ref().filter(|_| !self.call.head.body_chunked)?.upgrade.split(',').map(str::trim);
        asked.find(|protocol| self.http.allow_upgrades.iter().any(|allowed| allowed.eq_ignore_ascii_case(protocol)))
    }

    /// Gets the response, following redirects if asked to, for as long as they stay within the rules.
    pub async fn fetch(&self, path: &CleanPath<'_>) -> Result<(Response<Incoming>, Connection), Failure> {
        let mut method = parse_method(&self.call.head.method)?;
        let mut upload = self.upload().await?;
        let mut redirected: Option<String> = None;
        let mut hop = 0;
        loop {
            let target = redirected.as_deref().unwrap_or(path.target());
            let whole = if let Upload::Whole(data) = &upload { Some(data.clone()) } else { None };
            let (mut first, has_content) =
                (Some(upload), hop == 0 || whole.as_ref().is_some_and(|data| !data.is_empty()));
            let build = || {
                let body = first.take().unwrap_or_else(|| Upload::Whole(whole.clone().unwrap_or_default()));
                self.build(&method, target, body, has_content)
            };
            let repeatable = whole.is_some() && method.is_idempotent();
            let (answer, connection) = self.call.terminator.pool.send(&self.http.url, repeatable, build).await?;
            let wanted = self.call.head.follow_redirects && hop < MAX_REDIRECTS;
            let next = wanted.then(|| redirect::next_hop(&answer, &self.http.url, &method, target, whole)).flatten();
            match next.and_then(|next| Some((self.permitted(&next.method, &next.target)?, next))) {
                Some((target, next)) => {
                    (method, redirected, upload) = (next.method, Some(target), Upload::Whole(next.body))
                }
                None => return Ok((answer, connection)),
            }
            hop += 1;
        }
    }

    /// The target to send, if every rule that judged the first hop admits this one too.
    fn permitted(&self, method: &Method, target: &str) -> Option<String> {
        let path = CleanPath::parse(target).ok()?;
        select_http(std::slice::from_ref(self.backend), "", method.as_str(), &path).ok()?;
        check_scope(self.scopes, self.backend, method.as_str(), &path).ok()?;
        Some(path.target().into())
    }

    async fn upload(&self) -> Result<Upload, Failure> {
        let (call, most) = (self.call, self.http.max_body_bytes);
        let check = |length: u64| {
            let reason =
                || format!("the request body is over the max_body_bytes of backend {} ({most})", self.backend.name);
            if length > most { Err(FailureKind::TooLarge.because(reason())) } else { Ok(()) }
        };
        if !call.head.body_chunked {
            return check(call.body.len() as u64).map(|()| Upload::Whole(call.body.clone()));
        }
        let mut length = rules::content_length(self.caller_headers);
        if length.is_none() && !call.is_from_ours() {
            call.stream.gather(most.min(MOST_COLLECTED)).await?;
            length = call.stream.has_received_all().then(|| call.stream.unread_bytes());
        }
        check(length.unwrap_or_else(|| call.stream.unread_bytes()))?;
        // HTTP/1.1 has trailers only in a chunked body, and hyper takes a length of 0 for no body at all.
        let length = length.filter(|_| !self.caller_headers.contains_key(header::TRAILER));
        if length == Some(0) {
            let whole = call.stream.read().await?.data.is_empty();
            let mismatch = || FailureKind::DecodeFailed.because("the body does not match its Content-Length");
            return whole.then(|| Upload::Whole(Bytes::new())).ok_or_else(mismatch);
        }
        let admits = |name: &_| rules::admits(name, HeaderMode::Strict);
        Ok(Upload::Streamed(Box::new(StreamBody::new(call.stream.clone(), length, most, admits))))
    }

    fn build(
        &self,
        method: &Method,
        target: &str,
        body: Upload,
        has_content: bool,
    ) -> Result<Request<Upload>, Failure> {
        let (call, url, mode) = (self.call, &self.http.url, self.http.header_mode);
        let mut headers = HeaderMap::with_capacity(self.caller_headers.len() + 12);
        headers.insert(header::HOST, url.host.clone());
        for (name, value) in rules::end_to_end(self.caller_headers) {
            let ours_to_write = matches!(*name, header::HOST | header::CONTENT_LENGTH | header::EXPECT);
            if !ours_to_write && rules::admits(name, mode) && (has_content || !name.as_str().starts_with("content-")) {
                headers.append(name, value.clone());
            }
        }
        call.stamps.mint(
            &mut headers,
            mode,
            &call.terminator.context.config.load().tenant_id,
            &call.head.app_workspace,
        );
        headers.insert(rules::DEPTH, call.head.proxy_chain_depth.into());
        if let Some(credentials) = &url.basic_auth {
            headers.entry(header::AUTHORIZATION).or_insert_with(|| credentials.clone());
        }
        if let Some(protocol) = self.upgrade().and_then(|protocol| HeaderValue::from_str(protocol).ok()) {
            headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
            headers.insert(header::UPGRADE, protocol);
        } else if call.is_from_ours() && rules::has_token(self.caller_headers, header::TE, "trailers") {
            headers.insert(header::CONNECTION, HeaderValue::from_static("TE"));
            headers.insert(header::TE, HeaderValue::from_static("trailers"));
        }
        match http_body::Body::size_hint(&body).exact() {
            Some(0) if !matches!(*method, Method::POST | Method::PUT | Method::PATCH) => None,
            Some(length) => headers.insert(header::CONTENT_LENGTH, length.into()),
            None => headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
        };
        let uri = Uri::builder().path_and_query([&url.path, target].concat()).build();
        let mut request = Request::new(body);
        *request.uri_mut() =
            uri.map_err(|error| FailureKind::DecodeFailed.because(format!("invalid path: {error}")))?;
        (*request.method_mut(), *request.headers_mut()) = (method.clone(), headers);
        Ok(request)
    }
}

/// After a `CONNECT` the connection would carry requests that no rule has judged.
fn parse_method(name: &str) -> Result<Method, Failure> {
    let method = Method::from_bytes(name.as_bytes()).ok().filter(|_| !name.eq_ignore_ascii_case("CONNECT"));
    method.ok_or_else(|| FailureKind::DecodeFailed.because(format!("{name:?} is not a method that can be proxied")))
}
