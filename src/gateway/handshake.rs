//! The first message of a session in each direction.

use tonic::Status;

use super::client::Client;
use crate::policy::valid_segment;
use crate::wire::pb::init_connection::ClientType;
use crate::wire::{Direction, Flaw, Frame, Kind, Malformed, ext, pb};

pub fn read_init(first: Option<Result<Frame, Malformed>>) -> Result<pb::InitConnection, Status> {
    let init = first.and_then(Result::ok).filter(|frame| frame.kind == Kind::Handshake);
    let init = init.ok_or_else(|| Status::invalid_argument("first message must be InitConnection"))?;
    let decoded = init.check(Direction::Up).and_then(|()| init.decode().map_err(Flaw::from));
    decoded.map_err(|flaw| Status::invalid_argument(format!("invalid InitConnection: {flaw}")))
}

pub fn ack(client: &Client, init: &pb::InitConnection, resumed: bool) -> Frame {
    let unsupported = |extension: &pb::ExtensionDeclaration| pb::NegotiatedExtension {
        uri: extension.uri.clone(),
        ..Default::default()
    };
    let ack = pb::ConnectionAck {
        session_id: client.secret.clone(),
        resumed,
        negotiated_extensions: init
            .extensions
            .iter()
            .filter(|extension| extension.uri.len() < 1024)
            .take(64)
            .map(unsupported)
            .collect(),
        server_version: concat!(env!("CARGO_PKG_NAME"), " ", env!("CARGO_PKG_VERSION")).into(),
        promises: Some(ext::GatewayPromises {
            stamps: true,
            lossless: true,
            health: true,
            paces: true,
            marks_opens: true,
            moves: true,
            directory: true,
            restores_maps: true,
            topic: client.topic.clone(),
        }),
    };
    Frame::new(Kind::Handshake, &ack)
}

pub fn uuid() -> String {
    let hex = format!("{:032x}", u128::from_be_bytes(crate::identity::random()));
    format!("{}-{}-4{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}

pub fn claimed_topic(init: &pb::InitConnection) -> Result<String, Status> {
    let own = |specifier: &'_ String| init.guest.as_ref().map_or(specifier, |guest| &guest.specifier).clone();
    let segments = match init.client_type.clone() {
        Some(ClientType::Service(id)) => vec!["sv".into(), id.implementation, own(&id.specifier)],
        Some(ClientType::Agent(id)) => vec!["ag".into(), id.workspace, id.implementation, own(&id.specifier)],
        Some(ClientType::Task(id)) if id.unique_specifier.is_empty() => {
            vec!["ta".into(), id.workspace, id.implementation, uuid()]
        }
        Some(ClientType::Task(id)) => vec!["tu".into(), id.workspace, id.implementation, id.unique_specifier],
        Some(ClientType::User(id)) => vec!["us".into(), id.user_id, id.window_id],
        Some(ClientType::Bridge(id)) => vec!["br".into(), id.implementation, id.specifier],
        Some(ClientType::Orchestrator(id)) => vec!["orc".into(), id.implementation, id.specifier],
        Some(ClientType::WorkflowEngine(_)) => vec!["wfe".into(), "shard0".into()],
        Some(ClientType::MetricsBridge(_)) => vec!["metrics".into(), "shard0".into()],
        None => return Err(Status::invalid_argument("invalid identity: InitConnection names no principal")),
    };
    // A colon at either end would move the `::` between two segments, and so make another identity.
    let unusable = |segment: &&String| {
        (!segment.is_empty() && !valid_segment(segment)) || segment.starts_with(':') || segment.ends_with(':')
    };
    match segments.iter().find(unusable) {
        Some(bad) => Err(Status::invalid_argument(format!(
            "invalid identity: {:?} is over 128 bytes, or has ::, *, >, a space or a control character",
            bad.chars().take(140).collect::<String>()
        ))),
        None => Ok(segments.join("::")),
    }
}
