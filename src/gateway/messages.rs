//! Plain messages, and the refusal of what needs a full gateway.

use std::fmt::Display;
use std::sync::Arc;

use super::forward::Crowded;
use super::session::Session;
use super::{Gateway, Settings, stamps};
use crate::limits::lock;
use crate::wire::{Frame, Kind, MAX_ID, pb, request_id_field, topic};

const MAX_PAYLOAD: usize = 1 << 20;

pub fn error(code: &str, message: impl Display, request_id: &str) -> Frame {
    let (code, message, request_id) = (code.into(), message.to_string(), request_id.into());
    Frame::new(Kind::Error, &pb::ErrorResponse { code, message, request_id, ..Default::default() })
}

pub fn route(gateway: &Gateway, settings: &Settings, sender: &Arc<Session>, frame: &Frame, crowded: &mut Crowded) {
    let outcome = match frame.kind {
        Kind::Other(payload) => {
            let id = request_id_field(payload).map(|field| frame.text(field)).filter(|id| id.len() <= MAX_ID);
            let reason =
                "the embedded gateway routes requests, tunnels and messages only; this needs an Aether gateway";
            Err(error("ERR_NOT_IMPLEMENTED", reason, id.unwrap_or_default()))
        }
        _ => send(gateway, settings, sender, frame, crowded),
    };
    if let Err(error) = outcome {
        gateway.deliver(sender, error, crowded);
    }
}

fn send(
    gateway: &Gateway,
    settings: &Settings,
    sender: &Session,
    frame: &Frame,
    crowded: &mut Crowded,
) -> Result<(), Frame> {
    let message: pb::SendMessage = frame.decode().map_err(|malformed| error("ERR_INVALID_MESSAGE", malformed, ""))?;
    if frame.data.len().max(frame.fields.len()) > MAX_PAYLOAD {
        return Err(error("ERR_PAYLOAD_TOO_LARGE", format!("a message may have {MAX_PAYLOAD} bytes"), ""));
    }
    let grant = stamps::check_grant(&settings.config.grants, &sender.topic, message.authorization.as_ref());
    let grant = grant.map_err(|failure| error("ERR_PERMISSION_DENIED", failure.reason, ""))?;
    let own_workspace = || topic::workspace(&sender.topic).to_owned();
    let incoming = pb::IncomingMessage {
        source_topic: sender.topic.clone(),
        message_type: message.message_type,
        workspace: Some(message.app_workspace).filter(|workspace| !workspace.is_empty()).unwrap_or_else(own_workspace),
        on_behalf_subject: grant.as_deref().map(stamps::subject),
        ..Default::default()
    };
    let incoming = Frame::new(Kind::Message, &incoming).with_data(frame.data.clone());
    let router = lock(&gateway.router);
    match fan_out(&message.target_topic) {
        Some(prefix) => {
            let receivers = router.sessions().filter(|session| !session.guest && session.topic.starts_with(&prefix));
            receivers.for_each(|receiver| gateway.deliver(receiver, incoming.clone(), crowded));
        }
        None => {
            let receiver = router.resolve(&message.target_topic, |topic| settings.gatekeeper.is_healthy(topic));
            gateway.deliver(
                &receiver.map_err(|failure| error("ERR_TARGET_UNAVAILABLE", failure.reason, ""))?,
                incoming,
                crowded,
            );
        }
    }
    Ok(())
}

/// How the topics of a broadcast's receivers start: a workspace's agents, a kind of task, or a user's windows.
fn fan_out(target: &str) -> Option<String> {
    let (kind, rest) = target.split_once("::")?;
    let members = [("ga", "ag"), ("tb", "ta"), ("uu", "us")].into_iter().find(|(group, _)| *group == kind)?.1;
    Some(format!("{members}::{rest}::"))
}
