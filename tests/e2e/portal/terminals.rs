//! Shells, on nodes that have joined through the portal's own port.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{self, Message, WebSocket};

use super::door::{Browser, Door, OWN, Tls, UPGRADE};
use super::issuer::{ANN, Issuer};
use crate::commands::site::{Key, executor_yaml, is_alive, succeeded};
use crate::support::{Folder, Sidecar, assert_contains, dial, serve, wait_for, wait_until};

const NODE: &str = "sv::db::one";

struct Site {
    door: Door,
    node: Sidecar,
    changes: Value,
    /// The node's connections to the portal, which pass through the test.
    links: Arc<Mutex<Vec<std::net::TcpStream>>>,
}

impl Site {
    fn start() -> Self {
        let folder = Folder::new();
        let key = Key::new(&folder, "key");
        folder.write("signers", key.line("portal@ops"));
        let mut changes = json!({
            "embedded_gateway": {"enrollment": {"state_dir": "state"}},
            "portal": {
                "terminal": {"key_file": key.path},
                "roles": [{"groups": ["dba"], "topics": ["sv::db::*"], "verbs": ["terminal"]}],
            },
        });
        let door = Door::with(Issuer::start(), changes.clone());
        let (portal, links) = (door.address, Arc::<Mutex<Vec<_>>>::default());
        let kept = links.clone();
        let way = serve(move |node| {
            let portal = dial(portal);
            kept.lock().unwrap().extend([node.try_clone().unwrap(), portal.try_clone().unwrap()]);
            std::thread::scope(|scope| {
                scope.spawn(|| std::io::copy(&mut &node, &mut &portal));
                let _ = std::io::copy(&mut &portal, &mut &node);
            });
        });
        changes["embedded_gateway"]["enrollment"]["advertise"] = json!(format!("wss://{way}/.portal/link"));
        door.reload(changes.clone());
        let node = join(&door, &folder, NODE, "jobs");
        Self { door, node, changes, links }
    }

    fn browser(&self) -> Browser<'_> {
        let mut browser = self.door.browser();
        wait_until("the node's report", || browser.browse(&self.door.url(OWN)).text().contains(NODE));
        browser
    }

    /// Returns the path of the terminal's page.
    fn order(&self, browser: &Browser) -> String {
        let (response, _) =
            self.door.exchange(&format!("POST /.portal/terminals?node={NODE}"), OWN, &browser.as_page(OWN));
        assert_eq!(response.status(), 303, "{}", response.text());
        response.header("location").unwrap().to_owned()
    }

    fn view(&self, browser: &Browser, path: &str) -> Page {
        let mut request = format!("wss://{}{path}/socket", self.door.address).into_client_request().unwrap();
        for (name, value) in browser.as_page(OWN).lines().filter_map(|line| line.split_once(": ")) {
            request.headers_mut().insert(http::HeaderName::try_from(name).unwrap(), value.parse().unwrap());
        }
        let mut page =
            Page { socket: tungstenite::client(request, self.door.dial()).unwrap().0, text: String::new(), place: 0 };
        page.tell(json!({"size": {"rows": 30, "columns": 100}}));
        page
    }

    /// A page whose shell is running, and that shell's process.
    fn shell(&self, browser: &Browser) -> (Page, u32) {
        let mut page = self.view(browser, &self.order(browser));
        let pid = page.run("echo $$").parse().unwrap();
        (page, pid)
    }
}

fn join(door: &Door, folder: &Folder, identity: &str, state: &str) -> Sidecar {
    join_with(door, folder, identity, state, &executor_yaml(state, "terminal: true", ""))
}

fn join_with(door: &Door, folder: &Folder, identity: &str, state: &str, surface: &str) -> Sidecar {
    let token = succeeded(door.portal.command("token").arg(identity).output().unwrap());
    let enrollment = format!("{{state_dir: {state}-key, token: '{}', labels: {{note: secret}}}}", token.trim());
    let file = format!("gateway: {{enrollment: {enrollment}}}\naudit: {{path: audit}}\n{surface}");
    let trust = door.portal.folder.path("ca.pem");
    Sidecar::spawn(folder, &file, |command| {
        command.env("SSL_CERT_FILE", trust);
    })
    .ready()
}

