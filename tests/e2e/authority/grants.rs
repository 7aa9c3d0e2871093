//! Grants that the embedded gateway holds, and a backend's own rules on callers.

use super::{in_seconds, on_behalf};
use crate::support::chain::{Chain, FORWARD, client_yaml, gateway_yaml, http_backend, tcp_backend};
use crate::support::grpc::generated::proxy_sidecar::v1::Stamp;
use crate::support::grpc::pb::{self, proxy_error::Kind};
use crate::support::http::{self, CHUNKED_OK, GET};
use crate::support::stock::{open, request};
use crate::support::{Port, assert_contains, assert_joined, assert_reset, dial, echo};

const UNDER_THE_GRANT: &str = "on_behalf_of: {grant_id: g1, subject: {principal_type: user, principal_id: u1}}";

fn holding(keys: &str) -> String {
    gateway_yaml(&format!("grants: [{{id: g1, subject: {{principal_type: user, principal_id: u1}}, {keys}}}]"))
}

/// The initiator acts under the grant for the host `test` and for its forward.
fn start(backends: &str, grant_keys: &str) -> Chain {
    let keys = format!(
        "routes: [{{host: test, {UNDER_THE_GRANT}}}], forwards: [{{listen: '127.0.0.1:0', {UNDER_THE_GRANT}}}]"
    );
    let chain = Chain::start(backends, &keys);
    chain.gateway.reload(&holding(grant_keys));
    chain
}

#[test]
fn every_header_mode_names_the_subject_and_obeys_the_scope() {
    let backend = Port::open();
    let modes = ["strict", "passthrough", "both"];
    let backends = modes.map(|mode| {
        format!("{{name: {mode}, url: 'http://{}', allow_paths: ['/{mode}/*'], header_mode: {mode}}}", backend.address)
    });
    let grant = "delegate: 'sv::web::*', max_access_level: 20, resource_scope: {proxy_path: ['*::GET /*/v1/*']}";
    let chain = start(&backends.join(","), grant);
    for mode in modes {
        let _client = chain.client(format!("GET /{mode}/v1/deep/below?q=/ HTTP/1.1\r\nhost: test\r\n\r\n"));
        let (_, seen) = backend.request();
        for (name, value) in [
            ("x-auth-authority-mode", "on_behalf_of"),
            ("x-auth-user-id", "u1"),
            ("x-aether-caller-subject", "u1"),
            ("x-auth-actor-id", "sv::web::one"),
            ("x-auth-grant-id", "g1"),
            ("x-auth-workspace-access", "20"),
        ] {
            assert_eq!(seen.header(name), Some(value), "{name}, {mode}");
        }
        for line in [format!("GET /{mode}/v2/a"), format!("DELETE /{mode}/v1/a")] {
            let response = http::ask(chain.http(), format!("{line} HTTP/1.1\r\nhost: test\r\n\r\n"));
            response.assert_failure(403, "ACL_DENIED", "proxy_path_scope_denied");
        }
    }
}

#[test]
fn a_grant_works_only_for_its_delegate_and_subject_until_it_expires() {
    let backend = http_backend(http::backend(|_| http::ok("")), "");
    let chain = start(&backend, "delegate: 'sv::sdk::*'");
    http::ask(chain.http(), GET).assert_failure(403, "ACL_DENIED", "delegate does not match");
    let mut caller = chain.stock_caller();
    let mut call = |authorization| caller.call(&pb::ProxyHttpRequest { authorization, ..request("1", "GET", "/") });
    let in_mode =
        |mode: &str| on_behalf("g1", "u1").map(|own| pb::AuthorizationContext { authority_mode: mode.into(), ..own });
    assert_eq!(call(on_behalf("g1", "u1")).unwrap().status_code, 200);
    for bad in [on_behalf("g1", "u2"), on_behalf("g2", "u1"), on_behalf("", "u1"), in_mode("obo"), in_mode("direct")] {
        assert_eq!(call(bad.clone()).unwrap_err().kind(), Kind::AclDenied, "{bad:?}");
    }
    chain.gateway.reload(&holding("delegate: 'sv::sdk::*', expires_at: '2001-01-01T00:00:00Z'"));
    assert_contains(&call(on_behalf("g1", "u1")).unwrap_err().message, "expired");
}

