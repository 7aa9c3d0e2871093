//! SIGHUP and `--watch`.

use std::net::TcpStream;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use rustix::process::Signal;

use crate::support::chain::{
    Chain, FORWARD, GATEWAY_PORT, HTTP_PORT, client_yaml, gateway_yaml, http_backend, initiator_yaml, tcp_backend,
    terminator_yaml,
};
use crate::support::grpc::{Peer, init, pb};
use crate::support::http::{self, CHUNKED_OK, Connection, GET, chunk};
use crate::support::stock::request;
use crate::support::{Folder, Port, Sidecar, assert_contains, assert_joined, dial, wait_until};

fn answering(text: &'static str) -> String {
    http_backend(http::backend(move |_| http::ok(text)), "")
}

/// One process with every part of the chain.
fn all_in_one(backends: &str, initiator_keys: &str) -> String {
    format!(
        "embedded_gateway: {{enabled: true}}\nservice: {{implementation: api, specifier: one}}\n\
         terminator: {{enabled: true, backends: [{backends}]}}\n\
         initiator: {{enabled: true, listen: {{bind: '127.0.0.1:0'}}, target: {{topic: 'sv::api'}}, {initiator_keys}}}\n"
    )
}

fn served(sidecar: &Sidecar) -> String {
    http::ask(sidecar.address(HTTP_PORT), GET).text()
}

#[test]
fn running_work_finishes_on_its_old_settings() {
    let old = Port::open();
    let sidecar =
        Sidecar::start(&all_in_one(&[http_backend(old.address, ""), tcp_backend(old.address, "")].join(","), FORWARD));
    let forward = sidecar.address("initiator.forwards[0].listen");
    let tunnel = (dial(forward), old.accept());
    let mut client = Connection::open(sidecar.address(HTTP_PORT));
    client.send(GET);
    let (mut server, _) = old.request();
    server.send(CHUNKED_OK);

    sidecar.reload(&all_in_one(&answering("new"), ""));
    assert_contains(sidecar.wait_log("config reloaded")["changed"].as_str().unwrap(), "forwards");
    assert_eq!(served(&sidecar), "new");
    server.send(chunk("old")).send(chunk(""));
    assert_eq!(client.receive().text(), "old");
    assert_eq!(client.send(GET).receive().text(), "new");
    assert_joined(&tunnel.0, &tunnel.1);
}

#[test]
fn a_reload_that_cannot_be_whole_changes_nothing() {
    let (sidecar, taken, new) = (Sidecar::start(&all_in_one(&answering("old"), "")), Port::open(), answering("new"));
    let on_a_taken_port = format!("forwards: [{{listen: '127.0.0.1:0'}}, {{listen: '{}'}}]", taken.address);
    for (yaml, cause) in [
        (all_in_one(&new, &on_a_taken_port), "initiator.forwards[1].listen"),
        (all_in_one(&new, "timeout_m: 5"), "timeout_ms"),
        (all_in_one(&new, "") + "audit: {path: no/such/folder}\n", "audit.path"),
        ("a: [\n".into(), "line"),
    ] {
        let reason = sidecar.try_reload(&yaml).unwrap_err();
        assert_contains(&(reason + &sidecar.log()), cause);
        assert_eq!(served(&sidecar), "old");
    }
    assert_eq!(sidecar.metric("config_reloads_total", &["result=\"error\""]), 4.0);
    assert!(sidecar.logged("listening").iter().all(|line| line["key"] != "initiator.forwards[0].listen"));
}

#[test]
fn no_request_fails_during_a_storm_of_reloads_and_the_last_file_wins() {
    let files = ["a", "b"].map(|text| all_in_one(&answering(text), ""));
    let (sidecar, over) = (Sidecar::start(&files[0]), AtomicBool::new(false));
    let address = sidecar.address(HTTP_PORT);
    thread::scope(|scope| {
        scope.spawn(|| {
            for file in files.iter().cycle().take(30) {
                sidecar.reload(file);
            }
            for file in files.iter().cycle().take(30).chain([&all_in_one(&answering("last"), "")]) {
                sidecar.rewrite(file);
                sidecar.signal(Signal::HUP);
            }
            over.store(true, Relaxed);
        });
        wait_until("the last file to serve", || {
            let response = http::ask(address, GET);
            assert_eq!(response.status(), 200);
            over.load(Relaxed) && response.text() == "last"
        });
    });
    assert_eq!(sidecar.metric("gateway_reconnects_total", &[]), 0.0);
}

