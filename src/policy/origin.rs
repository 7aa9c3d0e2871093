//! An HTTPS origin, in one spelling.

use std::fmt;

use super::address::{Parsed, remote, split_scheme};
use crate::net::HostPort;

const HTTPS_PORT: u16 = 443;

/// The name is in lower case, and has no trailing dot.
#[derive(Debug, Clone, PartialEq)]
pub struct Origin(pub HostPort);

impl Origin {
    /// From a URL that has no path.
    pub fn parse(url: &str) -> Parsed<Self> {
        let (scheme, rest) = split_scheme(url);
        let authority = rest.strip_suffix('/').unwrap_or(rest);
        if scheme != "https" {
            return Err("it must start with https://");
        }
        if authority.contains(['/', '?', '#', '@']) {
            return Err("it can have only a host and a port, as in https://portal.example.com");
        }
        Self::of_host(authority)
    }

    /// From the value of a `Host` header.
    pub fn of_host(authority: &str) -> Parsed<Self> {
        let mut address = remote(authority, Some(HTTPS_PORT))?;
        address.host.truncate(address.host.strip_suffix('.').unwrap_or(&address.host).len());
        if address.host.is_empty() || address.host.ends_with('.') {
            return Err("it needs a host, with at most one dot at its end");
        }
        Ok(Self(address))
    }

    pub fn name(&self) -> &str {
        &self.0.host
    }

    /// Another host on the same port.
    pub fn beside(&self, name: &str) -> Self {
        Self(HostPort { host: name.to_owned(), port: self.0.port })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let authority = self.0.to_string();
        write!(f, "https://{}", authority.strip_suffix(":443").unwrap_or(&authority))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_an_origin_is_the_same_and_nothing_else_is_one() {
        for url in ["https://a.example", "HTTPS://A.Example.:443/", "https://a.example:0443"] {
            assert_eq!(Origin::parse(url).unwrap().to_string(), "https://a.example", "{url}");
        }
        assert_eq!(Origin::of_host("[::1]:8443").unwrap().to_string(), "https://[::1]:8443");
        for url in [
            "null",
            "a.example",
            "http://a.example",
            "https://a/b",
            "https://a@b",
            "https://a\\b",
            "https://.",
            "https://a..",
        ] {
            assert!(Origin::parse(url).is_err(), "{url}");
        }
    }
}
