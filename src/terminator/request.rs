//! One HTTP request: judged, rebuilt for its backend, and timed.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri, header};
use hyper::body::Incoming;
use tokio::time::{Instant, sleep};

use super::authority::Claim;
use super::pool::{Connection, Upload};
use super::{Terminator, byte_limit, millis, redirect, response};
use crate::config::{self, Backend, BackendKind, HeaderMode, HttpBackend};
use crate::failure::{Failure, FailureKind};
use crate::limits::{Charge, MAX_HEAD_BYTES, Slot};
use crate::link::body::StreamBody;
use crate::link::{Opening, Stream, idled};
use crate::observe::{HttpEvent, Parties, Surface};
use crate::policy::headers::{self as rules, Stamps};
use crate::policy::{CleanPath, Scopes, select_http};
use crate::wire::{headers, pb};

const STREAM_IDLE: Duration = Duration::from_secs(30);
const MAX_REDIRECTS: usize = 10;
/// A stock upload of unknown length is collected up to this size, since many backends need a `Content-Length`.
const MOST_COLLECTED: u64 = 16 << 20;

pub struct Call {
    pub terminator: Arc<Terminator>,
    pub stream: Arc<Stream>,
    pub head: pb::ProxyHttpRequest,
    settings: Arc<config::Terminator>,
    stamps: Stamps,
    body: Bytes,
    _held: Charge,
    _depth: Option<Slot>,
}

/// What the audit line needs to know, filled in along the way.
#[derive(Default)]
pub struct Progress {
    pub backend: Option<Arc<Backend>>,
    pub status: Option<u16>,
    pub streamed: bool,
    traceparent: Option<HeaderValue>,
}

pub fn accept(
    terminator: &Arc<Terminator>,
    opening: &Opening,
    settings: Arc<config::Terminator>,
) -> Result<(), Failure> {
    let mut head: pb::ProxyHttpRequest = opening.frame.decode()?;
    head.stamp.take_if(|_| !opening.is_stamped());
    let link = &terminator.context.link;
    let admitted = (terminator.check_in_service())
        .and_then(|()| opening.check_fresh(head.offer.as_ref()))
        .and_then(|()| check_head_size(opening))
        .and_then(|()| terminator.work.admit_request(&terminator.context));
    let call = Box::new(Call {
        stream: Arc::new(link.accept_request(opening, &head, largest_body(&settings))),
        stamps: Stamps::take(&mut head.headers),
        body: if head.body_chunked { Bytes::new() } else { opening.frame.data.clone() },
        _held: link.budget.charge(opening.frame.weight()),
        _depth: terminator.context.depths.serve(head.proxy_chain_depth),
        terminator: terminator.clone(),
        settings,
        head,
    });
    match admitted {
        Ok(slot) => drop(tokio::spawn(call.run(slot))),
        Err(failure) => call.finish(&Progress::default(), Err(failure), Duration::ZERO),
    }
    Ok(())
}

/// One of our initiators sends the headers twice, and a byte that is not UTF-8 takes two in the map.
fn check_head_size(opening: &Opening) -> Result<(), Failure> {
    if opening.frame.fields.len() > 4 * MAX_HEAD_BYTES {
        return Err(FailureKind::TooLarge.because(format!("the request's headers are over {MAX_HEAD_BYTES} bytes")));
    }
    Ok(())
}

fn largest_body(settings: &config::Terminator) -> u64 {
    let limits = settings.backends.iter().map(|backend| match &backend.kind {
        BackendKind::Http(http) => http.max_body_bytes,
        BackendKind::Tunnel(_) => 0,
    });
    limits.max().unwrap_or(0)
}

impl Call {
    async fn run(self: Box<Self>, _slot: Slot) {
        let (started, mut progress) = (Instant::now(), Progress::default());
        let outcome = tokio::select! {
            biased;
            outcome = self.serve(&mut progress) => outcome,
            failure = self.stream.failed() => Err(failure),
        };
        self.finish(&progress, outcome, started.elapsed());
    }

    fn finish(&self, progress: &Progress, outcome: Result<(), Failure>, elapsed: Duration) {
        let outcome = self.stream.end(outcome);
        let (response_bytes, streamed_in) = self.stream.totals();
        self.terminator.context.observer.http(&HttpEvent {
            parties: Parties {
                surface: Surface::Terminator,
                caller: self.stamps.caller(),
                target: &self.head.target_topic,
                backend: progress.backend.as_ref().map_or("", |backend| &backend.name),
                grant_id: self.head.authorization.as_ref().map_or("", |authority| &authority.grant_id),
            },
            method: &self.head.method,
            path: &self.head.path,
            traceparent: progress.traceparent.as_ref().map_or(&[], HeaderValue::as_bytes),
            status: progress.status,
            request_bytes: self.body.len() as u64 + streamed_in,
            response_bytes,
            elapsed,
            streamed: progress.streamed,
            failure: outcome.as_ref().err().map(Failure::cause),
        });
    }

