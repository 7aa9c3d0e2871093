//! Calls to a wildcard: tried again where that is safe, and kept to one instance where that is asked for.

use std::collections::HashSet;
use std::net::SocketAddr;

use rustix::process::Signal;

use crate::support::chain::{
    Chain, FORWARD, GATEWAY_PORT, HTTP_PORT, gateway_yaml, http_backend, initiator_yaml, tcp_backend, terminator_yaml,
};
use crate::support::grpc::{Peer, ScriptedGateway, pb};
use crate::support::http::{self, CHUNKED_POST, Connection, GET, POST, chunk};
use crate::support::{Folder, Port, Sidecar, closed_port, converse, dial, echo, noise};

use pb::proxy_error::Kind;

const REFUSED: &str = "cannot connect to 127.0.0.1:1: Connection refused";

fn replica(gateway: &Sidecar, name: &str, backends: &str) -> Sidecar {
    let yaml = terminator_yaml(gateway.address(GATEWAY_PORT), backends);
    Sidecar::start(&yaml.replace("specifier: one", &format!("specifier: {name}")))
}

fn sticky(yaml: String) -> String {
    yaml.replace("topic: 'sv::api'", "topic: 'sv::api', sticky: true")
}

/// An initiator whose gateway and terminators the test plays.
fn scripted(yaml: impl Fn(SocketAddr) -> String) -> (Sidecar, Peer) {
    let gateway = ScriptedGateway::open();
    let initiator = Sidecar::spawn(&Folder::new(), &yaml(gateway.address), |_| {});
    let link = gateway.admit();
    (initiator.ready(), link)
}

fn client(initiator: &Sidecar, request: impl AsRef<[u8]>) -> Connection {
    let mut client = Connection::open(initiator.address(HTTP_PORT));
    client.send(request);
    client
}

fn fail(link: &mut Peer, request: &pb::ProxyHttpRequest, kind: Kind, message: &str) {
    let error = Some(pb::ProxyError { kind: kind.into(), message: message.into() });
    link.send(&pb::ProxyHttpResponse { request_id: request.request_id.clone(), error, ..Default::default() });
}

/// Answers the next request as `instance`, or as a stock terminator, and returns the topic that it was sent to.
fn answer(link: &mut Peer, instance: Option<&str>) -> String {
    let request: pb::ProxyHttpRequest = link.next();
    let mut head = pb::ProxyHttpResponse { request_id: request.request_id, status_code: 200, ..Default::default() };
    if let Some(instance) = instance {
        head.answer.get_or_insert_default().instance = instance.into();
    }
    link.send(&head);
    request.target_topic
}

#[test]
fn uploads_and_tunnels_pass_over_a_replica_whose_app_is_down() {
    let (down, _reserved) = closed_port();
    let backends = |web, tcp| [http_backend(web, ""), tcp_backend(tcp, "")].join(",");
    let body = noise(3 << 20);
    let chunked = [CHUNKED_POST.as_bytes(), &chunk(&body[..9]), &chunk(&body[9..]), &chunk("")].concat();
    let gateway = Sidecar::start(&gateway_yaml(""));
    let initiator = Sidecar::start(&initiator_yaml(gateway.address(GATEWAY_PORT), FORWARD));
    let _well = replica(&gateway, "well", &backends(http::backend(|request| http::ok(request.body)), echo()));
    let calls: [&dyn Fn(); 4] = [
        &|| assert_eq!(client(&initiator, http::with_body(POST, "order")).receive().text(), "order"),
        &|| assert!(client(&initiator, http::with_body(POST, &body)).receive().body == body),
        &|| assert!(client(&initiator, &chunked).receive().body == body),
        &|| assert_eq!(converse(&dial(initiator.address("initiator.forwards[0].listen")), b"ping").unwrap(), b"ping"),
    ];
    for (index, call) in calls.into_iter().enumerate() {
        // A new one each time, which the gateway has no reason to avoid.
        let ill = replica(&gateway, &format!("ill{index}"), &backends(down, down));
        crate::support::wait_until("a call to meet the ill replica", || {
            call();
            ill.metric("failures_total", &[]) > 0.0
        });
    }
    assert_eq!(initiator.metric("failures_total", &[]), 0.0);
}

