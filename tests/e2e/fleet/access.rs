//! Access rules, on every way in which one client can reach another.

use super::{BY_TENANT, Fleet};
use crate::support::grpc::generated::proxy_sidecar::v1 as ext;
use crate::support::grpc::{Payload, Peer, init, pb};
use crate::support::stock::{data, open, request};
use crate::support::{Port, assert_contains, assert_joined, dial, http, read_to_end};

const DENIED: &str = "no rule of embedded_gateway.access lets";

fn request_to(target: &str) -> pb::ProxyHttpRequest {
    pb::ProxyHttpRequest { target_topic: target.into(), ..request(&fastrand::u64(..).to_string(), "GET", "/") }
}

fn open_to(target: &str, id: &str) -> pb::TunnelOpen {
    pb::TunnelOpen { target_topic: target.into(), ..open(id, pb::tunnel_open::Protocol::Tcp) }
}

fn message_to(target: &str, text: &'static str) -> pb::SendMessage {
    pb::SendMessage { target_topic: target.into(), payload: text.into(), ..Default::default() }
}

/// What a request, a tunnel, a resumed tunnel and a message are refused with, less the target's own name.
#[track_caller]
fn refusals(caller: &mut Peer, target: &str) -> [String; 4] {
    let resume = Some(ext::Offer { attempt: 1, resume_token: "secret".into(), ..Default::default() });
    let error = caller.call(&request_to(target)).unwrap_err();
    let close = caller.send(&open_to(target, "new")).next::<pb::TunnelClose>();
    let resumed = caller.send(&pb::TunnelOpen { offer: resume, ..open_to(target, "old.1") }).next::<pb::TunnelClose>();
    let undelivered = caller.send(&message_to(target, "hello")).next::<pb::ErrorResponse>();
    let told = [format!("{error:?}"), format!("{close:?}"), format!("{resumed:?}"), format!("{undelivered:?}")];
    told.map(|text| text.replace(target, "TARGET"))
}

#[track_caller]
fn assert_denied(caller: &mut Peer, target: &str) {
    for refusal in refusals(caller, target) {
        assert_contains(&refusal, DENIED);
    }
}

#[track_caller]
fn assert_reaches(caller: &mut Peer, target: &str, server: &mut Peer) {
    caller.send(&request_to(target));
    let request_id = server.next::<pb::ProxyHttpRequest>().request_id;
    server.send(&pb::ProxyHttpResponse { request_id, status_code: 200, ..Default::default() });
    assert_eq!(caller.response().unwrap().status_code, 200);
}

#[test]
fn another_tenants_node_is_refused_in_the_same_words_whether_it_is_there_or_not() {
    let fleet = Fleet::start(BY_TENANT);
    let mut caller = fleet.node("sv::web::acme --tag tenant=acme");
    let _online = fleet.node("sv::db::online --tag tenant=zenith");
    let _not_enrolled = fleet.with_api_key("sv::db::keyed");
    fleet.enroll("sv::db::offline --tag tenant=zenith");
    fleet.enroll("sv::db::own --tag tenant=acme");
    assert_denied(&mut caller, "sv::db::online");
    for target in ["sv::db::offline", "sv::db::keyed", "sv::db::nobody"] {
        assert_eq!(refusals(&mut caller, target), refusals(&mut caller, "sv::db::online"));
    }
    assert_eq!(refusals(&mut caller, "sv::db"), refusals(&mut caller, "sv::nothing"));
    assert_contains(&refusals(&mut caller, "sv::db::own")[0], "is not connected");
    assert_contains(&refusals(&mut fleet.node("sv::ops::laptop"), "sv::db::nobody")[0], "is not connected");
}

#[test]
fn a_rule_that_excludes_by_a_tag_does_not_show_who_has_it() {
    let fleet = Fleet::start("access: [{from: '*', to: 'secret!=yes'}]");
    let mut caller = fleet.node("sv::web::one");
    let _hidden = fleet.node("sv::db::hidden --tag secret=yes");
    assert_eq!(refusals(&mut caller, "sv::db::nobody"), refusals(&mut caller, "sv::db::hidden"));
}

