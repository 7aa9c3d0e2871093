//! The embedded gateway's side: who may connect, and as whom.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::pki_types::UnixTime;
use tokio_rustls::TlsAcceptor;
use tonic::Status;
use tonic::body::Body;

use super::directory::{Change, Changed};
use super::registrar::{Entry, IsConnected, Pass, Registrar, Terms, operator};
use crate::config::{EmbeddedGateway, ServerTls};
use crate::identity::{Chain, ClientCa, Facts, KeyDigest, KeyedChain, Keys, acceptor};
use crate::policy::{SpiffeRule, Tags, is_identity, spiffe_identities};

/// The other end of an accepted connection.
#[derive(Debug, Clone)]
pub struct Peer {
    pub address: SocketAddr,
    certificate: Option<Arc<Presented>>,
}

/// A chain whose key the peer has proved to hold.
#[derive(Debug)]
struct Presented {
    chain: Chain,
    leaf: Facts,
    pass: Arc<Pass>,
}

/// Leave to hold a session.
#[derive(Clone)]
pub struct Admission {
    pub topic: String,
    /// That of the connection which carries the session now.
    proof: Arc<ArcSwap<Proof>>,
}

enum Proof {
    None,
    ApiKey(KeyDigest),
    /// Its CN is the identity. As in any TLS, it has to be in date only when its session starts.
    CommonName(Arc<Presented>, UnixTime),
    /// `spiffe_ids` lets its URI claim the identity.
    Svid(Arc<Presented>, UnixTime),
    /// The node must keep renewing.
    EnrolledKey(Arc<Presented>, UnixTime),
}

/// Judges the gateway's clients by one snapshot of the configuration.
pub struct Gatekeeper {
    tls: Option<ListenerTls>,
    issuer: Option<Issuer>,
    keys: Keys,
}

pub struct ListenerTls {
    pub acceptor: TlsAcceptor,
    /// Known only to this gateway, and the same after a restart.
    pub secret: [u8; 32],
}

/// Whose client certificates count.
enum Issuer {
    Outside(ClientCa, Vec<SpiffeRule>),
    Own(Arc<Registrar>, Terms),
}

impl Peer {
    /// `chain` is one whose key the peer has proved to hold.
    pub fn new(address: SocketAddr, chain: Option<Chain>) -> io::Result<Self> {
        let Some(chain) = chain.filter(|chain| !chain.is_empty()) else {
            return Ok(Self { address, certificate: None });
        };
        let leaf = Facts::of(&chain[0]).map_err(io::Error::other)?;
        Ok(Self { address, certificate: Some(Arc::new(Presented { pass: Arc::new(Pass::of(&leaf)), leaf, chain })) })
    }
}

impl Admission {
    fn new(topic: String, proof: Proof) -> Self {
        Self { topic, proof: Arc::new(ArcSwap::from_pointee(proof)) }
    }

    /// For a session that has moved to the connection of `next`.
    pub fn follow(&self, next: &Self) {
        self.proof.store(next.proof.load_full());
    }

    /// Only the node itself has that key, so a silent session under its name is its own old one.
    pub fn proves_enrolled_key(&self) -> bool {
        matches!(**self.proof.load(), Proof::EnrolledKey(..))
    }

    /// For the status page.
    pub fn credential(&self) -> &'static str {
        match **self.proof.load() {
            Proof::None => "none",
            Proof::ApiKey(_) => "API key",
            Proof::CommonName(..) => "certificate",
            Proof::Svid(..) => "SPIFFE ID",
            Proof::EnrolledKey(..) => "enrolled key",
        }
    }
}

impl Gatekeeper {
    /// Reads every file that `settings` name, and so blocks. It shares what `previous` has learnt, and changes nothing
    /// in it. With enrollment it makes the state folder, and keeps other gateways out of it.
    pub fn new(
        settings: &Arc<EmbeddedGateway>,
        previous: Option<&Self>,
        is_connected: IsConnected,
    ) -> Result<Self, String> {
        let keys = Keys::new(&settings.api_keys, previous.map(|previous| &previous.keys))?;
        if let Some((enrollment, listen)) = settings.enrollment.as_ref().zip(settings.listen.as_ref()) {
            let registrar = Registrar::open(&enrollment.state_dir, previous.and_then(Self::registrar), is_connected)
                .map_err(|error| format!("embedded_gateway.enrollment.state_dir: {error}"))?;
            let client_ca = ClientCa::ignoring_dates(registrar.roots())?;
            let acceptor = acceptor(&registrar.certify_gateway(enrollment, listen)?, Some(&client_ca))?;
            let terms = Terms { ttl: enrollment.cert_ttl, grace: enrollment.renewal_grace };
            let tls = Some(ListenerTls { acceptor, secret: registrar.secret() });
            return Ok(Self { tls, issuer: Some(Issuer::Own(registrar, terms)), keys });
        }
        match &settings.tls {
            Some(tls) => Self::with_files(tls, keys),
            None => Ok(Self { tls: None, issuer: None, keys }),
        }
    }

