//! What the surfaces do with an exchange: they send known bytes, check those that they read, and may hang up.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use tokio::time::Instant;

use super::node::GRACE;
use crate::exchange::{Exchange, Moment, Session};
use crate::failure::FailureKind;
use crate::flow::{STOCK_CHUNK, Segment};
use crate::wire::{ext, pb};

const SIZES: [usize; 5] = [0, 1, 5000, 300_000, 1_000_000];
/// A surface gives up on an exchange after this long.
const TIMEOUT: Duration = Duration::from_secs(100);
/// How long a terminator waits for its caller to close a tunnel that has ended.
const LAST_WORDS: Duration = Duration::from_secs(2);

static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut noise = vec![0; 1_002_000];
    Rng::with_seed(0).fill(&mut noise);
    noise.into()
});

/// One call. The terminator works it out from the number, which travels as the path or the hint.
#[derive(Debug, Clone, Default)]
pub struct Plan {
    /// `None` for a call from the hostile peer.
    pub number: Option<u64>,
    pub is_tunnel: bool,
    pub to_hostile: bool,
    pub upload: Bytes,
    pub download: Bytes,
    /// How long the backend takes to answer, or to be dialled.
    pub delay: Duration,
    pub backend_fails: bool,
    pub hangs_up_after: Option<Duration>,
}

impl Plan {
    pub fn random(dice: &mut Rng) -> Self {
        Self::numbered(dice.u64(..))
    }

    pub fn numbered(number: u64) -> Self {
        let mut dice = Rng::with_seed(number);
        let mut body = || NOISE.slice(dice.usize(0..2000)..).slice(..SIZES[dice.usize(0..SIZES.len())]);
        Self {
            number: Some(number),
            upload: body(),
            download: body(),
            is_tunnel: dice.bool(),
            to_hostile: dice.u8(0..5) == 0,
            delay: Duration::from_millis([0, 0, 100, 1500][dice.usize(0..4)]),
            backend_fails: dice.u8(0..8) == 0,
            hangs_up_after: (dice.u8(0..8) == 0).then(|| Duration::from_millis(dice.u64(0..300))),
        }
    }

    pub fn named(name: &str, is_tunnel: bool) -> Self {
        name.parse().map_or_else(|_| Self { is_tunnel, ..Self::default() }, Self::numbered)
    }

    fn is_honest(&self) -> bool {
        self.number.is_some() && !self.to_hostile
    }

    fn is_chunked(&self) -> bool {
        self.upload.len() > STOCK_CHUNK
    }

    pub fn begin(&self, id: String, session: &Session, stock_share: usize, now: Instant) -> Exchange {
        let target_topic = if self.to_hostile { "sv::odd" } else { "sv::api" }.into();
        let name = self.number.unwrap().to_string();
        let offer =
            Some(ext::Offer { version: 1, resume_token: name.clone().into(), closes: true, ..Default::default() });
        if self.is_tunnel {
            let open = pb::TunnelOpen { tunnel_id: id, target_topic, remote_hint: name, offer, ..Default::default() };
            return Exchange::open(open, session, GRACE, now).unwrap();
        }
        let body_chunked = self.is_chunked();
        let head = pb::ProxyHttpRequest {
            request_id: id,
            target_topic,
            path: name,
            body_chunked,
            offer,
            ..Default::default()
        };
        let body = if body_chunked { Bytes::new() } else { self.upload.clone() };
        Exchange::call(head, body, session, stock_share, now).unwrap()
    }
}

pub struct Program {
    pub plan: Plan,
    /// It has read the peer's data to its end.
    pub has_all: bool,
    pub is_done: bool,
    is_caller: bool,
    began: Instant,
    gives_up: Instant,
    /// When the head or the report of the dial was sent, or received.
    answered: Option<Instant>,
    /// `None` once the end has been sent.
    unsent: Option<Bytes>,
    expected: Bytes,
}

