//! Places to dial or listen.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

/// Somewhere to dial or listen.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Endpoint {
    Tcp(HostPort),
    Unix(PathBuf),
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
        }
    }
}

/// A name or an IP address, and a port. An IPv6 address is kept without its brackets.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct HostPort {
    pub host: String,
    pub port: u16,
}

impl FromStr for HostPort {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (host, port) = text.rsplit_once(':').ok_or(match text.bytes().next() {
            Some(b'/') => "it needs a port, as in host:port; where a socket is allowed, write unix:///path",
            _ if text.parse::<u16>().is_ok() => "it needs a host, as in localhost:port",
            _ => "it needs a port, as in host:port",
        })?;
        let digits = port.bytes().all(|byte| byte.is_ascii_digit());
        let port = port.parse().ok().filter(|_| digits).ok_or("the port must be a number up to 65535")?;
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(inner) if inner.parse::<Ipv6Addr>().is_ok() => inner,
            None if host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte)) => host,
            _ => return Err("the host must be a name, an IPv4 address, or an IPv6 address in brackets"),
        };
        Ok(Self { host: host.to_ascii_lowercase(), port })
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

impl HostPort {
    pub fn is_loopback(&self) -> bool {
        self.literal().is_some_and(|addresses| addresses.iter().all(|address| address.ip().is_loopback()))
    }

    pub fn is_every_interface(&self) -> bool {
        self.literal().is_some_and(|addresses| addresses.iter().any(|address| address.ip().is_unspecified()))
    }

    /// The addresses, if no look-up is needed. `localhost` means both families, and no host every interface.
    pub(super) fn literal(&self) -> Option<Vec<SocketAddr>> {
        let ips: Vec<IpAddr> = match self.host.as_str() {
            "localhost" => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
            "" => vec![Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()],
            host => vec![host.parse().ok()?],
        };
        Some(ips.into_iter().map(|ip| SocketAddr::new(ip, self.port)).collect())
    }

    pub async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        match self.literal() {
            Some(addresses) => Ok(addresses),
            None => Ok(tokio::net::lookup_host((self.host.as_str(), self.port)).await?.collect()),
        }
    }
}
