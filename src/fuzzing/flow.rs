//! One flow, with a peer that sends whatever it likes.

use std::time::Duration;

use bytes::{Buf, Bytes};
use prost::Message;
use tokio::time::Instant;

use crate::flow::{Broken, CHUNK, Carrier, Flow, Peer, Profile, Role, Room, Segment};
use crate::wire::ext::Control;

const ROOM: Room = Room { share: 256 << 10, free: 64 << 20, bulk_senders: 1, congested: false };

/// Whatever arrives, buffers stay bounded and no timer spins. Numbered data is read in order, once, up to its end.
pub fn flow(input: &[u8]) {
    let mut script = Script(input);
    let carrier = [Carrier::Http, Carrier::Stream, Carrier::Datagrams][usize::from(script.byte() % 3)];
    let role = if script.flag() { Role::Caller } else { Role::Server };
    let profile = Profile { carrier, role, lossy: script.flag(), paced: script.flag(), stock_share: ROOM.share };
    // A server knows from the head what its peer is.
    let peers = if role == Role::Caller { 3 } else { 2 };
    let peer = [Peer::Ours, Peer::Stock, Peer::Unknown][usize::from(script.byte() % peers)];
    // Stock tunnels may leave their frames unnumbered.
    let next = match carrier {
        Carrier::Http => Some(0),
        _ => (peer == Peer::Ours).then_some(1),
    };
    let now = Instant::now();
    let mut run = Run { flow: Flow::new(profile, peer, now), role, now, next, ended: false, wrote_end: false };
    while !script.0.is_empty() && run.step(&mut script).is_ok() {
        assert!(run.flow.weight() <= 2 * (ROOM.share + 2 * CHUNK), "it holds {} bytes", run.flow.weight());
        while run.flow.next_output().is_some() {}
    }
}

struct Run {
    flow: Flow,
    role: Role,
    now: Instant,
    /// The number of the next frame to be read, where frames are sure to be numbered.
    next: Option<u32>,
    ended: bool,
    wrote_end: bool,
}

impl Run {
    fn step(&mut self, script: &mut Script) -> Result<(), Broken> {
        let Self { flow, now, .. } = self;
        match script.byte() % 9 {
            0 | 1 => {
                // Small numbers, and those just before they wrap.
                let seq = i32::from(script.byte().cast_signed()).cast_unsigned();
                let mut data = vec![0; 4 + script.length()];
                data[..4].copy_from_slice(&seq.to_be_bytes());
                let segment = Segment { end: script.flag(), ..Segment::of(data.into()) };
                flow.on_data(seq, segment, script.flag().then(|| script.control()).as_ref(), ROOM, *now)?;
            }
            2 => flow.on_control(&script.control(), ROOM, *now)?,
            3 => flow.on_credits(script.0.try_get_u32().unwrap_or_default(), *now),
            4 => flow.on_close()?,
            5 => self.read(),
            6 if !self.wrote_end && flow.sendable(ROOM) > 0 => {
                let data = Bytes::from(vec![0; script.length().min(flow.sendable(ROOM))]);
                self.wrote_end = script.flag();
                flow.write(Segment { end: self.wrote_end, ..Segment::of(data) }, ROOM, *now);
            }
            7 => match flow.ours() {
                Some(ours) if self.role == Role::Caller => ours.head_received(*now),
                Some(ours) => ours.head_sent(*now),
                None => flow.on_passed(script.length() as u64),
            },
            _ => {
                *now += Duration::from_millis(u64::from(script.byte()).pow(2));
                flow.on_time(ROOM, *now)?;
                assert!(flow.deadline().is_none_or(|deadline| deadline > *now), "a timer is still due");
            }
        }
        Ok(())
    }

    fn read(&mut self) {
        let Some(segment) = self.flow.read(ROOM, self.now) else { return };
        assert!(!self.ended, "data after the end");
        self.ended = segment.end;
        if let (Some(next), Some(number)) = (&mut self.next, segment.data.first_chunk()) {
            assert_eq!(u32::from_be_bytes(*number), *next);
            *next += 1;
        }
    }
}

/// The fuzzer's bytes, read as choices. Past its end, all are 0.
struct Script<'a>(&'a [u8]);

impl Script<'_> {
    fn byte(&mut self) -> u8 {
        self.0.try_get_u8().unwrap_or_default()
    }

    fn flag(&mut self) -> bool {
        self.byte() % 2 == 1
    }

    fn length(&mut self) -> usize {
        usize::from(self.byte()).pow(2) * 2
    }

    fn control(&mut self) -> Control {
        let length = usize::from(self.byte() % 32).min(self.0.len());
        Control::decode(self.0.copy_to_bytes(length)).unwrap_or_default()
    }
}
