//! Two flows on virtual time, joined by a path that loses, repeats, reorders and breaks.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::ours::STOCK_AFTER;
use super::terms::{KEEPALIVE, SILENCE_LIMIT};
use super::*;
use crate::wire::PACED_WINDOW;

const AMPLE: Room = Room { share: 16 << 20, free: 64 << 20, bulk_senders: 1, congested: false };

fn profile(carrier: Carrier, role: Role) -> Profile {
    Profile { carrier, role, lossy: true, paced: false, stock_share: 8 << 20 }
}

struct End {
    flow: Flow,
    unsent: Bytes,
    /// What it has yet to read.
    expected: Bytes,
    finished: bool,
    reads_at: Instant,
    room: Room,
}

struct World {
    dice: Rng,
    now: Instant,
    ends: [End; 2],
    in_flight: BTreeMap<(Instant, u64), (usize, Output)>,
    posted: u64,
    loss: f64,
    jitter_ms: u64,
    largest_share: usize,
    outages_left: u32,
    outage_ends: Option<Instant>,
}

impl World {
    fn new(seed: u64, noise: &Bytes) -> Self {
        let (mut dice, now) = (Rng::with_seed(seed), Instant::now());
        let mut body = || {
            let length = [0, 1, 5000, 300_000, 3_000_000][dice.usize(0..5)];
            noise.slice(dice.usize(0..1000)..).slice(..dice.usize(length / 2..=length))
        };
        let bodies = [body(), body()];
        let carrier = if dice.bool() { Carrier::Http } else { Carrier::Stream };
        let lossy = dice.bool();
        let end = |side: usize, role| End {
            flow: Flow::new(Profile { lossy, ..profile(carrier, role) }, Peer::Ours, now),
            unsent: bodies[side].clone(),
            expected: bodies[1 - side].clone(),
            finished: false,
            reads_at: now,
            room: AMPLE,
        };
        let mut world = Self {
            ends: [end(0, Role::Caller), end(1, Role::Server)],
            loss: [0.0, 0.02, 0.1, 0.3][dice.usize(0..4)],
            jitter_ms: [1, 5, 200][dice.usize(0..3)],
            largest_share: [16 << 10, 256 << 10, 2 << 20][dice.usize(0..3)],
            outages_left: dice.u32(0..3),
            outage_ends: None,
            in_flight: BTreeMap::new(),
            posted: 0,
            dice,
            now,
        };
        world.ends[1].flow.ours().unwrap().head_sent(now);
        world.post(0, Output::Head);
        world
    }

    fn post(&mut self, to: usize, output: Output) {
        let copies = if self.dice.f64() < self.loss { 0 } else { 1 + usize::from(self.dice.f64() < self.loss) };
        for _ in 0..copies {
            self.posted += 1;
            let at = self.now + Duration::from_millis(self.dice.u64(1..=self.jitter_ms));
            self.in_flight.insert((at, self.posted), (to, output.clone()));
        }
    }

    fn act(&mut self, side: usize) {
        let (end, now) = (&mut self.ends[side], self.now);
        let share = if self.dice.u8(..) < 20 { 16 << 10 } else { self.largest_share };
        end.room = Room {
            share,
            free: if self.dice.u8(..) < 5 { 0 } else { AMPLE.free },
            bulk_senders: self.dice.usize(1..5),
            congested: self.dice.u8(..) < 10,
        };
        if end.flow.deadline().is_some_and(|at| at <= now) {
            end.flow.on_time(end.room, now).unwrap();
        }
        end.room.share = self.largest_share;
        while !end.flow.halves().sender.has_ended() && end.flow.sendable(end.room) > 0 {
            let most = end.flow.sendable(end.room).min(end.unsent.len());
            let data = end.unsent.split_to(if self.dice.bool() { most } else { self.dice.usize(0..=most) });
            end.flow.write(Segment { end: end.unsent.is_empty(), ..Segment::of(data) }, end.room, now);
        }
        while end.reads_at <= now
            && let Some(segment) = end.flow.read(end.room, now)
        {
            assert!(!end.finished, "data after the end");
            assert!(end.expected.split_to(segment.data.len()) == segment.data, "wrong bytes");
            end.finished = segment.end;
            assert!(!end.finished || end.expected.is_empty(), "ended early");
            if self.dice.u8(..) < 20 {
                end.reads_at = now + Duration::from_millis(self.dice.u64(0..3000));
            }
        }
        end.room.share = share;
        assert!(end.flow.weight() <= 2 * (self.largest_share + 2 * CHUNK), "holds {} bytes", end.flow.weight());
        while let Some(output) = self.ends[side].flow.next_output() {
            self.post(1 - side, output);
        }
    }

    fn deliver(&mut self, to: usize, output: Output) {
        let (End { flow, room, .. }, now) = (&mut self.ends[to], self.now);
        match output {
            Output::Data { seq, segment, control } => flow.on_data(seq, segment, control.as_ref(), *room, now).unwrap(),
            Output::Control(control) | Output::Keepalive(control) => flow.on_control(&control, *room, now).unwrap(),
            Output::Head => flow.ours().unwrap().head_received(now),
            Output::Resent => {}
            Output::Credits { .. } => panic!("our own peer was granted stock credits"),
        }
    }

