//! Where a gateway is, and on which carrier it is reached.

use std::fmt;
use std::str::FromStr;

use super::address::{HttpUrl, Parsed, redact_url, remote, split_scheme, with_local_host};
use super::proxy::ProxyChoice;
use crate::net::{Endpoint, HostPort};

/// Each one is a connection that may be open while the others are tried.
pub const MOST_GATEWAY_ADDRESSES: usize = 16;

/// It is shown without a password or a query.
#[derive(Debug, Clone, PartialEq)]
pub enum GatewayAddress {
    Grpc(Endpoint),
    WebSocket { url: Box<HttpUrl>, written: String },
    Quic(HostPort),
}

/// The ways to a gateway.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Ways {
    /// In order of preference. An enrolled node that has none uses those of its token.
    pub addresses: Vec<GatewayAddress>,
    pub proxy: ProxyChoice,
}

impl Ways {
    pub fn directly(address: HostPort) -> Self {
        Self { addresses: vec![address.into()], proxy: ProxyChoice::Direct }
    }
}

impl From<HostPort> for GatewayAddress {
    fn from(address: HostPort) -> Self {
        Self::Grpc(Endpoint::Tcp(address))
    }
}

impl FromStr for GatewayAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Parsed<Self> {
        let (scheme, rest) = split_scheme(text);
        let is_list = rest.split_once(',').is_some_and(|(_, after)| {
            after.contains("://") || (matches!(&*scheme, "" | "quic") && !rest.starts_with("unix:"))
        });
        match scheme.as_str() {
            _ if is_list => Err("write several addresses as a list, as in [first:443, second:443]"),
            "ws" | "wss" if text.contains(char::is_whitespace) => Err("white space in it must be percent-encoded"),
            "ws" | "wss" => Ok(Self::WebSocket { url: Box::new(HttpUrl::parse_ws(text)?), written: text.to_owned() }),
            "quic" => match rest.strip_suffix('/').unwrap_or(rest) {
                rest if rest.contains(['/', '@']) => Err("write quic://host:port, without a path or a user"),
                rest => remote(&with_local_host(rest), Some(443)).map(Self::Quic),
            },
            "https" => Err("write host:port for gRPC, or wss://host/path for an ingress that passes WebSockets"),
            "" | "dns" | "passthrough" | "unix" => Endpoint::parse_grpc(text).map(Self::Grpc),
            _ => Err("write host:port for gRPC, or start with quic://, wss://, ws://, dns:/// or unix://; \
                      gateway.insecure chooses plaintext"),
        }
    }
}

impl fmt::Display for GatewayAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WebSocket { written, .. } => f.write_str(&redact_url(written)),
            _ => f.write_str(&self.in_full()),
        }
    }
}

impl GatewayAddress {
    /// The text that parses to it, which has no white space unless it is a socket's path.
    pub fn in_full(&self) -> String {
        match self {
            Self::Grpc(endpoint) => endpoint.to_string(),
            Self::WebSocket { written, .. } => written.clone(),
            Self::Quic(address) => format!("quic://{address}"),
        }
    }

    /// As `/status` names it.
    pub fn carrier(&self) -> &'static str {
        match self {
            Self::Grpc(_) => "grpc",
            Self::WebSocket { .. } => "websocket",
            Self::Quic(_) => "quic",
        }
    }

    /// `None` for a unix socket.
    pub fn host_port(&self) -> Option<&HostPort> {
        let endpoint = match self {
            Self::Grpc(endpoint) => endpoint,
            Self::WebSocket { url, .. } => &url.endpoint,
            Self::Quic(address) => return Some(address),
        };
        if let Endpoint::Tcp(address) = endpoint { Some(address) } else { None }
    }

    /// The only kind of address that version 0.1.0 reads in a token or in `node.pem`.
    pub fn as_plain(&self) -> Option<&HostPort> {
        if let Self::Grpc(Endpoint::Tcp(address)) = self { Some(address) } else { None }
    }
}

/// For a message.
pub fn list_of(addresses: &[GatewayAddress]) -> String {
    addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_names_its_carrier_and_reads_back() {
        for (text, carrier, shown) in [
            ("gw", "grpc", "gw:443"),
            ("dns:///gw:1", "grpc", "gw:1"),
            ("unix:///run/a,b.sock", "grpc", "unix:///run/a,b.sock"),
            ("QUIC://[::1]/", "quic", "quic://[::1]:443"),
            ("wss://ann:secret@gw/link?key=secret", "websocket", "wss://***@gw/link?***"),
        ] {
            let address: GatewayAddress = text.parse().unwrap();
            assert_eq!((address.carrier(), &*address.to_string()), (carrier, shown));
            assert_eq!(address.in_full().parse(), Ok(address));
        }
    }

    #[test]
    fn a_bad_one_is_told_what_to_write() {
        for (text, advice) in [
            ("https://gw", "wss://"),
            ("quic://gw/link", "without a path"),
            ("quic://gw:0", "port 0"),
            ("quic://ann:pw@gw", "or a user"),
            ("a:1,b:2", "as a list"),
            ("wss://a/x,wss://b/y", "as a list"),
            ("ws://gw/a b", "percent-encoded"),
            ("wss://", "needs a host"),
        ] {
            let refusal = text.parse::<GatewayAddress>().unwrap_err();
            assert!(refusal.contains(advice), "{text}: {refusal}");
        }
    }
}
