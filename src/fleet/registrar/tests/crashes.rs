//! A real node and a real listener, stopped dead at each step of a change.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::*;
use crate::config::{EmbeddedGateway, NodeEnrollment, Secret, SecretSource};
use crate::fleet::node::credentials::Credentials;
use crate::fleet::node::folder::Folder;
use crate::fleet::node::line::Line;
use crate::fleet::{Gatekeeper, Node, Peer, Reporter};
use crate::link::carrier::Choice;
use crate::policy::Ways;

struct Gateway {
    registrar: Arc<Registrar>,
    address: HostPort,
    server: tokio::task::JoinHandle<()>,
}

impl Gateway {
    async fn start(folder: &Path) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address: HostPort = listener.local_addr().unwrap().to_string().parse().unwrap();
        let enrollment = Some(GatewayEnrollment {
            state_dir: folder.into(),
            cert_ttl: TTL,
            renewal_grace: TTL,
            advertise: Vec::new(),
        });
        let (listen, api_keys, grants) = (Some(address.clone()), Vec::new(), Vec::new());
        let settings = Arc::new(EmbeddedGateway {
            listen,
            quic: false,
            tls: None,
            api_keys,
            grants,
            enrollment,
            operators: Vec::new(),
            access: None,
        });
        let gatekeeper = Arc::new(Gatekeeper::new(&settings, None, nobody()).unwrap());
        Self {
            registrar: gatekeeper.registrar().unwrap().clone(),
            address,
            server: tokio::spawn(serve(listener, gatekeeper)),
        }
    }

    /// Keeps nothing but what is on the disk.
    async fn crash_and_restart(self) -> Self {
        self.server.abort();
        let registrar = async {
            while Arc::strong_count(&self.registrar) > 1 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(30), registrar).await.unwrap();
        let folder = self.registrar.folder.clone();
        drop(self.registrar);
        Self::start(&folder).await
    }

    fn node(&self, folder: &Folder, token: &str) -> Node {
        let token = Some(SecretSource::Inline(Secret(token.into())));
        let settings =
            NodeEnrollment { state_dir: folder.0.clone(), token, labels: Vec::new(), specifier: Some("one".into()) };
        Node::new(&settings, Ways::directly(self.address.clone()), Reporter::silent())
    }

    async fn takes(&self, credentials: &Credentials) -> bool {
        Line::open(&Ways::directly(self.address.clone()), &Choice::default(), credentials).await.is_ok()
    }
}

async fn serve(listener: TcpListener, gatekeeper: Arc<Gatekeeper>) {
    let mut connections = JoinSet::new();
    while let Ok((tcp, from)) = listener.accept().await {
        let gatekeeper = gatekeeper.clone();
        connections.spawn(async move {
            let Ok(socket) = gatekeeper.tls().unwrap().acceptor.accept(tcp).await else { return };
            let peer = Peer::new(from, socket.get_ref().1.peer_certificates().map(<[_]>::to_vec)).unwrap();
            let service = service_fn(|request: http::Request<_>| {
                let (gatekeeper, peer) = (gatekeeper.clone(), peer.clone());
                async move { Ok::<_, Status>(gatekeeper.serve(&peer, request.map(tonic::body::Body::new)).await) }
            });
            let server = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
            let _ = server.serve_connection(TokioIo::new(socket), service).await;
        });
    }
}

/// Drops `work` the moment that `reached` holds.
async fn crash_when(work: impl Future, reached: impl Fn() -> bool) {
    let mut work = pin!(work);
    poll_fn(|cx| {
        if reached() {
            return Poll::Ready(());
        }
        assert!(work.as_mut().poll(cx).is_pending(), "it finished before the crash");
        Poll::Pending
    })
    .await;
}

async fn set_up(identity: &str) -> (TempDir, Gateway, Folder, String) {
    let root = TempDir::new().unwrap();
    let gateway = Gateway::start(&root.path().join("gateway")).await;
    let token = plain_token(&gateway.registrar.folder, identity, TTL).unwrap();
    let folder = Folder(root.path().join("node"));
    (root, gateway, folder, token)
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Step {
    Begun,
    Certified,
    HalfWritten,
    Stored,
    InForce,
}

#[tokio::test]
async fn a_crash_at_any_step_of_a_rotation_leaves_one_key_that_works() {
    let steps = [Step::Begun, Step::Certified, Step::HalfWritten, Step::Stored, Step::InForce];
    for (step, gateway_too) in steps.into_iter().flat_map(|step| [(step, false), (step, true)]) {
        let (_root, mut gateway, folder, token) = set_up(NODE).await;
        let node = gateway.node(&folder, &token);
        node.dial(&Choice::default()).await.unwrap();
        let stored = || folder.read().unwrap().unwrap();
        let (old, before) = (stored(), record(&gateway.registrar));
        let has_new_key = || stored().own.leaf.key_digest != old.own.leaf.key_digest;
        let reached = || match step {
            Step::Begun => File::open(&folder.0).unwrap().try_lock().is_err(),
            Step::Certified | Step::HalfWritten => record(&gateway.registrar).next_key.is_some(),
            Step::Stored => has_new_key(),
            Step::InForce => record(&gateway.registrar).key != before.key,
        };
        crash_when(node.rotate(), reached).await;
        if step == Step::HalfWritten {
            std::fs::write(folder.0.join("node.pem.tmp"), "format: 1\ngate").unwrap();
        }
        if gateway_too {
            gateway = gateway.crash_and_restart().await;
        }

        // The node comes back after any overlap has ended, and stays until the next has.
        age_overlaps(&gateway.registrar, OVERLAP);
        let node = gateway.node(&folder, &token);
        node.dial(&Choice::default()).await.unwrap_or_else(|error| panic!("after {step:?}: {error}"));
        age_overlaps(&gateway.registrar, OVERLAP);
        assert_eq!(has_new_key(), matches!(step, Step::Stored | Step::InForce), "{step:?}");
        assert!(gateway.takes(&stored()).await, "{step:?}");
        assert_eq!(gateway.takes(&old).await, !has_new_key(), "{step:?}");
        node.rotate().await.unwrap();
    }
}

#[tokio::test]
async fn a_crash_just_after_the_token_is_used_costs_no_token() {
    for identity in [NODE, "sv::db::*"] {
        let (_root, gateway, folder, token) = set_up(identity).await;
        crash_when(gateway.node(&folder, &token).dial(&Choice::default()), || !nodes(&gateway.registrar).is_empty())
            .await;
        assert!(folder.read().unwrap().is_none());
        let gateway = gateway.crash_and_restart().await;
        assert_eq!(gateway.node(&folder, &token).dial(&Choice::default()).await.unwrap().topic.unwrap(), NODE);
        assert_eq!(folder.0.read_dir().unwrap().count(), 1);
    }
}