#[test]
fn a_wildcard_is_tried_sixteen_times_and_only_when_the_request_ran_nowhere() {
    let (initiator, mut link) =
        scripted(|gateway| initiator_yaml(gateway, "routes: [{path: /one, topic: 'sv::api::one'}]"));
    let cases = [
        ("/", Kind::DialFailed, REFUSED, 16),
        ("/", Kind::SidecarUnavailable, "the terminator is shutting down", 16),
        (
            "/",
            Kind::DialFailed,
            "backend \"b\": Post \"http://b/\": dial tcp 127.0.0.1:1: connect: connection refused",
            16,
        ),
        ("/", Kind::DialFailed, "backend \"b\": Post \"http://b/\": EOF", 1),
        ("/", Kind::SidecarUnavailable, "peer session ended (sv::api::one)", 1),
        ("/", Kind::UpstreamReset, "the backend did not answer", 1),
        ("/", Kind::Timeout, "the backend took longer than 30s", 1),
        ("/one", Kind::DialFailed, REFUSED, 1),
    ];
    for (path, kind, message, tries) in cases {
        let mut client = client(&initiator, http::with_body(&format!("POST {path} HTTP/1.1\r\nhost: test"), message));
        for _ in 0..tries {
            let request: pb::ProxyHttpRequest = link.next();
            assert_eq!(request.body, message);
            fail(&mut link, &request, kind, message);
        }
        crate::support::assert_contains(&client.receive().text(), message);
    }
}

#[test]
fn first_requests_that_come_together_reach_one_instance_before_any_is_answered() {
    let gateway = Sidecar::start(&gateway_yaml(""));
    let backends = [(); 3].map(|()| Port::open());
    let _replicas =
        [0, 1, 2].map(|index| replica(&gateway, &format!("r{index}"), &http_backend(backends[index].address, "")));
    let initiator = Sidecar::start(&sticky(initiator_yaml(gateway.address(GATEWAY_PORT), "")));
    let clients: Vec<_> = (0..12).map(|_| client(&initiator, GET)).collect();
    let accept = || backends.iter().enumerate().find_map(|(index, backend)| Some((index, backend.try_accept()?)));
    let arrivals: Vec<_> = clients.iter().map(|_| crate::support::wait_for("a request", accept)).collect();
    assert_eq!(arrivals.iter().map(|(index, _)| index).collect::<HashSet<_>>().len(), 1);
}

#[test]
fn a_sticky_target_moves_without_a_failure_when_its_instance_leaves() {
    let gateway = Sidecar::start(&gateway_yaml(""));
    let named = |name: &'static str| replica(&gateway, name, &http_backend(http::backend(move |_| http::ok(name)), ""));
    let mut replicas = Vec::from(["a", "b", "c"].map(|name| (name, named(name))));
    let initiator = Sidecar::start(&sticky(initiator_yaml(gateway.address(GATEWAY_PORT), "")));
    while !replicas.is_empty() {
        let serving: HashSet<_> = (0..20).map(|_| client(&initiator, GET).receive().text()).collect();
        assert_eq!(serving.len(), 1, "{serving:?}");
        let (_, mut chosen) = replicas.remove(replicas.iter().position(|(name, _)| serving.contains(*name)).unwrap());
        chosen.signal(Signal::TERM);
        chosen.wait_exit();
    }
}

#[test]
fn a_slow_backend_does_not_lose_its_sticky_callers() {
    let gateway = Sidecar::start(&gateway_yaml(""));
    let named = |name: &'static str| {
        let backend =
            http::backend(move |request| if request.line.contains("/never") { Vec::new() } else { http::ok(name) });
        replica(&gateway, name, &http_backend(backend, ""))
    };
    let _replicas = ["a", "b", "c"].map(named);
    let yaml = initiator_yaml(gateway.address(GATEWAY_PORT), "routes: [{path: /never, timeout_ms: 1500}]");
    let initiator = Sidecar::start(&sticky(yaml));
    let first = client(&initiator, GET).receive().text();
    for _ in 0..2 {
        assert_eq!(http::get(initiator.address(HTTP_PORT), "/never").status(), 504);
        assert_eq!(client(&initiator, GET).receive().text(), first);
    }
}

