//! What must hold of a gateway and a terminator whatever several clients send. A test and a fuzz target both call it.

mod script;

use std::net::TcpListener;
use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::{unconstrained, yield_now};

use self::script::{ADMIN, CLIENTS, Script, TERMINATOR};
use crate::app::{App, Mode};
use crate::config::{self, Config, Purpose};
use crate::link::Frames;
use crate::wire::pb::init_connection::ClientType;
use crate::wire::{Direction, Frame, Kind, WIRE_PREFIX, ext, pb, put_bytes, unwrap_open, with_true_instance};

const BUDGET: usize = 8 << 20;
/// A field that no schema has. The witness writes each frame's true sender in it, and the gateway passes it on.
const TRUE_SENDER: u32 = 3000;
/// Enough for a frame to reach the terminator, and its answer to come back.
const TURNS_PER_STEP: usize = 8;

/// No client passes for another or reaches a guarded backend, no stream ends, and the budget holds.
pub fn gateway(input: &[u8]) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(play(Script::new(input), ADMIN));
}

async fn play(mut script: Script<'_>, allowed: &str) {
    let [open, guarded] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let app = App::start(config(&open, &guarded, allowed), Mode::Sidecar).unwrap();
    let link = app.surfaces.context.link.clone();
    let session = link.up().await.unwrap();
    let mut clients = CLIENTS.map(|topic| Client::join(&app, topic));
    while !script.is_over() {
        let client = &mut clients[script.below(CLIENTS.len())];
        match script.below(32) {
            30 => client.is_reading = !client.is_reading,
            31 => {
                client.leave().await;
                *client = Client::join(&app, client.topic);
            }
            _ => client.send(script.frame()),
        }
        settle().await;
        for client in clients.iter_mut().filter(|client| client.is_reading) {
            client.read(&mut script.wire_ids);
        }
        assert!(link.budget.used() <= BUDGET / 2 * 3, "{} bytes are held", link.budget.used());
    }
    for client in &mut clients {
        client.read(&mut script.wire_ids);
        client.leave().await;
    }
    assert_eq!(app.surfaces.gateway.exchanges.taken(), 0, "a pin has outlived its caller");
    assert!(link.session().is_some_and(|last| Arc::ptr_eq(&last, &session)), "the terminator lost its link");
    guarded.set_nonblocking(true).unwrap();
    assert!(guarded.accept().is_err(), "a guarded backend was reached");
}

/// The backends take connections, and never read or answer.
fn config(open: &TcpListener, guarded: &TcpListener, allowed: &str) -> Config {
    let [open, guarded] = [open, guarded].map(|listener| listener.local_addr().unwrap());
    let (implementation, specifier) = TERMINATOR["sv::".len()..].split_once("::").unwrap();
    let file = format!(
        "
embedded_gateway: {{enabled: true}}
service: {{implementation: {implementation}, specifier: {specifier}}}
limits: {{buffer_bytes: {BUDGET}}}
terminator:
  enabled: true
  backends:
    - {{name: guarded-web, url: 'http://{guarded}', allow_callers: ['{allowed}']}}
    - {{name: guarded-tcp, kind: tcp, url: '{guarded}', allow_callers: ['{allowed}']}}
    - {{name: granted-web, url: 'http://{guarded}', require_grant: true}}
    - {{name: granted-tcp, kind: tcp, url: '{guarded}', require_grant: true}}
    - {{name: web, url: 'http://{open}'}}
    - {{name: tcp, kind: tcp, url: '{open}'}}
"
    );
    config::parse(&file, &|_| None, Purpose::Run).config.unwrap()
}

async fn settle() {
    for _ in 0..TURNS_PER_STEP {
        yield_now().await;
    }
}

struct Client {
    topic: &'static str,
    upward: mpsc::UnboundedSender<Frame>,
    downward: Frames,
    is_reading: bool,
}

impl Client {
    fn join(app: &App, topic: &'static str) -> Self {
        let (implementation, specifier) = topic["sv::".len()..].split_once("::").unwrap();
        let identity = pb::ServiceIdentity {
            implementation: implementation.into(),
            specifier: specifier.into(),
            no_pool_consumer: true,
        };
        let init = pb::InitConnection {
            client_type: Some(ClientType::Service(identity)),
            abilities: Some(ext::Abilities { paced: true, reads_blocks: false }),
            ..Default::default()
        };
        let (upward, mut sent) = mpsc::unbounded_channel();
        upward.send(Frame::new(Kind::Handshake, &init)).unwrap();
        let downward = app.surfaces.gateway.attach(stream::poll_fn(move |cx| sent.poll_recv(cx)).map(Ok).boxed());
        Self { topic, upward, downward, is_reading: true }
    }

    async fn leave(&mut self) {
        self.downward = stream::empty().boxed();
        self.upward.closed().await;
    }

    fn send(&self, frame: Option<Frame>) {
        if let Some(frame) = frame {
            let signed = frame.rewrite(&[TRUE_SENDER], |out| put_bytes(out, TRUE_SENDER, self.topic.as_bytes()));
            // A client that was cut off for not reading finds out when it reads.
            let _ = self.upward.send(signed);
        }
    }

    fn read(&mut self, wire_ids: &mut Vec<String>) {
        while let Some(next) = unconstrained(self.downward.next()).now_or_never() {
            let frame = next.expect("a client's stream has ended").expect("a client's stream has failed");
            examine(&frame);
            if frame.kind.is_exchange() && frame.id().starts_with(WIRE_PREFIX) {
                wire_ids.push(frame.id().into());
            }
        }
    }
}

/// What a client gets is readable, and names nobody but its true sender.
fn examine(frame: &Frame) {
    assert_eq!(frame.check(Direction::Down), Ok(()));
    let sender = frame.text(TRUE_SENDER);
    if frame.kind == Kind::HttpRequest {
        let head: pb::ProxyHttpRequest = frame.decode().unwrap();
        for name in ["x-aether-caller-topic", "x-aether-actor-topic", "x-auth-actor-id"] {
            let entries = head.headers.iter().filter(|entry| entry.key.eq_ignore_ascii_case(name.as_bytes()));
            assert_eq!(entries.map(|entry| &entry.value).collect::<Vec<_>>(), [sender]);
        }
        assert!(head.stamp.is_none() && head.authorization.is_none());
    } else if let Some(open) = unwrap_open(frame, false) {
        assert_eq!(sender, "", "a client's data reads as an open");
        assert_eq!(open.check(Direction::Down), Ok(()));
        let stamp = open.decode::<pb::TunnelOpen>().unwrap().stamp;
        assert_eq!(stamp, Some(ext::Stamp { caller: open.text(TRUE_SENDER).into(), grant: None }));
    } else {
        assert_eq!(with_true_instance(frame, if sender.is_empty() { TERMINATOR } else { sender }), None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn input(seed: u64) -> Vec<u8> {
        let mut input = vec![0; 3000];
        fastrand::Rng::with_seed(seed).fill(&mut input);
        input
    }

    #[test]
    fn identity_and_the_budget_hold_whatever_clients_send() {
        for seed in 0..25 {
            gateway(&input(seed));
        }
    }

    #[tokio::test]
    #[should_panic = "a guarded backend was reached"]
    async fn the_witness_notices_a_client_that_gets_through() {
        for seed in 0..25 {
            play(Script::new(&input(seed)), CLIENTS[0]).await;
        }
    }
}