    fn with_files(tls: &ServerTls, keys: Keys) -> Result<Self, String> {
        let client_ca = tls.client_ca_file.as_deref().map(ClientCa::from_file).transpose();
        let client_ca = client_ca.map_err(|error| format!("embedded_gateway.tls.client_ca_file: {error}"))?;
        let own = KeyedChain::from_files("embedded_gateway.tls", &tls.cert_file, &tls.key_file)?;
        let listener = ListenerTls { acceptor: acceptor(&own, client_ca.as_ref())?, secret: own.secret };
        Ok(Self { tls: Some(listener), issuer: client_ca.map(|ca| Issuer::Outside(ca, tls.spiffe_ids.clone())), keys })
    }

    /// `None` for a gateway that serves plaintext.
    pub fn tls(&self) -> Option<&ListenerTls> {
        self.tls.as_ref()
    }

    /// Comes before `admit`. It gives a node whose certificate has expired a moment to renew on this connection.
    pub async fn await_renewal(&self, peer: &Peer) {
        if let (Some(Issuer::Own(registrar, terms)), Some(presented)) = (&self.issuer, &peer.certificate) {
            registrar.await_renewal(&presented.pass, *terms).await;
        }
    }

    /// A certificate whose CN is an identity decides. Otherwise the claim stands if an SVID or an API key allows it.
    pub fn admit(
        &self,
        peer: &Peer,
        claimed_topic: &str,
        credentials: &HashMap<String, String>,
    ) -> Result<Admission, Status> {
        if let Some(presented) = &peer.certificate
            && let Some(topic) = presented.leaf.common_name.clone().filter(|name| is_identity(name))
        {
            let proof = match &self.issuer {
                Some(Issuer::Own(registrar, terms)) => {
                    registrar.admit(&presented.pass, *terms).map_err(refuse_session)?;
                    Proof::EnrolledKey(presented.clone(), UnixTime::now())
                }
                _ => Proof::CommonName(presented.clone(), UnixTime::now()),
            };
            return self.confirm(Admission::new(topic, proof));
        }
        let topic = claimed_topic.to_owned();
        if self.is_open() {
            return Ok(Admission::new(topic, Proof::None));
        }
        let svid = peer.certificate.clone().filter(|presented| presented.leaf.spiffe_id().is_some());
        let by_svid = svid.map(|svid| self.confirm(Admission::new(topic.clone(), Proof::Svid(svid, UnixTime::now()))));
        let key = ["api_key", "x-api-key"].iter().filter_map(|name| credentials.get(*name)).find(|key| !key.is_empty());
        match (by_svid, key.filter(|_| !self.keys.is_empty())) {
            (Some(Ok(admission)), _) => Ok(admission),
            (_, Some(key)) => {
                let proof = Proof::ApiKey(self.keys.admit(peer.address, &topic, key)?);
                Ok(Admission::new(topic, proof))
            }
            (Some(Err(refusal)), None) => Err(refusal),
            (None, None) => Err(self.ask_for_credential()),
        }
    }

    fn confirm(&self, admission: Admission) -> Result<Admission, Status> {
        self.still_admits(&admission).map(|()| admission)
    }

    /// Whether a session that this or an earlier gatekeeper let in may go on.
    pub fn still_admits(&self, admission: &Admission) -> Result<(), Status> {
        match (&**admission.proof.load(), &self.issuer) {
            _ if self.is_open() => Ok(()),
            (Proof::ApiKey(digest), _) => self.keys.check(digest, &admission.topic),
            (Proof::EnrolledKey(presented, _), Some(Issuer::Own(registrar, _))) => {
                registrar.still_admits(&presented.pass).map_err(refuse_session)
            }
            (Proof::CommonName(presented, at) | Proof::EnrolledKey(presented, at), Some(Issuer::Outside(ca, _))) => {
                check_chain(ca, presented, *at)
            }
            (Proof::Svid(presented, at), Some(Issuer::Outside(ca, rules))) => {
                check_chain(ca, presented, *at)?;
                check_spiffe_id(rules, presented.leaf.spiffe_id().unwrap_or_default(), &admission.topic)
            }
            _ => Err(self.ask_for_credential()),
        }
    }

