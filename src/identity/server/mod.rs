//! The embedded gateway's side: who may connect, and as whom.

mod keys;
mod tls;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use rustls::pki_types::UnixTime;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tonic::Status;

use self::keys::{KeyDigest, Keys};
use self::tls::ClientCa;
use super::certificate::{Chain, Facts, KeyedChain};
use super::enrollment::{NodeStatus, Pass, Registrar};
use super::roots;
use crate::config::EmbeddedGateway;
use crate::net::Socket;
use crate::policy::valid_segment;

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
    proof: Proof,
}

#[derive(Clone)]
enum Proof {
    None,
    ApiKey(KeyDigest),
    /// As in any TLS, a certificate has to be in date only when its session starts.
    /// An enrolled node must also keep renewing.
    Certificate(Arc<Presented>, UnixTime),
}

/// Judges the gateway's clients by one snapshot of the configuration.
pub struct Gatekeeper {
    acceptor: Option<TlsAcceptor>,
    issuer: Option<Issuer>,
    keys: Keys,
}

/// Whose client certificates count.
enum Issuer {
    Outside(ClientCa),
    /// With the lifetime of the certificates that it issues.
    Own(Arc<Registrar>, Duration),
}

impl Gatekeeper {
    /// Reads every file that `settings` name. It shares what `previous` has learnt, and changes nothing in it.
    /// With enrollment it makes the state folder, and keeps other gateways out of it.
    pub fn new(settings: &Arc<EmbeddedGateway>, previous: Option<&Self>) -> Result<Self, String> {
        let keys = Keys::new(&settings.api_keys, previous.map(|previous| &previous.keys))?;
        if let Some((enrollment, listen)) = settings.enrollment.as_ref().zip(settings.listen.as_ref()) {
            let registrar = Registrar::open(&enrollment.state_dir, previous.and_then(Self::registrar))
                .map_err(|error| format!("embedded_gateway.enrollment.state_dir: {error}"))?;
            let client_ca = ClientCa::new(registrar.roots())?;
            let acceptor = Some(tls::acceptor(&registrar.certify_gateway(enrollment, listen)?, Some(&client_ca))?);
            return Ok(Self { acceptor, issuer: Some(Issuer::Own(registrar, enrollment.cert_ttl)), keys });
        }
        let tls = settings.tls.as_ref();
        let own = tls.map(|tls| KeyedChain::from_files("embedded_gateway.tls", &tls.cert_file, &tls.key_file));
        let client_roots = tls.and_then(|tls| tls.client_ca_file.as_deref()).map(roots::from_file).transpose();
        let client_roots = client_roots.map_err(|error| format!("embedded_gateway.tls.client_ca_file: {error}"))?;
        let client_ca = client_roots.map(ClientCa::new).transpose()?;
        let acceptor = own.map(|own| tls::acceptor(&own?, client_ca.as_ref())).transpose()?;
        Ok(Self { acceptor, issuer: client_ca.map(Issuer::Outside), keys })
    }

    /// Completes the TLS handshake, if there is to be one. The caller bounds the time.
    pub async fn accept(&self, tcp: TcpStream, from: SocketAddr) -> io::Result<(Socket, Peer)> {
        let Some(acceptor) = &self.acceptor else {
            return Ok((Box::new(tcp), Peer { address: from, certificate: None }));
        };
        let stream = acceptor.accept(tcp).await?;
        let certificate = match stream.get_ref().1.peer_certificates() {
            Some(chain @ [leaf, ..]) => {
                let leaf = Facts::of(leaf).map_err(io::Error::other)?;
                Some(Arc::new(Presented { pass: Arc::new(Pass::of(&leaf)), leaf, chain: chain.to_vec() }))
            }
            _ => None,
        };
        Ok((Box::new(stream), Peer { address: from, certificate }))
    }

