//! Forward proxies, and which hosts are reached through one.

use std::net::IpAddr;
use std::str::FromStr;

use http::HeaderValue;
use ipnet::IpNet;

use super::address::{Parsed, basic_auth, remote, split_scheme};
use crate::net::HostPort;

/// As curl has it.
const PLAIN_PORT: u16 = 1080;

#[derive(Debug, Clone, PartialEq)]
pub struct Proxy {
    pub address: HostPort,
    /// The proxy itself is spoken to in TLS.
    pub tls: bool,
    /// `Basic …`, marked sensitive.
    pub credentials: Option<HeaderValue>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub enum ProxyChoice {
    #[default]
    Direct,
    /// From the file. It is the only way out.
    Named(Proxy),
    /// From the environment. If it fails, the direct way is tried.
    Ambient { proxy: Proxy, exempt: Exemptions },
}

impl ProxyChoice {
    /// From `HTTPS_PROXY` and `NO_PROXY`, in either case. An error says why the first is of no use.
    pub fn from_environment(env: &dyn Fn(&str) -> Option<String>) -> Result<Self, String> {
        let first_set = |variables: [&'static str; 2]| {
            let mut values = variables.into_iter().filter_map(|name| Some((name, env(name)?.trim().to_owned())));
            values.find(|(_, value)| !value.is_empty())
        };
        let Some((variable, value)) = first_set(["https_proxy", "HTTPS_PROXY"]) else { return Ok(Self::Direct) };
        let proxy =
            value.parse().map_err(|cause| format!("{variable} is ignored, since it is not a valid proxy: {cause}"))?;
        let exempt = first_set(["no_proxy", "NO_PROXY"]).map(|(_, list)| list).unwrap_or_default();
        Ok(Self::Ambient { proxy, exempt: Exemptions(exempt) })
    }
}

impl FromStr for Proxy {
    type Err = &'static str;

    fn from_str(text: &str) -> Parsed<Self> {
        let (scheme, rest) = split_scheme(text);
        if !matches!(scheme.as_str(), "" | "http" | "https") {
            return Err("only HTTP proxies are supported; write http://host:port or https://host:port");
        }
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        if rest.contains(['/', '?', '#']) {
            return Err("a proxy has no path; in a password, write / as %2F, ? as %3F and # as %23");
        }
        let (user, host) = rest.rsplit_once('@').map_or((None, rest), |(user, host)| (Some(user), host));
        let tls = scheme == "https";
        Ok(Self {
            address: remote(host, Some(if tls { 443 } else { PLAIN_PORT }))?,
            tls,
            credentials: user.map(basic_auth).transpose()?,
        })
    }
}

/// The value of `NO_PROXY`, as curl reads it.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Exemptions(pub String);

impl Exemptions {
    /// Loopback is always exempt, since a proxy's is not ours.
    pub fn cover(&self, address: &HostPort) -> bool {
        let mut entries = self.0.split([',', ' ', '\t']).filter(|entry| !entry.is_empty());
        address.is_loopback() || self.0.trim() == "*" || entries.any(|entry| covers(entry, &address.host))
    }
}

fn covers(entry: &str, host: &str) -> bool {
    if let Ok(ip) = host.parse::<IpAddr>() {
        let entry = entry.replace(['[', ']'], "");
        return entry.parse() == Ok(ip) || entry.parse::<IpNet>().is_ok_and(|network| network.contains(&ip));
    }
    let domain = entry.trim_matches('.').to_ascii_lowercase();
    let before = host.trim_end_matches('.').strip_suffix(&domain);
    !domain.is_empty() && before.is_some_and(|before| before.is_empty() || before.ends_with('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_is_read_as_curl_reads_it() {
        for (list, host, is_exempt) in [
            ("", "gw.example", false),
            ("", "localhost", true),
            ("", "127.0.0.9", true),
            ("", "[::1]", true),
            ("*", "gw.example", true),
            ("other, .Example.", "gw.example", true),
            (".example", "example.", true),
            ("ample", "gw.example", false),
            ("gw.example", "example", false),
            (".,", "gw.example", false),
            ("192.0.2.0/24", "192.0.2.7", true),
            ("192.0.2.0/24", "192.0.3.7", false),
            ("2.7", "192.0.2.7", false),
            ("a 2001:db8::/32", "[2001:db8::1]", true),
            ("2001:DB8:0::1", "[2001:db8::1]", true),
        ] {
            let address = format!("{host}:443").parse().unwrap();
            assert_eq!(Exemptions(list.into()).cover(&address), is_exempt, "{list:?} and {host}");
        }
    }

    #[test]
    fn a_scheme_and_a_port_are_optional_and_a_password_is_decoded() {
        let proxy: Proxy = "ann:p%40ss@proxy".parse().unwrap();
        assert_eq!((&*proxy.address.to_string(), proxy.tls), ("proxy:1080", false));
        assert_eq!(proxy.credentials.as_ref().unwrap(), "Basic YW5uOnBAc3M=");
        assert!(!format!("{proxy:?}").contains("YW5u"));
        assert_eq!("HTTPS://proxy/".parse::<Proxy>().unwrap().address.port, 443);
        for bad in ["socks5://proxy:1080", "http://ann:123/x@proxy:3128", "http://", "proxy:99999"] {
            assert!(bad.parse::<Proxy>().is_err(), "{bad}");
        }
    }
}
