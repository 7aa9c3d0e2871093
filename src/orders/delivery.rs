//! Brings an order to one node, and follows its job through any number of lost connections.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method};
use tokio::time::{Instant, sleep, timeout};

use super::answer::{Answer, Request, STARTED_HEADER, Trouble};
use super::courier::Courier;
use super::events::{Channel, Event, Events};
use super::follow_up::Action;
use super::input::{Remote, pause};
use super::refusal::{Ground, Refusal};
use super::status::{State, Status};
use crate::failure::{Failure, FailureKind};

/// How long an order is repeated while it is not known to have arrived.
const DELIVERY_PATIENCE: Duration = Duration::from_secs(15);
/// How long the node of an accepted job may be out of reach.
const RETURN_PATIENCE: Duration = Duration::from_secs(60);
/// A shorter outage is not worth a word.
const UNTOLD_OUTAGE: Duration = Duration::from_secs(2);
const PROBE_TIME: Duration = Duration::from_secs(3);
/// How long the last frame of an answer is waited for, once the job's end has come.
const LAST_FRAME: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mode {
    Follow,
    /// The answer ends as soon as the job has started.
    Detach,
}

/// Why an order was not accepted.
#[derive(Debug)]
pub enum Miss {
    Refused(Refusal),
    /// It is certain that the node has not got it.
    Absent(String),
    /// The node may have got it.
    Unanswered(String),
}

impl Miss {
    /// Whether another node can take the job, with no risk that it runs on both.
    pub fn leaves_it_to_another(&self) -> bool {
        match self {
            Self::Refused(refusal) => matches!(refusal.code, Ground::Busy | Ground::DiskFull),
            Self::Absent(_) => true,
            Self::Unanswered(_) => false,
        }
    }
}

impl From<Miss> for Status {
    fn from(miss: Miss) -> Self {
        match miss {
            Miss::Refused(refusal) => State::Refused.because(refusal.error),
            Miss::Absent(reason) => State::Unreachable.because(reason),
            Miss::Unanswered(reason) => State::Unreachable.because(format_args!("{reason}; it may have got the order")),
        }
    }
}

/// What is next heard of a job.
pub enum Output {
    Data(Channel, Bytes),
    /// The node has been out of reach for a while, and is waited for this much longer.
    Away(Duration),
    End(Status),
}

/// An order that a node has accepted.
pub struct Delivery<'a> {
    pub remote: Remote<'a>,
    /// This run has started the job, and not merely found it.
    pub has_started: bool,
    nodes: &'a [String],
    key: usize,
    mode: Mode,
    /// `None` once it has broken.
    answer: Option<Answer>,
    events: Events,
    outage: Option<Outage>,
}

struct Outage {
    since: Instant,
    attempts: u32,
    is_told: bool,
}

impl<'a> Delivery<'a> {
    /// Asks whether the node is there, with a request that starts nothing.
    pub async fn probe(courier: &Courier, node: &str) -> Result<(), Miss> {
        let (path, body) = ("/".into(), Some(Bytes::new()));
        let request = Request { method: Method::GET, path, headers: HeaderMap::new(), body };
        match timeout(PROBE_TIME, request.ask(&courier.link, node)).await {
            Ok(Ok(_) | Err(Trouble::Refused(_))) => Ok(()),
            Ok(Err(Trouble::Lost(Failure { reason, .. }) | Trouble::Unsent(reason))) => Err(Miss::Absent(reason)),
            Err(_) => Err(Miss::Absent(format!("the node has not answered for {} s", PROBE_TIME.as_secs()))),
        }
    }

    /// Sends `node` the order that is signed for all of `nodes`.
    pub async fn start(courier: &'a Courier, node: &'a str, nodes: &'a [String], mode: Mode) -> Result<Self, Miss> {
        let remote = Remote { courier, node };
        let mut first_miss = None;
        for key in 0..courier.key_count() {
            match deliver(remote, key, nodes, mode).await {
                Ok(answer) => {
                    let has_started = answer.headers.contains_key(STARTED_HEADER);
                    let (answer, events) = (Some(answer), Events::default());
                    return Ok(Self { remote, has_started, nodes, key, mode, answer, events, outage: None });
                }
                Err(Miss::Refused(refusal)) if refusal.code == Ground::UnknownSigner => {
                    first_miss = first_miss.or(Some(Miss::Refused(refusal)));
                }
                Err(miss) => return Err(miss),
            }
        }
        Err(first_miss.unwrap_or_else(|| Miss::Absent("there is no key to sign with".into())))
    }

