//! A portal with its provider, a terminator behind it, and a browser.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rustls::{ClientConnection, StreamOwned};
use serde_json::{Value, json};

use super::issuer::{Issuer, changed};
use crate::support::chain::{GATEWAY_PORT, http_backend, tcp_backend, terminator_yaml};
use crate::support::http::{self, Connection, Message};
use crate::support::pki::{Ca, trusting};
use crate::support::{Folder, Port, Sidecar, assert_contains, dial};

pub const WIKI: &str = "wiki.test";
/// The host of `public_url`.
pub const OWN: &str = "127.0.0.1";
pub const HTML: &str = "accept: text/html,*/*\r\n";
pub const UPGRADE: &str = "connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n";

pub type Tls = StreamOwned<ClientConnection, TcpStream>;

pub struct Door {
    pub issuer: Issuer,
    pub ca: Ca,
    pub portal: Sidecar,
    pub address: SocketAddr,
    /// The backends of `sv::api::one`, which the test plays.
    pub web: Port,
    pub tcp: Port,
    _terminator: Option<Sidecar>,
}

impl Door {
    pub fn open() -> Self {
        Self::with(Issuer::start(), json!({}))
    }

    /// `changes` are laid over the sections of the portal's file, which has the gateway too.
    pub fn with(issuer: Issuer, changes: Value) -> Self {
        let (folder, ca) = (Folder::new(), Ca::new("portal CA"));
        write_certificate(&folder, &ca);
        let portal = Sidecar::spawn(&folder, &file(&issuer, 1, &changes), |_| {}).ready();
        let (address, web, tcp) = (portal.address("portal.listen"), Port::open(), Port::open());
        let backends = [http_backend(web.address, "header_mode: both"), tcp_backend(tcp.address, "")].join(", ");
        let is_open = changes["embedded_gateway"]["enrollment"].is_null();
        let terminator = is_open.then(|| Sidecar::start(&terminator_yaml(portal.address(GATEWAY_PORT), &backends)));
        let door = Self { issuer, ca, portal, address, web, tcp, _terminator: terminator };
        // Only now is the port known.
        door.reload(changes);
        door
    }

    pub fn reload(&self, changes: Value) {
        self.portal.reload(&file(&self.issuer, self.address.port(), &changes));
    }

    pub fn url(&self, host: &str) -> String {
        format!("https://{host}:{}", self.address.port())
    }

    pub fn dial(&self) -> Tls {
        let tls = ClientConnection::new(Arc::new(trusting(&self.ca.0.pem())), self.address.ip().into());
        StreamOwned::new(tls.unwrap(), dial(self.address))
    }

    /// `line` is a method and a target. Each of `headers` ends its line.
    pub fn send(&self, line: &str, host: &str, headers: &str) -> Connection<Tls> {
        let mut client = Connection::new(self.dial());
        client.send(format!("{line} HTTP/1.1\r\nhost: {host}:{}\r\n{headers}\r\n", self.address.port()));
        client
    }

    /// Returns the response, and what the backend got, which then answered with 200.
    pub fn exchange(&self, line: &str, host: &str, headers: &str) -> (Message, Option<Message>) {
        let mut client = self.send(line, host, headers);
        std::thread::scope(|scope| {
            let response = scope.spawn(move || client.receive());
            let got = crate::support::wait_for("the response or the request", || match self.web.try_accept() {
                Some(socket) => Some(Some(answer(socket))),
                None => response.is_finished().then_some(None),
            });
            (response.join().unwrap(), got)
        })
    }

    #[track_caller]
    pub fn passed(&self, line: &str, headers: &str) -> Message {
        let (response, got) = self.exchange(line, WIKI, headers);
        assert_eq!(response.status(), 200, "{}", response.text());
        got.unwrap()
    }

    /// Checks that the request is refused so, and reaches no backend.
    #[track_caller]
    pub fn refused(&self, line: &str, host: &str, headers: &str, status: u16, cause: &str) -> Message {
        let (response, got) = self.exchange(line, host, headers);
        assert_contains(&response.text(), cause);
        assert_eq!((response.status(), got.is_some()), (status, false), "{}", response.text());
        response
    }

    pub fn bearer(&self, changes: Value) -> String {
        bearing(&self.issuer.token(changes))
    }

    /// Both ends of a tunnel that a `CONNECT` has opened.
    pub fn tunnel(&self, token: &str) -> (Connection<Tls>, TcpStream) {
        let mut client = self.send("CONNECT one.db.test:22", "one.db.test", &format!("proxy-{}", bearing(token)));
        assert_eq!(client.head().status(), 200);
        (client, self.tcp.accept())
    }

    /// Both ends of a WebSocket to the wiki.
    pub fn websocket(&self, headers: &str) -> (Connection<Tls>, Connection) {
        let mut client = self.send("GET /socket", WIKI, &format!("{UPGRADE}{headers}"));
        let (mut backend, _) = self.web.request();
        backend.send("HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n");
        assert_eq!(client.head().status(), 101);
        (client, backend)
    }

