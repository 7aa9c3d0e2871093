//! A caller and a terminator on virtual time, behind each kind of gateway, beside a peer that sends anything.

mod cases;
mod gateway;
mod hostile;
mod node;
mod program;

use std::time::Duration;

use fastrand::Rng;
use tokio::time::Instant;

use self::gateway::{Arrival, CALLER, Gateway, HOSTILE, Make, SERVER, TOPICS};
use self::hostile::Hostile;
use self::node::Node;
use self::program::Plan;

/// Calls, cuts and the hostile peer's frames all come within this time.
const BUSY_MS: u64 = 400;
/// By then every limit on waiting has passed.
const HORIZON: Duration = Duration::from_secs(600);

enum Happening {
    Call(Plan),
    Cut(usize),
    Mend(usize),
    Mischief,
}

struct World {
    dice: Rng,
    now: Instant,
    gateway: Gateway,
    nodes: [Node; 2],
    hostile: Hostile,
    /// Latest first.
    agenda: Vec<(Instant, Happening)>,
    first_cut: Option<Instant>,
}

impl World {
    fn calm(make: Make, seed: u64) -> Self {
        let now = Instant::now();
        let gateway = Gateway::new(make, Rng::with_seed(!seed), now);
        let nodes = [CALLER, SERVER].map(|party| Node::new(party, gateway.session(party)));
        let (hostile, agenda) = (Hostile::default(), Vec::new());
        Self { dice: Rng::with_seed(seed), now, gateway, nodes, hostile, agenda, first_cut: None }
    }

    fn random(seed: u64) -> Self {
        let mut world = Self::calm([Make::Released, Make::Current, Make::Aether][seed as usize % 3], seed);
        let mut dice = world.dice.fork();
        if world.gateway.make == Make::Aether {
            world.gateway.loss = [0.0, 0.02, 0.1][dice.usize(0..3)];
        }
        for _ in 0..dice.usize(1..6) {
            world.plan(dice.u64(0..BUSY_MS), Happening::Call(Plan::random(&mut dice)));
        }
        for party in [CALLER, SERVER] {
            if dice.u8(0..3) == 0 {
                let at = dice.u64(0..BUSY_MS);
                world.plan(at, Happening::Cut(party));
                world.plan(at + dice.u64(1..8000), Happening::Mend(party));
            }
        }
        for _ in 0..dice.usize(0..12) {
            world.plan(dice.u64(0..BUSY_MS), Happening::Mischief);
        }
        world
    }

    fn plan(&mut self, after_ms: u64, happening: Happening) {
        self.agenda.push((self.now + Duration::from_millis(after_ms), happening));
        self.agenda.sort_by_key(|(at, _)| std::cmp::Reverse(*at));
    }

    fn run(&mut self) {
        let horizon = self.now + HORIZON;
        loop {
            for (party, node) in self.nodes.iter_mut().enumerate() {
                for frame in node.work(self.now) {
                    self.gateway.send(party, frame, self.now);
                }
            }
            if self.gateway.next_arrival().is_none() {
                self.assert_no_id_is_routed_to_nobody();
            }
            let planned = self.agenda.last().map(|(at, _)| *at);
            let deadlines = self.nodes.iter().map(|node| node.deadline(self.now));
            let Some(next) = deadlines.chain([planned, self.gateway.next_arrival()]).flatten().min() else { break };
            assert!(next < horizon, "something never ends");
            self.now = self.now.max(next);
            self.step();
        }
        for node in &self.nodes {
            node.assert_empty();
        }
    }

    fn step(&mut self) {
        let now = self.now;
        match self.gateway.step(now) {
            Some(Arrival { party: HOSTILE, .. }) | None => {}
            Some(Arrival { party, frame }) => self.nodes[party].receive(frame, now),
        }
        match self.agenda.pop_if(|(at, _)| *at <= now).map(|(_, happening)| happening) {
            Some(Happening::Call(plan)) => self.nodes[CALLER].call(plan, now),
            Some(Happening::Cut(party)) => {
                self.first_cut.get_or_insert(now);
                self.gateway.cut(party, now);
                self.nodes[party].link_down(now);
            }
            Some(Happening::Mend(party)) => {
                self.gateway.mend(party);
                self.nodes[party].link_up(self.gateway.session(party), now);
            }
            Some(Happening::Mischief) => {
                for frame in self.hostile.burst(&self.gateway, &mut self.dice) {
                    self.gateway.send(HOSTILE, frame, now);
                }
            }
            None => {}
        }
    }

    /// Data under such an id would reach a sidecar that has forgotten what it belongs to.
    fn assert_no_id_is_routed_to_nobody(&self) {
        // Aether keeps a tunnel whose close was lost with a connection.
        if self.gateway.make == Make::Aether && self.first_cut.is_some() {
            return;
        }
        for pin in self.gateway.pins.iter().filter(|pin| pin.is_tunnel) {
            for (party, id) in [(pin.caller, &pin.caller_id), (pin.server, &pin.wire_id)] {
                let is_known = party == HOSTILE || self.nodes[party].knows(id);
                assert!(is_known, "{id} is still routed to {}", TOPICS[party]);
            }
        }
    }

    /// Of the calls that nothing should have failed, how many there were, and how many arrived whole both ways.
    fn score(&self) -> (usize, usize) {
        let due = self.nodes[CALLER].programs().filter(|program| program.should_succeed(self.first_cut));
        let was_served =
            |number| self.nodes[SERVER].programs().any(|served| served.plan.number == number && served.has_all);
        due.fold((0, 0), |(due, whole), call| {
            (due + 1, whole + usize::from(call.has_all && was_served(call.plan.number)))
        })
    }
}

/// The checks on identity, bytes and memory are in [`Node`] and in each program; those on routing are in [`Gateway`].
#[test]
fn whatever_happens_no_open_is_forged_no_byte_is_wrong_and_nothing_is_left() {
    let (mut due_with_loss, mut whole_with_loss, mut resumes) = (0, 0, 0);
    for seed in 0..450 {
        let mut world = World::random(seed);
        let ran = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| world.run()));
        assert!(ran.is_ok(), "seed {seed}");
        let (due, whole) = world.score();
        resumes += world.nodes[CALLER].resumes;
        if world.gateway.loss == 0.0 {
            assert_eq!(whole, due, "seed {seed}");
        } else {
            due_with_loss += due;
            whole_with_loss += whole;
        }
    }
    // A caller that loses every word of the first second takes its peer for stock, and then cannot repeat its data.
    assert!(whole_with_loss * 100 >= due_with_loss * 98, "{whole_with_loss} of {due_with_loss}");
    assert!(due_with_loss > 50 && resumes > 20, "{due_with_loss} calls with loss, {resumes} resumes");
}
