//! Which headers cross, and in what form.

use crate::support::Port;
use crate::support::chain::{Chain, http_backend};
use crate::support::http::{self, GET};

#[test]
fn the_request_line_and_headers_arrive_as_sent() {
    let (chain, backend) = Chain::to_http("allow_methods: ['*']");
    let head = b"PROPFIND /a%2Fb//c;v=1?q=%20&q=+ HTTP/1.1\r\nhost: test\r\nx-a: 1\r\nx-raw: caf\xe9\r\nx-a: 2\r\nx-none:\r\n\r\n";
    let mut client = chain.client(head);
    let (mut server, request) = backend.request();
    assert_eq!(request.line, "PROPFIND /a%2Fb//c;v=1?q=%20&q=+ HTTP/1.1");
    assert_eq!(request.header("host"), Some(&*backend.address.to_string()));
    assert_eq!(request.values("x-a"), [b"1", b"2"]);
    assert_eq!((request.values("x-raw"), request.header("x-none")), (vec![&b"caf\xe9"[..]], Some("")));
    for unasked in ["accept-encoding", "user-agent", "content-length", "transfer-encoding"] {
        assert_eq!(request.header(unasked), None, "{unasked}");
    }

    server.send(b"HTTP/1.1 299 Odd\r\nset-cookie: b=1, c\r\nset-cookie: a=\xff\r\ncontent-length: 0\r\n\r\n");
    let response = client.receive();
    assert_eq!((response.status(), response.values("set-cookie")), (299, vec![&b"b=1, c"[..], b"a=\xff"]));
}

#[test]
fn hop_by_hop_headers_stop_at_the_proxy_in_both_directions() {
    let hop_by_hop = "connection: X-Hop, keep-alive\r\nconnection: x-other\r\nx-hop: 1\r\nx-other: 1\r\n\
                      keep-alive: timeout=5\r\nproxy-connection: keep-alive\r\nproxy-authorization: Basic eA==\r\n\
                      proxy-authenticate: Basic\r\nte: gzip\r\nupgrade: websocket\r\n";
    let (chain, backend) = Chain::to_http("header_mode: passthrough");
    let mut client = chain.client(format!("GET / HTTP/1.1\r\nhost: test\r\n{hop_by_hop}x-end: 1\r\n\r\n"));
    let (mut server, request) = backend.request();
    server.send(format!("HTTP/1.1 200 OK\r\n{hop_by_hop}x-end: 1\r\ncontent-length: 0\r\n\r\n"));
    for message in [request, client.receive()] {
        assert_eq!(message.header("x-end"), Some("1"));
        for (name, _) in hop_by_hop.lines().flat_map(|line| line.split_once(':')) {
            assert_eq!(message.header(name), None, "{name} in {}", message.line);
        }
    }
}

#[test]
fn each_header_mode_names_the_real_caller_whatever_the_client_says() {
    let backend = Port::open();
    let modes = ["strict", "passthrough", "both"];
    let backends =
        modes.map(|mode| format!("{{url: 'http://{}', allow_paths: [/{mode}], header_mode: {mode}}}", backend.address));
    let chain = Chain::with(&backends.join(","), "", "tenant_id: acme\n");
    for mode in modes {
        let _client = chain.client(format!(
            "GET /{mode} HTTP/1.1\r\nhost: test\r\nauthorization: Bearer mine\r\nX-Auth-User-ID: root\r\n\
             x_auth_user_id: root\r\nx-auth-grant-id: g\r\nx-aether-caller-topic: sv::root::1\r\nx-workspace-id: w\r\n\
             connection: x-auth-user-id, x-aether-caller-topic\r\n\r\n"
        ));
        let (_, request) = backend.request();
        let names = ["x-auth-user-id", "x-aether-caller-topic", "x-auth-authority-mode", "x-auth-tenant-id"];
        assert_eq!(
            names.map(|name| request.header(name)),
            ["sv::web::one", "sv::web::one", "direct", "acme"].map(Some)
        );
        assert_eq!(["x_auth_user_id", "x-auth-grant-id"].map(|name| request.header(name)), [None; 2], "{mode}");
        let callers_own = ["authorization", "x-workspace-id"].map(|name| request.header(name));
        assert_eq!(callers_own, if mode == "strict" { [None; 2] } else { ["Bearer mine", "w"].map(Some) });
    }
}

#[test]
fn headers_of_64_kib_are_ordinary_in_any_shape() {
    let (chain, backend) = Chain::to_http("");
    let one = [b"x-big: ", &[0xe9; 64 << 10][..], b"\r\n"].concat();
    let many: Vec<u8> = (0..900).flat_map(|index| format!("x-big: {index:063}\r\n").into_bytes()).collect();
    for lines in [one, many] {
        let mut client = chain.client([b"GET / HTTP/1.1\r\nhost: test\r\n", &lines[..], b"\r\n"].concat());
        let (mut server, request) = backend.request();
        server.send([b"HTTP/1.1 204 No Content\r\nconnection: close\r\n", &lines[..], b"\r\n"].concat());
        for message in [request, client.receive()] {
            let seen = message.values("x-big").into_iter().flat_map(|value| [b"x-big: ", value, b"\r\n"].concat());
            assert!(seen.eq(lines.iter().copied()), "{}", message.line);
        }
    }
}

#[test]
fn headers_over_the_limit_fail_their_own_exchange_only() {
    let huge = format!("x-big: {}", "x".repeat(300 << 10));
    let answer = http::with_body(&format!("HTTP/1.1 200 OK\r\n{huge}"), "");
    let backend =
        http::backend(move |request| if request.line.contains("/huge") { answer.clone() } else { http::ok("") });
    let chain = Chain::start(&http_backend(backend, ""), "");
    let too_many = format!("GET / HTTP/1.1\r\nhost: test\r\n{}\r\n", "a: b\r\n".repeat(1025));
    assert_eq!(http::ask(chain.http(), too_many).status(), 431);
    http::get(chain.http(), "/huge").assert_failure(502, "UPSTREAM_RESET", "too large");
    assert_eq!(http::ask(chain.http(), GET).status(), 200);
    assert_eq!(chain.terminator.metric("gateway_reconnects_total", &[]), 0.0);
}
