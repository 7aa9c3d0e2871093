//! `login` and `connect --portal`.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};

use serde_json::json;

use super::door::{Door, OWN, WIKI, bearing};
use crate::commands::site::{assert_failed, succeeded, with_input};
use crate::support::{assert_contains, http, noise, read_to_end, reset};

fn command(door: &Door, args: &[&str]) -> Command {
    let mut command = door.portal.folder.command();
    command.args(args).env("SSL_CERT_FILE", "ca.pem").env("HOME", door.portal.folder.path("home"));
    command
}

fn connect(door: &Door) -> Command {
    command(door, &["connect", "--portal", &door.url(OWN), "one.db.test:22"])
}

/// Returns the command, and the link that it has printed.
fn begin_login(door: &Door, more: &[&str]) -> (Child, String) {
    let mut login = command(door, &["login", &door.url(OWN)]);
    let mut login =
        login.args(more).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(login.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    let link = lines.find(|line| line.starts_with("https://")).unwrap();
    (login, link)
}

#[test]
fn a_login_lends_the_browsers_session_to_connect_until_that_logs_out() {
    let door = Door::open();
    assert_failed(&connect(&door).output().unwrap(), 1, "there is no token; run `proxy-sidecar login https://");
    let (login, link) = begin_login(&door, &[]);
    let mut browser = door.browser();
    let waiting: ::http::Uri = browser.until(&link, "/?code=").parse().unwrap();
    let port = waiting.authority().unwrap().as_str().parse().unwrap();
    assert_eq!(http::get(port, "/?code=wrong").status(), 200);
    assert_contains(&http::get(port, waiting.path_and_query().unwrap().as_str()).text(), "You can close this page");
    assert_eq!(succeeded(login.wait_with_output().unwrap()), "");
    let stored = door.portal.folder.path(&format!("home/.local/state/proxy-sidecar-logins/{}", door.address));
    assert_eq!(stored.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let content = noise(3 << 20);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut backend = door.tcp.accept();
            let all = read_to_end(&backend).unwrap();
            backend.write_all(&all).unwrap();
        });
        let output = with_input(&mut connect(&door), &content);
        assert!(output.status.success() && output.stdout == content, "{}", String::from_utf8_lossy(&output.stderr));
    });
    door.exchange("POST /.portal/logout", OWN, &browser.as_page(OWN));
    assert_failed(
        &connect(&door).output().unwrap(),
        1,
        "407 Proxy Authentication Required: ACL_DENIED: the token's session has ended",
    );
}

#[test]
fn a_code_can_be_pasted_and_is_of_no_use_to_another_run() {
    let door = Door::open();
    let (mut own, link) = begin_login(&door, &["--print"]);
    let (mut other, _) = begin_login(&door, &["--print"]);
    let browser = door.logged_in();
    let (target, steered) = (&link[door.url(OWN).len()..], browser.cookies(OWN) + "sec-fetch-site: cross-site\r\n");
    door.refused(&format!("GET {target}"), OWN, &steered, 200, "Log it in");
    door.refused(&format!("POST {target}"), OWN, &steered, 403, "must have the Origin");
    let (lent, _) = door.exchange(&format!("POST {target}"), OWN, &browser.as_page(OWN));
    let address = lent.header("location").unwrap();
    writeln!(other.stdin.as_ref().unwrap(), "{address}").unwrap();
    let mut complaints = BufReader::new(other.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(complaints.any(|line| line.contains("is for another run")));
    other.kill().unwrap();
    other.wait().unwrap();

    writeln!(own.stdin.take().unwrap(), "{address}").unwrap();
    let token = succeeded(own.wait_with_output().unwrap());
    assert_eq!(door.passed("POST /", &bearing(token.trim())).header("authorization"), None);
    door.refused("GET /", WIKI, &format!("cookie: __Host-portal-session={}\r\n", &token.trim()[7..]), 401, "cookie");
    assert!(!door.portal.folder.path("home").exists());
}

#[test]
fn connect_fails_for_a_portal_that_it_cannot_trust_and_for_a_tunnel_that_is_cut() {
    let door = Door::open();
    let mut command = connect(&door);
    command.env("PROXY_SIDECAR_TOKEN", door.issuer.token(json!({})));
    let mut running = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (mut backend, _input) = (door.tcp.accept(), running.stdin.take());
    backend.write_all(b"half").unwrap();
    running.stdout.as_mut().unwrap().read_exact(&mut [0; 4]).unwrap();
    reset(backend);
    assert_failed(&running.wait_with_output().unwrap(), 1, "the tunnel to one.db.test:22 was cut");

    command.env("PROXY_SIDECAR_TOKEN", door.issuer.token(json!({"exp": 1})));
    assert_failed(&command.output().unwrap(), 1, "has expired (it came from PROXY_SIDECAR_TOKEN)");
    door.portal.folder.write("ca.pem", crate::support::pki::Ca::new("another").0.pem());
    assert_failed(&command.output().unwrap(), 1, "its certificate is not trusted");
    assert!(door.tcp.try_accept().is_none());
}

#[test]
fn check_warns_of_what_would_fail_only_in_use() {
    let door = Door::open();
    let mut keygen = Command::new("ssh-keygen");
    keygen.args(["-q", "-t", "ed25519", "-N", "a passphrase", "-f"]).arg(door.portal.folder.path("key"));
    assert!(keygen.status().unwrap().success());
    door.reload(json!({
        "portal": {"public_url": "https://portal.test", "terminal": {"key_file": "key"}},
        "embedded_gateway": {"enrollment": {"state_dir": "state", "advertise": "wss://portal.test"}},
    }));
    let report = succeeded(door.portal.command("check").output().unwrap());
    for warning in ["does not name portal.test", "has a passphrase", "wss://portal.test/.portal/link"] {
        assert_contains(&report, warning);
        door.portal.wait_log(warning);
    }
}
