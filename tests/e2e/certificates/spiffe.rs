//! SVIDs from a Workload API that the test plays, and a gateway that maps them to identities.

use bytes::Bytes;
use prost::Message;
use rcgen::{CertificateParams, DistinguishedName, KeyPair, SanType};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;
use tonic::Code;

use super::*;
use crate::support::grpc::RUNTIME;

mod workload {
    include!(concat!(env!("OUT_DIR"), "/spiffe.workload.rs"));
}

const CART: &str = "spiffe://home.org/ns/shop/sa/cart";
const PARTNER_GATEWAY: &str = "spiffe://partner.org/gateway";

/// What the API says to every caller: a response, or the status that it ends their calls with.
type Answer = Result<workload::X509svidResponse, Code>;

struct Agent {
    address: String,
    answer: watch::Sender<Answer>,
}

impl Agent {
    fn start(folder: &Folder) -> Self {
        let socket = folder.path("agent.sock");
        let (answer, answers) = watch::channel(Err(Code::Unavailable));
        let listener = RUNTIME.block_on(async { UnixListener::bind(&socket) }).unwrap();
        RUNTIME.spawn(async move {
            while let Ok((connection, _)) = listener.accept().await {
                tokio::spawn(serve(connection, answers.clone()));
            }
        });
        Self { address: format!("unix://{}", socket.display()), answer }
    }

    fn say(&self, answer: Answer) {
        self.answer.send_modify(|old| *old = answer);
    }
}

async fn serve(socket: UnixStream, mut answers: watch::Receiver<Answer>) -> Option<()> {
    let mut connection = h2::server::handshake(socket).await.ok()?;
    let (call, mut respond) = connection.accept().await?.ok()?;
    assert_eq!(call.uri().path(), "/SpiffeWorkloadAPI/FetchX509SVID");
    assert_eq!(call.headers()["workload.spiffe.io"], "true");
    let head = http::Response::builder().header("content-type", "application/grpc").body(()).unwrap();
    let mut body = respond.send_response(head, false).ok()?;
    tokio::spawn(async move { while let Some(Ok(_)) = connection.accept().await {} });
    loop {
        let answer = answers.borrow_and_update().clone();
        match answer.map(|response| response.encode_to_vec()) {
            Ok(message) => {
                let framed = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
                body.send_data(framed.into(), false).ok()?;
            }
            Err(code) => {
                let status = (http::HeaderName::from_static("grpc-status"), (code as i32).into());
                return body.send_trailers([status].into_iter().collect()).ok();
            }
        }
        answers.changed().await.ok()?;
    }
}

/// As SPIRE issues them: URIs, and no common name.
fn svid(ca: &Ca, ids: &[&str]) -> Issued {
    let key = KeyPair::generate().unwrap();
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.subject_alt_names = ids.iter().map(|id| SanType::URI((*id).try_into().unwrap())).collect();
    Issued { certificate: params.signed_by(&key, &ca.0).unwrap(), key, expires: params.not_after.unix_timestamp() }
}

fn response(issued: &Issued, home: &Ca, federated: &[(&str, &Ca)]) -> Answer {
    let der = |ca: &Ca| Bytes::from(ca.0.der().to_vec());
    let svid = workload::X509svid {
        spiffe_id: CART.into(),
        x509_svid: issued.certificate.der().to_vec().into(),
        x509_svid_key: issued.key.serialize_der().into(),
        bundle: der(home),
    };
    let federated_bundles = federated.iter().map(|(domain, ca)| (format!("spiffe://{domain}"), der(ca))).collect();
    Ok(workload::X509svidResponse { svids: vec![svid], federated_bundles })
}

impl Site {
    fn map_spiffe_ids(&self, id: &str) {
        let rules = format!("clients.pem, spiffe_ids: [{{id: '{id}', identities: ['sv::$1::*']}}]");
        self.gateway.reload(&gateway_file("").replace("clients.pem", &rules));
    }

    fn service_file(&self, implementation: &str, tls: &str) -> String {
        self.client_file(tls) + &format!("service: {{implementation: {implementation}, specifier: one}}")
    }

    /// Makes every client connect again.
    fn end_sessions(&self) {
        self.map_spiffe_ids("spiffe://nowhere.org/*");
        self.map_spiffe_ids("spiffe://home.org/ns/shop/sa/*");
    }
}

