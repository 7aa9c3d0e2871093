//! Plain messages.

use super::forward::Transit;
use super::router::too_much_waits;
use super::stamps;
use crate::failure::FailureKind;
use crate::wire::queues::{Parcel, Subject};
use crate::wire::{Direction, Flaw, Frame, Kind, pb, topic};

const MAX_PAYLOAD: usize = 1 << 20;

impl Transit<'_> {
    /// Checks and queues a message. Returns the client that it is queued for, if just one, or the error for its sender.
    pub fn send(&mut self, frame: &Frame) -> Result<Option<u64>, Frame> {
        let sender = self.sender;
        let too_large = || Frame::error("ERR_PAYLOAD_TOO_LARGE", format!("a message may have {MAX_PAYLOAD} bytes"), "");
        let message = frame.check(Direction::Up).and_then(|()| Ok(frame.decode::<pb::SendMessage>()?));
        let message = message.map_err(|flaw| match flaw {
            Flaw::TooLarge => Frame::error("ERR_PAYLOAD_TOO_LARGE", flaw, ""),
            Flaw::Malformed(_) => Frame::error("ERR_INVALID_MESSAGE", flaw, ""),
        })?;
        if frame.data.len() > MAX_PAYLOAD {
            return Err(too_large());
        }
        let grant = stamps::check_grant(&self.settings.config.grants, &sender.topic, message.authorization.as_ref());
        let grant = grant.map_err(|failure| Frame::error("ERR_PERMISSION_DENIED", failure.reason, ""))?;
        let own_workspace = || topic::workspace(&sender.topic).to_owned();
        let incoming = pb::IncomingMessage {
            source_topic: sender.topic.clone(),
            message_type: message.message_type,
            workspace: Some(message.app_workspace)
                .filter(|workspace| !workspace.is_empty())
                .unwrap_or_else(own_workspace),
            on_behalf_subject: grant.map(|granted| granted.subject),
            ..Default::default()
        };
        let incoming = Frame::new(Kind::Message, &incoming).with_data(frame.data_apart());
        if !self.router.queues.has_room_for(&incoming) {
            return Err(Frame::error("BACKPRESSURE", too_much_waits().reason, ""));
        }
        let subject = Subject::Messages { sender: sender.number };
        if let Some(prefix) = fan_out(&message.target_topic) {
            let allowed = self.router.holders_under(&prefix).filter(|one| self.router.access.allows(sender, one));
            let receivers: Vec<_> = allowed.map(|receiver| receiver.number).collect();
            let shared = self.router.queues.share(incoming);
            for receiver in receivers {
                let parcel = Parcel { frame: shared.clone(), subject, is_shared: true };
                self.router.queues.push(receiver, sender.party, parcel, self.now);
            }
            return Ok(None);
        }
        let receiver = self.resolve(&message.target_topic).map_err(|failure| match failure.kind {
            FailureKind::AclDenied => Frame::error("ERR_PERMISSION_DENIED", failure.reason, ""),
            _ => Frame::error("ERR_TARGET_UNAVAILABLE", failure.reason, ""),
        })?;
        self.router.queues.push(receiver.number, sender.party, Parcel::new(incoming, subject), self.now);
        Ok(Some(receiver.number))
    }
}

/// How the topics of a broadcast's receivers start: a workspace's agents, a kind of task, or a user's windows.
fn fan_out(target: &str) -> Option<String> {
    let (kind, rest) = target.split_once("::")?;
    let members = [("ga", "ag"), ("tb", "ta"), ("uu", "us")].into_iter().find(|(group, _)| *group == kind)?.1;
    Some(format!("{members}::{rest}::"))
}