    pub fn audit_lines(&self, operation: &str) -> Vec<Value> {
        let text = std::fs::read_to_string(self.portal.folder.path("audit")).unwrap();
        let lines = text.lines().flat_map(serde_json::from_str::<Value>);
        lines.filter(|line| line["operation"] == operation && line["surface"] == "portal").collect()
    }

    pub fn browser(&self) -> Browser<'_> {
        Browser { door: self, jars: BTreeMap::new() }
    }

    /// It has been to the wiki.
    pub fn logged_in(&self) -> Browser<'_> {
        let mut browser = self.browser();
        assert_eq!(browser.browse(&self.url(WIKI)).status(), 200);
        browser
    }
}

pub fn write_certificate(folder: &Folder, ca: &Ca) {
    let issued = ca.issue("portal", 3600);
    folder.write("ca.pem", ca.0.pem());
    folder.write("portal.key", issued.key.serialize_pem());
    folder.write("portal.crt", issued.certificate.pem());
}

pub fn bearing(token: &str) -> String {
    format!("authorization: Bearer {token}\r\n")
}

fn answer(socket: TcpStream) -> Message {
    let mut backend = Connection::new(socket);
    let request = backend.receive();
    let cookies = "set-cookie: __Host-portal-session=planted; Secure; Path=/\r\n\
                   set-cookie: =__Host-portal-session=planted\r\nset-cookie: theme=dark";
    backend.send(http::with_body(&format!("HTTP/1.1 200 OK\r\nconnection: close\r\n{cookies}"), "wiki"));
    request
}

fn file(issuer: &Issuer, port: u16, changes: &Value) -> String {
    let oidc = json!({"issuer": issuer.url(), "client_id": "portal", "client_secret": "a+secret"});
    let mut portal = changed(
        json!({
            "enabled": true, "listen": "127.0.0.1:0", "public_url": format!("https://{OWN}:{port}"),
            "tls": {"cert_file": "portal.crt", "key_file": "portal.key"},
            "routes": [
                {"host": "*.db.test", "topic": "sv::api::$1", "backend_name": "db"},
                {"host": WIKI, "topic": "sv::api::one"},
                {"host": "blog.test", "topic": "sv::api::one"},
            ],
            "roles": [
                {"users": ["*@example.com"], "topics": ["sv::api::one"], "verbs": ["http"]},
                {"groups": ["dba"], "topics": ["sv::api::*"], "verbs": ["connect"]},
            ],
        }),
        &changes["portal"],
    );
    portal["oidc"] = changed(oidc, &changes["portal"]["oidc"]);
    let gateway = changed(json!({"enabled": true, "listen": "127.0.0.1:0"}), &changes["embedded_gateway"]);
    let limits = changed(json!({}), &changes["limits"]);
    format!(
        "service: {{implementation: portal, specifier: one}}\naudit: {{path: audit}}\n\
         portal: {portal}\nembedded_gateway: {gateway}\nlimits: {limits}\n"
    )
}

#[derive(Clone)]
pub struct Browser<'d> {
    door: &'d Door,
    /// By host, and then by name.
    pub jars: BTreeMap<String, BTreeMap<String, String>>,
}

impl Browser<'_> {
    /// The header, with its line break.
    pub fn cookies(&self, host: &str) -> String {
        let pairs = self.jars.get(host).into_iter().flatten().map(|(name, value)| format!("{name}={value}"));
        format!("cookie: {}\r\n", pairs.collect::<Vec<_>>().join("; "))
    }

    /// The headers of what a page on that host sends to it.
    pub fn as_page(&self, host: &str) -> String {
        format!("{}origin: {}\r\n", self.cookies(host), self.door.url(host))
    }

    /// One request, whose redirect is not followed.
    pub fn visit(&mut self, url: &str) -> Message {
        let uri: ::http::Uri = url.parse().unwrap();
        let (host, target) = (uri.host().unwrap(), uri.path_and_query().unwrap().as_str());
        if url.starts_with(&self.door.issuer.url()) {
            return http::get(uri.authority().unwrap().as_str().parse().unwrap(), target);
        }
        assert_eq!((uri.scheme_str(), uri.port_u16()), (Some("https"), Some(self.door.address.port())), "{url}");
        let (response, _) = self.door.exchange(&format!("GET {target}"), host, &(self.cookies(host) + HTML));
        for line in response.values("set-cookie") {
            let (name, value) = str::from_utf8(line).unwrap().split(';').next().unwrap().split_once('=').unwrap();
            self.jars.entry(host.into()).or_default().insert(name.into(), value.into());
        }
        response
    }

    /// Follows redirects, and returns the first URL that has `part` without visiting it.
    #[track_caller]
    pub fn until(&mut self, url: &str, part: &str) -> String {
        let mut url = url.to_owned();
        while !url.contains(part) {
            let response = self.visit(&url);
            url = response.header("location").unwrap_or_else(|| panic!("{}", response.text())).to_owned();
        }
        url
    }

    pub fn browse(&mut self, url: &str) -> Message {
        let response = self.visit(url);
        match response.header("location") {
            Some(next) => self.browse(next),
            None => response,
        }
    }
}
