//! Configuration files, and the addresses in them.

use super::lines;
use crate::config::{Endpoint, HttpUrl, Protocol, Purpose, Severity, TunnelTarget, decode, parse, redact_url};
use crate::net::HostPort;
use crate::policy::{Exemptions, GatewayAddress, Proxy};

/// An address reads back from the way it is shown, agrees with `http`'s parser, and keeps its password out of logs.
pub fn address(input: &[u8]) {
    let Some([text]) = lines(input) else { return };
    if let Ok(address) = text.parse::<HostPort>() {
        assert_eq!(address.to_string().parse(), Ok(address));
    }
    for endpoint in [Endpoint::parse(text), Endpoint::parse_grpc(text)].into_iter().flatten() {
        assert_eq!(Endpoint::parse(&endpoint.to_string()), Ok(endpoint));
    }
    if let Ok(address) = text.parse::<GatewayAddress>() {
        let written = address.in_full();
        assert!(address.host_port().is_none() || !written.contains(char::is_whitespace), "{written}");
        assert_eq!(written.parse(), Ok(address));
    }
    if let Ok(proxy) = text.parse::<Proxy>() {
        let is_exempt = Exemptions(text.to_owned()).cover(&proxy.address);
        assert!(proxy.address.port != 0 && (is_exempt || !proxy.address.is_loopback()));
    }
    let tunnels = [Protocol::Tcp, Protocol::Udp, Protocol::Ws].map(|protocol| TunnelTarget::parse(protocol, text));
    for target in tunnels.into_iter().flatten().chain(HttpUrl::parse(text).map(TunnelTarget::Ws)) {
        match target {
            TunnelTarget::Tcp(address) | TunnelTarget::Udp(address) => {
                assert!(address.port != 0 && !address.host.is_empty());
            }
            TunnelTarget::Ws(url) => names_what_it_dials(&url),
        }
    }
    if !text.contains("hunter2") {
        let shown = redact_url(&format!("https://user:{text}hunter2{text}@host/path?key=hunter2"));
        assert!(!shown.contains("hunter2"), "{shown}");
    }
}

fn names_what_it_dials(url: &HttpUrl) {
    let Endpoint::Tcp(dialled) = &url.endpoint else { return };
    let named = http::uri::Authority::try_from(url.host.as_bytes()).expect("the Host header is an authority");
    assert!(named.host().trim_matches(['[', ']']).eq_ignore_ascii_case(&dialled.host));
    assert_eq!(named.port_u16().unwrap_or(if url.tls { 443 } else { 80 }), dialled.port);
}

/// A file is usable or has an error that says why, and it means the same however an editor saved it.
pub fn config(input: &[u8]) {
    let Ok(text) = decode(input) else { return };
    let text = text.trim_start_matches('\u{feff}');
    let loaded = parse(text, &|_| None, Purpose::Run);
    assert_eq!(loaded.config.is_none(), loaded.problems.iter().any(|problem| problem.severity == Severity::Error));
    assert!(loaded.problems.iter().all(|problem| !problem.message.is_empty()));

    if !text.contains('\0') {
        let marked = format!("\u{feff}{text}");
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(decode(&marked.encode_utf16().flat_map(order).collect::<Vec<_>>()).as_ref(), Ok(&marked));
        }
        assert_eq!(parse(&marked, &|_| None, Purpose::Run).problems, loaded.problems);
    }
}