    /// A certificate that names an identity decides. Otherwise the claim stands if an API key allows it.
    pub fn admit(
        &self,
        peer: &Peer,
        claimed_topic: &str,
        credentials: &HashMap<String, String>,
    ) -> Result<Admission, Status> {
        if let Some(presented) = &peer.certificate
            && let Some(topic) = presented.leaf.common_name.clone().filter(|name| is_identity(name))
        {
            let admission = Admission { topic, proof: Proof::Certificate(presented.clone(), UnixTime::now()) };
            return self.still_admits(&admission).map(|()| admission);
        }
        let key = ["api_key", "x-api-key"].iter().filter_map(|name| credentials.get(*name)).find(|key| !key.is_empty());
        let proof = match key {
            _ if self.is_open() => Proof::None,
            Some(key) if !self.keys.is_empty() => {
                Proof::ApiKey(self.keys.admit(peer.address.ip(), claimed_topic, key)?)
            }
            _ => return Err(self.ask_for_credential()),
        };
        Ok(Admission { topic: claimed_topic.to_owned(), proof })
    }

    /// Whether a session that this or an earlier gatekeeper let in may go on.
    pub fn still_admits(&self, admission: &Admission) -> Result<(), Status> {
        match (&admission.proof, &self.issuer) {
            _ if self.is_open() => Ok(()),
            (Proof::ApiKey(digest), _) => self.keys.check(digest, &admission.topic),
            (Proof::Certificate(presented, at), Some(Issuer::Outside(ca))) => ca
                .verify(&presented.chain, *at)
                .map_err(|error| Status::unauthenticated(format!("the client certificate is not trusted: {error}"))),
            (Proof::Certificate(presented, _), Some(Issuer::Own(registrar, _))) => registrar.admits(&presented.pass),
            (Proof::Certificate(..) | Proof::None, _) => Err(self.ask_for_credential()),
        }
    }

    /// Resolves when `still_admits` may have a new answer. It is meant for one caller, in a loop.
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
        self.registrar().inspect(|registrar| registrar.session_changed(topic, connected));
    }

    /// Answers a call that is neither a session nor a health check.
    pub async fn serve(&self, peer: &Peer, request: http::Request<Incoming>) -> http::Response<tonic::body::Body> {
        let answer = match &self.issuer {
            Some(Issuer::Own(registrar, ttl)) => {
                let pass = peer.certificate.as_ref().map(|presented| presented.pass.clone());
                registrar.clone().serve(peer.address.ip(), pass, *ttl, request).await
            }
            _ => None,
        };
        answer.unwrap_or_else(|| Status::unimplemented("this gateway has no such method").into_http())
    }

    pub fn nodes(&self) -> Vec<NodeStatus> {
        self.registrar().map(|registrar| registrar.nodes()).unwrap_or_default()
    }

    pub(super) fn registrar(&self) -> Option<&Arc<Registrar>> {
        if let Some(Issuer::Own(registrar, _)) = &self.issuer { Some(registrar) } else { None }
    }

    fn is_open(&self) -> bool {
        self.keys.is_empty() && self.issuer.is_none()
    }

    fn ask_for_credential(&self) -> Status {
        let certificate = self.issuer.as_ref().map(|issuer| match issuer {
            Issuer::Outside(_) => "a client certificate whose CN is an identity, such as sv::name::instance",
            Issuer::Own(..) => "the client certificate of an enrolled node",
        });
        let ways: Vec<_> = (!self.keys.is_empty()).then_some("an API key").into_iter().chain(certificate).collect();
        Status::unauthenticated(format!("this gateway requires {}", ways.join(", or ")))
    }
}

/// Whether `name` is the topic of one principal. Other common names, such as `_anonymous`, prove no identity.
pub(super) fn is_identity(name: &str) -> bool {
    let segments: Vec<_> = name.split("::").collect();
    matches!(segments[..], ["sv" | "br" | "us", _, _] | ["ag" | "tu" | "ta", _, _, _])
        && segments.iter().all(|segment| !segment.is_empty() && valid_segment(segment))
}
