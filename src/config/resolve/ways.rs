//! Lists of a gateway's addresses, and proxies.

use super::values::{address, each, given, required};
use crate::config::environment::Env;
use crate::config::problem::At;
use crate::config::raw::Addresses;
use crate::policy::address::with_local_host;
use crate::policy::{GatewayAddress, MOST_GATEWAY_ADDRESSES, Proxy, ProxyChoice};

pub fn addresses(raw: &Addresses, at: &At) -> Vec<GatewayAddress> {
    list(raw, at, str::parse)
}

/// Addresses that other hosts are to dial.
pub fn advertised(raw: &Addresses, at: &At) -> Vec<GatewayAddress> {
    list(raw, at, |text| match text.parse::<GatewayAddress>()? {
        _ if with_local_host(text) != text => Err("it needs a host, as in gw.example.com:443"),
        socket if socket.host_port().is_none() => Err("it cannot be dialled from another host; write host:port"),
        address => Ok(address),
    })
}

fn list(raw: &Addresses, at: &At, parse: fn(&str) -> Result<GatewayAddress, &'static str>) -> Vec<GatewayAddress> {
    let parse = |text: &str, at: &At| address(at, text, parse);
    match raw {
        Addresses::One(text) => given(text).and_then(|text| parse(text, at)).into_iter().collect(),
        Addresses::List(list) if list.len() > MOST_GATEWAY_ADDRESSES => {
            at.error(format_args!("{} addresses are too many; keep {MOST_GATEWAY_ADDRESSES} at most", list.len()));
            Vec::new()
        }
        Addresses::List(list) => each(at, list, |text, at| parse(required(at, text, "an address")?, at)),
    }
}

/// `None` if the key is absent, says `none` or has an error.
pub fn proxy(text: &str, at: &At) -> Option<Proxy> {
    match given(text)? {
        text if text.eq_ignore_ascii_case("none") => None,
        "true" | "false" => at.accept(Err("write the proxy's URL, such as http://proxy:3128, or none")),
        // It is not quoted, since a password can be anywhere in a text that does not parse.
        text => at.accept(text.parse().map_err(|cause| format!("this is not a valid proxy: {cause}"))),
    }
}

pub fn proxy_choice(text: &str, env: Env, at: &At) -> ProxyChoice {
    if given(text).is_some() {
        return proxy(text, at).map_or(ProxyChoice::Direct, ProxyChoice::Named);
    }
    // Version 0.1.0 did not read the variable, so it must not stop a file that worked.
    ProxyChoice::from_environment(env).inspect_err(|reason| at.warn(reason)).unwrap_or_default()
}