    fn break_or_mend(&mut self) {
        if self.outage_ends.take_if(|at| *at <= self.now).is_some() {
            for end in &mut self.ends {
                end.flow.ours().unwrap().resume(self.dice.bool(), end.room, self.now);
            }
        } else if self.outage_ends.is_none() && self.outages_left > 0 && self.dice.u8(..) < 10 {
            self.outages_left -= 1;
            self.outage_ends = Some(self.now + Duration::from_millis(self.dice.u64(1..50_000)));
            self.in_flight.clear();
            for end in &mut self.ends {
                end.flow.ours().unwrap().suspend();
            }
        }
    }

    fn run(mut self) {
        let give_up = self.now + Duration::from_secs(3600);
        loop {
            self.break_or_mend();
            (0..2).for_each(|side| self.act(side));
            if self.ends.iter().all(|end| end.finished && end.flow.is_acknowledged()) {
                return assert!(self.ends.iter().all(|end| end.flow.weight() == 0));
            }
            let pauses = self.ends.iter().map(|end| end.reads_at).filter(|at| *at > self.now);
            let timers = self.ends.iter().filter_map(|end| end.flow.deadline());
            let arrival = self.in_flight.keys().next().map(|key| key.0);
            self.now = pauses.chain(timers).chain(arrival).chain(self.outage_ends).min().expect("deadlock");
            assert!(self.now < give_up, "no progress");
            if arrival == Some(self.now) {
                let (_, (to, output)) = self.in_flight.pop_first().unwrap();
                self.deliver(to, output);
            }
        }
    }
}

#[test]
fn bulk_streams_share_one_flight() {
    let (now, lone) = (Instant::now(), AMPLE);
    let in_flight = |room: Room| {
        let profile =
            Profile { carrier: Carrier::Stream, role: Role::Server, lossy: false, paced: false, stock_share: 0 };
        let mut flow = Flow::new(profile, Peer::Ours, now);
        while flow.sendable(room) > 0 {
            flow.write(Segment::of(vec![0; flow.sendable(room)].into()), room, now);
        }
        flow.weight() >> 10
    };
    assert_eq!([lone, Room { bulk_senders: 4, ..lone }].map(in_flight), [524, 128]);
}

#[test]
fn every_schedule_delivers_exactly_within_bounded_buffers() {
    let mut noise = vec![0; 3_001_000];
    Rng::with_seed(0).fill(&mut noise);
    let noise = Bytes::from(noise);
    for seed in 0..2000 {
        let world = World::new(seed, &noise);
        assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| world.run())).is_ok(), "seed {seed}");
    }
}

