//! Answers a client's questions to the directory, beside its traffic.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use serde::Serialize;
use serde_json::value::to_raw_value;
use tokio::sync::oneshot;
use tokio::time::timeout;
use tonic::Status;

use super::Gateway;
use super::client::Client;
use super::settings::Settings;
use crate::failure::FailureKind;
use crate::fleet::{Change, Listing, MAX_CHANGE_BYTES, Question};
use crate::limits::{Slot, lock};
use crate::policy::{Described, Selection, Tagged};
use crate::wire::{DIRECTORY, Frame, ext};

/// For a client that is no operator.
const MAX_QUESTION_BYTES: usize = 8 << 10;
/// Our own client asks one at a time, but may have given up on the last.
const OPEN_QUESTIONS: usize = 2;
/// A page ends with the node that takes it past this.
const PAGE_BYTES: usize = 128 << 10;
/// An identity's next answer waits until its last has left, and for no longer than this.
const TIME_TO_READ: Duration = Duration::from_secs(20);

type Answer = Result<Vec<u8>, String>;

/// An encoded answer. Its channel closes when the last byte has been written.
struct Unread {
    bytes: Vec<u8>,
    _written: oneshot::Sender<()>,
}

impl AsRef<[u8]> for Unread {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Gateway {
    /// Starts on a question, or refuses it at once.
    pub(super) fn consult(self: &Arc<Self>, asker: &Arc<Client>, frame: &Frame) {
        let Some(settings) = self.settings() else { return };
        let refusal = match frame.decode::<ext::DirectoryCall>() {
            Ok(call) => match self.take_question(asker, &call.json, &settings) {
                Ok((question, slot)) => {
                    tokio::spawn(self.clone().answer_in_turn(asker.clone(), call.id, question, slot));
                    return;
                }
                Err(reason) => Frame::new(DIRECTORY, &reply(call.id, Err(reason))),
            },
            Err(malformed) => Frame::error("ERR_INVALID_MESSAGE", malformed, ""),
        };
        self.tell(asker, refusal);
    }

    fn take_question(&self, asker: &Client, json: &[u8], settings: &Settings) -> Result<(Question, Slot), String> {
        let slot = asker.questions.take(OPEN_QUESTIONS);
        let slot = slot.ok_or_else(|| format!("a session may have {OPEN_QUESTIONS} questions open"))?;
        if json.len() > MAX_QUESTION_BYTES {
            self.check_operator(asker, settings, "ask so long a question")?;
        }
        if json.len() > MAX_CHANGE_BYTES {
            return Err(format!("the question is over {MAX_CHANGE_BYTES} bytes"));
        }
        let unknown = |error| format!("this gateway does not understand the question: {:.200}", format!("{error}"));
        Ok((serde_json::from_slice(json).map_err(unknown)?, slot))
    }

    async fn answer_in_turn(self: Arc<Self>, asker: Arc<Client>, id: u64, question: Question, slot: Slot) {
        let Some(_turn) = asker.over.run_until_cancelled(self.turns.of_party(asker.party)).await else { return };
        let Some(settings) = self.settings().filter(|_| lock(&self.router).has(&asker)) else { return };
        let answer = match question {
            Question::Nodes { outline, after } => self.list(&asker, &settings, &outline, after).await,
            Question::Change(change) => self.administer(&asker, &settings, change).await,
        };
        drop(slot);
        let (written, was_written) = oneshot::channel();
        let fields = Bytes::from_owner(Unread { bytes: reply(id, answer).encode_to_vec(), _written: written });
        self.tell(&asker, Frame { kind: DIRECTORY, fields, data: Bytes::new() });
        if let Some(Err(_)) = asker.over.run_until_cancelled(timeout(TIME_TO_READ, was_written)).await {
            self.leave(&asker, Err(Status::resource_exhausted("the client does not read the directory's answer")));
        }
    }

    fn tell(&self, asker: &Client, frame: Frame) {
        let mut router = lock(&self.router);
        router.queues.answer(asker.number, frame);
        let at_fault = router.relieve();
        drop(router);
        self.report_slow(at_fault);
    }

    /// A page ends only when it is full, so that nothing in it tells of the nodes that the asker may not see.
    async fn list(&self, asker: &Client, settings: &Settings, outline: &str, after: String) -> Answer {
        let outline = Selection::parse_outline(outline)?;
        let (rules, reach) = {
            let router = lock(&self.router);
            (router.access.rules().cloned(), router.access.reach(asker).clone())
        };
        let mut nodes = Vec::new();
        let mut bytes = 0;
        let mut place = Some(after);
        while let Some(after) = place.filter(|_| bytes < PAGE_BYTES && !asker.over.is_cancelled()) {
            let step = || {
                settings.gatekeeper.visit_nodes(&after, |node| {
                    let callee = Tagged { identity: node.identity(), tags: node.tags() };
                    if rules.as_ref().is_none_or(|rules| rules.allows(&reach, callee))
                        && outline.matches(&node)
                        && let Ok(json) = to_raw_value(&node.status(usize::MAX))
                    {
                        bytes += json.get().len();
                        nodes.push(json);
                    }
                    if bytes < PAGE_BYTES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
                })
            };
            place = self.turns.step(step).await;
        }
        encode(&Listing { nodes, has_more: bytes >= PAGE_BYTES, enrolls: settings.config.enrollment.is_some() })
    }

    async fn administer(&self, asker: &Client, settings: &Settings, change: Change) -> Answer {
        self.check_operator(asker, settings, &format!("use `{}`", change.command()))?;
        let operator = asker.topic.as_str();
        let command = change.to_string();
        match settings.gatekeeper.administer(&settings.config, change, operator).await {
            Ok(changed) => {
                tracing::info!(operator, command, outcome = changed.summary(), "an operator has changed the fleet");
                encode(&changed)
            }
            Err(reason) => {
                tracing::warn!(operator, command, reason, "an operator's command failed");
                Err(reason)
            }
        }
    }

    fn check_operator(&self, asker: &Client, settings: &Settings, act: &str) -> Result<(), String> {
        let tags = settings.gatekeeper.tags_of(asker.admission.as_ref());
        let client = Tagged { identity: &asker.topic, tags: &tags };
        if settings.config.operators.iter().any(|operators| operators.matches(&client)) {
            return Ok(());
        }
        let reason = format!("{} is not in embedded_gateway.operators, and so may not {act}", asker.topic);
        self.refused(&asker.topic, &FailureKind::AclDenied.because(&reason));
        Err(reason)
    }
}

fn encode(answer: &impl Serialize) -> Answer {
    serde_json::to_vec(answer).map_err(|error| error.to_string())
}

fn reply(id: u64, answer: Answer) -> ext::DirectoryCall {
    match answer {
        Ok(json) => ext::DirectoryCall { id, json: json.into(), error: String::new() },
        Err(error) => ext::DirectoryCall { id, json: Bytes::new(), error },
    }
}