#[test]
fn the_workload_api_supplies_certificates_and_roots() {
    let site = Site::start();
    let agent = Agent::start(&site.folder);
    site.check_rotation(&format!("spiffe_socket: '{}'", agent.address), HOUR, |issued| {
        agent.say(response(issued, &site.ca, &[]));
    });
}

#[test]
fn an_svid_claims_only_what_its_one_id_maps_to_and_only_while_it_does() {
    let site = Site::start();
    site.map_spiffe_ids("spiffe://home.org/ns/shop/sa/*");
    let start = |implementation, ids: &[&str]| {
        install(&site.folder, "own", &svid(&site.ca, ids));
        Sidecar::spawn(&site.folder, &site.service_file(implementation, FILES), |_| {})
    };
    start("billing", &[CART]).wait_log("may not claim the identity sv::billing::one");
    start("cart", &["spiffe://home.org/ns/shop/sa/other/cart"]).wait_log("is not in embedded_gateway.tls.spiffe_ids");
    start("cart", &["spiffe://home.org.evil/ns/shop/sa/cart"]).wait_log("is not in embedded_gateway.tls.spiffe_ids");
    start("cart", &["spiffe://home.org/ns/shop/sa/*"]).wait_log("whose one URI is in");
    start("cart", &["spiffe://home.org/ns/shop/sa/x", CART]).wait_log("whose one URI is in");

    let cart = start("cart", &[CART]).ready();
    site.map_spiffe_ids("spiffe://home.org/ns/bank/sa/*");
    cart.wait_log("is not in embedded_gateway.tls.spiffe_ids");
}

#[test]
fn a_federated_gateway_is_known_by_its_own_domains_bundle_alone() {
    let (site, partner, public) = (Site::start(), Ca::new("partner"), Ca::new("public"));
    let agent = Agent::start(&site.folder);
    let own = svid(&site.ca, &[CART]);
    site.folder.write("system.pem", public.0.pem());
    let start = |gateway_ca: &Ca, federated: &[(&str, &Ca)]| {
        install(&site.folder, "gateway", &svid(gateway_ca, &[PARTNER_GATEWAY]));
        site.map_spiffe_ids("spiffe://home.org/ns/shop/sa/*");
        agent.say(response(&own, &site.ca, federated));
        let file = site.service_file("cart", &format!("spiffe_socket: env, allowed_sans: ['{PARTNER_GATEWAY}']"));
        Sidecar::spawn(&site.folder, &file, |command| {
            command.env("SPIFFE_ENDPOINT_SOCKET", &agent.address).env("SSL_CERT_FILE", "system.pem");
        })
    };
    let other = Ca::new("other");
    let federation = [("partner.org", &partner), ("other.org", &other)];
    for impostor in [&public, &site.ca, &other] {
        start(impostor, &federation).wait_log("no trusted CA signed it");
    }
    start(&partner, &[]).wait_log("there is no bundle for the trust domain");
    start(&partner, &federation).ready();
}

#[test]
fn an_svid_outlasts_its_agent_but_not_its_withdrawal() {
    for withdrawal in [Err(Code::PermissionDenied), Ok(workload::X509svidResponse::default())] {
        let site = Site::start();
        let agent = Agent::start(&site.folder);
        let issued = response(&svid(&site.ca, &[CART]), &site.ca, &[]);
        agent.say(issued.clone());
        site.map_spiffe_ids("spiffe://home.org/ns/shop/sa/*");
        let file = site.service_file("cart", &format!("spiffe_socket: '{}'", agent.address));
        let client = Sidecar::spawn(&site.folder, &file, |_| {}).ready();
        let sessions = || client.logged("connected to the gateway").len();

        agent.say(Err(Code::Unavailable));
        site.end_sessions();
        wait_until("a session on the last SVID", || sessions() == 2);

        agent.say(withdrawal);
        client.wait_log("there is no client certificate now");
        agent.say(Err(Code::Unavailable));
        site.end_sessions();
        client.wait_log("cannot get a client certificate");
        assert_eq!(sessions(), 2);

        agent.say(issued);
        wait_until("a session on a new answer", || sessions() == 3);
    }
}