impl Program {
    pub fn new(plan: Plan, is_caller: bool, now: Instant) -> Self {
        let has_inline_upload = !plan.is_tunnel && !plan.is_chunked() && plan.number.is_some();
        let (outward, expected) =
            if is_caller { (&plan.upload, &plan.download) } else { (&plan.download, &plan.upload) };
        let timeout = if plan.is_honest() { TIMEOUT } else { TIMEOUT / 50 };
        Self {
            has_all: !is_caller && has_inline_upload,
            is_done: false,
            is_caller,
            began: now,
            gives_up: now + plan.hangs_up_after.filter(|_| is_caller).unwrap_or(timeout),
            answered: None,
            unsent: (!is_caller || !has_inline_upload).then(|| outward.clone()),
            expected: expected.clone(),
            plan,
        }
    }

    /// A cut fails requests, and tunnels that have not been dialled yet.
    pub fn should_succeed(&self, first_cut: Option<Instant>) -> bool {
        let outlives = |cut| self.plan.is_tunnel && self.answered.is_some_and(|at| at < cut);
        let Plan { to_hostile, backend_fails, hangs_up_after, .. } = self.plan;
        !to_hostile && !backend_fails && hangs_up_after.is_none() && first_cut.is_none_or(outlives)
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let times = [self.began + self.plan.delay, self.gives_up];
        times.into_iter().filter(|at| *at > now && !self.is_done).min()
    }

    pub fn run(&mut self, exchange: &mut Exchange, at: Moment) {
        if self.is_done {
            return;
        }
        if self.is_caller && exchange.is_answered() {
            self.answered.get_or_insert(at.now);
        }
        if !self.is_caller || self.answered.is_some() {
            self.read(exchange, at);
        }
        if !self.is_caller && self.answered.is_none() && at.now >= self.began + self.plan.delay {
            self.answer(exchange, at);
        }
        if self.answered.is_some() || (self.is_caller && !self.plan.is_tunnel) {
            self.write(exchange, at);
        }
        if self.has_all && self.unsent.is_none() && exchange.is_acknowledged() {
            match (self.is_caller, self.plan.is_tunnel) {
                (true, false) => self.gives_up = at.now,
                (false, true) if at.now < self.gives_up => self.gives_up = self.gives_up.min(at.now + LAST_WORDS),
                _ => exchange.end(Ok(()), at.now),
            }
        }
        if at.now >= self.gives_up || exchange.outcome().is_some() {
            exchange.abandon(at.now);
            self.is_done = true;
        }
    }

    fn read(&mut self, exchange: &mut Exchange, at: Moment) {
        while !self.has_all
            && let Some(Ok(segment)) = exchange.read(at)
        {
            self.has_all = segment.end;
            if self.plan.is_honest() {
                assert!(self.expected.split_to(segment.data.len()) == segment.data, "wrong bytes");
                assert!(!segment.end || self.expected.is_empty(), "a cut transfer looked whole");
            }
        }
    }

    fn answer(&mut self, exchange: &mut Exchange, at: Moment) {
        if self.plan.backend_fails {
            exchange.end(Err(FailureKind::DialFailed.because("refused")), at.now);
        } else if self.plan.is_tunnel {
            exchange.confirm_dial(at);
        } else if self.has_all {
            let head =
                pb::ProxyHttpResponse { status_code: 200, answer: Some(Default::default()), ..Default::default() };
            let whole_body = self.unsent.take_if(|body| body.len() <= STOCK_CHUNK);
            let _ = exchange.respond(head, whole_body, at);
        } else {
            return;
        }
        self.answered = Some(at.now);
    }

    fn write(&mut self, exchange: &mut Exchange, at: Moment) {
        while let Some(unsent) = &mut self.unsent
            && let Ok(room @ 1..) = exchange.sendable(at)
        {
            let data = unsent.split_to(room.min(unsent.len()));
            let end = self.unsent.take_if(|unsent| unsent.is_empty()).is_some();
            exchange.write(Segment { end, ..Segment::of(data) }, at).unwrap();
        }
    }
}