#[test]
fn wildcards_and_broadcasts_keep_to_the_tenant() {
    let fleet = Fleet::start(BY_TENANT);
    let mut caller = fleet.node("sv::web::acme --tag tenant=acme");
    let _others: Vec<_> = (0..4).map(|number| fleet.node(&format!("sv::db::{number} --tag tenant=zenith"))).collect();
    let mut own = fleet.node("sv::db::own --tag tenant=acme");
    for _ in 0..30 {
        assert_reaches(&mut caller, "sv::db", &mut own);
    }
    let mut agents = ["acme", "zenith"].map(|name| fleet.node(&format!("ag::shop::bot::{name} --tag tenant={name}")));
    caller.send(&message_to("ga::shop", "for acme"));
    assert_eq!(agents[0].next::<pb::IncomingMessage>().payload, "for acme");
    fleet.node("sv::ops::laptop").send(&message_to("ga::shop", "for all")).call(&request_to("sv::none")).unwrap_err();
    assert_eq!(agents[1].next::<pb::IncomingMessage>().payload, "for all");
}

#[test]
fn tags_go_with_the_enrolled_key_and_not_with_the_name() {
    let fleet = Fleet::start(BY_TENANT);
    let host = fleet.enroll("sv::web::acme --tag tenant=acme");
    let mut server = fleet.node("sv::db::acme --tag tenant=acme");
    let mut namesake = fleet.with_api_key("sv::web::acme");
    assert_denied(&mut namesake, "sv::db::acme");
    assert_denied(&mut server, "sv::web::acme");
    let as_guest = pb::InitConnection { guest: Some(ext::Guest { specifier: "x".into() }), ..init("sv::ops::x") };
    let mut guest = fleet.session(&host, &as_guest);
    assert_reaches(&mut guest, "sv::db::acme", &mut server);
    assert_denied(&mut guest, "sv::db::nobody");
}

#[test]
fn a_change_of_tags_or_rules_ends_the_work_that_it_forbids_and_no_other() {
    let fleet = Fleet::start("");
    let mut server = fleet.node("sv::db::one --tag tenant=acme");
    let mut callers = ["a --tag tenant=zenith", "b --tag tenant=acme", "c --tag tenant=acme"].map(|terms| {
        let mut caller = fleet.node(&format!("sv::web::{terms}"));
        caller.send(&request_to("sv::db")).send(&open_to("sv::db", "tunnel"));
        server.next::<pb::ProxyHttpRequest>();
        server.next::<pb::TunnelData>();
        caller
    });
    let mut assert_ended = |caller: &mut Peer| {
        for end in [&mut *caller, &mut server] {
            assert_contains(&end.response().unwrap_err().message, "no longer allows");
            assert_contains(&end.next::<pb::TunnelClose>().detail, "ACL_DENIED");
        }
        assert_denied(caller, "sv::db::one");
    };
    fleet.reload(BY_TENANT, "");
    assert_ended(&mut callers[0]);
    fleet.run("tag --on sv::web::b tenant=zenith");
    assert_ended(&mut callers[1]);
    callers[2].send(&data("tunnel", 1, "still open"));
    assert_eq!(server.tunnel_bytes(10), b"still open");

    fleet.run("tag --on sv::db::one tenant=zenith");
    assert_contains(&callers[2].response().unwrap_err().message, "no longer allows");
    assert_reaches(&mut callers[0], "sv::db", &mut server);
    fleet.reload("access:\n", "");
    assert_denied(&mut callers[0], "sv::db");
    fleet.reload("", "");
    server.next_where(|envelope| envelope.number == pb::ProxyHttpResponse::DOWN).unwrap();
    assert_reaches(&mut callers[2], "sv::db", &mut server);
}

#[test]
fn a_tunnel_between_two_sidecars_is_closed_at_both_ends_and_not_resumed() {
    let (fleet, backend) = (Fleet::start(BY_TENANT), Port::open());
    let serving =
        format!("terminator: {{enabled: true, backends: [{{name: db, kind: tcp, url: '{}'}}]}}", backend.address);
    let _server = fleet.enroll("sv::db::one --tag tenant=acme").serve(&serving);
    let calling = "initiator: {enabled: true, forwards: [{listen: '127.0.0.1:0', topic: 'sv::db'}]}";
    let caller = fleet.enroll("sv::web::one --tag tenant=acme").serve(calling);
    let near = dial(caller.address("initiator.forwards[0].listen"));
    let far = backend.accept();
    assert_joined(&near, &far);
    fleet.run("tag --on sv::db::one tenant-");
    assert!(read_to_end(&near).is_err() && read_to_end(&far).is_err(), "both ends are reset");
}

