//! How far a connection's requests have come. Its socket needs to know, and hyper stands between the two.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering::Relaxed};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Phase {
    /// No head has come yet.
    Unused,
    KeptAlive,
    /// The client has said that nothing follows its request.
    LastRequest,
    /// That request has its response head.
    LastResponse,
    /// The connection has left HTTP.
    Switched,
}

#[derive(Default)]
pub struct Progress {
    phase: AtomicU8,
    wants_body: AtomicBool,
    uninvited: AtomicBool,
    largest_response_head: AtomicUsize,
}

impl Progress {
    pub fn phase(&self) -> Phase {
        const ALL: [Phase; 5] =
            [Phase::Unused, Phase::KeptAlive, Phase::LastRequest, Phase::LastResponse, Phase::Switched];
        ALL[usize::from(self.phase.load(Relaxed))]
    }

    pub fn set_phase(&self, phase: Phase) {
        self.phase.store(phase as u8, Relaxed);
    }

    /// Whether the request is waiting for more of its body.
    pub fn wants_body(&self) -> bool {
        self.wants_body.load(Relaxed)
    }

    pub fn set_wants_body(&self, wants_body: bool) {
        self.wants_body.store(wants_body, Relaxed);
    }

    /// Whether the client expects a `100 Continue` that it has not had.
    pub fn is_uninvited(&self) -> bool {
        self.uninvited.load(Relaxed)
    }

    pub fn set_uninvited(&self, uninvited: bool) {
        self.uninvited.store(uninvited, Relaxed);
    }

    /// hyper keeps the room that this took, for the next response.
    pub fn largest_response_head(&self) -> usize {
        self.largest_response_head.load(Relaxed)
    }

    pub fn note_response_head(&self, bytes: usize) {
        self.largest_response_head.fetch_max(bytes, Relaxed);
    }
}
