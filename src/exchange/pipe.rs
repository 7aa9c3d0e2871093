//! What every exchange has: an id, a flow once it needs one, and the effects that wait for its driver.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::frames::{self, Piece};
use super::terms::{Effect, Moment};
use crate::failure::Failure;
use crate::flow::{Carrier, Flow, Ours, Output, Peer, Profile, Role, Segment};
use crate::wire::ext::Control;
use crate::wire::{Frame, Kind, pb};

/// How long a head has a lossy gateway to itself, unless it is answered sooner. A stock terminator drops data that
/// passes its head, and says nothing until its backend does.
pub const HEAD_START: Duration = Duration::from_millis(250);

pub struct Pipe {
    pub id: String,
    pub profile: Profile,
    pub flow: Option<Box<Flow>>,
    pub effects: VecDeque<Effect>,
    /// What is known of the peer while there is no flow.
    peer: Peer,
    began: Instant,
}

impl Pipe {
    pub fn new(id: String, profile: Profile, peer: Peer, now: Instant) -> Self {
        Self { id, profile, flow: None, effects: VecDeque::new(), peer, began: now }
    }

    /// The flow, which is made on first use.
    pub fn flow(&mut self) -> &mut Flow {
        self.flow.get_or_insert_with(|| {
            let mut flow = Flow::new(self.profile, self.peer, self.began);
            if self.peer == Peer::Unknown && self.profile.lossy {
                flow.hold(self.began + HEAD_START);
            }
            Box::new(flow)
        })
    }

    /// The flow, if there is one and the peer is ours.
    pub fn ours(&mut self) -> Option<&mut Ours> {
        self.flow.as_mut()?.ours()
    }

    pub fn peer(&self) -> Peer {
        self.flow.as_ref().map_or(self.peer, |flow| flow.peer())
    }

    pub fn recognise(&mut self, peer: Peer, now: Instant) {
        match &mut self.flow {
            Some(flow) => flow.recognise(peer, now),
            None => self.peer = peer,
        }
    }

    /// Sends a control now, if the peer is ours.
    pub fn speak(&mut self, at: Moment) {
        if let Some(ours) = self.flow().ours() {
            ours.speak(at.room, at.now);
        }
    }

    pub fn send(&mut self, frame: Frame) {
        self.effects.push_back(Effect::Send(frame));
    }

    pub fn send_close(&mut self, close: &pb::TunnelClose) {
        self.effects.push_back(Effect::Close(Frame::new(Kind::TunnelClose, close)));
    }

    pub fn move_to(&mut self, id: String) {
        let from = std::mem::replace(&mut self.id, id);
        self.effects.push_back(Effect::Moved { from });
    }

    pub fn suspend(&mut self) {
        if let Some(ours) = self.ours() {
            ours.suspend();
        }
    }

    pub fn resume(&mut self, lossy: bool, at: Moment) {
        self.profile.lossy = lossy;
        if let Some(ours) = self.ours() {
            ours.resume(lossy, at.room, at.now);
        }
        self.effects.push_back(Effect::Resumed);
    }

    pub fn receive(&mut self, piece: Piece, at: Moment) -> Result<(), Failure> {
        let Piece { seq, data, fin, control } = piece;
        let segment = match &control {
            Some(control) if control.bare => return Ok(self.flow().on_control(control, at.room, at.now)?),
            Some(control) => {
                Segment { data, end: fin || control.end, trailers: Bytes::copy_from_slice(&control.trailers) }
            }
            None => Segment { end: fin, ..Segment::of(data) },
        };
        Ok(self.flow().on_data(seq, segment, control.as_ref(), at.room, at.now)?)
    }

    /// Turns the flow's outputs into effects. `annotate` adds to each control, and `head` is the one to repeat.
    pub fn emit(&mut self, annotate: impl Fn(&mut Control), head: Option<&Frame>) {
        let annotated = |mut control: Control| {
            annotate(&mut control);
            control
        };
        while let Some(output) = self.flow.as_mut().and_then(|flow| flow.next_output()) {
            let effect = match output {
                Output::Data { seq, segment, control } => {
                    if control.is_none() && self.profile.lossy && self.profile.carrier == Carrier::Http {
                        self.effects.push_back(Effect::SentUnguarded(segment.data.len()));
                    }
                    Effect::Send(self.data_frame(seq, segment, control.map(annotated)))
                }
                // A probe that passed the data it counts would make that data look lost.
                Output::Control(probe) if probe.probe => Effect::Send(self.control_frame(annotated(probe))),
                Output::Control(control) => Effect::SendAtOnce(self.control_frame(annotated(control))),
                Output::Keepalive(probe) => {
                    Effect::Send(self.data_frame(1, Segment::default(), Some(annotated(probe))))
                }
                Output::Credits { credits, ack_seq } => {
                    Effect::SendAtOnce(frames::tunnel_credits(&self.id, credits, ack_seq))
                }
                Output::Head => match head {
                    Some(head) => Effect::Send(head.clone()),
                    None => continue,
                },
                Output::Resent => Effect::Resent,
            };
            self.effects.push_back(effect);
        }
    }

    fn data_frame(&self, seq: u32, segment: Segment, control: Option<Control>) -> Frame {
        match self.profile.carrier {
            Carrier::Http => frames::chunk(&self.id, self.profile.role == Role::Caller, seq, segment, control),
            Carrier::Stream | Carrier::Datagrams => frames::tunnel_data(&self.id, seq, segment, control),
        }
    }

    fn control_frame(&self, control: Control) -> Frame {
        match self.profile.carrier {
            Carrier::Http => self.data_frame(0, Segment::default(), Some(control)),
            Carrier::Stream | Carrier::Datagrams => frames::tunnel_control(&self.id, control),
        }
    }
}