#[test]
fn surfaces_can_be_turned_on_and_off() {
    let gateway_only = &gateway_yaml("");
    let sidecar = Sidecar::start(gateway_only);
    sidecar.reload(&all_in_one(&answering("on"), ""));
    let (address, mut kept) = (sidecar.address(HTTP_PORT), Connection::open(sidecar.address(HTTP_PORT)));
    assert_eq!(kept.send(GET).receive().text(), "on");

    sidecar
        .reload(&all_in_one(&answering("on"), "").replace("terminator: {enabled: true", "terminator: {enabled: false"));
    http::ask(address, GET).assert_failure(503, "SIDECAR_UNAVAILABLE", "terminator is not enabled");

    sidecar.reload(gateway_only);
    kept.send(GET).receive().assert_failure(503, "SIDECAR_UNAVAILABLE", "turned off");
    wait_until("the port to close", || TcpStream::connect(address).is_err());
    wait_until("the link to close", || sidecar.metric("gateway_sessions", &[]) == 0.0 && sidecar.is_ready());

    sidecar.reload(&all_in_one(&answering("on again"), ""));
    assert_eq!(served(&sidecar), "on again");
}

#[test]
fn a_new_identity_is_taken_once_running_work_has_finished() {
    let (chain, backend) = Chain::to_http("");
    let (mut client, (mut server, _)) = (chain.client(GET), backend.request());
    chain.initiator.reload(&initiator_yaml(chain.hub(), "").replace("specifier: one", "specifier: two"));
    server.send(http::ok("finished"));
    assert_eq!(client.receive().text(), "finished");
    chain.initiator.wait_log("\"identity\":\"sv::web::two\"");
    client.send(GET);
    assert_eq!(server.receive().header("x-auth-user-id"), Some("sv::web::two"));
}

#[test]
fn a_key_that_a_reload_removes_ends_its_sessions_and_no_others() {
    let with_keys = |names: &[&str]| {
        let keys: Vec<_> =
            names.iter().map(|name| format!("{{key: key-of-{name}, identities: ['sv::{name}::*']}}")).collect();
        gateway_yaml(&format!("api_keys: [{}]", keys.join(",")))
    };
    let gateway = Sidecar::start(&with_keys(&["stays", "goes"]));
    let [mut stays, mut goes] = ["stays", "goes"].map(|name| {
        let (mut peer, mut init) = (Peer::dial(gateway.address(GATEWAY_PORT)), init(&format!("sv::{name}::one")));
        init.credentials.insert("x-api-key".into(), format!("key-of-{name}"));
        peer.send(&init).next::<pb::ConnectionAck>();
        peer
    });
    gateway.reload(&with_keys(&["stays"]));
    assert_eq!(goes.ending().code(), tonic::Code::Unauthenticated);
    assert!(stays.call(&request("1", "GET", "/")).is_err());
}

#[test]
fn the_log_level_follows_and_what_needs_a_restart_is_named() {
    let (chain, _) = Chain::to_http("");
    let file = terminator_yaml(chain.hub(), &answering("hello"));
    chain.terminator.reload(&(file + "logging: {level: debug}\nruntime: {threads: 2}\n"));
    chain.terminator.wait_log("needs a restart");
    http::ask(chain.http(), GET);
    assert_eq!(chain.terminator.wait_log("request ended")["level"], "debug");
}

#[test]
fn watch_follows_a_swap_of_links_as_kubernetes_makes_it() {
    let (chain, _) = Chain::to_http("");
    let folder = Folder::new();
    for version in ["v1", "v2"] {
        std::fs::create_dir(folder.path(version)).unwrap();
        let section = format!("terminator: {{enabled: true, backends: [{}]}}", answering(version));
        folder.write(&format!("{version}/sidecar.yaml"), client_yaml(chain.hub(), "watched") + &section);
    }
    symlink("v1", folder.path("..data")).unwrap();
    symlink("..data/sidecar.yaml", folder.path("sidecar.yaml")).unwrap();
    let watched = Sidecar::spawn(&folder, "", |command| {
        command.args(["--watch", "--config", "sidecar.yaml"]);
    });
    watched.wait_log("connected to the gateway");
    chain.initiator.reload(&initiator_yaml(chain.hub(), "routes: [{topic: 'sv::watched'}]"));
    assert_eq!(served(&chain.initiator), "v1");
    symlink("v2", folder.path("..next")).unwrap();
    std::fs::rename(folder.path("..next"), folder.path("..data")).unwrap();
    wait_until("the new file to serve", || served(&chain.initiator) == "v2");
}

#[test]
fn ready_still_asks_a_process_whose_file_has_gone_bad() {
    let (chain, _backend) = Chain::to_http("");
    let admin = chain.terminator.address("admin.listen");
    let file =
        chain.terminator.folder.write("bad.yaml", format!("admin: {{listen: '{admin}'}}\nlogging: {{levl: debug}}"));
    let output = chain.terminator.folder.command().args(["ready", "--config"]).arg(file).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}
