//! Which of a terminator's backends serves a call.

use std::sync::Arc;

use super::verdict::{Verdict, size, time};
use crate::policy::{
    Backend, BackendKind, Backends, CleanPath, HostHeader, HttpBackend, Protocol, Refusal, TunnelTarget, judge_http,
};

pub fn request(backends: &Backends, method: &str, target: &str, backend_name: &str) -> Verdict {
    let path = match CleanPath::parse(target) {
        Ok(path) => path,
        Err(failure) => return Verdict::refused(failure),
    };
    let verdict = match backends.select_http(backend_name, method, &path) {
        Ok((backend, http)) => served(backend, http, method, &path),
        Err(failure) => Verdict::refused(failure),
    };
    verdict.passed_over(backends.iter().map_while(|backend| {
        judge_http(backend, backend_name, method, &path).err().map(|refusal| why_not_http(backend, refusal))
    }))
}

fn served(backend: &Backend, http: &HttpBackend, method: &str, path: &CleanPath) -> Verdict {
    let mut verdict = Verdict::taken(format!("backend {:?} serves {method} {}", backend.name, path.target()));
    let pattern = http.allow_paths.admitting(path).unwrap_or_default();
    verdict.detail(format_args!("the path matches {pattern:?} in allow_paths"));
    verdict.detail(format_args!("the method is in allow_methods {:?}", http.allow_methods.patterns()));
    let version = if http.url.h2c { ", over HTTP/2" } else { "" };
    verdict.detail(format_args!("it is sent to {} as {}{}{version}", http.url.endpoint, http.url.path, path.target()));
    verdict.detail(match &http.host {
        HostHeader::OfUrl => format!("its Host is {:?}, from url", http.url.host),
        HostHeader::Preserved => "its Host is the caller's, because of preserve_host".to_owned(),
        HostHeader::Fixed(host) => format!("its Host is {host:?}, from host_header"),
    });
    if !http.keep_headers.is_empty() {
        verdict.detail(format_args!("the caller's keep_headers {:?} pass", http.keep_headers));
    }
    verdict.detail(format_args!("max_body_bytes is {}", size(http.max_body_bytes)));
    describe_shared_keys(&mut verdict, backend);
    verdict
}

fn why_not_http(backend: &Backend, refusal: Refusal) -> String {
    let rule = match (&backend.kind, refusal) {
        (BackendKind::Http(http), Refusal::Path) => format!(" {:?}", http.allow_paths.patterns()),
        (BackendKind::Http(http), Refusal::Method) => format!(" {:?}", http.allow_methods.patterns()),
        _ => String::new(),
    };
    format!("{:?}: {refusal}{rule}", backend.name)
}

pub fn tunnel(backends: &Backends, protocol: Protocol, hint: &str, backend_name: &str) -> Verdict {
    let why_not = |backend: &Arc<Backend>| why_not_tunnel(backend, protocol, backend_name);
    let (chosen, tunnel, target) = match backends.select_tunnel(backend_name, protocol, hint) {
        Ok(selected) => selected,
        Err(failure) => return Verdict::refused(failure).passed_over(backends.iter().map(why_not)),
    };
    let mut verdict = Verdict::taken(format!("backend {:?} serves the {} tunnel", chosen.name, protocol.name()));
    verdict.detail(match tunnel.allow_remote_hints.admitting(protocol, hint) {
        _ if hint.is_empty() => "there is no hint, which every backend takes".to_owned(),
        Some(pattern) => format!("the hint matches {pattern:?} in allow_remote_hints"),
        None if hint == chosen.name => "the hint is its name".to_owned(),
        None => "it has no allow_remote_hints, so it takes the hint".to_owned(),
    });
    let source = if target == tunnel.target { "its url" } else { "the hint" };
    verdict.detail(match &target {
        TunnelTarget::Tcp(address) | TunnelTarget::Udp(address) => format!("it dials {address}, from {source}"),
        TunnelTarget::Ws(url) => format!("it dials {}, from {source}", url.endpoint),
    });
    verdict.detail(format_args!(
        "max_bytes is {}, and idle_timeout_ms {}",
        size(tunnel.max_bytes),
        time(chosen.idle_timeout)
    ));
    describe_shared_keys(&mut verdict, chosen);
    verdict.passed_over(backends.iter().take_while(|backend| backend.name != chosen.name).map(why_not))
}

fn why_not_tunnel(backend: &Backend, protocol: Protocol, backend_name: &str) -> String {
    let why = match &backend.kind {
        _ if !backend_name.is_empty() && backend.name != backend_name => Refusal::NotNamed.to_string(),
        BackendKind::Tunnel(tunnel) if tunnel.target.protocol() == protocol => {
            match tunnel.allow_remote_hints.patterns() {
                [] => "the hint is the name of another backend".to_owned(),
                patterns => format!("the hint is not in its allow_remote_hints {patterns:?}"),
            }
        }
        _ => format!("its kind is not {}", protocol.name()),
    };
    format!("{:?}: {why}", backend.name)
}

fn describe_shared_keys(verdict: &mut Verdict, backend: &Backend) {
    if let Some(ca_file) = &backend.tls.ca_file {
        verdict.detail(format_args!("its certificate is checked against tls.ca_file {}", ca_file.display()));
    }
    if let Some(name) = &backend.tls.server_name {
        verdict.detail(format_args!("its certificate must be for tls.server_name {name}"));
    }
    if let Some(cert_file) = &backend.tls.cert_file {
        verdict.detail(format_args!("it is shown tls.cert_file {}", cert_file.display()));
    }
    if let Some(check) = &backend.health_check {
        let what = check.path.as_ref().map_or("connects".to_owned(), |path| format!("asks for {path}"));
        verdict.detail(format_args!("its health_check {what} every {}", time(check.interval)));
    }
    if let Some(callers) = &backend.allow_callers {
        verdict.detail(format_args!("but only for a caller in allow_callers {:?}", callers.patterns()));
    }
    if backend.require_grant {
        verdict.detail("but only under a grant, because of require_grant");
    }
}
