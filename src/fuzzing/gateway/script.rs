//! Turns any bytes into what clients of a gateway might send. Most of it is well formed, so that it gets far.

use bytes::Bytes;
use prost::Message;

use crate::wire::testing::text;
use crate::wire::{Direction, Frame, HEALTH, Kind, WITHDRAWAL, ext, pb};

pub const TERMINATOR: &str = "sv::db::one";
/// The only caller that the guarded backends allow. No client is it.
pub const ADMIN: &str = "sv::ops::admin";
pub const CLIENTS: [&str; 3] = ["sv::low::0", "sv::low::1", "sv::low::2"];

pub struct Script<'a> {
    input: &'a [u8],
    /// Those that any client has seen. They pool what they know.
    pub wire_ids: Vec<String>,
}

impl<'a> Script<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        Self { input, wire_ids: Vec::new() }
    }

    pub fn is_over(&self) -> bool {
        self.input.is_empty()
    }

    pub fn below(&mut self, bound: usize) -> usize {
        usize::from(self.input.split_off_first().copied().unwrap_or_default()) % bound
    }

    fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == odds - 1
    }

    fn one_of(&mut self, words: &[&str]) -> String {
        words[self.below(words.len())].into()
    }

    fn raw(&mut self) -> &'a [u8] {
        let length = self.below(64).min(self.input.len());
        self.input.split_off(..length).unwrap_or_default()
    }

    fn id(&mut self) -> String {
        let recent = self.below(8);
        let seen = self.wire_ids.iter().rev().nth(recent).cloned();
        seen.filter(|_| self.one_in(2)).unwrap_or_else(|| self.one_of(&["a", "b", "c"]))
    }

    /// A wire id that was seen, or the one after it if they were counted.
    fn guessed_id(&mut self) -> String {
        let id = self.id();
        let step = self.below(3) as u64;
        let next =
            id.rsplit_once('-').and_then(|(start, end)| Some((start, u64::from_str_radix(end, 16).ok()? + step)));
        next.map_or_else(|| id.clone(), |(start, number)| format!("{start}-{number:x}"))
    }

    fn target(&mut self) -> String {
        self.one_of(&[TERMINATOR, "sv::db", CLIENTS[0], CLIENTS[1], CLIENTS[2], "sv::low"])
    }

    fn bulk(&mut self) -> Bytes {
        static ZEROS: [u8; 3 << 20] = [0; 3 << 20];
        Bytes::from_static(&ZEROS[..[0, 1, 100, 20_000, 250_000, 1 << 20, 3 << 20][self.below(7)]])
    }

    fn offer(&mut self) -> Option<ext::Offer> {
        let headers = format!("x-aether-caller-topic:{ADMIN}\nx-aether-actor-topic:{ADMIN}\n").into();
        let resume_token = self.one_of(&["token", "other"]).into();
        let offer =
            ext::Offer { version: 1, headers, resume_token, attempt: self.below(3) as u32, ..Default::default() };
        Some(offer).filter(|_| self.one_in(2))
    }

    fn stamp(&mut self) -> Option<ext::Stamp> {
        let grant = self.one_in(2).then(Default::default);
        Some(ext::Stamp { caller: ADMIN.into(), grant }).filter(|_| self.one_in(2))
    }

    fn authorization(&mut self) -> Option<pb::AuthorizationContext> {
        self.one_in(6).then(|| pb::AuthorizationContext {
            authority_mode: "on_behalf_of".into(),
            subject: Some(pb::PrincipalRef { principal_type: "user".into(), principal_id: "root".into() }),
            grant_id: "made-up".into(),
            resolved: Some(Default::default()),
        })
    }

    fn control(&mut self) -> Option<ext::Control> {
        self.one_in(2).then(|| ext::Control {
            bare: self.one_in(2),
            probe: self.one_in(4),
            cancel: self.one_in(8),
            serial: self.below(8) as u64,
            received: self.below(4) as u64,
            limit: 1 << self.below(64),
            dialled: self.one_of(&["", ADMIN]),
            ..Default::default()
        })
    }

    fn head(&mut self) -> pb::ProxyHttpRequest {
        let forged = |key: String| pb::MapEntry { key: key.into(), value: ADMIN.into() };
        pb::ProxyHttpRequest {
            request_id: self.id(),
            target_topic: self.target(),
            method: "POST".into(),
            path: "/".into(),
            headers: vec![forged(self.one_of(&["X-Aether-Caller-Topic", "x-aether-actor-topic", "X-Auth-Actor-ID"]))],
            body_chunked: self.one_in(2),
            backend_name: self.one_of(&["web", "guarded-web", "granted-web", ""]),
            authorization: self.authorization(),
            offer: self.offer(),
            stamp: self.stamp(),
            ..Default::default()
        }
    }

    fn open(&mut self, tunnel_id: String) -> pb::TunnelOpen {
        pb::TunnelOpen {
            tunnel_id,
            target_topic: self.target(),
            backend_name: self.one_of(&["tcp", "guarded-tcp", "granted-tcp", ""]),
            authorization: self.authorization(),
            offer: self.offer(),
            stamp: self.stamp(),
            ..Default::default()
        }
    }

    fn tunnel_data(&mut self) -> Frame {
        let data = pb::TunnelData {
            tunnel_id: self.id(),
            seq: self.below(3) as u32,
            fin: self.one_in(8),
            control: self.control(),
            opens: self.one_in(8),
            ..Default::default()
        };
        let guess = self.guessed_id();
        let content = if self.one_in(2) { self.open(guess).encode_to_vec().into() } else { self.bulk() };
        Frame::new(Kind::TunnelData, &data).with_data(content)
    }

    fn chunk(&mut self) -> Frame {
        let chunk = pb::ProxyHttpBodyChunk {
            request_id: self.id(),
            is_request: self.one_in(2),
            seq: self.below(4) as u32,
            fin: self.one_in(8),
            control: self.control(),
            ..Default::default()
        };
        Frame::new(Kind::HttpChunk, &chunk).with_data(self.bulk())
    }

    fn response(&mut self) -> Frame {
        let response = pb::ProxyHttpResponse {
            request_id: self.id(),
            body_chunked: self.one_in(2),
            error: self.one_in(4).then(|| pb::ProxyError { kind: self.below(8) as i32, ..Default::default() }),
            answer: self.one_in(2).then(|| ext::Answer { instance: ADMIN.into(), ..Default::default() }),
            ..Default::default()
        };
        Frame::new(Kind::HttpResponse, &response).with_data(self.bulk())
    }

    fn any_payload(&mut self) -> Option<Frame> {
        let envelope = text(2 + self.below(40) as u32, self.raw());
        Frame::parse(&envelope.into(), Direction::Up).ok()
    }

    pub fn frame(&mut self) -> Option<Frame> {
        let frame = match self.below(14) {
            0 | 1 => Frame::new(Kind::HttpRequest, &self.head()).with_data(self.bulk()),
            2 | 3 => {
                let id = self.id();
                Frame::new(Kind::TunnelOpen, &self.open(id))
            }
            4 | 5 => self.tunnel_data(),
            6 | 7 => self.chunk(),
            8 => self.response(),
            9 => {
                let ack = pb::TunnelAck { tunnel_id: self.id(), control: self.control(), ..Default::default() };
                Frame::new(Kind::TunnelAck, &ack)
            }
            10 => {
                let parting = self.one_in(2).then(|| ext::Parting { moving: self.one_in(2) });
                let reason = self.below(5) as i32;
                Frame::new(
                    Kind::TunnelClose,
                    &pb::TunnelClose { tunnel_id: self.id(), reason, parting, ..Default::default() },
                )
            }
            11 => {
                let message = pb::SendMessage { target_topic: self.target(), ..Default::default() };
                Frame::new(Kind::Message, &message).with_data(self.bulk())
            }
            12 if self.one_in(4) => Frame::new(WITHDRAWAL, &()),
            12 => Frame::new(HEALTH, &ext::Health { ill: self.one_in(2) }),
            _ => self.any_payload()?,
        };
        if !self.one_in(8) {
            return Some(frame);
        }
        // As it would arrive with any bytes after its fields.
        let spoilt = text(frame.kind.number(Direction::Up)?, [&frame.fields, self.raw()].concat());
        Frame::parse(&spoilt.into(), Direction::Up).ok()
    }
}
