//! Stands between one sidecar and the embedded gateway, and gives that gateway the faults of Aether's.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::thread;

use prost::Message;

use super::Sidecar;
use super::chain::{Chain, GATEWAY_PORT, gateway_yaml, initiator_yaml, terminator_yaml};
use super::grpc::{Envelope, Payload, Peer, ScriptedGateway, pb};

/// Turns each envelope on its way to the sidecar into those that are delivered.
type Fault = Box<dyn FnMut(Envelope) -> Vec<Envelope> + Send>;

struct State {
    /// `None` while it is down.
    gateway: Option<SocketAddr>,
    fault: Fault,
    connection: Option<Ends>,
    connections: u64,
}

struct Ends {
    number: u64,
    sidecar: Peer,
    gateway: Peer,
}

pub struct Meddler {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Meddler {
    pub fn before(gateway: SocketAddr) -> Self {
        let state =
            State { gateway: Some(gateway), fault: Box::new(|one| vec![one]), connection: None, connections: 0 };
        let (listener, state) = (ScriptedGateway::open(), Arc::new(Mutex::new(state)));
        let (address, shared) = (listener.address, Arc::downgrade(&state));
        thread::spawn(move || {
            while shared.strong_count() > 0 {
                if let Some((sidecar, state)) = listener.try_accept().zip(shared.upgrade()) {
                    join(&state, sidecar);
                }
            }
        });
        Self { address, state }
    }

    pub fn inflict(&self, fault: impl FnMut(Envelope) -> Vec<Envelope> + Send + 'static) {
        self.state.lock().unwrap().fault = Box::new(fault);
    }

    /// Drops the connection with whatever is on its way, and sends the next ones to `gateway` or hangs up on them.
    pub fn cut(&self, gateway: Option<SocketAddr>) {
        let mut state = self.state.lock().unwrap();
        (state.connection, state.gateway) = (None, gateway);
    }
}

fn join(shared: &Arc<Mutex<State>>, mut sidecar: Peer) {
    let mut state = shared.lock().unwrap();
    let Some(mut gateway) = state.gateway.map(Peer::dial) else { return };
    state.connections += 1;
    let number = state.connections;
    for (downward, envelopes) in [(false, sidecar.take_incoming()), (true, gateway.take_incoming())] {
        let shared = shared.clone();
        thread::spawn(move || {
            for envelope in envelopes {
                let State { connection, fault, .. } = &mut *shared.lock().unwrap();
                let Some(ends) = connection.as_mut().filter(|ends| ends.number == number) else { return };
                if downward {
                    for envelope in fault(without_promises(envelope)) {
                        ends.sidecar.send_envelope(&envelope);
                    }
                } else {
                    ends.gateway.send_envelope(&envelope);
                }
            }
            shared.lock().unwrap().connection.take_if(|ends| ends.number == number);
        });
    }
    state.connection = Some(Ends { number, sidecar, gateway });
}

fn without_promises(envelope: Envelope) -> Envelope {
    if envelope.number != pb::ConnectionAck::DOWN {
        return envelope;
    }
    let ack = pb::ConnectionAck { promises: None, ..Message::decode(envelope.payload).unwrap() };
    Envelope { payload: ack.encode_to_vec().into(), ..envelope }
}

impl Chain {
    /// A chain with a meddler before the initiator, and one before the terminator.
    #[track_caller]
    pub fn meddled(backends: &str, initiator_keys: &str, sections: &str) -> (Self, [Meddler; 2]) {
        let gateway = Sidecar::start(&gateway_yaml(""));
        let meddlers = [(); 2].map(|()| Meddler::before(gateway.address(GATEWAY_PORT)));
        let initiator = Sidecar::start(&(initiator_yaml(meddlers[0].address, initiator_keys) + sections));
        let terminator = Sidecar::start(&(terminator_yaml(meddlers[1].address, backends) + sections));
        (Self { initiator, terminator, gateway }, meddlers)
    }
}
