//! Forward proxies, for the link and for backends.

use std::net::SocketAddr;

use super::paths::Proxy;
use super::{echoing, link};
use crate::support::chain::{Chain, FORWARD, GATEWAY_PORT, gateway_yaml, http_backend, terminator_yaml};
use crate::support::{Folder, Port, Sidecar, assert_contains, closed_port, converse, dial, echo, http};

/// The resolver reads this host as 127.0.0.1, but it is not written as a loopback address.
fn disguised(gateway: SocketAddr) -> String {
    format!("127.1:{}", gateway.port())
}

fn node(gateway: SocketAddr, keys: &str, variables: &[(&str, &str)]) -> Sidecar {
    let yaml = terminator_yaml(gateway, &http_backend(echoing(), ""));
    let yaml = yaml.replacen(&format!("'{gateway}',"), &format!("'{}', {keys}", disguised(gateway)), 1);
    Sidecar::spawn(&Folder::new(), &yaml, |command| {
        command.envs(variables.iter().copied());
    })
}

#[test]
fn the_environments_proxy_is_used_unless_something_says_otherwise() {
    let gateway = Sidecar::start(&gateway_yaml(""));
    let address = gateway.address(GATEWAY_PORT);
    for (keys, variable, no_proxy, is_used) in [
        ("", "HTTPS_PROXY", "other", true),
        ("", "https_proxy", "", true),
        ("", "HTTP_PROXY", "", false),
        ("", "HTTPS_PROXY", "other,127.1", false),
        ("proxy: none,", "HTTPS_PROXY", "", false),
    ] {
        let proxy = Proxy::start(200, address);
        node(address, keys, &[(variable, &proxy.address.to_string()), ("NO_PROXY", no_proxy)]).ready();
        let expected = is_used.then(|| format!("CONNECT {} HTTP/1.1", disguised(address)));
        assert_eq!(proxy.requests().first(), expected.as_ref(), "{keys} {variable} {no_proxy}");
    }
}

#[test]
fn when_the_environments_proxy_fails_the_direct_way_is_taken() {
    let gateway = Sidecar::start(&gateway_yaml(""));
    let address = gateway.address(GATEWAY_PORT);
    let ((down, _held), silent, forbidding) = (closed_port(), Port::open(), Proxy::start(403, address));
    for (proxy, words) in [(down, "refused"), (forbidding.address, "403 Forbidden"), (silent.address, "")] {
        let node = node(address, "", &[("HTTPS_PROXY", &format!("http://ann:hunter2@{proxy}"))]).ready();
        assert_contains(link(&node)["passed_over"].as_str().unwrap(), words);
        assert!(!node.log().contains("hunter2"));
    }
    let node = node(address, "", &[("HTTPS_PROXY", "socks5://ann:hunter2@proxy")]).ready();
    assert_contains(&node.log(), "only HTTP proxies are supported");
    assert!(!node.log().contains("hunter2"));
}

#[test]
fn a_proxy_from_the_file_is_the_only_way_and_its_refusal_is_put_in_words() {
    let gateway = Sidecar::start(&gateway_yaml(""));
    let address = gateway.address(GATEWAY_PORT);
    for (status, user, words) in [
        (407, "", "wants a user and a password"),
        (407, "ann:hunter2@", "does not accept the user and password"),
        (401, "ann:hunter2@", "does not accept the user and password"),
        (403, "", "forbid CONNECT"),
        (503, "", "could not reach"),
    ] {
        let proxy = Proxy::start(status, address);
        let node = node(address, &format!("proxy: 'http://{user}{}',", proxy.address), &[("NO_PROXY", "*")]);
        let line = node.wait_log("no link").to_string();
        assert_contains(&line, &format!("the proxy {} answered {status}", proxy.address));
        assert_contains(&line, words);
        assert!(!node.log().contains("hunter2"));
    }
    assert!(gateway.logged("a client joined").is_empty());
}

#[test]
fn a_command_gives_a_wrong_password_to_the_proxy_only_once() {
    let (proxy, folder) = (Proxy::start(407, echo()), Folder::new());
    let gateway = format!("{{address: 'gw.invalid:443', insecure: true, proxy: 'ann:hunter2@{}'}}", proxy.address);
    let file = folder.write("way.yaml", format!("gateway: {gateway}\nservice: {{implementation: a, specifier: b}}"));
    let output = folder.command().args(["connect", "sv::db", "--config"]).arg(file).output().unwrap();
    assert_contains(&String::from_utf8_lossy(&output.stderr), "does not accept the user and password");
    assert_eq!(proxy.requests().len(), 1);
}

#[test]
fn backends_are_reached_through_their_own_proxies() {
    let [web, raw, refusing] =
        [(200, echoing()), (200, echo()), (407, echo())].map(|(status, to)| Proxy::start(status, to));
    let backends = format!(
        "{{url: 'http://app.invalid', allow_paths: [/refused], proxy: '{}'}}, \
         {{url: 'http://app.invalid', proxy: 'ann:secret@{}'}}, {{kind: tcp, url: 'db.invalid:5432', proxy: '{}'}}",
        refusing.address, web.address, raw.address
    );
    let chain = Chain::start(&backends, FORWARD);
    assert_eq!(http::ask(chain.http(), http::with_body(http::POST, "through")).text(), "through");
    assert_eq!(web.requests(), ["CONNECT app.invalid:80 HTTP/1.1"]);
    assert_eq!(web.asked.lock().unwrap()[0].header("proxy-authorization"), Some("Basic YW5uOnNlY3JldA=="));
    // The connection that is kept for the same URL came through another proxy.
    assert_eq!(http::get(chain.http(), "/refused").status(), 502);
    assert_eq!(converse(&dial(chain.forward(0)), b"raw").unwrap(), b"raw");
    assert_eq!(raw.requests(), ["CONNECT db.invalid:5432 HTTP/1.1"]);
}