struct Page {
    socket: WebSocket<Tls>,
    text: String,
    place: u64,
}

impl Page {
    fn tell(&mut self, message: Value) {
        self.socket.send(Message::text(message.to_string())).unwrap();
    }

    fn press(&mut self, keys: &str) {
        self.socket.send(Message::binary(keys.to_owned())).unwrap();
    }

    /// Returns the reason, if the message is the end.
    fn read(&mut self) -> Option<String> {
        match self.socket.read().unwrap() {
            Message::Binary(output) => {
                self.place += output.len() as u64;
                self.text += &String::from_utf8_lossy(&output);
                None
            }
            Message::Text(json) => {
                let message: Value = serde_json::from_str(&json).unwrap();
                self.place = message["start"][0].as_u64().unwrap_or(self.place);
                message["end"].as_str().map(str::to_owned)
            }
            _ => None,
        }
    }

    /// Returns what the command prints.
    fn run(&mut self, command: &str) -> String {
        let mark = fastrand::u32(..);
        self.press(&format!("echo \"<{mark}\"\"[$({command})]{mark}\"'>'\n"));
        loop {
            let after = self.text.rsplit_once(&format!("<{mark}[")).map(|(_, after)| after);
            if let Some((printed, _)) = after.and_then(|after| after.split_once(&format!("]{mark}>"))) {
                return printed.to_owned();
            }
            self.text.drain(..self.text.floor_char_boundary(self.text.len().saturating_sub(4096)));
            assert_eq!(self.read(), None);
            self.tell(json!({"drawn": self.place}));
        }
    }

    fn ending(&mut self) -> String {
        std::iter::repeat_with(|| self.read()).flatten().next().unwrap()
    }
}