#[test]
fn a_redirect_is_not_followed_out_of_the_scope() {
    let backend = http::backend(|request| match request.line.contains("/v1/") {
        true => http::with_body("HTTP/1.1 302 Found\r\nlocation: /admin", ""),
        false => http::ok("secret"),
    });
    let chain = start(&http_backend(backend, ""), "delegate: '*', resource_scope: {proxy_path: ['api::GET /v1/*']}");
    let authorization = on_behalf("g1", "u1");
    let call = pb::ProxyHttpRequest { authorization, follow_redirects: true, ..request("1", "GET", "/v1/a") };
    assert_eq!(chain.stock_caller().call(&call).unwrap().status_code, 302);
}

#[test]
fn tunnel_target_limits_a_grant() {
    let backend = Port::open();
    let chain =
        start(&tcp_backend(backend.address, ""), "delegate: '*', resource_scope: {tunnel_target: ['db::tcp db-*']}");
    let mut caller = chain.stock_caller();
    for hint in ["", "other", "db-primary"] {
        let (authorization, remote_hint) = (on_behalf("g1", "u1"), hint.into());
        caller.send(&pb::TunnelOpen { authorization, remote_hint, ..open(&format!("t{hint}"), Default::default()) });
        if hint != "db-primary" {
            assert_contains(&caller.next::<pb::TunnelClose>().detail, "tunnel_target_scope_denied");
        }
    }
    backend.accept();
}

#[test]
fn streams_and_tunnels_end_with_their_grant() {
    for revoked in [true, false] {
        let backend = Port::open();
        let chain =
            start(&[http_backend(backend.address, ""), tcp_backend(backend.address, "")].join(","), "delegate: '*'");
        if !revoked {
            chain.gateway.reload(&holding(&format!("delegate: '*', expires_at: '{}'", in_seconds(3))));
        }
        let tunnel = (dial(chain.forward(0)), backend.accept());
        let (mut client, (mut server, _)) = (chain.client(GET), backend.request());
        let (mut direct, (mut direct_server, _)) = (chain.client("GET / HTTP/1.0\r\n\r\n"), backend.request());
        server.send(CHUNKED_OK);
        let head = client.head();
        if revoked {
            chain.gateway.reload(&gateway_yaml(""));
        }
        assert!(client.finish(head).is_err());
        server.wait_closed();
        assert_reset(tunnel.0);
        assert_reset(tunnel.1);
        direct_server.send(http::ok("unharmed"));
        assert_eq!(direct.receive().text(), "unharmed");
    }
}

#[test]
fn require_grant_holds_for_requests_and_tunnels() {
    let backend = Port::open();
    let backends =
        [http_backend(backend.address, "require_grant: true"), tcp_backend(backend.address, "require_grant: true")];
    let chain = start(&backends.join(","), "delegate: 'sv::web::*'");
    let mut caller = chain.stock_caller();
    assert_contains(&caller.call(&request("1", "GET", "/")).unwrap_err().message, "require_grant");
    assert_contains(&caller.send(&open("t", Default::default())).next::<pb::TunnelClose>().detail, "require_grant");
    assert_joined(&dial(chain.forward(0)), &backend.accept());
    let _served = (chain.client(GET), backend.request());
}

#[test]
fn allow_callers_holds_for_requests_and_tunnels() {
    let (backend, rule) = (Port::open(), "allow_callers: ['sv::web::*']");
    let chain =
        Chain::start(&[http_backend(backend.address, rule), tcp_backend(backend.address, rule)].join(","), FORWARD);
    let mut caller = chain.stock_caller();
    assert_contains(&caller.call(&request("1", "GET", "/")).unwrap_err().message, "sv::sdk::one in allow_callers");
    let stamp = Some(Stamp { caller: "sv::web::one".into(), grant: None });
    caller.send(&pb::TunnelOpen { stamp, ..open("t", Default::default()) });
    assert_contains(&caller.next::<pb::TunnelClose>().detail, "sv::sdk::one in allow_callers");
    assert_joined(&dial(chain.forward(0)), &backend.accept());
    let _served = (chain.client(GET), backend.request());
}

#[test]
fn connect_acts_under_the_grant_of_its_files_target() {
    let chain = start(&tcp_backend(echo(), "require_grant: true"), "delegate: 'sv::web::*'");
    for (keys, is_served) in [(UNDER_THE_GRANT, true), ("", false)] {
        let initiator = format!("initiator: {{enabled: true, target: {{topic: 'sv::api', {keys}}}}}");
        let folder = &chain.initiator.folder;
        let file = folder.write("connect.yaml", client_yaml(chain.hub(), "web") + &initiator);
        let output = folder.command().args(["connect", "sv::api", "--config"]).arg(file).output().unwrap();
        assert_eq!(output.status.success(), is_served, "{output:?}");
    }
}