    pub fn is_from_ours(&self) -> bool {
        self.head.offer.is_some()
    }

    pub fn stream_idle(&self) -> Duration {
        millis(self.head.stream_idle_timeout_ms).unwrap_or(STREAM_IDLE)
    }

    pub fn max_response_bytes(&self) -> u64 {
        byte_limit(self.head.max_response_body_bytes)
    }

    async fn serve(&self, progress: &mut Progress) -> Result<(), Failure> {
        let caller_headers = match &self.head.offer {
            Some(offer) => headers::collect(headers::from_block(&offer.headers), 0),
            None => headers::collect(self.head.headers.iter().map(headers::from_entry), 0),
        }?;
        progress.traceparent = caller_headers.get("traceparent").cloned();
        let path = CleanPath::parse(&self.head.path)?;
        let (backend, http) = select_http(&self.settings.backends, &self.head.backend_name, &self.head.method, &path)?;
        progress.backend = Some(backend.clone());
        let claim = Claim::of_request(&self.head, &self.stamps)?;
        let authority = &self.terminator.authority;
        let terms = authority.admit(&claim, backend, &self.settings).await?;
        let scopes = terms.as_ref().map(|terms| &terms.proxy_path);
        check_scope(scopes, backend, &self.head.method, &path)?;
        let streams = self.head.stream_response_indefinitely;
        let unasked = if streams { backend.idle_timeout.max(self.stream_idle()) } else { backend.idle_timeout };
        let timeout = millis(self.head.timeout_ms).unwrap_or(unasked);
        let exchange = async {
            let mut overdue = std::pin::pin!(self.overdue(timeout));
            let outgoing = Outgoing { call: self, backend, http, caller_headers: &caller_headers, scopes };
            let (answer, connection) = tokio::select! {
                biased;
                answer = outgoing.fetch(&path) => answer?,
                failure = &mut overdue => return Err(failure),
            };
            progress.status = Some(answer.status().as_u16());
            let upgrade = outgoing.upgrade();
            tokio::select! {
                biased;
                outcome = response::relay(self, http, answer, connection, upgrade, progress) => outcome,
                failure = overdue, if !streams => Err(failure),
            }
        };
        match &terms {
            None => exchange.await,
            Some(terms) => tokio::select! {
                outcome = exchange => outcome,
                failure = Box::pin(authority.ended(&claim, terms, &self.settings)) => Err(failure),
            },
        }
    }

    /// The timeout runs from the end of the upload. Until then, the upload only has to keep moving.
    async fn overdue(&self, timeout: Duration) -> Failure {
        if self.head.body_chunked {
            let quiet = if self.is_from_ours() { self.stream_idle() } else { timeout };
            tokio::select! {
                _ = self.stream.received_all() => {}
                failure = Box::pin(idled(&self.stream, Some(quiet))) => return failure,
            }
        }
        sleep(timeout).await;
        FailureKind::Timeout.because(format!("the backend took longer than {}", humantime::format_duration(timeout)))
    }
}

fn check_scope(scopes: Option<&Scopes>, backend: &Backend, method: &str, path: &CleanPath) -> Result<(), Failure> {
    if scopes.is_none_or(|scopes| scopes.admits_http(&backend.name, method, path)) {
        return Ok(());
    }
    let wanted = format!("{}::{method} {}", backend.name, path.path());
    Err(FailureKind::AclDenied.because(format!("proxy_path_scope_denied: the grant does not cover {wanted}")))
}

/// A request on its way to the backend that admitted it.
struct Outgoing<'a> {
    call: &'a Call,
    backend: &'a Arc<Backend>,
    http: &'a HttpBackend,
    caller_headers: &'a HeaderMap,
    scopes: Option<&'a Scopes>,
}

impl Outgoing<'_> {
    /// The first protocol that the client asked for and the backend allows.
    fn upgrade(&self) -> Option<&str> {
        let mut asked =
            self.call.head.offer.as_ref().filter(|_| !self.call.head.body_chunked)?.upgrade.split(',').map(str::trim);
        asked.find(|protocol| self.http.allow_upgrades.iter().any(|allowed| allowed.eq_ignore_ascii_case(protocol)))
    }

    /// Gets the response, following redirects if asked to, for as long as they stay within the rules.
    async fn fetch(&self, path: &CleanPath<'_>) -> Result<(Response<Incoming>, Connection), Failure> {
        let invalid = || {
            FailureKind::DecodeFailed
                .because(format!("{:?} is not a method that can be proxied", self.call.head.method))
        };
        let usable = |method: &Method| !method.as_str().eq_ignore_ascii_case("CONNECT");
        let mut method =
            Method::from_bytes(self.call.head.method.as_bytes()).ok().filter(usable).ok_or_else(invalid)?;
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
        let mut headers = HeaderMap::with_capacity(self.caller_headers.len() + 16);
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
