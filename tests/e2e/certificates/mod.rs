//! TLS on the link: each source of a client certificate through a rotation, and words for each failure.

mod backends;
mod spiffe;

use std::net::SocketAddr;
use std::process::Command;

use crate::support::grpc::{init, pb};
use crate::support::pki::{Ca, Issued, dial_tls};
use crate::support::{Folder, Sidecar, assert_contains, wait_until};

const HOUR: i64 = 3600;
const FILES: &str = "ca_file: ca.pem, cert_file: own.crt, key_file: own.key";

/// A gateway on TLS, and a folder that it shares with its clients.
struct Site {
    ca: Ca,
    folder: Folder,
    gateway: Sidecar,
    address: SocketAddr,
}

fn gateway_file(settings: &str) -> String {
    format!(
        "
        embedded_gateway:
          enabled: true
          listen: '127.0.0.1:0'
          tls: {{cert_file: gateway.crt, key_file: gateway.key, client_ca_file: clients.pem}}
          {settings}
        "
    )
}

fn install(folder: &Folder, name: &str, issued: &Issued) {
    folder.write(&format!("{name}.crt"), issued.certificate.pem());
    folder.write(&format!("{name}.key"), issued.key.serialize_pem());
}

impl Site {
    fn start() -> Self {
        let (ca, folder) = (Ca::new("first"), Folder::new());
        install(&folder, "gateway", &ca.issue("gateway", HOUR));
        folder.write("ca.pem", ca.0.pem());
        folder.write("clients.pem", ca.0.pem());
        let gateway = Sidecar::spawn(&folder, &gateway_file(""), |_| {}).ready();
        Self { address: gateway.address("embedded_gateway.listen"), ca, folder, gateway }
    }

    fn client(&self, tls: &str) -> Sidecar {
        Sidecar::spawn(&self.folder, &self.client_file(tls), |_| {})
    }

    fn client_file(&self, tls: &str) -> String {
        format!(
            "
            gateway: {{address: '{}', tls: {{{tls}}}}}
            initiator: {{enabled: true, listen: {{bind: '127.0.0.1:0'}}, target: {{topic: 'sv::api'}}}}
            ",
            self.address
        )
    }

    /// `provide` hands a certificate to the source that `tls` names.
    fn check_rotation(&self, tls: &str, first_lifetime: i64, provide: impl Fn(&Issued)) {
        let expiry = |client: &Sidecar| client.metric("certificate_expiry_timestamp_seconds", &[]) as i64;
        let first = self.ca.issue("sv::web::first", first_lifetime);
        provide(&first);
        let client = self.client(tls).ready();
        assert_eq!(client.wait_log("connected to the gateway")["identity"], "sv::web::first");
        assert_eq!(expiry(&client), first.expires);

        let next_ca = Ca::new("second");
        let second = next_ca.issue("sv::web::second", 2 * HOUR);
        provide(&second);
        wait_until("the new certificate", || expiry(&client) == second.expires);
        assert!(client.logged("no link").is_empty(), "the rotation ended the session");

        self.folder.write("clients.pem", next_ca.0.pem());
        self.gateway.reload(&gateway_file(""));
        wait_until("a session on it", || client.wait_log("connected to the gateway")["identity"] == "sv::web::second");
    }
}

#[test]
fn files_are_read_again_when_they_change() {
    let site = Site::start();
    site.check_rotation(FILES, HOUR, |issued| install(&site.folder, "own", issued));
}

#[test]
fn a_command_is_run_again_before_its_certificate_expires() {
    let site = Site::start();
    let tls = "ca_file: ca.pem, cert_command: [cat, own.key, own.crt]";
    site.check_rotation(tls, 16, |issued| install(&site.folder, "own", issued));
}

#[test]
fn the_last_good_pair_serves_while_the_files_disagree() {
    let site = Site::start();
    install(&site.folder, "own", &site.ca.issue("sv::web::one", HOUR));
    let client = site.client(FILES).ready();
    site.folder.write("own.crt", site.ca.issue("sv::web::two", HOUR).certificate.pem());
    for trusted in [Ca::new("other").0.pem(), site.ca.0.pem()] {
        site.folder.write("clients.pem", trusted);
        site.gateway.reload(&gateway_file(""));
    }
    wait_until("a second session", || client.logged("connected to the gateway").len() == 2);
    assert_contains(&client.wait_log("using the last one").to_string(), "the key does not belong");
}

