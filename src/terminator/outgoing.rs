//! The request that a backend gets: its headers, its body, and the redirects that it follows.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, header};
use http_body::Body;

use super::advice::Advice;
use super::call::Call;
use super::connection::{Connection, Download};
use super::dial::Server;
use super::hosts::{Hosts, url_text};
use super::pool::after_contact;
use super::redirect::{self, Hop};
use super::terms::Terms;
use super::upload::Upload;
use crate::config::{Backend, HeaderMode, HostHeader, HttpBackend, HttpUrl};
use crate::failure::{Failure, FailureKind};
use crate::link::body::StreamBody;
use crate::policy::headers as rules;
use crate::policy::{CleanPath, judge_http};

const DESTINATION: HeaderName = HeaderName::from_static("destination");
const MAX_REDIRECTS: usize = 10;
/// A stock upload of unknown length is collected up to this size, since many backends need a `Content-Length`.
const MOST_COLLECTED: u64 = 16 << 20;

/// A request on its way to the backend that admitted it.
pub struct Outgoing<'a> {
    pub call: &'a Call,
    pub backend: &'a Backend,
    pub http: &'a HttpBackend,
    pub hosts: Hosts<'a>,
    pub is_grpc: bool,
    server: Server<'a>,
    caller_headers: &'a HeaderMap,
    terms: Option<&'a Terms>,
    /// In place of the caller's `Destination`.
    destination: Option<HeaderValue>,
}

impl<'a> Outgoing<'a> {
    pub fn new(
        call: &'a Call,
        backend: &'a Backend,
        http: &'a HttpBackend,
        caller_headers: &'a HeaderMap,
        terms: Option<&'a Terms>,
    ) -> Result<Self, Failure> {
        let is_grpc = rules::is_grpc(caller_headers);
        let mut server = call.settings.backend(&http.url, backend);
        server.http2 |= is_grpc;
        let hosts = Hosts::new(http, caller_headers);
        let mut outgoing =
            Self { call, backend, http, hosts, is_grpc, server, caller_headers, terms, destination: None };
        outgoing.destination = outgoing.judge_destination()?;
        Ok(outgoing)
    }

    /// WebDAV's `COPY` and `MOVE` write to a second path, which the rules must admit as they did the first.
    fn judge_destination(&self) -> Result<Option<HeaderValue>, Failure> {
        let method = &self.call.head.method;
        let has_two_paths = method.eq_ignore_ascii_case("COPY") || method.eq_ignore_ascii_case("MOVE");
        let Some(asked) = self.caller_headers.get(DESTINATION).filter(|_| has_two_paths) else { return Ok(None) };
        let refused = || {
            FailureKind::AclDenied.because(format!(
                "the Destination is outside the url, the allow_paths or the grant's scopes of backend {}, or an \
                 earlier backend serves it",
                self.backend.name
            ))
        };
        let destination = self.hosts.destination(&url_text(asked), &self.call.head.path).ok_or_else(refused)?;
        if !destination.paths.iter().all(|path| self.may_write_to(method, path)) {
            return Err(refused());
        }
        HeaderValue::try_from(destination.header).map(Some).map_err(|_| refused())
    }

    /// Whether the same request for this path would have come to the same backend, and been admitted.
    fn may_write_to(&self, method: &str, path: &str) -> bool {
        // Some clients leave spaces as they are.
        let target = path.replace(' ', "%20");
        let Ok(path) = CleanPath::parse(&target) else { return false };
        let chosen = self.call.settings.config.backends.select_http(&self.call.head.backend_name, method, &path);
        !target.contains('#')
            && chosen.is_ok_and(|(backend, _)| backend.name == self.backend.name)
            && self.permitted(method, &target).is_some()
    }

    /// The first protocol that the client asked for and the backend allows.
    pub fn upgrade(&self) -> Option<&str> {
        let head = &self.call.head;
        let offer = head.offer.as_ref().filter(|_| !head.body_chunked && !self.server.http2)?;
        let mut asked = offer.upgrade.split(',').map(str::trim);
        asked.find(|protocol| self.http.allow_upgrades.iter().any(|allowed| allowed.eq_ignore_ascii_case(protocol)))
    }