#[test]
fn a_shell_is_the_users_resizes_and_outlasts_its_page_and_the_link() {
    let site = Site::start();
    let browser = site.browser();
    let path = site.order(&browser);
    let mut first = site.view(&browser, &path);
    first.press("kept=yes\n");
    assert_eq!(first.run("stty size"), "30 100");
    first.tell(json!({"size": {"rows": 50, "columns": 132}}));
    assert_eq!(first.run("stty size"), "50 132");

    let mut second = site.view(&browser, &path);
    assert_eq!(first.ending(), "This shell has been opened in another window.");
    assert_eq!(second.run("echo $kept"), "yes");
    assert_contains(&second.text, "[50 132]");
    for link in site.links.lock().unwrap().drain(..) {
        let _ = link.shutdown(std::net::Shutdown::Both);
    }
    assert_eq!(second.run("echo $kept"), "yes");
    second.press("exit 3\n");
    assert_eq!(second.ending(), "The shell has exited with status 3.");
    assert_contains(&std::fs::read_to_string(site.node.folder.path("audit")).unwrap(), &format!(r#""user":"{ANN}""#));
    let line = wait_for("the audit line", || site.door.audit_lines("tunnel_closed").pop());
    assert_eq!([&line["protocol"], &line["target"], &line["user"]], ["terminal", NODE, ANN]);
}

#[test]
fn a_page_that_does_not_draw_holds_the_program_back_and_can_still_interrupt_it() {
    let site = Site::start();
    let browser = site.browser();
    let (mut page, _) = site.shell(&browser);
    let drawn = page.place;
    page.press("yes\n");
    while page.place < drawn + (64 << 10) {
        assert_eq!(page.read(), None);
    }
    let stored = || {
        let files = std::fs::read_dir(site.node.folder.path("jobs")).unwrap();
        files.map(|file| file.unwrap().metadata().unwrap().len()).sum::<u64>()
    };
    wait_until("the program to be held back", || {
        let before = stored();
        std::thread::sleep(std::time::Duration::from_millis(500));
        stored() == before
    });
    assert!(stored() < 8 << 20, "{}", stored());
    page.press("\x03");
    page.read();
    assert_eq!(page.place, drawn + (64 << 10));
    page.tell(json!({"drawn": page.place}));
    assert_eq!(page.run("echo calm"), "calm");
}

#[test]
fn a_logout_a_lost_role_and_the_portals_end_each_stop_the_shell_on_its_node() {
    let mut site = Site::start();
    let mut without_role = site.changes.clone();
    without_role["portal"]["roles"][0]["topics"] = json!(["sv::db::other"]);
    for cause in ["the session has ended", "no role allows it any more", "the portal is shutting down"] {
        let browser = site.browser();
        let (mut page, pid) = site.shell(&browser);
        match cause {
            "the session has ended" => drop(site.door.exchange("POST /.portal/logout", OWN, &browser.as_page(OWN))),
            "no role allows it any more" => {
                site.door.reload(without_role.clone());
                site.door.reload(site.changes.clone());
            }
            _ => site.door.portal.signal(rustix::process::Signal::TERM),
        }
        assert_contains(&page.ending(), cause);
        wait_until("the shell to end", || !is_alive(pid));
    }
    assert!(site.door.portal.wait_exit().success());
}

#[test]
fn nobody_sees_or_uses_a_node_or_a_shell_that_is_not_theirs() {
    let site = Site::start();
    let _hidden = join(&site.door, &site.node.folder, "sv::vault::one", "vault");
    let (mut own, other) = (site.browser(), site.browser());
    for (selector, shown) in
        [("", NODE), ("sv::vault::one", "No node"), ("note=secret", "write node.note=secret"), ("%3Cb%3E", "&lt;b&gt;")]
    {
        let page = own.browse(&format!("{}/?on={selector}", site.door.url(OWN))).text();
        assert_contains(&page, shown);
        assert!(!page.replace("value=\"sv::vault", "").contains("vault") && !page.contains("<b>"), "{page}");
    }
    let door = &site.door;
    door.refused("POST /.portal/terminals?node=sv::vault::one", OWN, &own.as_page(OWN), 403, "the verb terminal");
    door.refused("POST /.portal/terminals?node=sv::db::*", OWN, &own.as_page(OWN), 400, "one node");
    door.refused(&format!("POST /.portal/terminals?node={NODE}"), OWN, &own.cookies(OWN), 403, "Origin");
    let socket = format!("GET {}/socket", site.order(&own));
    door.refused(&socket, OWN, &(other.as_page(OWN) + UPGRADE), 404, "another session");
    door.refused(
        &socket,
        OWN,
        &format!("{}{UPGRADE}origin: {}\r\n", own.cookies(OWN), door.url("wiki.test")),
        403,
        "Origin",
    );

    site.node.folder.write("signers", "");
    assert_contains(&site.view(&own, &site.order(&own)).ending(), "is not in the node's allowed_signers_file");
}

#[test]
fn an_order_that_reached_no_node_keeps_no_place_and_a_node_without_an_executor_is_counted() {
    let site = Site::start();
    let mut browser = site.browser();
    for _ in 0..20 {
        let (response, _) =
            site.door.exchange("POST /.portal/terminals?node=sv::db::absent", OWN, &browser.as_page(OWN));
        assert_eq!(response.status(), 303, "{}", response.text());
        assert_contains(&site.view(&browser, response.header("location").unwrap()).ending(), "No shell was started");
    }
    let plain = "terminator: {enabled: true, backends: [{url: 'http://127.0.0.1:1'}]}";
    let _plain = join_with(&site.door, &site.node.folder, "sv::db::plain", "plain", plain);
    wait_until("the remark", || browser.browse(&site.door.url(OWN)).text().contains("have not reported one: 1."));
}