#[test]
fn a_failure_says_whose_certificate_was_at_fault_and_why() {
    let (site, stranger) = (Site::start(), Ca::new("stranger"));
    site.folder.write("stranger.pem", stranger.0.pem());
    install(&site.folder, "old", &site.ca.issue("sv::web::old", -HOUR));
    install(&site.folder, "alien", &stranger.issue("sv::web::alien", HOUR));
    let pin = format!("ca_file: ca.pem, spki_pins: ['sha256/{}=']", "A".repeat(43));
    let (theirs, ours) = ("the gateway's certificate is not trusted", "refused our client certificate for sv::web::");
    for (tls, whose, why) in [
        ("ca_file: stranger.pem", theirs, "no trusted CA signed it"),
        ("ca_file: ca.pem, server_name: other.example", theirs, "set gateway.tls.server_name"),
        ("ca_file: ca.pem, allowed_sans: [other.example]", theirs, "none of those is in gateway.tls.allowed_sans"),
        (&pin, theirs, "not in gateway.tls.spki_pins"),
        ("ca_file: ca.pem, cert_file: old.crt, key_file: old.key", ours, "it expired at"),
        ("ca_file: ca.pem, cert_file: alien.crt, key_file: alien.key", ours, "does not trust the CA"),
        ("ca_file: ca.pem", "the gateway refused the credential", "requires a client certificate"),
        ("ca_file: ca.pem, cert_command: [cat, absent]", "cannot get a client certificate", "cat failed"),
        ("ca_file: ca.pem, cert_command: [cat, old.crt]", "in the output of cat", "private key"),
    ] {
        let line = site.client(tls).wait_log("no link to the gateway");
        assert_contains(line["reason"].as_str().unwrap(), whose);
        assert_contains(line["reason"].as_str().unwrap(), why);
    }
}

#[test]
fn a_key_is_bound_throttled_and_can_be_taken_away() {
    let site = Site::start();
    site.gateway.reload(&gateway_file("api_keys: [{key: sesame, identities: ['sv::web::*']}]"));
    let claim = |topic, key: &str| {
        let mut peer = dial_tls(site.address, &site.ca.0.pem());
        peer.send(&pb::InitConnection { credentials: [("api_key".into(), key.into())].into(), ..init(topic) });
        peer
    };
    assert_eq!(claim("sv::db::one", "sesame").ending().code(), tonic::Code::PermissionDenied);
    let with_task_token =
        pb::InitConnection { credentials: [("token".into(), "sesame".into())].into(), ..init("sv::web::one") };
    assert_contains(dial_tls(site.address, &site.ca.0.pem()).send(&with_task_token).ending().message(), "requires");
    for lookalike in ["sv::Web::one", "sv::web\u{a0}::one", "sv::w\u{435}b::one"] {
        assert_eq!(claim(lookalike, "sesame").ending().code(), tonic::Code::PermissionDenied, "{lookalike}");
    }
    for _ in 0..5 {
        assert_contains(claim("sv::web::one", "wrong").ending().message(), "does not know");
    }
    assert_contains(claim("sv::web::one", "wrong").ending().message(), "throttled");

    let mut session = claim("sv::web::one", "sesame");
    session.next::<pb::ConnectionAck>();
    site.gateway.reload(&gateway_file(""));
    assert_eq!(session.ending().code(), tonic::Code::Unauthenticated);
}

#[test]
fn a_common_name_is_an_identity_exactly_as_it_is_written_or_not_at_all() {
    let site = Site::start();
    for name in [" sv::web::one", "sv::web::one ", "SV::web::one", "sv::web:::one", "sv.web.one", "sv::web::*"] {
        install(&site.folder, "own", &site.ca.issue(name, HOUR));
        site.client(FILES).wait_log("whose CN is an identity");
    }
    install(&site.folder, "own", &site.ca.issue("sv::Web::One", HOUR));
    assert_eq!(site.client(FILES).wait_log("connected to the gateway")["identity"], "sv::Web::One");
}

#[test]
fn a_session_outlasts_its_certificate_and_a_reload_after_that() {
    let site = Site::start();
    let issued = site.ca.issue("sv::web::one", 5);
    install(&site.folder, "own", &issued);
    let client = site.client(FILES).ready();
    wait_until("the expiry", || time::OffsetDateTime::now_utc().unix_timestamp() > issued.expires);
    site.gateway.reload(&gateway_file(""));
    site.client(FILES).wait_log("it expired at");
    assert!(client.logged("no link").is_empty());
}

#[test]
fn a_byte_order_mark_on_any_pem_file_is_ignored() {
    let site = Site::start();
    install(&site.folder, "own", &site.ca.issue("sv::web::one", HOUR));
    for name in ["ca.pem", "clients.pem", "gateway.crt", "gateway.key", "own.crt", "own.key"] {
        site.folder.write(name, format!("\u{feff}{}", std::fs::read_to_string(site.folder.path(name)).unwrap()));
    }
    site.gateway.reload(&gateway_file(""));
    site.client(FILES).ready();
    let by_system_roots = site.client_file("cert_file: own.crt, key_file: own.key");
    let name_the_roots = |command: &mut Command| {
        command.env("SSL_CERT_FILE", "ca.pem");
    };
    Sidecar::spawn(&site.folder, &by_system_roots, name_the_roots).ready();
}