#[test]
fn a_sticky_target_follows_only_its_own_service_and_gives_up_on_a_silent_instance() {
    let (initiator, mut link) = scripted(|gateway| sticky(initiator_yaml(gateway, "timeout_ms: 1500")));
    let mut topic_after = |instance| {
        let mut client = client(&initiator, GET);
        let topic = answer(&mut link, instance);
        assert_eq!(client.receive().status(), 200);
        topic
    };
    let answers = [None, Some(""), Some("sv::other::one"), Some("sv::api::one"), Some("sv::api::one")];
    assert_eq!(answers.map(&mut topic_after), ["sv::api", "sv::api", "sv::api", "sv::api", "sv::api::one"]);

    client(&initiator, GET).receive().assert_failure(504, "TIMEOUT", "timeout_ms");
    assert_eq!(link.next::<pb::ProxyHttpRequest>().target_topic, "sv::api::one");
    let _next = client(&initiator, GET);
    assert_eq!(answer(&mut link, None), "sv::api");
}

#[test]
fn a_failed_dial_moves_a_sticky_target_only_if_another_instance_does_better() {
    let (initiator, mut link) = scripted(|gateway| sticky(initiator_yaml(gateway, "")));
    let mut topics_of_call = |refusals, instance: Option<&str>| {
        let mut client = client(&initiator, GET);
        let mut topics = Vec::new();
        for _ in 0..refusals {
            let request: pb::ProxyHttpRequest = link.next();
            fail(&mut link, &request, Kind::DialFailed, REFUSED);
            topics.push(request.target_topic);
        }
        if instance.is_some() {
            topics.push(answer(&mut link, instance));
        }
        assert_eq!(client.receive().status(), if instance.is_some() { 200 } else { 502 });
        topics
    };
    assert_eq!(topics_of_call(0, Some("sv::api::a")), ["sv::api"]);
    assert_eq!(topics_of_call(16, None)[..2], ["sv::api::a", "sv::api"]);
    assert_eq!(topics_of_call(2, Some("sv::api::b")), ["sv::api::a", "sv::api", "sv::api"]);
    assert_eq!(topics_of_call(0, Some("sv::api::b")), ["sv::api::b"]);
}

#[test]
fn a_lone_instance_logs_a_failed_dial_once_for_each_call() {
    let (down, _reserved) = closed_port();
    let chain = Chain::start(&[http_backend(down, ""), tcp_backend(down, "")].join(","), FORWARD);
    for _ in 0..2 {
        assert_eq!(http::get(chain.http(), "/").status(), 502);
    }
    crate::support::assert_reset(dial(chain.forward(0)));
    crate::support::wait_until("every try to count", || chain.terminator.metric("failures_total", &[]) == 48.0);
    http::ask(chain.http(), "TRACE / HTTP/1.1\r\nhost: test\r\n\r\n");
    chain.terminator.wait_log("ACL_DENIED");
    assert_eq!(chain.terminator.logged("DIAL_FAILED").len(), 3);
}

#[test]
fn a_stock_terminator_gets_neither_host_nor_expect_and_the_upload_is_still_invited() {
    let (initiator, mut link) = scripted(|gateway| initiator_yaml(gateway, ""));
    let mut client =
        client(&initiator, format!("{POST}\r\nexpect: 100-continue\r\nx-auth-token: t\r\ncontent-length: 4\r\n\r\n"));
    let request: pb::ProxyHttpRequest = link.next();
    let names: Vec<_> = request.headers.iter().map(|entry| &entry.key[..]).collect();
    assert_eq!(names, [b"Content-Length"]);
    assert_eq!(client.head().status(), 100);
}