#[test]
fn a_sticky_caller_moves_on_when_its_instance_goes_to_another_tenant() {
    let fleet = Fleet::start(BY_TENANT);
    let _servers = ["a", "b"].map(|name| {
        let backend = http::backend(move |_| http::ok(name));
        let serving = format!("terminator: {{enabled: true, backends: [{{name: api, url: 'http://{backend}'}}]}}");
        fleet.enroll(&format!("sv::db::{name} --tag tenant=acme")).serve(&serving)
    });
    let calling = "initiator: {enabled: true, listen: {bind: '127.0.0.1:0'}, target: {topic: 'sv::db', sticky: true}}";
    let caller = fleet.enroll("sv::web::one --tag tenant=acme").serve(calling);
    let answer = || http::get(caller.address("initiator.listen.bind"), "/").text();
    let first = answer();
    fleet.run(&format!("tag --on sv::db::{first} tenant=zenith"));
    assert_eq!(answer(), if first == "a" { "b" } else { "a" });
}

#[test]
fn the_gateways_own_surfaces_and_a_sandbox_are_judged_like_any_client() {
    let fleet = Fleet::start("");
    let backend = http::backend(|_| http::ok("hello"));
    let serving = format!("terminator: {{enabled: true, backends: [{{name: api, url: 'http://{backend}'}}]}}\n");
    let calling = |target| {
        format!("initiator: {{enabled: true, listen: {{bind: '127.0.0.1:0'}}, target: {{topic: '{target}'}}}}\n")
    };
    fleet.reload(
        BY_TENANT,
        &format!("service: {{implementation: hub, specifier: one}}\n{serving}{}", calling("sv::db::acme")),
    );
    let _server = fleet.enroll("sv::db::acme --tag tenant=acme").serve(&serving);
    http::get(fleet.gateway.address("initiator.listen.bind"), "/").assert_failure(403, "ACL_DENIED", DENIED);

    let relaying = "relay: {enabled: true, listen: '127.0.0.1:0', allowed_ops: [ProxyHttpRequest], \
                    target_topic_clamp: {allowed_targets: ['*']}}";
    let relay = fleet.enroll("sv::box::acme --tag tenant=acme").serve(relaying);
    let mut sandbox = Peer::join(relay.address("relay.listen"), "sv::ops::claimed");
    assert_eq!(sandbox.call(&request_to("sv::db::acme")).unwrap().body, "hello");
    assert_contains(&sandbox.call(&request_to("sv::hub::one")).unwrap_err().message, DENIED);
}

#[test]
fn a_rule_that_is_not_sound_is_refused_by_name() {
    let fleet = Fleet::start("");
    for (settings, words) in [
        ("access: [{from: '*'}]", "access[0].to"),
        ("access: [{from: 'node.role=admin', to: '*'}]", "node.role=admin"),
        ("access: [{from: '*', to: '*', same: [node.os]}]", "access[0].same[0]"),
        ("access: [{from: '*', to: '*', same: []}]", "access[0].same"),
        ("access: [{from: '*', to: '*', same_tags: [tenant]}]", "same_tags"),
        ("access: [{from: '*', to: 'sv::db'}]", "sv::db::*"),
        ("access: [{from: 'web::*', to: '*'}]", "no identity could match"),
        ("acess: [{from: '*', to: '*'}]", "did you mean access?"),
        ("operators: ['node.admin=yes']", "operators[0]"),
    ] {
        assert_contains(&fleet.gateway.try_reload(&Fleet::file("a:1", settings, "")).unwrap_err(), words);
    }
    let not_indented = Fleet::file("a:1", "", BY_TENANT);
    assert_contains(&fleet.gateway.try_reload(&not_indented).unwrap_err(), "directly under embedded_gateway");
}
