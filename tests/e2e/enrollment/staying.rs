//! A node is never locked out by what passes: time, an outage, a full disk or a power cut.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use super::*;
use crate::support::{dial, serve};

impl Fleet {
    /// Stops the node until the gateway has ended its session.
    fn outsleep_certificate(&self, node: &Sidecar) {
        let count = || self.gateway.logged("a client left").len();
        let before = count();
        node.signal(Signal::STOP);
        wait_until("the session to end", || count() > before);
        assert_eq!(self.call(), 503);
    }

    fn set_grace(&self, grace: &str) {
        let settings = format!("advertise: '{}', renewal_grace_ms: {grace}", self.address);
        self.gateway.reload(&gateway_file("127.0.0.1:0", 2000, &settings));
    }

    fn wait_served(&self) {
        wait_until("the node to serve", || self.call() == 200);
    }
}

fn seconds_now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

/// Waits until the node has a certificate that outlasts the present one by a lifetime of 2 s.
fn wait_renewed(node: &Sidecar) {
    let first = node.metric(EXPIRY, &[]);
    wait_until("renewals", || node.metric(EXPIRY, &[]) >= first + 3.0);
}

#[test]
fn a_node_that_slept_past_its_certificate_comes_back_unless_it_was_revoked() {
    let fleet = Fleet::start(2000);
    let node = fleet.join();
    fleet.outsleep_certificate(&node);
    node.signal(Signal::CONT);
    fleet.wait_served();

    fleet.outsleep_certificate(&node);
    run(fleet.gateway.command("revoke").arg(DB)).unwrap();
    node.signal(Signal::CONT);
    assert_gives_up(node, "was revoked");
}

#[test]
fn past_the_grace_a_node_says_why_and_keeps_asking() {
    let fleet = Fleet::start(2000);
    fleet.set_grace("none");
    let node = fleet.join();
    fleet.outsleep_certificate(&node);
    node.signal(Signal::CONT);
    wait_until("a second try", || {
        node.logged("renewal_grace_ms").iter().any(|line| line["retry_in_ms"].as_u64() > Some(1300))
    });
    assert_eq!(fleet.call(), 503);
    fleet.set_grace("1h");
    fleet.wait_served();
}

#[test]
fn a_node_outlasts_an_outage_longer_than_its_certificate() {
    let mut fleet = Fleet::start(2000);
    let node = fleet.join();
    fleet.gateway.signal(Signal::KILL);
    fleet.gateway.wait_exit();
    wait_until("the certificate to expire", || node.metric(EXPIRY, &[]) < seconds_now());
    let failures = node.logged("no link").len();
    wait_until("a dial with it", || node.logged("no link").len() > failures);
    let file = gateway_file(&fleet.address.to_string(), 2000, "");
    fleet.gateway = Sidecar::spawn(&fleet.gateway.folder.clone(), &file, |_| {}).ready();
    fleet.wait_served();
}

#[test]
fn an_expired_certificate_gets_no_session() {
    let fleet = Fleet::start(2000);
    let node = fleet.join();
    fleet.outsleep_certificate(&node);
    let file = format!(
        "
        gateway: {{address: '{}', tls: {{ca_file: '{}', cert_file: state/node.pem, key_file: state/node.pem}}}}
        initiator: {{enabled: true, listen: {{bind: '127.0.0.1:0'}}, target: {{topic: 'sv::db'}}}}
        ",
        fleet.address,
        fleet.gateway.folder.path("state/ca.pem").display()
    );
    let client = Sidecar::spawn(&node.folder, &file, |_| {});
    client.wait_log("good only for renewing");
    assert!(client.logged("connected to the gateway").is_empty());
}

#[test]
fn a_node_that_cannot_write_goes_on_from_memory_and_catches_up() {
    let fleet = Fleet::start(2000);
    fleet.set_grace("none");
    let node = fleet.join();
    let draft = node.folder.path("state/node.pem.tmp");
    wait_until("the draft's place to be taken", || fs::create_dir(&draft).is_ok());
    node.wait_log("going on with the certificate in memory");
    let stored = || fs::read_to_string(node.folder.path("state/node.pem")).unwrap();
    let stale = stored();
    wait_renewed(&node);

    // A new address makes a new connection, which has only the memory to go on.
    let address = format!("{{address: 'localhost:{}', enr", fleet.address.port());
    node.reload(&fleet.node_file("").replace("{enr", &address));
    wait_until("a second session", || node.logged("connected to the gateway").len() == 2);
    assert_eq!((fleet.call(), stored()), (200, stale.clone()));

    fs::remove_dir(&draft).unwrap();
    wait_until("the file to be written", || stored() != stale);
}

#[test]
fn a_gateway_that_cannot_write_goes_on_renewing() {
    let fleet = Fleet::start(2000);
    fleet.set_grace("none");
    let node = fleet.join();
    let database = rusqlite::Connection::open(fleet.gateway.folder.path("state/gateway.db")).unwrap();
    let refuse = "CREATE TRIGGER full BEFORE INSERT ON nodes BEGIN SELECT RAISE(ABORT, 'the disk is full'); END";
    database.execute(refuse, []).unwrap();
    fleet.gateway.wait_log("the disk is full");
    wait_renewed(&node);
    assert_contains(&run(&mut node.command("rotate")).unwrap_err(), "the key is unchanged");
    assert_eq!((fleet.call(), node.logged("connected to the gateway").len()), (200, 1));
}

#[test]
fn a_node_with_more_to_report_than_fits_still_renews() {
    let fleet = Fleet::start(2000);
    let backends: String = (0..700).map(|n| format!("{{name: b{n:0>100}, kind: tcp, url: 'localhost:1'}}, ")).collect();
    let file = fleet
        .node_file(&format!("token: {}", fleet.token("1m")))
        .replace("backends: [", &format!("backends: [{backends}"));
    let node = Sidecar::spawn(&Folder::new(), &file, |_| {}).ready();
    wait_renewed(&node);
    assert_eq!(fleet.listed()["state"], "online");
}

/// Leads to `to`, until `is_cut` is set. Then nothing crosses it, not even a close.
fn cable(to: SocketAddr, is_cut: Arc<AtomicBool>) -> SocketAddr {
    let copy = move |mut from: &TcpStream, mut to: &TcpStream| {
        let mut buffer = [0; 4096];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if !is_cut.load(Relaxed) {
                let _ = to.write_all(&buffer[..length]);
            }
        }
    };
    serve(move |near| {
        let far = dial(to);
        std::thread::scope(|scope| {
            scope.spawn(|| copy(&near, &far));
            copy(&far, &near);
        });
    })
}

#[test]
fn a_node_takes_over_its_dead_session_but_not_a_live_one() {
    let (fleet, folder, is_cut) = (Fleet::start(HOUR_MS), Folder::new(), Arc::<AtomicBool>::default());
    let address = format!("{{address: '{}', enr", cable(fleet.address, is_cut.clone()));
    let file = fleet.node_file(&format!("token: {}", fleet.token("1m"))).replace("{enr", &address);
    let first = Sidecar::spawn(&folder, &file, |_| {}).ready();
    let twin = fleet.spawn(&folder, "");
    wait_until("several tries", || twin.logged("already connected").len() >= 3);
    assert!(first.logged("no link").is_empty());
    drop(twin);

    is_cut.store(true, Relaxed);
    drop(first);
    let restarted = fleet.spawn(&folder, "").ready();
    assert!(restarted.logged("already connected").is_empty());
    assert_eq!(fleet.call(), 200);
}
