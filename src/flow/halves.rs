//! What both protocols work on, and what one hands to the other when the peer turns out to speak that.

use std::collections::VecDeque;

use tokio::time::Instant;

use super::receiver::Receiver;
use super::sender::Sender;
use super::terms::{Carrier, KEEPALIVE, Output, Profile, Segment};
use crate::wire::ext::Control;

#[derive(Debug)]
pub struct Halves {
    pub profile: Profile,
    pub sender: Sender,
    pub receiver: Receiver,
    pub outputs: VecDeque<Output>,
    /// When a frame last renewed the gateway's pin.
    pub last_frame: Instant,
}

impl Halves {
    pub fn new(profile: Profile, now: Instant) -> Self {
        Self {
            profile,
            sender: Sender::default(),
            receiver: Receiver::default(),
            outputs: VecDeque::new(),
            last_frame: now,
        }
    }

    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.profile, self.last_frame))
    }

    pub fn emit_data(&mut self, number: u64, segment: Segment, control: Option<Control>) {
        let seq = (number as u32).wrapping_add(self.first_seq());
        self.outputs.push_back(Output::Data { seq, segment, control });
    }

    /// Tunnel data is numbered from 1, since a frame numbered 0 could be mistaken for an open.
    pub fn first_seq(&self) -> u32 {
        (self.profile.carrier != Carrier::Http).into()
    }

    pub fn keepalive_at(&self) -> Option<Instant> {
        (self.profile.lossy || self.profile.carrier == Carrier::Http).then(|| self.last_frame + KEEPALIVE)
    }
}