    /// Gets the response, following redirects if asked to, for as long as they stay within the rules.
    pub async fn fetch(&self, path: &CleanPath<'_>) -> Result<(Response<Download>, Connection), Failure> {
        let method = parse_method(&self.call.head.method)?;
        let upload = self.upload().await?;
        if self.call.head.follow_redirects {
            return Box::pin(self.follow(method, path.target().into(), upload)).await;
        }
        self.send(&method, path.target(), upload, true).await
    }

    async fn follow(
        &self,
        mut method: Method,
        mut target: String,
        upload: Upload,
    ) -> Result<(Response<Download>, Connection), Failure> {
        let own_url = HttpUrl { host: self.hosts.sent.clone(), ..self.http.url.clone() };
        let mut body = upload.whole();
        let mut fetched = self.send(&method, &target, upload, true).await?;
        for _ in 0..MAX_REDIRECTS {
            let next = redirect::next_hop(&fetched.0, &own_url, &method, &target, body);
            let Some(Hop { method: next_method, target: next_target, body: content }) = next else { break };
            let Some(permitted) = self.permitted(next_method.as_str(), &next_target) else { break };
            drop(fetched);
            method = next_method;
            target = permitted;
            body = Some(content.clone());
            let has_content = !content.is_empty();
            fetched = self.send(&method, &target, Upload::Whole(content), has_content).await.map_err(after_contact)?;
        }
        Ok(fetched)
    }

    async fn send(
        &self,
        method: &Method,
        target: &str,
        upload: Upload,
        has_content: bool,
    ) -> Result<(Response<Download>, Connection), Failure> {
        let whole = upload.whole();
        let repeatable = whole.is_some() && method.is_idempotent();
        let mut first = Some(upload);
        let build = || {
            let body = first.take().unwrap_or_else(|| Upload::Whole(whole.clone().unwrap_or_default()));
            self.build(method, target, body, has_content)
        };
        self.call.shared.pool.send(self.server, &self.call.tab, repeatable, build).await
    }

    /// Keeps a connection whose response has ended. HTTP/1.1 cannot go on after an upload that was left unfinished.
    pub fn give_back(&self, connection: Connection) {
        let Call { head, stream, shared, .. } = self.call;
        if !head.body_chunked || self.server.http2 || (stream.has_received_all() && stream.unread_bytes() == 0) {
            shared.pool.keep(&self.http.url.endpoint, connection);
        }
    }

    /// The target to send, if every rule that judged the request's own path admits this one too.
    fn permitted(&self, method: &str, target: &str) -> Option<String> {
        let path = CleanPath::parse(target).ok()?;
        judge_http(self.backend, "", method, &path).ok()?;
        if let Some(terms) = self.terms {
            terms.check_http(&self.backend.name, method, &path).ok()?;
        }
        Some(path.target().into())
    }

    fn admits(&self, name: &HeaderName) -> bool {
        rules::admits(name, self.http.header_mode) || self.http.keep_headers.contains(name)
    }

    /// Points to the key that would help, if it may be a default of ours that made the backend refuse.
    pub fn advise(&self, status: StatusCode) {
        let dropped = |name| self.caller_headers.contains_key(&name) && !self.admits(&name);
        let advice = match status.as_u16() {
            401 if dropped(header::AUTHORIZATION) => Advice::KeepAuthorization,
            400 | 403 | 404
                if self.http.host != HostHeader::Preserved && self.hosts.hides_origin(self.caller_headers) =>
            {
                Advice::PreserveHost
            }
            _ => return,
        };
        self.call.shared.adviser.give(&self.backend.name, status.as_u16(), advice);
    }