fn from_stock(carrier: Carrier, role: Role, frames: &[(u32, &'static str)]) -> (Flow, Result<String, Broken>) {
    let (now, mut text) = (Instant::now(), String::new());
    let mut flow = Flow::new(profile(carrier, role), Peer::Stock, now);
    let fed =
        frames.iter().try_for_each(|(seq, data)| flow.on_data(*seq, Segment::of((*data).into()), None, AMPLE, now));
    while let Some(segment) = flow.read(AMPLE, now) {
        text += str::from_utf8(&segment.data).unwrap();
    }
    let outcome = fed.and_then(|()| flow.on_time(AMPLE, now + Duration::from_secs(6))).map(|()| text);
    (flow, outcome)
}

#[test]
fn stock_frames_are_ordered_where_they_are_numbered() {
    let serve = |carrier, frames| from_stock(carrier, Role::Server, frames).1;
    assert_eq!(serve(Carrier::Http, &[(2, "c"), (0, "a"), (0, "a"), (1, "b")]), Ok("abc".into()));
    assert_eq!(serve(Carrier::Stream, &[(1, "b"), (0, "a"), (2, "c"), (0, "a")]), Ok("abc".into()));
    assert_eq!(serve(Carrier::Stream, &[(0, "a"), (0, "b"), (0, "c")]), Ok("abc".into()));
    assert_eq!(serve(Carrier::Datagrams, &[(0, "a"), (2, "c")]), Ok("ac".into()));
    assert_eq!(from_stock(Carrier::Stream, Role::Caller, &[(2, "b"), (1, "a")]).1, Ok("ab".into()));
}

#[test]
fn a_gap_from_a_stock_peer_fails() {
    let (mut flow, outcome) = from_stock(Carrier::Stream, Role::Server, &[(0, "a"), (2, "c")]);
    assert_eq!((outcome, flow.on_close()), (Err(Broken::Gap(1)), Err(Broken::Gap(1))));
    assert_eq!(from_stock(Carrier::Stream, Role::Server, &[(0, "a"), (0, "a"), (1, "b")]).1, Err(Broken::Misnumbered));
}

#[test]
fn quiet_streams_renew_their_pins_but_datagrams_never_do() {
    for (carrier, renews) in [(Carrier::Http, true), (Carrier::Stream, true), (Carrier::Datagrams, false)] {
        let mut flow = Flow::new(profile(carrier, Role::Server), Peer::Stock, Instant::now());
        flow.on_time(AMPLE, flow.deadline().unwrap()).unwrap();
        let empty = matches!(flow.next_output(), Some(Output::Data { segment, .. }) if segment == Segment::default());
        assert_eq!(empty, renews, "{carrier:?}");
    }
}

#[test]
fn a_silent_peer_is_taken_for_stock_until_it_shows_otherwise() {
    let now = Instant::now();
    let mut flow = Flow::new(profile(Carrier::Http, Role::Caller), Peer::Unknown, now);
    while flow.sendable(AMPLE) > 0 {
        flow.write(Segment::of(vec![0; CHUNK].into()), AMPLE, now);
    }
    flow.on_time(AMPLE, now + STOCK_AFTER).unwrap();
    assert_eq!((flow.peer(), flow.weight(), flow.sendable(AMPLE)), (Peer::Stock, 0, STOCK_CHUNK));
    let late = Control { serial: 1, missing: vec![0], ..Control::default() };
    assert_eq!(flow.on_control(&late, AMPLE, now + STOCK_AFTER), Err(Broken::Gap(0)));
}

#[test]
fn one_of_ours_that_stops_answering_fails_the_flow() {
    let start = Instant::now();
    let mut flow = Flow::new(profile(Carrier::Http, Role::Server), Peer::Ours, start);
    let failed_at = loop {
        let now = flow.deadline().unwrap();
        if let Err(broken) = flow.on_time(AMPLE, now) {
            assert_eq!(broken, Broken::Silent);
            break now;
        }
    };
    assert!((SILENCE_LIMIT..SILENCE_LIMIT + KEEPALIVE).contains(&(failed_at - start)));
}

/// The data frames that a flow has sent, and whether each is the end.
fn sent_data(flow: &mut Flow) -> Vec<(Bytes, bool)> {
    let data =
        |output| if let Output::Data { segment, .. } = output { Some((segment.data, segment.end)) } else { None };
    std::iter::from_fn(|| flow.next_output()).filter_map(data).collect()
}

#[test]
fn small_writes_to_a_stock_peer_are_joined_after_a_burst_and_a_lone_one_leaves_at_once() {
    for carrier in [Carrier::Http, Carrier::Stream] {
        let start = Instant::now();
        let mut flow = Flow::new(profile(carrier, Role::Server), Peer::Stock, start);
        let lines: Vec<String> = (0..5000).map(|number| format!("{number}\n")).collect();
        let mut frames = Vec::new();
        for (index, line) in lines.iter().enumerate() {
            let elapsed = Duration::from_micros(10 * index as u64);
            let end = index + 1 == lines.len();
            flow.write(Segment { end, ..Segment::of(line.clone().into()) }, AMPLE, start + elapsed);
            frames.extend(sent_data(&mut flow));
            assert!((1..=32 + 2 * elapsed.as_millis() as usize).contains(&frames.len()), "{} frames", frames.len());
        }
        assert!(!flow.is_acknowledged());
        flow.on_time(AMPLE, flow.deadline().unwrap()).unwrap();
        frames.extend(sent_data(&mut flow));
        assert!(flow.is_acknowledged() && frames.last().unwrap().1);
        assert!(frames.iter().flat_map(|(data, _)| data.to_vec()).eq(lines.concat().bytes()));
    }
}

#[test]
fn datagrams_are_never_joined() {
    let now = Instant::now();
    let mut flow = Flow::new(profile(Carrier::Datagrams, Role::Server), Peer::Stock, now);
    for _ in 0..100 {
        flow.write(Segment::of("one".into()), AMPLE, now);
    }
    assert_eq!(sent_data(&mut flow), vec![(Bytes::from("one"), false); 100]);
}

#[test]
fn a_paced_body_waits_for_the_gateways_report() {
    let now = Instant::now();
    let paced = Profile { lossy: false, paced: true, ..profile(Carrier::Http, Role::Server) };
    let mut flow = Flow::new(paced, Peer::Stock, now);
    for _ in 0..PACED_WINDOW / STOCK_CHUNK {
        flow.write(Segment::of(vec![0; flow.sendable(AMPLE)].into()), AMPLE, now);
    }
    assert_eq!(flow.sendable(AMPLE), 0);
    flow.on_passed(1);
    assert_eq!(flow.sendable(Room { congested: true, ..AMPLE }), 0);
    assert_eq!(flow.sendable(AMPLE), STOCK_CHUNK);
}

#[test]
fn a_peer_cannot_have_copies_queued_behind_copies() {
    let now = Instant::now();
    let mut flow = Flow::new(profile(Carrier::Stream, Role::Server), Peer::Ours, now);
    flow.write(Segment::of("data".into()), AMPLE, now);
    sent_data(&mut flow);
    let copies = [(1, true), (2, false)].map(|(serial, congested)| {
        let asks = Control { serial, missing: vec![0; 100], ..Control::default() };
        flow.on_control(&asks, Room { congested, ..AMPLE }, now).unwrap();
        sent_data(&mut flow).len()
    });
    assert_eq!(copies, [0, 1]);
}
