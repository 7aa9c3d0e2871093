//! A client that sends anything at any time: to the terminator as its caller, and to the caller as its terminator.

use bytes::Bytes;
use fastrand::Rng;
use prost::Message;

use super::gateway::{Gateway, HOSTILE, Make, SERVER, TOPICS};
use crate::wire::{Frame, ID, Kind, ext, pb};

/// The caller that a forged open claims.
pub const STOLEN: &str = "sv::ops::admin";

#[derive(Default)]
pub struct Hostile {
    requests: u64,
}

fn pick<T>(dice: &mut Rng, choices: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>) -> T {
    dice.choice(choices).unwrap()
}

impl Hostile {
    pub fn burst(&mut self, gateway: &Gateway, dice: &mut Rng) -> Vec<Frame> {
        (0..dice.usize(1..16)).map(|_| self.frame(gateway, dice)).collect()
    }

    fn frame(&mut self, gateway: &Gateway, dice: &mut Rng) -> Frame {
        let own = pick(dice, ["a", "b", "c"]);
        let served = gateway.pins.iter().filter(|pin| pin.server == HOSTILE).map(|pin| pin.wire_id.as_str());
        let id = pick(dice, served.chain([own]).collect::<Vec<_>>());
        let later = match dice.u8(0..12) {
            0 | 1 => return open(own, dice),
            // Enough of these push an id out of the terminator's memory.
            2..=4 => {
                self.requests += 1;
                let request_id = if dice.bool() { own.into() } else { format!("r{}", self.requests) };
                let (target_topic, offer) = (TOPICS[SERVER].into(), dice.bool().then(Default::default));
                let head = pb::ProxyHttpRequest {
                    request_id,
                    target_topic,
                    offer,
                    body_chunked: dice.bool(),
                    ..Default::default()
                };
                return Frame::new(Kind::HttpRequest, &head);
            }
            5 | 6 => return forged_open(own, gateway, dice),
            7 => {
                let parting = dice.bool().then(|| ext::Parting { moving: dice.bool() });
                Frame::new(
                    Kind::TunnelClose,
                    &pb::TunnelClose { reason: dice.i32(0..6), parting, ..Default::default() },
                )
            }
            8 => Frame::new(
                Kind::TunnelAck,
                &pb::TunnelAck { credits: dice.u32(..), control: control(dice), ..Default::default() },
            ),
            9 => {
                let data =
                    pb::TunnelData { seq: seq(dice), fin: dice.bool(), control: control(dice), ..Default::default() };
                Frame::new(Kind::TunnelData, &data).with_data(noise(dice))
            }
            10 => {
                let (is_request, fin) = (dice.bool(), dice.bool());
                let chunk = pb::ProxyHttpBodyChunk {
                    is_request,
                    seq: seq(dice),
                    fin,
                    control: control(dice),
                    ..Default::default()
                };
                Frame::new(Kind::HttpChunk, &chunk).with_data(noise(dice))
            }
            _ => {
                let answer = dice.bool().then(|| ext::Answer { whole: dice.bool(), ..Default::default() });
                let head = pb::ProxyHttpResponse { body_chunked: dice.bool(), answer, ..Default::default() };
                Frame::new(Kind::HttpResponse, &head).with_data(noise(dice))
            }
        };
        later.with_text(ID, id)
    }
}

fn open(id: &str, dice: &mut Rng) -> Frame {
    let offer =
        ext::Offer { resume_token: "token".into(), attempt: dice.u32(0..3), closes: dice.bool(), ..Default::default() };
    let open = pb::TunnelOpen {
        tunnel_id: id.into(),
        target_topic: TOPICS[SERVER].into(),
        protocol: dice.i32(0..2),
        offer: (dice.u8(0..4) > 0).then_some(offer),
        ..Default::default()
    };
    Frame::new(Kind::TunnelOpen, &open)
}

/// It knows the wire ids of its own tunnels, except on Aether, whose safety rests on their secrecy alone.
fn forged_open(id: &str, gateway: &Gateway, dice: &mut Rng) -> Frame {
    let pin = gateway.pins.iter().find(|pin| pin.is_tunnel && pin.caller == HOSTILE && pin.caller_id == id);
    let tunnel_id = pin.filter(|_| gateway.make != Make::Aether).map_or(id.into(), |pin| pin.wire_id.clone());
    let stamp = Some(ext::Stamp { caller: STOLEN.into(), grant: None });
    let forged = pb::TunnelOpen { tunnel_id, stamp, ..Default::default() };
    let wrapper = pb::TunnelData { tunnel_id: id.into(), opens: dice.bool(), ..Default::default() };
    Frame::new(Kind::TunnelData, &wrapper).with_data(forged.encode_to_vec().into())
}

fn seq(dice: &mut Rng) -> u32 {
    pick(dice, [0, 1, 1, 2, 3, 1000, u32::MAX / 2, u32::MAX])
}

fn number(dice: &mut Rng) -> u64 {
    pick(dice, [0, 1, 2, 5, 1 << 20, u64::MAX])
}

fn noise(dice: &mut Rng) -> Bytes {
    static ZEROS: [u8; 1 << 20] = [0; 1 << 20];
    Bytes::from_static(&ZEROS[..pick(dice, [0, 1, 5000, ZEROS.len()])])
}

fn control(dice: &mut Rng) -> Option<ext::Control> {
    let too_long = "sv::odd::".to_owned() + &"x".repeat(5000);
    let dialled = pick(dice, ["", "", TOPICS[HOSTILE], TOPICS[SERVER], "sv::api", too_long.as_str()]).into();
    let closing = ext::Closing { reason: dice.i32(0..6), detail: String::new(), moving: dice.bool() };
    let control = ext::Control {
        bare: dice.bool(),
        serial: number(dice),
        received: number(dice),
        limit: number(dice),
        missing: (0..dice.usize(0..3)).map(|_| number(dice)).collect(),
        probe: dice.bool(),
        sent: number(dice),
        wanted_window: dice.u32(..),
        end: dice.u8(0..4) == 0,
        trailers: Bytes::new(),
        cancel: dice.u8(0..8) == 0,
        has_head: dice.bool(),
        dialled,
        stage: dice.i32(-1..6),
        closing: (dice.u8(0..6) == 0).then_some(closing),
    };
    (dice.u8(0..4) > 0).then_some(control)
}