    /// Each byte of output comes once, and in order. The end is `unreachable` if the node stays away.
    pub async fn next(&mut self) -> Output {
        loop {
            let reason = match self.read().await {
                Ok(output) => return output,
                Err(Trouble::Refused(refusal)) if refusal.code != Ground::Busy => {
                    return Output::End(self.out_of_reach(&refusal.error));
                }
                Err(Trouble::Refused(Refusal { error: reason, .. })) => reason,
                Err(Trouble::Lost(Failure { reason, .. }) | Trouble::Unsent(reason)) => reason,
            };
            self.answer = None;
            let outage =
                self.outage.get_or_insert_with(|| Outage { since: Instant::now(), attempts: 0, is_told: false });
            let lasted = outage.since.elapsed();
            if lasted >= RETURN_PATIENCE {
                return Output::End(self.out_of_reach(&reason));
            }
            if lasted >= UNTOLD_OUTAGE && !outage.is_told {
                outage.is_told = true;
                return Output::Away(RETURN_PATIENCE - lasted);
            }
            sleep(pause(outage.attempts)).await;
            outage.attempts += 1;
        }
    }

    /// Reads from the answer, or from a new one. A node that is back says `wait` first, which ends the outage.
    async fn read(&mut self) -> Result<Output, Trouble> {
        let answer = match self.answer.take() {
            Some(answer) => answer,
            None => self.rejoin().await?,
        };
        let answer = self.answer.insert(answer);
        loop {
            match self.events.pop().map_err(|flaw| Trouble::Refused(Ground::Malformed.because(flaw)))? {
                Some(Event::Output(channel, data)) => return Ok(Output::Data(channel, data)),
                Some(Event::Wait) => self.outage = None,
                Some(Event::End(status)) => {
                    // An answer that is dropped before its last frame counts as cancelled.
                    let _ = timeout(LAST_FRAME, answer.read()).await;
                    return Ok(Output::End(status.clipped()));
                }
                None => {
                    let cut = || FailureKind::UpstreamReset.because("the answer ended before the job did");
                    self.events.push(&answer.read().await?.ok_or_else(cut)?);
                }
            }
        }
    }

    async fn rejoin(&mut self) -> Result<Answer, Trouble> {
        let Remote { courier, node } = self.remote;
        let from = self.events.rewind();
        if self.mode == Mode::Follow {
            match self.remote.ask(Action::Attach { from }, Bytes::new()).await {
                // A node that has restarted knows only the key of the order that started the job.
                Err(Trouble::Refused(refusal)) if refusal.code == Ground::UnknownSigner => {}
                outcome => return outcome,
            }
        }
        let query = format!("?from={from}{}", if self.mode == Mode::Detach { "&detach" } else { "" });
        courier.order(self.key, self.nodes, &query).await.map_err(Trouble::Unsent)?.ask(&courier.link, node).await
    }

    fn out_of_reach(&self, reason: &str) -> Status {
        let job = self.remote.courier.job();
        State::Unreachable.because(format_args!("the job's end is not known: {reason}; try `job attach {job}`"))
    }
}

/// A node that has the order already only answers again, so it is repeated for as long as it may have been lost.
async fn deliver(remote: Remote<'_>, key: usize, nodes: &[String], mode: Mode) -> Result<Answer, Miss> {
    let Remote { courier, node } = remote;
    let query = if mode == Mode::Detach { "?detach" } else { "" };
    // Why a copy may have arrived, and until when more are sent.
    let mut doubt: Option<(String, Instant)> = None;
    let mut attempt = 0;
    loop {
        let request = courier.order(key, nodes, query).await;
        let sent = Instant::now();
        let trouble = match request {
            Ok(request) => match request.ask(&courier.link, node).await {
                Ok(answer) => return Ok(answer),
                Err(trouble) => trouble,
            },
            // The node cannot know a key that does not sign.
            Err(reason) if doubt.is_none() && courier.link.session().is_some() => {
                Trouble::Refused(Ground::UnknownSigner.because(reason))
            }
            Err(reason) => Trouble::Unsent(reason),
        };
        let (reason, deadline) = match (trouble, doubt) {
            // The copy that went astray may have been admitted, or may yet be.
            (Trouble::Refused(refusal), Some(_)) if refusal.code != Ground::UnknownSigner => {
                return Err(Miss::Unanswered(refusal.error));
            }
            (Trouble::Refused(refusal), _) => return Err(Miss::Refused(refusal)),
            (Trouble::Unsent(reason), None) => return Err(Miss::Absent(reason)),
            (Trouble::Lost(failure), None) => match certain_miss(&failure) {
                Some(miss) => return Err(miss),
                None => (failure.reason, sent + DELIVERY_PATIENCE),
            },
            (_, Some(doubt)) => doubt,
        };
        if Instant::now() >= deadline {
            return Err(Miss::Unanswered(reason));
        }
        doubt = Some((reason, deadline));
        sleep(pause(attempt)).await;
        attempt += 1;
    }
}

/// The failures with which a gateway, or a sidecar that has no executor, turns a request away.
fn certain_miss(failure: &Failure) -> Option<Miss> {
    if failure.found_no_peer() {
        return Some(Miss::Absent("no node of this name is connected".into()));
    }
    if failure.kind == FailureKind::AclDenied || failure.reason.starts_with("this sidecar serves nothing") {
        let reason = format_args!("the node has no executor, or may not be called: {}", failure.reason);
        return Some(Miss::Refused(Ground::Forbidden.because(reason)));
    }
    None
}
