//! A fleet as its operators and tenants use it: joining, selecting, tagging, and being kept apart.

mod access;
mod administering;
mod directory;
mod joining;
mod seeing;
mod shells;

use std::fs;
use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::Value;
use tokio::net::TcpStream;

use crate::support::grpc::{Peer, init, pb};
use crate::support::pki::dial_tls;
use crate::support::{Folder, Sidecar, assert_contains};

const BY_TENANT: &str = "access: [{from: 'sv::ops::*', to: '*'}, {from: '*', to: '*', same: [tenant]}]";

/// A gateway that enrolls, and also takes an API key for any identity.
struct Fleet {
    gateway: Sidecar,
    address: SocketAddr,
}

/// A host that has run `join`.
struct Host {
    folder: Folder,
}

impl Fleet {
    /// `settings` are more keys of `embedded_gateway`.
    fn start(settings: &str) -> Self {
        Self::start_in(&Folder::new(), settings)
    }

    fn start_in(folder: &Folder, settings: &str) -> Self {
        let gateway = Sidecar::spawn(folder, &Self::file("127.0.0.1:1", settings, ""), |_| {}).ready();
        let fleet = Self { address: gateway.address("embedded_gateway.listen"), gateway };
        fleet.reload(settings, "");
        fleet
    }

    fn file(advertise: &str, settings: &str, sections: &str) -> String {
        format!(
            "embedded_gateway: {{enabled: true, listen: '127.0.0.1:0', api_keys: [{{key: sesame, identities: ['*']}}], \
             enrollment: {{state_dir: state, advertise: '{advertise}'}}, {settings}}}\n{sections}"
        )
    }

    fn reload(&self, settings: &str, sections: &str) {
        self.gateway.reload(&Self::file(&self.address.to_string(), settings, sections));
    }

    /// A command on the gateway's host.
    fn try_run(&self, line: &str) -> Result<String, String> {
        let mut words = line.split(' ');
        outcome(self.gateway.command(words.next().unwrap()).args(words))
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        self.try_run(line).unwrap()
    }

    /// `terms` are what follows `token`.
    #[track_caller]
    fn enroll(&self, terms: &str) -> Host {
        let host = Host::new();
        host.run(&format!("join {}", self.run(&format!("token {terms}"))));
        host
    }

    /// A scripted session of a new node.
    #[track_caller]
    fn node(&self, terms: &str) -> Peer {
        self.session(&self.enroll(terms), &init("sv::any::name"))
    }

    #[track_caller]
    fn session(&self, host: &Host, init: &pb::InitConnection) -> Peer {
        let pem = fs::read(host.folder.path("state/proxy-sidecar/node.pem")).unwrap();
        let chain: Vec<_> = CertificateDer::pem_slice_iter(&pem).flatten().collect();
        let mut roots = rustls::RootCertStore::empty();
        roots.add(chain[1].clone()).unwrap();
        let key = PrivateKeyDer::from_pem_slice(&pem).unwrap();
        #[allow(deprecated, reason = "the product has no other provider")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
        let tls = tls.with_root_certificates(roots).with_client_auth_cert(chain, key);
        let connector = tokio_rustls::TlsConnector::from(Arc::new(tls.unwrap()));
        let mut peer = Peer::over(async {
            connector.connect("localhost".try_into().unwrap(), TcpStream::connect(self.address).await?).await
        });
        peer.send(init).next::<pb::ConnectionAck>();
        peer
    }

    /// A scripted session that is not enrolled.
    #[track_caller]
    fn with_api_key(&self, identity: &str) -> Peer {
        let ca = fs::read_to_string(self.gateway.folder.path("state/ca.pem")).unwrap();
        let credentials = [("api_key".into(), "sesame".into())].into();
        let mut peer = dial_tls(self.address, &ca);
        peer.send(&pb::InitConnection { credentials, ..init(identity) }).next::<pb::ConnectionAck>();
        peer
    }

    #[track_caller]
    fn status_of(&self, identity: &str) -> Value {
        json(&self.run(&format!("nodes --json --on {identity}")))[0].take()
    }

    fn database(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.gateway.folder.path("state/gateway.db")).unwrap()
    }
}

impl Host {
    fn new() -> Self {
        Self { folder: Folder::new() }
    }

    fn command(&self) -> Command {
        let mut command = self.folder.command();
        command.env("XDG_CONFIG_HOME", self.folder.path("config")).env("XDG_STATE_HOME", self.folder.path("state"));
        command
    }

    fn try_run(&self, line: &str) -> Result<String, String> {
        outcome(self.command().args(line.split(' ')))
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        self.try_run(line).unwrap()
    }

    /// Runs the node, with more sections.
    #[track_caller]
    fn serve(&self, sections: &str) -> Sidecar {
        let file = fs::read_to_string(self.folder.path("config/proxy-sidecar/config.yaml")).unwrap();
        Sidecar::spawn(&self.folder, &(file + sections), |_| {}).ready()
    }

    #[track_caller]
    fn sees(&self, options: &str) -> Vec<String> {
        identities(&self.run(format!("nodes --json {options}").trim()))
    }
}

/// Standard output, or standard error if it exits with 1.
fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap().trim().to_owned();
    match output.status.code() {
        Some(0) => Ok(text(output.stdout)),
        Some(1) => Err(text(output.stderr)),
        _ => panic!("{}: {}", output.status, text(output.stderr)),
    }
}

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

fn identities(listing: &str) -> Vec<String> {
    json(listing).as_array().unwrap().iter().map(|node| node["identity"].as_str().unwrap().to_owned()).collect()
}

#[track_caller]
fn assert_refused(outcome: Result<String, String>, words: &str) {
    assert_contains(&outcome.expect_err(words), words);
}