    /// Resolves when `still_admits` or `tags_of` may have a new answer. It is meant for one caller, in a loop.
    pub async fn changed(&self) {
        match self.registrar() {
            Some(registrar) => registrar.changed().await,
            None => std::future::pending().await,
        }
    }

    /// False for an enrolled node that wildcards should avoid.
    pub fn is_healthy(&self, topic: &str) -> bool {
        self.registrar().is_none_or(|registrar| registrar.is_healthy(topic))
    }

    /// A session that holds the identity `topic` has started or ended.
    pub fn session_changed(&self, topic: &str, connected: bool) {
        if let Some(registrar) = self.registrar() {
            registrar.session_changed(topic, connected);
        }
    }

    /// Answers a call that is neither a session nor a health check.
    pub async fn serve(&self, peer: &Peer, request: http::Request<Body>) -> http::Response<Body> {
        let answer = match &self.issuer {
            Some(Issuer::Own(registrar, terms)) => {
                let pass = peer.certificate.as_ref().map(|presented| presented.pass.clone());
                registrar.serve(peer.address.ip(), pass, *terms, request).await
            }
            _ => None,
        };
        answer.unwrap_or_else(|| Status::unimplemented("this gateway has no such method").into_http())
    }

    /// Tags go with an enrolled key. A client that only claims a node's name has none.
    pub fn tags_of(&self, admission: Option<&Admission>) -> Arc<Tags> {
        let enrolled = admission.filter(|admission| admission.proves_enrolled_key());
        enrolled.and_then(|admission| self.enrolled_tags(&admission.topic)).unwrap_or_default()
    }

    /// `None` for an identity that is not enrolled.
    pub fn enrolled_tags(&self, identity: &str) -> Option<Arc<Tags>> {
        self.registrar()?.tags(identity)
    }

    /// Shows `visit` a few of the nodes that follow an identity. Returns where to go on, unless that was the end.
    pub fn visit_nodes(&self, after: &str, visit: impl FnMut(Entry) -> ControlFlow<()>) -> Option<String> {
        self.registrar()?.visit(after, visit)
    }

    /// The caller has checked that `operator` is one.
    pub async fn administer(
        &self,
        settings: &EmbeddedGateway,
        change: Change,
        operator: &str,
    ) -> Result<Changed, String> {
        let (Some(registrar), Some(enrollment), Some(listen)) =
            (self.registrar(), &settings.enrollment, &settings.listen)
        else {
            return Err("the gateway has no embedded_gateway.enrollment, and so no nodes or tokens".to_owned());
        };
        registrar.administer(change, operator.to_owned(), operator::advertised(enrollment, listen)).await
    }

    pub(super) fn registrar(&self) -> Option<&Arc<Registrar>> {
        if let Some(Issuer::Own(registrar, _)) = &self.issuer { Some(registrar) } else { None }
    }

    /// Whether it lets in a client that has no credential.
    pub fn is_open(&self) -> bool {
        self.keys.is_empty() && self.issuer.is_none()
    }

    fn ask_for_credential(&self) -> Status {
        let certificate = self.issuer.as_ref().map(|issuer| match issuer {
            Issuer::Outside(..) => {
                "a client certificate whose CN is an identity, such as sv::name::instance, or whose one URI is in \
                 embedded_gateway.tls.spiffe_ids"
            }
            Issuer::Own(..) => "the client certificate of an enrolled node",
        });
        let ways: Vec<_> = (!self.keys.is_empty()).then_some("an API key").into_iter().chain(certificate).collect();
        Status::unauthenticated(format!("this gateway requires {}", ways.join(", or ")))
    }
}

/// With any other code, a node of version 0.1.0 would give up on its session without asking the enrollment service.
fn refuse_session(refusal: Status) -> Status {
    Status::unauthenticated(refusal.message())
}

fn check_chain(ca: &ClientCa, presented: &Presented, at: UnixTime) -> Result<(), Status> {
    ca.verify(&presented.chain, at)
        .map_err(|error| Status::unauthenticated(format!("the client certificate is not trusted: {error}")))
}

fn check_spiffe_id(rules: &[SpiffeRule], id: &str, topic: &str) -> Result<(), Status> {
    let identities = spiffe_identities(rules, id);
    if identities.is_empty() {
        Err(Status::unauthenticated(format!("{id} is not in embedded_gateway.tls.spiffe_ids")))
    } else if identities.matches(topic) {
        Ok(())
    } else {
        Err(Status::permission_denied(format!("{id} may not claim the identity {topic}")))
    }
}