    async fn upload(&self) -> Result<Upload, Failure> {
        let call = self.call;
        let most = self.http.max_body_bytes;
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
        // HTTP/1.1 has trailers only in a chunked body.
        let mut length = length.filter(|_| !self.caller_headers.contains_key(header::TRAILER));
        // hyper takes a length of 0 for no body at all, and would never ask for its end.
        if length == Some(0) && call.is_from_ours() {
            length = None;
        } else if length == Some(0) {
            let whole = call.stream.read().await?.data.is_empty();
            let mismatch = || FailureKind::DecodeFailed.because("the body does not match its Content-Length");
            return whole.then(|| Upload::Whole(Bytes::new())).ok_or_else(mismatch);
        }
        let body = StreamBody::new(call.stream.clone(), length, most, |name| rules::admits(name, HeaderMode::Strict));
        Ok(Upload::streamed(&call.stream, body, self.expects_continue()))
    }

    /// Only one of our initiators can pass the backend's answer on.
    fn expects_continue(&self) -> bool {
        self.call.is_from_ours()
            && self.call.head.body_chunked
            && rules::has_token(self.caller_headers, header::EXPECT, "100-continue")
    }

    fn build(
        &self,
        method: &Method,
        target: &str,
        body: Upload,
        has_content: bool,
    ) -> Result<Request<Upload>, Failure> {
        let length = body.size_hint().exact();
        let is_streamed = body.whole().is_none();
        let mut request = Request::new(body);
        *request.method_mut() = method.clone();
        request.headers_mut().reserve(self.caller_headers.len() + 14);
        self.server.address(&mut request, self.hosts.sent, target)?;
        let headers = request.headers_mut();
        self.add_end_to_end(headers, has_content);
        self.add_hop_by_hop(headers);
        if is_streamed && self.expects_continue() {
            headers.insert(header::EXPECT, HeaderValue::from_static("100-continue"));
        }
        match length {
            Some(0) if !matches!(*method, Method::POST | Method::PUT | Method::PATCH) => None,
            Some(length) => headers.insert(header::CONTENT_LENGTH, length.into()),
            None if self.server.http2 => None,
            None => headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
        };
        Ok(request)
    }

    fn add_end_to_end(&self, headers: &mut HeaderMap, has_content: bool) {
        let call = self.call;
        for (name, value) in rules::end_to_end(self.caller_headers) {
            let ours_to_write = matches!(*name, header::HOST | header::CONTENT_LENGTH | header::EXPECT);
            if !ours_to_write && self.admits(name) && (has_content || !name.as_str().starts_with("content-")) {
                headers.append(name, value.clone());
            }
        }
        if call.is_from_ours() {
            self.hosts.add_forwarded(headers);
        }
        if let Some(destination) = &self.destination {
            headers.insert(DESTINATION, destination.clone());
        }
        let tenant = &call.shared.context.config.load().tenant_id;
        call.stamps.mint(headers, self.http.header_mode, tenant, &call.head.app_workspace);
        headers.insert(rules::DEPTH, call.head.proxy_chain_depth.into());
        if let Some(credentials) = &self.http.url.basic_auth {
            headers.entry(header::AUTHORIZATION).or_insert_with(|| credentials.clone());
        }
    }

    fn add_hop_by_hop(&self, headers: &mut HeaderMap) {
        let takes_trailers = self.call.is_from_ours() && rules::has_token(self.caller_headers, header::TE, "trailers");
        if let Some(protocol) = self.upgrade().and_then(|protocol| HeaderValue::from_str(protocol).ok()) {
            headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
            headers.insert(header::UPGRADE, protocol);
        } else if takes_trailers || self.is_grpc {
            headers.insert(header::TE, HeaderValue::from_static("trailers"));
            if !self.server.http2 {
                headers.insert(header::CONNECTION, HeaderValue::from_static("TE"));
            }
        }
    }
}

/// After a `CONNECT` the connection would carry requests that no rule has judged.
fn parse_method(name: &str) -> Result<Method, Failure> {
    let method = Method::from_bytes(name.as_bytes()).ok().filter(|_| !name.eq_ignore_ascii_case("CONNECT"));
    method.ok_or_else(|| FailureKind::DecodeFailed.because(format!("{name:?} is not a method that can be proxied")))
}
